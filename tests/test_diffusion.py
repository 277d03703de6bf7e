"""Shared shocks, a diffusion that depends on the state, and the warnings of what is not modelled."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from noisy_systems import SYSTEMS, simulate
from numpy.testing import assert_allclose
from scipy import stats
from simulated import fit, relaxation

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    as_torchsde,
    collate,
    plotting,
)
from gpytorch_sde.drift import AffineMean
from gpytorch_sde.fitting import MisfitWarning
from gpytorch_sde.marginals.bound import Nodes, under_varying_diffusion


class Proportional(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.size = torch.nn.Parameter(torch.tensor(size, dtype=torch.float64))

    def forward(self, states, controls):
        return self.size * states


def geometric_motion(rate=0.1, size=0.4, noise=1e-4):
    """dx = rate x dt + size x dW, whose logarithm is a random walk."""
    drift = GPDrift(torch.linspace(0.5, 2, 4).double(), mean_module=AffineMean(1, 1))
    drift.covar_module.outputscale = 1e-30
    drift.mean_module.weights.data[0, 0] = rate
    likelihood = MultitaskGaussianLikelihood(1, has_global_noise=False).double()
    likelihood.raw_task_noises_constraint.lower_bound.zero_()
    likelihood.task_noises = torch.tensor([noise]).double()
    return GPSDE(drift, SmoothingMarginal(), likelihood, diffusion=Proportional(size)).eval()


def test_forecasts_of_geometric_brownian_motion_are_log_normal_with_itos_mean():
    paths = geometric_motion().simulate([1.0], [0.0, 2.0], num_samples=8000, seed=0).states[:, 1, 0]
    assert paths.mean().item() == pytest.approx(np.exp(0.2), rel=0.02)
    levels = torch.tensor([0.05, 0.5, 0.95]).double()
    assert_allclose(paths.quantile(levels).log(), stats.norm.ppf(levels, 2 * (0.1 - 0.08), 0.4 * 2**0.5), atol=0.04)


def test_the_filter_and_the_bound_give_the_log_normal_likelihood():
    times = 0.05 * np.arange(40)
    logs = np.random.default_rng(0).normal(0.02 * 0.05, 0.4 * 0.05**0.5, 39)
    values = np.exp(np.r_[0, logs.cumsum()])
    model, series = geometric_motion(noise=1e-6), TimeSeries(times, values)
    exact = stats.norm.logpdf(logs, 0.02 * 0.05, 0.4 * 0.05**0.5).sum() - np.log(values[1:]).sum()
    exact += stats.norm.logpdf(1.0)
    batch = collate([series])
    bound = 40 * SDEMatchingELBO(model.likelihood, model, 40, combine_terms=False)(model(batch), batch.values)[0]
    # Each Gaussian step misses the log-normal's skew, by a few hundredths of a nat of either sign.
    assert model.filter(series).log_likelihood.item() == pytest.approx(exact, abs=0.7)
    assert bound.item() == pytest.approx(exact, abs=0.7)


def test_the_export_gives_stratonovichs_drift_where_that_is_asked_for():
    model, states = geometric_motion(), torch.tensor([[0.7], [1.5]]).double()
    ito, other = as_torchsde(model), as_torchsde(model, sde_type="stratonovich")
    assert ito.noise_type == "general"
    assert_allclose(ito.g(states[0, 0], states)[..., 0], 0.4 * states, rtol=1e-3)
    assert_allclose(ito.f(states[0, 0], states), 0.1 * states, rtol=1e-6)
    assert_allclose(other.f(states[0, 0], states), (0.1 - 0.4**2 / 2) * states, rtol=1e-3)


def test_an_encoders_drift_keeps_its_marginal_under_a_varying_diffusion():
    """A still Gaussian solves the Fokker-Planck equation if a q = (A q)' / 2."""
    system, x = geometric_motion().system(), torch.linspace(0.6, 1.6, 5).double()[None, None]
    score = -(x - 1) / 0.04
    nodes = Nodes(x, system.diffusion * score / 2, x[:0, 0], torch.ones_like(x[0]))
    nodes, precision = under_varying_diffusion(system, nodes, score)
    assert_allclose(nodes.drift.detach(), 0.16 * (x + x**2 * score / 2), rtol=1e-3)
    assert_allclose(precision.detach(), 1 / (0.16 * x**2), rtol=1e-3)


@pytest.fixture(scope="module")
def square_root():
    times, _, values = simulate(SYSTEMS["square-root noise"], 0, 1200)
    series = TimeSeries(times, values)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return series, fit(series)


def test_the_default_finds_noise_that_grows_and_keeps_the_drift_straight(square_root, tmp_path):
    series, model = square_root
    model.save(tmp_path / "model.pt")
    model, states = GPSDE.load(tmp_path / "model.pt"), torch.tensor([[0.8], [2.0], [4.0]]).double()
    assert model.form.varying_diffusion and not model.form.gp
    (lower, upper), truth = model.diffusion_interval(states), 0.6 * states.sqrt()
    assert ((lower < truth) & (truth < upper) & (upper < 1.6 * lower)).all()
    drift = model.predict_drift(states)
    assert ((drift.mean - (1 - 0.5 * states)).abs() < 3 * drift.stddev).all()
    assert model.filter(series[:150]).residuals.std().item() == pytest.approx(1, abs=0.15)
    assert model.diffusion.item() == pytest.approx(0.6 * float(series.values.mean()) ** 0.5, rel=0.1)


