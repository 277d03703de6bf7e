"""What ``fit_gpsde`` chooses, and what it says of that."""

import copy

import numpy as np
import pytest
import systems
import torch
from own_parts import assert_same_state, state_of
from simulated import fit, relaxation, simulate, spring, uneven_times

from gpytorch_sde import GPSDE, TimeSeries, sample_drift, score
from gpytorch_sde.fitting.build import Builder
from gpytorch_sde.fitting.linear.fitter import AffineFitter
from gpytorch_sde.fitting.options import FitArguments
from gpytorch_sde.fitting.problem import Problem
from gpytorch_sde.fitting.progress import Progress
from gpytorch_sde.fitting.selection import Selection
from gpytorch_sde.parts.form import Component, Form


def test_auto_finds_a_hidden_velocity_and_tells_why():
    model = fit(TimeSeries(*spring(150)), "auto")
    assert str(model.form) == "2 states, affine"
    kept, *others = model.candidates
    assert kept.kept and kept.form == model.form and kept.reason in repr(model)
    assert {1, 3} <= {entry.state_dim for entry in others}
    assert all(entry.evidence < kept.evidence and not entry.kept for entry in others)


def test_auto_spends_one_state_on_a_relaxation():
    rng = np.random.default_rng(0)
    times = uneven_times(250, rng)
    assert (
        str(fit(TimeSeries(times, rng.normal(relaxation(times, 0.3, 1.0, rng), 0.3)), "auto").form) == "1 state, affine"
    )


def test_a_further_state_that_chance_favours_a_little_is_left_out_and_the_candidates_say_so():
    rng = np.random.default_rng(37)
    times = uneven_times(80, rng)
    kept, rival, *_ = fit(TimeSeries(times, rng.normal(relaxation(times, 0.8, 1.0, rng), 0.1)), "auto").candidates
    assert str(kept.form) == "1 state, affine" and "plainest" in kept.reason
    assert rival.state_dim > 1 and 0 < rival.evidence - kept.evidence < 3 and "less plain" in rival.reason


def test_a_control_that_chance_favours_a_little_has_no_gain():
    rng, times = np.random.default_rng(4), np.arange(60.0)
    inputs = rng.normal(size=100)[40:]
    model = fit(TimeSeries(times, rng.normal(relaxation(times, 0.3, 1.0, rng), 0.3), inputs))
    assert model.form.idle_controls == (0,) and model.candidates[1].evidence > model.candidates[0].evidence


def test_draws_of_a_drift_that_barely_grows_do_not_explode():
    model = fit(TimeSeries(np.arange(40.0), np.random.default_rng(0).normal(0.5, 1, 40).cumsum()), gp=False)
    ends = torch.tensor([[0.0], [1.0]]).double()
    growth = model.predict_drift(ends).mean.diff(dim=0).item()
    draws = torch.cat([drift(ends).diff(dim=0) for drift in sample_drift(model, 50, seed=0)])
    assert 0 < 1.5 * growth < draws.max() < 2.001 * growth


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_relaxation_is_not_taken_for_a_wandering_level(seed):
    data = systems.hidden_chain(1, seed)
    forms = [Form(free=1), Form(components=(Component("level"),)), Form(free=1, components=(Component("level"),))]
    series = [TimeSeries(data.times, data.values)]
    fitter = AffineFitter(
        Builder(series, FitArguments()), Problem(series, Progress(False, None), 60), torch.Generator()
    )
    relaxing = fitter.fresh(forms[0])
    assert all(fitter.like(relaxing, form).evidence < relaxing.evidence for form in forms[1:])


def test_auto_follows_growth_with_a_cycle_of_unknown_period():
    rng = np.random.default_rng(0)
    times = uneven_times(160, rng)
    values = np.exp(rng.normal(0.02 * times + 0.3 * np.sin(times / 1.7), 0.03))
    past = TimeSeries(times[:120], values[:120])
    model = fit(past, "auto")
    result = score(model.forecast(past, times[120:], seed=0), values[120:])
    assert model.form.transform and result.rmse < 0.06 * values[120:].mean() and result.coverage > 0.85


def test_a_number_of_states_leaves_the_rest_of_the_form_plain():
    rng = np.random.default_rng(0)
    times = uneven_times(60, rng)
    model = fit(TimeSeries(times, np.exp(rng.normal(0.03 * times, 0.1))), 2)
    assert all(entry.state_dim == 2 and not entry.form.transform for entry in model.candidates)


def under_feedback():
    rng = np.random.default_rng(0)
    values, inputs = [0.0], []
    for push in rng.normal(size=260):
        inputs.append(push - 0.5 * values[-1])
        values.append(1.05 * values[-1] + 0.5 * inputs[-1] + 0.05 * rng.normal())
    return np.arange(260), np.array(values[:-1]), np.array(inputs)


@pytest.mark.parametrize("options", [{}, {"stable": True}, {"state_dim": "auto"}])
def test_a_damped_fit_keeps_the_forecast_of_a_system_under_feedback_bounded(options):
    times, values, inputs = under_feedback()
    past = TimeSeries(times[:120], values[:120], inputs[:120])
    model = fit(past, num_inducing=4, **options)
    result = score(model.forecast(past, times[120:], inputs[120:], seed=0), values[120:])
    assert result.rmse < 0.8 * values[120:].std() and result.coverage > 0.85
    assert "a predictor more than as a law" in repr(model)


def test_at_a_short_horizon_the_unstable_law_itself_wins():
    times, values, inputs = under_feedback()
    model = fit(TimeSeries(times, values, inputs), horizon=3)
    assert model.predict_drift([0.0, 1.0], [0.0]).mean.diff(dim=0).item() == pytest.approx(np.log(1.05), abs=0.012)


