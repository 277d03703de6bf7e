"""Equilibria, drawn drifts, scores, backtests and the printed summary, on models whose drift is known."""

import math
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
import torchsde
from known_models import FunctionMean, double_well, duffing, known_model
from scipy import stats
from torch.testing import assert_close

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    as_torchsde,
    backtest,
    fixed_points,
    sample_drift,
    score,
)
from gpytorch_sde.likelihoods import PoissonLikelihood


def leaky(inputs):
    return inputs[..., 1:] - inputs[..., :1]


def test_a_double_well_gives_its_wells_and_its_barrier():
    points = fixed_points(known_model(double_well, 1, stddev=0.05))
    assert [point.kind for point in points] == ["stable node", "unstable node", "stable node"]
    assert [float(point.location) for point in points] == pytest.approx([-1, 0, 1], abs=1e-7)
    assert [complex(point.eigenvalues) for point in points] == pytest.approx([-2, 1, -2])
    assert [(point.probability, point.stable_probability) for point in points] == [(1, 1), (1, 0), (1, 1)]
    # To first order a zero moves by the drift's error over its slope.
    assert [float(point.stddev) for point in points] == pytest.approx([0.025, 0.05, 0.025], rel=0.25)


@pytest.mark.parametrize("force", [0.0, 0.2, 1.0])
def test_a_duffing_oscillator_gives_the_roots_of_its_cubic(force):
    points = fixed_points(known_model(duffing, 2, 1), [force], num_samples=10)
    roots = sorted(root.real for root in np.roots([-1, 0, 1, force]) if abs(root.imag) < 1e-9)
    assert len(points) == len(roots) == (1 if force == 1 else 3)
    for point, root in zip(points, roots, strict=True):
        jacobian = np.array([[0, 1], [1 - 3 * root**2, -0.5]])
        np.testing.assert_allclose(point.location, [root, 0], atol=1e-7)
        np.testing.assert_allclose(point.jacobian, jacobian, atol=1e-6)
        np.testing.assert_allclose(np.sort(point.eigenvalues), np.sort(np.linalg.eigvals(jacobian)), atol=1e-6)
        assert point.kind == ("saddle" if abs(root) < 0.5 else "stable focus")


def test_the_probability_of_a_shallow_well_is_that_of_a_tilt_too_small_to_remove_it():
    # With so long a lengthscale the GP is a constant, and the left well goes when the tilt passes the fold.
    model = known_model(lambda x: double_well(x) + 0.33, 1, stddev=0.1, lengthscale=300.0)
    left, barrier, right = fixed_points(model, num_samples=1000)
    expected = stats.norm.cdf((2 / math.sqrt(27) - 0.33) / 0.1)
    assert [left.probability, barrier.probability] == pytest.approx([expected] * 2, abs=0.04)
    assert right.probability == 1


def test_equilibria_are_sought_where_the_data_lie():
    model = known_model(lambda x: torch.sin(2 * x), 1, reach=1.0)
    assert len(fixed_points(model, num_samples=2)) == 1
    found = [float(point.location) for point in fixed_points(model, bounds=[1, 4], num_samples=2)]
    assert found == pytest.approx([math.pi / 2, math.pi])
    assert fixed_points(known_model(lambda x: x**2 + 0.01, 1)) == []
    assert fixed_points(known_model(lambda x: 0 * x, 1)) == []


def test_a_float32_drift_in_the_users_units_gives_the_same_equilibria():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    kernel.outputscale = 1e-3
    drift = GPDrift(torch.linspace(-1.5, 1.5, 8), mean_module=FunctionMean(double_well), covar_module=kernel)
    model = GPSDE(drift, SmoothingMarginal(), gpytorch.likelihoods.GaussianLikelihood())
    model.scaling.user_drift.fill_(True)
    model.scaling.states.set(5.0, 3.0)
    model.scaling.time.set(0.0, 7.0)
    with torch.inference_mode():
        points = fixed_points(model, num_samples=50)
    assert [float(point.location) for point in points] == pytest.approx([-1, 0, 1], abs=1e-5)
    assert [complex(point.eigenvalues) for point in points] == pytest.approx([-2, 1, -2], abs=1e-4)
    assert min(point.probability for point in points) > 0.95


def test_drawn_drifts_have_the_posterior_moments():
    model, count = known_model(duffing, 2, 1, stddev=0.5), 400
    model.response = 0.5 * torch.randn(2, 16, 3, dtype=torch.float64)
    states = torch.tensor([[0.2, -0.4], [1.0, 1.0], [4.0, 0.0]], dtype=torch.float64)
    values = torch.stack([f(states, [0.5]) for f in sample_drift(model, count, seed=0)])
    expected = model.predict_drift(states, [0.5])
    assert ((values.mean(0) - expected.mean).abs() < 4 * expected.stddev / count**0.5).all()
    assert_close(values.std(0), expected.stddev, rtol=4 / (2 * count) ** 0.5, atol=0)


