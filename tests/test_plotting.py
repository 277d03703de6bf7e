"""What the plots draw, read back from their artists."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from known_models import double_well, duffing, known_model
from matplotlib import pyplot
from scipy import stats
from simulated import simulate

from gpytorch_sde import TimeSeries, plotting

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def line(ax, label):
    return [drawn.get_xydata() for drawn in ax.lines if drawn.get_label().lstrip("_") == label]


def band(ax):
    """The lower and upper edge of the first band, at each distinct horizontal place."""
    vertices = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return vertices.min().to_numpy(), vertices.max().to_numpy()


def test_importing_needs_neither_matplotlib_nor_pandas():
    code = "import sys; sys.modules.update(matplotlib=None, pandas=None); import gpytorch_sde.plotting as p; "
    result = subprocess.run([sys.executable, "-c", code + "p.canvas.axes(None, (1, 1))"], capture_output=True)
    assert b"pip install matplotlib" in result.stderr.splitlines()[-1]


def test_a_prediction_is_drawn_in_order_with_its_band_and_observations():
    series = TimeSeries([0, 1, 2.0], [[0.1, 1.0], [0.2, 0.5], [0.0, 0.3]], value_names=["x", "v"])
    prediction, given = known_model(duffing, 2).smooth(series, [2.0, 0.0, 0.5]), pyplot.subplots()[1]
    ax = plotting.plot_prediction(prediction, series, channel="v", level=0.8, label="fit", ax=given)
    order, z = [1, 2, 0], stats.norm.ppf(0.9)
    mean, stddev = prediction.mean[order, 1].numpy(), prediction.stddev[order, 1].numpy()
    assert ax is given and (ax.get_xlabel(), ax.get_ylabel()) == ("time", "v")
    np.testing.assert_allclose(line(ax, "fit")[0].T, [[0, 0.5, 2], mean])
    np.testing.assert_allclose(band(ax), [mean - z * stddev, mean + z * stddev])
    np.testing.assert_allclose(line(ax, "observed")[0][:, 1], [1.0, 0.5, 0.3])
    stddev = prediction.state_stddev[order, 1].numpy()
    np.testing.assert_allclose(band(plotting.plot_state(prediction, 1, level=0.8))[1], mean + z * stddev)


@pytest.mark.parametrize(
    ("origin", "tick"), [(pd.Timestamp("2024-06-01 10:00", tz="Asia/Tokyo"), "11:00"), (pd.Timedelta(0), "1 h")]
)
def test_clock_times_are_written_as_the_user_gave_them(origin, tick):
    frame = pd.DataFrame({"when": origin + pd.to_timedelta([0, 1, 2], "h"), "level": [0.0, 0.2, 0.1]})
    series = TimeSeries.from_frame(frame, "when")
    ax = plotting.plot_prediction(known_model(lambda x: -1e-4 * x, 1).smooth(series), series)
    ax.figure.canvas.draw()
    places = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert places[tick] == pytest.approx(line(ax, "observed")[0][1, 0], abs=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("when", "level")


def test_a_drift_is_drawn_with_its_band_and_equilibria():
    ax = plotting.plot_drift(known_model(double_well, 1, stddev=0.05), label="drift")
    x, f = line(ax, "drift")[0].T
    np.testing.assert_allclose(f, double_well(x), atol=1e-9)
    np.testing.assert_allclose(band(ax)[1] - f, 1.96 * 0.05, rtol=1e-3)
    np.testing.assert_allclose(np.concatenate(line(ax, "stable")), [[-1, 0], [1, 0]], atol=1e-6)


def test_a_phase_portrait_shows_the_chosen_plane(monkeypatch):
    model, ax, fields = known_model(duffing, 2, 1, stddev=0.01), pyplot.subplots()[1], []
    model.value_names = ("x", "v")
    monkeypatch.setattr(ax, "streamplot", lambda *arguments, **style: fields.extend(arguments))
    plotting.plot_phase_portrait(model, 0.0, states=("v", "x"), ax=ax)
    v, x = np.meshgrid(*fields[:2])
    np.testing.assert_allclose(fields[2:], [x - x**3 - 0.5 * v, v], atol=1e-9)
    np.testing.assert_allclose(np.concatenate(line(ax, "stable")), [[0, -1], [0, 1]], atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(line(ax, "saddle"))) == ("v", "x", 1)


def test_the_history_breaks_between_stages_and_its_terms_sum_to_the_bound():
    model = known_model(double_well, 1)
    with pytest.raises(ValueError, match="no history"):
        plotting.plot_history(model)
    terms = {"initial_kl": 1.0, "dynamics_kl": 2.0, "inducing_kl": 4.0, "log_prior": -8.0}
    model.history = [
        {"stage": stage, "seconds": 0.0, "bound": value - 15, "observation": value, **terms}
        for stage, value in (("linear", -9000.0), ("linear", 3.0), ("gp", 20.0))
    ]
    ax = plotting.plot_history(model)
    assert [part[:, 1].tolist() for part in line(ax, "bound")] == [[-9015, -12], [5]]
    others = [text.get_text() for text in ax.get_legend().get_texts()][1:]
    assert sum(line(ax, label)[1][0, 1] for label in others) == 5


@pytest.mark.parametrize("factor", [1.0, 2.0])
def test_calibration_shows_intervals_that_are_too_narrow(factor):
    prediction = known_model(double_well, 1).simulate([0.0], np.zeros(400), num_samples=400, seed=0)
    values = 0.1 * factor * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    ax = plotting.plot_calibration([prediction] * 2, [values, np.full(400, np.nan)], label="curve")
    claimed, found = line(ax, "curve")[0][:-2].T
    expected = 2 * stats.norm.cdf(stats.norm.ppf((1 + claimed) / 2) / factor) - 1
    np.testing.assert_allclose(found, expected, atol=0.04)


def test_residuals_are_drawn_with_their_autocorrelation():
    values = np.c_[np.zeros(30), np.sin(np.arange(30.0))]
    values[4, 1] = np.nan
    filtered = known_model(lambda x: -x, 2).filter(TimeSeries(np.arange(30) / 2, values, value_names=["x", "v"]))
    over_time, by_lag = plotting.plot_residuals(filtered, channel="v", lags=5)
    times, residuals = np.delete(np.arange(30) / 2, 4), np.delete(filtered.residuals[:, 1].numpy(), 4)
    np.testing.assert_allclose(line(over_time, "residuals")[0].T, [times, residuals])
    products = np.correlate(*[residuals - residuals.mean()] * 2, "full")[28:34]
    np.testing.assert_allclose(line(by_lag, "autocorrelation")[0].T, [range(1, 6), products[1:] / products[0]])
    corners = by_lag.patches[0].get_patch_transform().transform(by_lag.patches[0].get_path().vertices)
    assert np.ptp(corners[:, 1]) == pytest.approx(2 * 1.96 / 29**0.5)
    assert (over_time.get_xlabel(), over_time.get_ylabel()) == ("time", "residual of v")
    given = pyplot.subplots(2)[1]
    assert plotting.plot_residuals(filtered, lags=100, ax=given) == tuple(given)
    assert len(line(given[1], "autocorrelation")[0]) == 29
    with pytest.raises(ValueError, match="pair of axes"):
        plotting.plot_residuals(filtered, ax=given[0])
    with pytest.raises(TypeError, match="for one record"):
        plotting.plot_residuals([filtered])


def test_bad_arguments_are_explained():
    one, two, series = known_model(double_well, 1), known_model(duffing, 2), TimeSeries([0, 1], [0.0, 0.1])
    for call, message in (
        (lambda: plotting.plot_drift(two), "Use plot_phase_portrait"),
        (lambda: plotting.plot_phase_portrait(one), "Use plot_drift"),
        (lambda: plotting.plot_phase_portrait(two, states=(1, 1)), "two different"),
        (lambda: plotting.plot_prediction(one.smooth(series), channel="z"), "channel='z'"),
        (lambda: plotting.plot_prediction(one.smooth(series), TimeSeries([0], [[1, 2]])), "with the channels"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert not pyplot.get_fignums()


def share_outside(ax):
    lower, upper = band(ax)
    observed = line(ax, "records")[0][:, 1]
    return np.mean((observed < lower - 1e-12) | (observed > upper + 1e-12))


def test_simulations_look_like_the_records_only_if_the_model_is_right():
    rng, times = np.random.default_rng(0), np.arange(60) * 0.4
    paths = simulate(double_well, rng.choice([-1.0, 1.0], 12), 0.5, times, rng).T
    records = [TimeSeries(times, rng.normal(path, 0.1)) for path in paths]

    def outside(drift, diffusion):
        grid = plotting.plot_simulation_check(known_model(drift, 1, diffusion=diffusion), records, num_samples=64)
        return [share_outside(ax) for ax in grid[0]]

    assert max(outside(double_well, 0.5)) <= 0.15
    assert outside(lambda x: -0.2 * x, 0.5)[0] > 0.25
    assert min(outside(double_well, 1.2)[1:]) > 0.3


def test_a_simulation_check_follows_the_inputs_and_draws_the_records_own_statistics():
    dates = pd.date_range("2024-03-30", periods=30, freq="500ms", tz="Europe/Paris")
    push, model = np.repeat([0.0, 6.0, 0.0], 10), known_model(duffing, 2, controls=1, diffusion=0.01)
    values = model.simulate([1.0, 0.0], dates, push, num_samples=1, seed=0).samples[0].numpy()
    values[7, 1] = np.nan
    grid = plotting.plot_simulation_check(model, TimeSeries(dates, values, push, value_names=["x", "v"]), lags=3)
    assert [ax.get_xlabel() for ax in grid[:, 0]] == ["x", "v"] and share_outside(grid[0, 0]) <= 0.1
    kept = np.delete(values[1:, 1], 6) - np.nanmean(values[1:, 1])
    np.testing.assert_allclose(
        line(grid[1, 1], "records")[0][:, 1], np.correlate(kept, kept, "full")[27:31] / (kept @ kept)
    )
    with pytest.raises(ValueError, match="Give longer records"):
        plotting.plot_simulation_check(model, TimeSeries(dates[:2], values[:2], push[:2]), channel=0)