def test_the_drifts_spread_is_that_of_theory_for_an_ornstein_uhlenbeck_process():
    """A record that bends by chance leaves more doubt, so this is the median of three."""
    ratios = []
    for rng in map(np.random.default_rng, range(3)):
        times = uneven_times(1500, rng, 0.2)
        drift = fit(TimeSeries(times, rng.normal(relaxation(times, 1.0, 1.0, rng), 0.02))).predict_drift(
            [-1.5, 0.0, 1.5]
        )
        ratios.append(drift.stddev[:, 0] / (2 / times[-1] * (1 + torch.tensor([-1.5, 0.0, 1.5]) ** 2)).sqrt())
    assert ((torch.stack(ratios).median(0).values - 1).abs() < 0.3).all()


def test_training_on_with_the_same_data_changes_nothing_and_new_data_bring_a_gp(tmp_path):
    rng = np.random.default_rng(0)
    times = 0.2 * np.arange(500)
    series = TimeSeries(times, rng.normal(simulate(lambda x: 2 * (x - x**3), 1.0, 0.9, times, rng), 0.05))
    fit(series[:15], num_inducing=10).save(tmp_path / "model.pt")
    model = GPSDE.load(tmp_path / "model.pt")
    state, history = state_of(model), copy.deepcopy(model.history)
    assert fit(series[:15], model=model).history == history and not model.form.gp
    assert_same_state(model, state)
    assert fit(series, model=model).form.gp
    assert (model.predict_drift([-0.5, 0.5]).mean[:, 0] * torch.tensor([-1, 1]) > 0.2).all()


def test_subjects_that_share_a_curve_in_time_are_offered_a_gp_on_it():
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 12)
    curve = 2 * np.tanh(times - 3) - 2 * np.tanh(2 * (times - 7))
    subjects = [TimeSeries(times, rng.normal(curve + rng.normal(0, 0.3), 0.1)) for _ in range(8)]
    model = fit(subjects, "auto", record_effects=0, num_inducing=12, max_iterations=15)
    assert any(entry.form.gp and entry.form.elapsed_time for entry in model.candidates)
    assert score(model.forecast(subjects[0][:2], times[2:], seed=0), subjects[0].values[2:]).rmse < curve.std() / 4


def lagged_tank():
    """A tank's level under steps of inflow, read without noise through a lag that one state cannot hold."""
    rng, times = np.random.default_rng(0), 0.5 * np.arange(300)
    inputs = np.repeat(rng.uniform(0.2, 1.5, 15), 20)

    def drift(x, inflow):
        return np.array([(inflow - abs(x[0]) ** 0.5) / 2, 2 * (x[0] - x[1])])

    return times, simulate(drift, [1, 1], 0, times, rng, inputs)[:, 1], inputs


@pytest.mark.parametrize("state_dim", [None, "auto"])
def test_a_gp_that_learns_each_step_of_the_input_by_heart_loses_to_coarse_noise_or_to_more_states(state_dim):
    times, levels, inputs = lagged_tank()
    past = TimeSeries(times[:200], levels[:200], inputs[:200])
    model = fit(past, state_dim, num_inducing=12)
    assert model.form.gp and (model.state_dim > 1 or "a predictor more than as a law" in repr(model))
    result = score(model.forecast(past, times[200:], inputs[200:], seed=0), levels[200:])
    assert result.rmse < 0.15 * levels[200:].std() and result.coverage > 0.85


def test_far_from_the_data_a_gp_gives_way_to_the_linear_fit(monkeypatch):
    monkeypatch.setattr(Selection, "_tested", lambda selection, others: selection.leader)
    times, levels, inputs = lagged_tank()
    model = fit(TimeSeries(times[:200], levels[:200], inputs[:200]), num_inducing=12)
    assert model.form.gp and not model.form.coarse_noise
    low, high, fed = model.predict_drift([[-30.0], [30.0], [30.0]], [[1.0], [1.0], [30.0]]).mean[:, 0]
    assert low > 0 > high and fed > high


def test_a_lone_wandering_level_is_the_channel_in_the_users_units():
    rng, times = np.random.default_rng(0), np.arange(60.0)
    model = fit(TimeSeries(times, 150 + np.cumsum(rng.normal(0, 2, 60))), "auto", transform=[None])
    assert str(model.form) == "level, affine" and model.diffusion.item() == pytest.approx(2, abs=0.4)
    assert model.simulate([150.0], [0, 10], seed=0).mean[-1].item() == pytest.approx(150, abs=1)


def test_a_steady_slope_keeps_the_doubt_whether_it_will_hold():
    rng, times = np.random.default_rng(1), np.arange(60.0)
    series = TimeSeries(times, 150 + np.cumsum(rng.normal(2, 1, 60)))
    ahead = fit(series, "auto", transform=[None]).forecast(series, [71.0], seed=0)
    assert ahead.mean.item() == pytest.approx(series.values[-1].item() + 24, abs=3)
    # A slope that is certain to hold would leave the variance of twelve steps, and that of its own estimate.
    assert 1 < ahead.stddev.item() / np.sqrt(12 + 12**2 / 59) < 1.5


def test_a_horizon_that_counts_rows_of_dated_records_is_refused():
    days = np.datetime64("2020-01-01") + np.arange(20)
    with pytest.raises(ValueError, match=r"horizon=12 counts seconds.*timedelta"):
        fit(TimeSeries(days, np.sin(np.arange(20.0))), horizon=12)