def test_a_drawn_drift_is_one_fixed_function():
    drift = GPDrift(torch.randn(8, 2, dtype=torch.float64), covar_module=gpytorch.kernels.MaternKernel())
    model = GPSDE(drift, SmoothingMarginal(), gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
    states, before = torch.randn(2, 2, 2, dtype=torch.float64), torch.get_rng_state()
    f, other = sample_drift(model, 2, seed=1)
    assert torch.equal(before, torch.get_rng_state())
    values = f(states)
    assert_close(sample_drift(model, seed=1)[0](states), values)
    assert not torch.allclose(other(states), values)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.5)
    assert_close(f(states[1, 0].tolist()), values[1, 0])
    assert_close(pickle.loads(pickle.dumps(f))(states), values)
    assert torch.autograd.gradcheck(f, states.requires_grad_())


@pytest.mark.parametrize("options", [{}, {"sde_type": "stratonovich"}])
def test_torchsde_gives_the_paths_that_simulate_gives(options):
    model, count = known_model(duffing, 2, 1), 1000
    model.interpolation = "linear"
    times, start = torch.tensor([0.0, 0.7, 1.5]), torch.tensor([0.5, 0.0])
    sde = as_torchsde(model, lambda t: 1 - t, **options)
    paths = torchsde.sdeint(sde, start.expand(count, 2), times, dt=0.05).double()
    own = model.simulate(start, times, 1 - times, num_samples=count, seed=0)
    assert ((paths.mean(1) - own.state_mean).abs() <= 5 * own.state_stddev / count**0.5 + 1e-6).all()
    assert_close(paths.std(1), own.state_stddev, rtol=0.12, atol=1e-6)


def test_torchsde_takes_a_draw_and_constant_controls():
    model = known_model(duffing, 2, 1, stddev=0.5)
    (draw,), t, y = sample_drift(model, seed=0), torch.tensor(0.0), torch.randn(3, 2)
    assert_close(as_torchsde(model, 0.4, drift=draw).f(t, y), draw(y, 0.4))
    assert_close(as_torchsde(model, 0.4).f(t, y), duffing(torch.cat([y, torch.full((3, 1), 0.4)], -1)))
    assert_close(as_torchsde(model, 0.4).g(t, y), 0.3 * torch.eye(2).expand(3, 2, 2))


def test_scores_equal_the_closed_forms_of_a_gaussian():
    rng = np.random.default_rng(0)
    series = TimeSeries(np.arange(40) / 4, 0.3 * rng.normal(size=(40, 2)), value_names=["a", "b"])
    prediction = known_model(lambda x: -x, 2).smooth(series, num_samples=4000)
    mean, stddev = prediction.mean.numpy(), prediction.stddev.numpy()
    z = 1.3 * rng.normal(size=mean.shape)
    z[::3, 0] = z[5] = np.nan
    crps = stddev * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - math.pi**-0.5)
    result = score(prediction, mean + stddev * z, level=0.8)
    for scores, keep in ((result, [1, 1]), (result.channels["a"], [1, 0]), (result.channels["b"], [0, 1])):
        present = ~np.isnan(z) & np.array(keep, dtype=bool)
        assert scores.count == present.sum()
        assert scores.rmse == pytest.approx(np.sqrt(np.mean((stddev * z)[present] ** 2)))
        assert scores.nll == pytest.approx(-stats.norm.logpdf(stddev * z, 0, stddev)[present].mean())
        assert scores.crps == pytest.approx(crps[present].mean(), rel=0.015)
        assert scores.coverage == pytest.approx(np.mean(np.abs(z[present]) < stats.norm.ppf(0.9)))


def test_scores_of_counts_equal_sums_over_the_poisson_law():
    drift = GPDrift(torch.linspace(-1, 1, 4).double())
    model, counts = GPSDE(drift, SmoothingMarginal(), PoissonLikelihood()), np.arange(12.0)
    prediction = model.simulate([math.log(4)], np.zeros(12), num_samples=4000, seed=0)
    grid, result = np.arange(60), score(prediction, counts)
    crps = ((stats.poisson.cdf(grid, 4) - (grid >= counts[:, None])) ** 2).sum(-1)
    assert result.crps == pytest.approx(crps.mean(), rel=0.02)
    assert result.nll == pytest.approx(-stats.poisson.logpmf(counts, 4).mean())


def forced_record(values=None, clock=False):
    times = np.arange(30) / 2
    values = np.sin(times) if values is None else values
    times = pd.Timestamp("2024-03-01", tz="Europe/Oslo") + pd.to_timedelta(times, "s") if clock else times
    return TimeSeries(times, values, [1.0, -1.0, 2.0], control_times=times[[0, 21, 24]])