def test_the_plot_shows_the_diffusion_inside_its_band(square_root):
    ax = plotting.plot_diffusion(square_root[1], bounds=[1, 3])
    assert_allclose(ax.lines[0].get_ydata(), 0.6 * ax.lines[0].get_xdata() ** 0.5, rtol=0.1)


def test_a_users_module_gets_its_parameter_and_an_error_bar(square_root):
    class Root(Proportional):
        def forward(self, states):
            return self.size * states.sqrt()

    size = fit(square_root[0][:500], diffusion=Root(2.0), gp=False).estimates()["diffusion.size"]
    assert abs(size.value - 0.6) < 3 * size.stddev < 0.15


@pytest.mark.parametrize("refine", [True, False])
def test_the_standard_loop_moves_a_gp_of_the_diffusion_toward_the_truth(square_root, refine):
    records = square_root[0].windows(20)[:24]
    marginal = TimeAwareMarginal(1, 1, hidden_size=8, refine=refine)
    likelihood = MultitaskGaussianLikelihood(1)
    model = GPSDE(GPDrift(torch.linspace(0.3, 5, 6).double()), marginal, likelihood, diffusion="gp")
    mll, optimizer = SDEMatchingELBO(likelihood, model, 480), torch.optim.Adam(model.parameters(), 0.05)
    batch = collate(records)
    for _ in range(25 if refine else 1):
        optimizer.zero_grad()
        (-mll(model(batch), batch.values)).backward()
        optimizer.step()
    low, high = model.predict_diffusion([1.0, 4.0])[:, 0, 0]
    assert 1.4 < high / low < 2.6 if refine else model.diffusion_module.variation.weights.grad.any()


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_shocks_are_shared_only_if_they_are(correlation):
    rng, times = np.random.default_rng(0), np.arange(300.0)
    states = np.stack([relaxation(times, 0.3, 1.0, rng) for _ in range(2)], -1)
    states = states @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T
    series = TimeSeries(times, rng.normal(states, 0.05))
    model = fit(series)
    assert model.form.correlated == bool(correlation) and not model.form.varying_diffusion
    root = (model if correlation else fit(series, diffusion="full")).diffusion
    assert (root[1, 0] / root[1].norm()).item() == pytest.approx(correlation, abs=0.12)
    slope = model.estimates()["slope"]
    assert abs(slope.value[0, 1]) < 2.5 * slope.stddev[0, 1]


def test_noise_of_a_sensor_that_grows_with_the_level_is_no_diffusion():
    times = np.linspace(0, 10, 200)
    model = fit(TimeSeries(times, 5 * np.exp(-0.4 * times) * np.random.default_rng(0).normal(1, 0.05, 200)))
    assert not model.form.varying_diffusion


def test_order_from_noise_gets_no_wells_where_the_sensor_is_nearly_exact():
    rng, path = np.random.default_rng(0), [0.0]
    for kick in rng.normal(0, 0.005**0.5, 60_000):
        path.append(path[-1] * (1 - 0.1 * 0.005) + (0.15 + 0.45 * np.exp(-4 * path[-1] ** 2)) * kick)
    model = fit(TimeSeries(0.1 * np.arange(3001), rng.normal(path[::20], 0.02)), gp=False)
    assert_allclose(model.predict_diffusion([-0.9, 0.0, 0.9])[:, 0, 0], [0.168, 0.6, 0.168], rtol=0.2)


def unmodelled(kind, rng):
    times = np.arange(600.0)
    if kind == "jump":
        kicks = 8 * np.exp(-0.1 * (times - 300).clip(0)) * (times >= 300)
        return relaxation(times, 0.1, 0.3, rng) + kicks
    if kind == "averages":
        return relaxation(np.arange(6000) / 10, 0.3, 1.0, rng).reshape(600, 10).mean(1)
    return np.abs(rng.normal(0, 0.12, 600).cumsum() % 2 - 1)


@pytest.mark.parametrize(
    ("kind", "words"), [("jump", r"1 jump.*row 300"), ("averages", "averages"), ("wall", "pile up")]
)
def test_what_is_not_modelled_draws_one_warning(kind, words):
    rng = np.random.default_rng(0)
    with pytest.warns(MisfitWarning, match=words) as caught:
        fit(TimeSeries(np.arange(600.0), rng.normal(unmodelled(kind, rng), 0.01)), diffusion="constant", gp=False)
    assert len(caught) == 1


def test_a_diffusion_of_no_known_kind_is_refused():
    series = TimeSeries(np.arange(9.0), np.sin(np.arange(9.0)))
    for diffusion, error, words in (
        ("shared", ValueError, "'constant', 'full', 'gp'"),
        (torch.sin, TypeError, "torch.nn.Module"),
        (torch.nn.Linear(1, 3), ValueError, "1 values for each state"),
    ):
        with pytest.raises(error, match=words):
            fit(series, diffusion=diffusion)
