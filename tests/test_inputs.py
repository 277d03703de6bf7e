"""Impulses, feedthrough, dead times, periods and elapsed time, against exact answers."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact_models import bound
from numpy.testing import assert_allclose
from plants import BOTH_ALGORITHMS, Plant, Schedule, affine_model, assert_forecast, normal, state_bound
from scipy.integrate import solve_ivp

from gpytorch_sde import GPSDE, SDEMatchingELBO, TimeAwareMarginal, TimeSeries, backtest, collate, fixed_points

PLANT = Plant(
    [[-1, 0], [1, -0.6]],
    np.diag([0.3, 0.2]),
    [[0, 1], [1, 0.5]],
    0.02,
    gain=[[1, 0], [0.3, -0.8]],
    impulse_gain=[[1, 0], [0, -0.5]],
    feedthrough=[[0.5, 0], [-0.2, 0.7]],
    delay=[0.37, 1.25],
)
RNG = np.random.default_rng(0)
TIMES = np.arange(33) / 2
# One impulse comes at the start, two at rows and the rest between rows.
SCHEDULE = Schedule(TIMES, RNG.normal(size=(33, 2)), np.array([0, 2.2, 4, 11.7, 13, 14.3]), RNG.uniform(1, 3, (6, 2)))
VALUES = PLANT.draw(SCHEDULE, TIMES, RNG)
VALUES[5, 0] = VALUES[9] = np.nan
RECORD = SCHEDULE.record(TIMES, VALUES)


def plan_from(time):
    controls, impulses = SCHEDULE.control_times >= time, SCHEDULE.impulse_times >= time
    return {
        "controls": SCHEDULE.controls[controls],
        "control_times": SCHEDULE.control_times[controls],
        "impulses": SCHEDULE.impulses[impulses],
        "impulse_times": SCHEDULE.impulse_times[impulses],
    }


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_the_filter_is_a_kalman_filter_with_jumps_feedthrough_and_delay(declared):
    filtered = PLANT.model(declared).filter(RECORD)
    found = filtered.mean, filtered.variance, filtered.log_densities
    for own, expected in zip(found, PLANT.kalman(SCHEDULE, TIMES, VALUES), strict=True):
        assert_allclose(own, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("declared", "window"), [(True, None), (False, None), (False, 24)])
def test_the_smoother_has_the_exact_moments_on_both_sides_of_a_jump(declared, window):
    query, model = np.r_[TIMES, 0.01, 2.19, 2.2, 2.21, 4.001, 7.38], PLANT.model(declared)
    model.marginal.window = window
    prediction, (mean, stddev) = model.smooth(RECORD, query), PLANT.predictive(SCHEDULE, TIMES, VALUES, query)
    assert_allclose(prediction.mean, mean, atol=2e-3 if window else 1e-5)
    assert_allclose(prediction.stddev, stddev, atol=2e-3 if window else 1e-5)


@pytest.mark.parametrize(("declared", "first"), [(True, 0), (True, 8), (False, 8)])
def test_a_forecast_from_a_slice_keeps_the_controls_that_have_yet_to_act(declared, first):
    query = np.array([11.5, 11.7, 12, 13, 13.1, 16])
    prediction = PLANT.model(declared).forecast(RECORD[first:24], query, **plan_from(12), num_samples=4000, seed=0)
    assert_forecast(prediction, *PLANT.predictive(SCHEDULE, TIMES[:24], VALUES[:24], query))


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_a_slice_reads_the_controls_before_it(declared):
    model, (mean, _) = PLANT.model(declared), PLANT.predictive(SCHEDULE, TIMES[12:], VALUES[12:], TIMES[12:])
    # The slice starts from a broad distribution, and the exact answer from the process's own.
    assert_allclose(model.smooth(RECORD[12:]).mean, mean, atol=0.12)
    with_history = model.filter(RECORD[12:]).mean[0] - model.filter(RECORD[13:]).mean[0]
    assert_allclose(with_history, PLANT.offset(SCHEDULE, TIMES[12]) - PLANT.offset(SCHEDULE, TIMES[13]), atol=1e-9)


def test_a_tracker_takes_controls_and_impulses_as_they_come():
    tracker, rows = PLANT.model().track(RECORD[:6]), []
    for row in range(6, 28):
        if row == 24:
            tracker.update(11.7, [np.nan] * 2, impulses=SCHEDULE.impulses[3])
        amounts = SCHEDULE.impulses[TIMES[row] == SCHEDULE.impulse_times]
        impulses = amounts[0] if len(amounts) else None
        rows.append(tracker.update(TIMES[row], VALUES[row], SCHEDULE.controls[row], impulses=impulses))
    mean, _, densities = PLANT.kalman(SCHEDULE, TIMES, VALUES)
    assert_allclose(torch.cat([row.mean for row in rows]), mean[6:28], atol=1e-8)
    assert_allclose(torch.cat([row.log_densities for row in rows]), densities[6:28], atol=1e-8)
    prediction = tracker.forecast(TIMES[28:], **plan_from(14), num_samples=4000, seed=0)
    assert_forecast(prediction, *PLANT.predictive(SCHEDULE, TIMES[:28], VALUES[:28], TIMES[28:]))


def test_a_backtest_knows_the_controls_and_impulses_to_come():
    result = backtest(PLANT.model(), RECORD, 4, num_origins=4, stride=1, num_samples=4000)
    result.predictions.extend(backtest(PLANT.model(), RECORD, 9, num_origins=1, num_samples=4000).predictions)
    for origin, prediction in zip([*result.origins, 24], result.predictions, strict=True):
        assert_forecast(prediction, *PLANT.predictive(SCHEDULE, TIMES[:origin], VALUES[:origin], prediction.times))


def test_a_forecast_is_differentiable_in_a_dose():
    dose = torch.tensor([[2.0, 0.0]], dtype=torch.float64, requires_grad=True)
    model = PLANT.model()
    prediction = model.forecast(RECORD, [17.0], [[0.0, 0.0]], impulses=dose, impulse_times=[16.5], num_samples=4)
    expected = PLANT.emission[0] @ PLANT.transition(SCHEDULE, 16.5, 17)[0] @ PLANT.impulse_gain
    assert_allclose(torch.autograd.grad(prediction.mean[0, 0], dose)[0][0], expected, atol=1e-9)


def test_the_bound_is_the_evidence_and_has_its_gradient_in_the_gains():
    def evidence(impulse_gain=0.0, feedthrough=0.0):
        plant = Plant(**{name: value for name, value in vars(PLANT).items() if name != "dim"})
        plant.impulse_gain = np.array(PLANT.impulse_gain) * (1 + impulse_gain)
        plant.feedthrough = np.array(PLANT.feedthrough) * (1 + feedthrough)
        return plant.kalman(SCHEDULE, TIMES, VALUES)[2].sum()

    model = PLANT.model(False)
    gains = {"impulse_gain": model.extensions.impulses.gain, "feedthrough": model.extensions.feedthrough.gain}
    for gain in gains.values():
        gain.requires_grad_().learned.fill_(True)
    value = bound(model, [RECORD])
    value.backward()
    assert value.item() == pytest.approx(evidence(), abs=1e-3)
    for name, gain in gains.items():
        slope = (evidence(**{name: 1e-4}) - evidence(**{name: -1e-4})) / 2e-4
        assert (gain.weights.grad * gain.weights).sum().item() == pytest.approx(slope, rel=1e-3)


def test_the_standard_loop_learns_a_gain_and_a_feedthrough():
    plant = Plant([[-1]], [[0.1]], [[1]], 0.01, gain=[[1]], impulse_gain=[[0.8]], feedthrough=[[-0.5]], delay=[0.3])
    schedule = Schedule(TIMES, SCHEDULE.controls[:, :1], SCHEDULE.impulse_times, SCHEDULE.impulses[:, :1])
    batch = collate(schedule.record(TIMES, plant.draw(schedule, TIMES, np.random.default_rng(1))))
    model = affine_model([[-1, 1, 0]], 0.1, 0.01, impulse_gain="learn", feedthrough=True, delay=0.3)
    objective = SDEMatchingELBO(model.likelihood, model, len(TIMES))
    optimizer = torch.optim.LBFGS(model.extensions.parameters(), max_iter=4)

    def loss():
        optimizer.zero_grad()
        (value := -objective(model(batch), batch.values)).backward()
        return value

    optimizer.step(loss)
    assert_allclose([model.impulse_gain.item(), model.feedthrough.item()], [0.8, -0.5], atol=0.08)


def test_equilibria_are_those_of_held_controls():
    [point] = fixed_points(PLANT.model(), [0.5, 0.2], num_samples=4)
    assert_allclose(point.location, np.linalg.solve(PLANT.matrix, -PLANT.gain @ [0.5, 0.2]), atol=1e-7)


def seasonal(t, x):
    return -0.5 * x + np.sin(2 * np.pi * t / 7) - 2 * np.cos(2 * np.pi * t / 7) + 0.1 * (t - 3)


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_periods_and_elapsed_time_drive_the_state(declared):
    options = {"periods": [7], "elapsed_time": True, "initial_distribution": normal([0], [[1]])}
    model, times = affine_model([[-0.5, 1, -2, 0.1, 0]], 0.3, 0.04, declared, **options), 3 + 1.3 * np.arange(16)
    forced = solve_ivp(seasonal, times[[0, -1]], [0.0], t_eval=times, rtol=1e-10, atol=1e-10).y.T
    plant, free = Plant([[-0.5]], [[0.3]], [[1]], 0.04), Schedule()
    rest = plant.draw(free, times - 3, np.random.default_rng(0))
    series, (mean, _, densities) = TimeSeries(times, forced + rest), plant.kalman(free, times - 3, rest)
    assert_allclose(model.filter(series).mean, forced + mean, atol=1e-3)
    assert_allclose(
        model.smooth(series).mean, forced + plant.predictive(free, times - 3, rest, times - 3)[0], atol=1e-3
    )
    assert state_bound(model, [series]) == pytest.approx(densities.sum(), abs=0.01)
    mean, stddev = plant.predictive(free, times[:12] - 3, rest[:12], times[12:] - 3)
    for prediction in (
        model.forecast(series[4:12], times[12:], num_samples=4000, seed=0),
        model.track(series[4:12]).forecast(times[12:], num_samples=4000, seed=0),
        backtest(model, series, 4, num_origins=1, num_samples=4000).predictions[0],
    ):
        assert_forecast(prediction, forced[12:] + mean, stddev)
    assert model.predict_drift([0.4], time=5.0, elapsed=2.0).mean.item() == pytest.approx(seasonal(5.0, 0.4))
    [point] = fixed_points(model, bounds=[-9, 9], num_samples=4, time=5.0, elapsed=2.0)
    assert point.location.item() == pytest.approx(2 * seasonal(5.0, 0.0))


@pytest.mark.parametrize(
    ("period", "dates", "phases"),
    [
        ("year", ["2023-01-01", "2023-04-01", "2024-01-01", "2024-04-01", "2024-10-01"], [0, 0.25, 0, 0.25, 0.75]),
        ("month", ["2023-02-01", "2023-02-08", "2023-02-15", "2023-04-16", "2024-03-01"], [0, 0.25, 0.5, 0.5, 0]),
        # The clocks go forward in the night to the 31st.
        (
            "day",
            ["2024-03-30 00:00", "2024-03-30 06:00", "2024-03-31 06:00", "2024-04-01 18:00"],
            [0, 0.25, 0.25, 0.75],
        ),
    ],
)
def test_periods_follow_the_calendar(period, dates, phases):
    dates, angles = pd.DatetimeIndex(dates, tz="Europe/Berlin"), 2 * np.pi * np.array(phases)
    expected, series = np.sin(angles) + 2 * np.cos(angles), TimeSeries(dates[:1], [2.0])
    in_the_output = affine_model([[-1, 0]], 1e-3, 0.01, periods=period, initial_distribution=normal([0], [[1e-6]]))
    in_the_output.extensions.cycles.gain.weights.data.copy_(torch.tensor([[1.0, 2.0]]))
    assert_allclose(in_the_output.forecast(series, dates, num_samples=2).mean[:, 0], expected, atol=1e-6)
    assert_allclose(in_the_output.filter(TimeSeries(dates, expected)).mean[:, 0], expected, atol=1e-6)
    in_the_drift = affine_model([[0, 1, 2, 0]], 1.0, 0.01, periods=period)
    assert_allclose(in_the_drift.predict_drift([0.0], time=dates).mean[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "name"), [({"impulse_gain": "learn"}, "impulses"), ({"record_effects": 1}, "record effects")]
)
def test_the_encoder_refuses_by_name_what_it_cannot_take(options, name):
    with pytest.raises(ValueError, match=f"TimeAwareMarginal cannot take {name}"):
        affine_model([[-1, 0]], 0.3, 0.01, marginal=TimeAwareMarginal(1, 1), **options)


def test_the_encoder_takes_the_rest_and_is_refined_to_the_smoothers_answer():
    options = {"transform": "log", "feedthrough": [[0.3]], "delay": 0.4, "periods": [5], "elapsed_time": True}
    series = TimeSeries(TIMES[:12], np.exp(np.sin(TIMES[:12])), np.cos(TIMES[:12]), censored=[0] * 11 + [-1])
    smoother, encoder = (
        affine_model([[-1, 1, 0.3, 0.2, 0.1, 0]], 0.3, 0.01, False, marginal, **options)
        for marginal in (None, TimeAwareMarginal(1, 1, hidden_size=8))
    )
    value = bound(encoder, [series])
    value.backward()
    assert value < bound(smoother, [series])
    assert all(parameter.grad.isfinite().all() for parameter in encoder.marginal.gru.parameters())
    assert_allclose(encoder.smooth(series).mean, smoother.smooth(series).mean, rtol=1e-3)


def test_a_saved_model_keeps_its_inputs(tmp_path):
    (model := PLANT.model()).save(tmp_path / "model")
    assert torch.equal(GPSDE.load(tmp_path / "model").filter(RECORD).mean, model.filter(RECORD).mean)
    for name in ("impulse_gain", "feedthrough", "delay"):
        assert_allclose(getattr(model, name), getattr(PLANT, name))


def test_bad_inputs_are_explained():
    model, plain = PLANT.model(), affine_model([[-1, 0]], 0.3, 0.01)
    series, ahead = TimeSeries([0, 1], [0.0, 0.1]), (RECORD, [17.0], [[0, 0]])
    for call, message in (
        (lambda: affine_model([[-1, 1, 0]], 0.3, 0.01, delay=-1), "not a length of time"),
        (lambda: affine_model([[-1, 1, 0]], 0.3, 0.01, delay=[1, 2]), "one for each of the 1 controls"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, delay=1), "no controls to delay"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, feedthrough=True), "no controls to feed through"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, periods=[0]), "holds zero"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, periods="fortnight"), "not a length of time"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, periods="year").filter(series), "needs dates"),
        (lambda: affine_model([[-1, 0]], 0.3, 0.01, elapsed_time=True), "needs a drift that reads it"),
        (lambda: plain.filter(TimeSeries([0, 1], [0.0, 0.1], impulses=[1, 0])), "no gain for them"),
        (lambda: plain.forecast(series, [2.0], impulses=[1.0]), "the model has 0"),
        (lambda: plain.predict_drift([0.0], time=1.0), "does not depend on it"),
        (lambda: model.forecast(RECORD, [17.0]), "needs its 2 controls up to 17.0"),
        (lambda: model.forecast(*ahead, impulses=[[1, 1]], impulse_times=[3.0]), "Put earlier impulses in the record"),
        (lambda: model.forecast(*ahead, impulses=[1.0]), "has 1 kinds"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