@pytest.mark.parametrize("clock", [False, True])
def test_a_backtest_follows_the_controls_from_each_origin(clock):
    model, series = known_model(leaky, 1, 1), forced_record(clock=clock)
    result = backtest(model, series, 6, num_origins=2, stride=4, num_samples=64)
    assert result.origins == [20, 24]
    held = [1.0] * 21 + [-1.0] * 3 + [2.0] * 6
    for origin, prediction, values in zip(result.origins, result.predictions, result.values, strict=True):
        x, exact = float(model.smooth(series[:origin]).mean[-1]), []
        for control in held[origin - 1 : origin + 5]:
            exact.append(x := control + (x - control) * math.exp(-0.5))
        assert prediction.mean[:, 0].tolist() == pytest.approx(exact, abs=1e-3)
        assert torch.equal(values, series.values[origin : origin + 6])
    errors = torch.cat([p.mean - y for p, y in zip(result.predictions, result.values, strict=True)])
    assert result.scores.rmse == pytest.approx(float(errors.square().mean().sqrt()))


def test_a_backtest_never_reads_future_outputs():
    model, seen = known_model(leaky, 1, 1), []

    def fit(past):
        seen.append(len(past))
        return model

    values = np.sin(np.arange(30) / 2)
    changed = np.where(np.arange(30) < 20, values, 3.0)
    changed[25:] = np.nan
    one, other = (backtest(fit, forced_record(y), 5, num_origins=2, num_samples=16) for y in (values, changed))
    assert seen == [20, 25] * 2
    assert torch.equal(one.predictions[0].samples, other.predictions[0].samples)
    assert not torch.equal(one.predictions[1].samples, other.predictions[1].samples)
    assert (one.scores.count, other.scores.count) == (10, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fixed_points(m), r"has 1 control\. Pass controls="),
        (lambda m: fixed_points(m, [0.0, 1.0]), "one value for each"),
        (lambda m: fixed_points(m, 0.0, bounds=[1, -1]), "not a box"),
        (lambda m: fixed_points(m.drift), "Give a GPSDE"),
        (lambda m: sample_drift(m, 0), "num_samples=0"),
        (lambda m: as_torchsde(m), r"has 1 control\. Pass controls="),
        (lambda m: as_torchsde(m, 0.0, drift=sample_drift(m)), "one function"),
        (lambda m: score(m.smooth(forced_record()), np.zeros(3)), "one row per time"),
        (lambda m: score(m.smooth(forced_record()), np.full(30, np.nan)), "no observation"),
        (lambda m: score(np.zeros(3), np.zeros(3)), "what forecast"),
        (lambda m: backtest(m, forced_record(), 10), "Lower horizon"),
        (lambda m: backtest(m, forced_record(), 2.5), "horizon=2.5"),
        (lambda m: backtest(m, forced_record(), 2, level=95), "level=95"),
        (lambda m: backtest(m, [forced_record()], 2), "one TimeSeries"),
        (lambda m: backtest(lambda past: None, forced_record(), 2), "returned a NoneType"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(known_model(leaky, 1, 1))


def test_the_summary_is_in_the_users_units():
    matrix = torch.tensor([[-0.25, 2.0], [-2.0, -0.25]], dtype=torch.float64)
    model = known_model(lambda z: z[..., :2] @ matrix.mT, 2, 1, stddev=0.02, lengthscale=1.5)
    model.value_names, model.control_names, model.stop_reason = ("x", "v"), ("force",), "converged"
    text = " ".join(str(model).split())
    for part in (
        "2 states, 2 channels (x, v), 1 control (force), 16 inducing points",
        "fit: converged",
        "sqrt(time): x 0.3, v 0.3",
        "noise stddev: x 0.1, v 0.1",
        "dx/dt -0.25 2 dv/dt -2 -0.25",
        "decay 4 with period 3.14",
        "amplitude x v force dx/dt 0.02 1.5 1.5 1.5",
    ):
        assert part in text


def test_the_summary_describes_any_parts_and_changes_nothing():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel() + gpytorch.kernels.RBFKernel())
    kernel.outputscale, kernel.base_kernel.kernels[0].lengthscale = 4.5, 0.75
    drift = GPDrift(torch.randn(5, 2), covar_module=kernel, mean_module=gpytorch.means.ConstantMean())
    likelihood = gpytorch.likelihoods.StudentTLikelihood()
    model = GPSDE(drift, TimeAwareMarginal(3, 2, hidden_size=4), likelihood)
    text = repr(model)
    for part in ("not fitted", "StudentT", "deg_free: 7", "dx0/dt 3,", "MaternKernel lengthscales: 0.75"):
        assert part in text
    assert model.training and all(parameter.requires_grad for parameter in drift.parameters())
    model.diffusion_module.raw_scale.data.fill_(torch.nan)
    assert "cannot be evaluated" in repr(model)
