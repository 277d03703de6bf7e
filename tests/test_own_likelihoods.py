"""Likelihoods and emissions of the user's choice, with either marginal."""

import pytest
import torch
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    FixedNoiseGaussianLikelihood,
    MultitaskGaussianLikelihood,
    StudentTLikelihood,
)
from own_parts import (
    LIKELIHOODS,
    MARGINALS,
    ROTATION,
    linear_path,
    make_marginal,
    make_model,
    normal,
    quick_fit,
    spiral,
    state_of,
    train,
)
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_sde import TimeSeries
from gpytorch_sde.data.batch import Rows
from gpytorch_sde.likelihoods import PoissonLikelihood


def gappy(name, rows=12):
    series = spiral(rows)
    values = LIKELIHOODS[name][1](series.values)
    values[1, 0] = values[4, 1] = values[5] = torch.nan
    return TimeSeries(series.times, values)


def assert_predicts(model, series):
    past = model.smooth(series, num_samples=64)
    assert torch.equal(past.log_prob(series.values).isfinite(), ~series.values.isnan())
    scores = ((past.mean - series.values) / past.stddev).nan_to_num()
    assert scores.abs().max() < 4 and scores.square().mean() < 1.5
    future = model.forecast(series, series.times[-1:] + 0.3, num_samples=1024, seed=0)
    assert future.samples.shape == (1024, 1, series.obs_dim)
    assert ((future.samples.mean(0) - future.mean).abs() < 4 * future.stddev / 1024**0.5).all()
    assert_close(future.samples.std(0), future.stddev, rtol=0.25, atol=1024**-0.5)  # a rare event may not occur
    for level in (0.1, 0.9):  # counts tie with their quantiles
        limit = future.quantile(level)
        assert ((future.samples < limit).double().mean(0) < level + 0.04).all()
        assert ((future.samples <= limit).double().mean(0) > level - 0.04).all()


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name not in ("shared_noise", "student_t")])
def test_a_likelihood_trains_and_predicts_with_missing_values(name, marginal):
    series, likelihood = gappy(name), LIKELIHOODS[name][0]()
    before = state_of(likelihood)
    model = make_model("matern", marginal, likelihood)
    losses = train(model, series, 2)
    assert losses[1] < losses[0]
    assert all(not torch.equal(value, before[key]) for key, value in likelihood.named_parameters())
    assert_predicts(model, series)
    model = quick_fit(series, likelihood=likelihood, marginal=make_marginal(marginal), max_iterations=1)
    assert model.likelihood is likelihood
    assert_predicts(model, series)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_observation_term_is_the_expected_log_density(name):
    likelihood, values = LIKELIHOODS[name][0]().double(), gappy(name, 6).values[[0, 2, 3]]
    for parameter in likelihood.parameters():
        parameter.data += 0.5 * torch.randn_like(parameter)
    mean, covariance = 0.5 * normal(3, 2), torch.tensor([[0.2, 0.1], [0.1, 0.3]]).double().expand(3, 2, 2)
    draws = MultivariateNormal(mean, covariance).sample((20_000,))
    if name in ("per_channel", "correlated"):
        own = likelihood.task_noise_covar if likelihood.rank else likelihood.task_noises.diag()
        terms = MultivariateNormal(draws, own + likelihood.noise * torch.eye(2)).log_prob(values)
    else:
        terms = likelihood.forward(draws.mT).log_prob(values.mT).sum(-2)
    observations = make_model("matern", likelihood=likelihood).double().system().observations
    error = observations.at(Rows(values)).expected_log_prob(mean.T, covariance.permute(1, 2, 0)) - terms.mean(0)
    assert (error.abs() < 4 * terms.std(0) / len(terms) ** 0.5).all()


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("form", ["variances", "covariances", "fixed_noise_likelihood"])
def test_noise_that_is_known_per_observation(form, marginal):
    clean, noise = spiral(), torch.full((20, 2), 0.05**2, dtype=torch.float64)
    values = clean.values.clone()
    values[7], noise[7] = values[7] + 5, 100.0
    series = TimeSeries(clean.times, values, noise=noise.diag_embed() if form == "covariances" else noise)
    likelihood = FixedNoiseGaussianLikelihood(noise) if form == "fixed_noise_likelihood" else None
    model = quick_fit(series, likelihood=likelihood, marginal=make_marginal(marginal))
    assert_predicts(model, series)
    if marginal == "smoothing":
        assert (model.smooth(series).mean - clean.values).abs().max() < 0.3


def test_correlated_noise_is_recovered():
    times, states = linear_path(120, diffusion=0.03)
    root = torch.tensor([[2.0, 0.0], [1.6, 1.2]], dtype=torch.float64)
    likelihood = MultitaskGaussianLikelihood(2, rank=2, has_global_noise=False)
    quick_fit(TimeSeries(times, 10 * states + normal(120, 2, seed=1) @ root.mT), likelihood=likelihood)
    assert_close(likelihood.task_noise_covar, root @ root.mT, rtol=0.3, atol=0)


def test_student_t_withstands_outliers_that_spoil_the_gaussian_fit():
    times, states = linear_path(80)
    values = states + 0.05 * normal(80, 2, seed=1)
    values.view(-1)[torch.randperm(160)[:8]] += 5 * normal(8, seed=2).sign()
    series, errors = TimeSeries(times, values), []
    for likelihood in (StudentTLikelihood(), None):
        model = quick_fit(series, likelihood=likelihood, max_iterations=12)
        errors.append((model.smooth(series).state_mean - states).square().mean().sqrt())
    assert errors[0] < 0.07 and errors[1] > 2.5 * errors[0]


def explained(estimate, truth):
    """The share of the truth's variance that an affine map of the estimate explains."""
    design = torch.nn.functional.pad(estimate, (0, 1), value=1.0)
    return 1 - (design @ torch.linalg.lstsq(design, truth).solution - truth).var() / truth.var()


@pytest.mark.parametrize("kind", ["poisson", "bernoulli"])
def test_a_rotation_is_recovered_from_thirty_channels(kind):
    times, states = linear_path(80, diffusion=0.25)
    outputs = states @ (0.7 * normal(2, 30, seed=1))
    if kind == "poisson":
        values, likelihood = torch.poisson((0.5 + outputs).exp()), PoissonLikelihood()
    else:
        values, likelihood = (outputs + normal(80, 30, seed=2) > 0).double(), BernoulliLikelihood()
    series = TimeSeries(times, values)
    model = quick_fit(series, state_dim=2, likelihood=likelihood, max_iterations=3)
    smoothed = model.smooth(series, num_samples=8).state_mean
    design = torch.nn.functional.pad(smoothed, (0, 1), value=1.0)
    jacobian = torch.linalg.lstsq(design, model.predict_drift(smoothed).mean).solution[:2]
    assert explained(smoothed, states) > 0.9
    assert torch.linalg.eigvals(jacobian).imag.max().item() == pytest.approx(ROTATION[1, 0].item(), rel=0.1)


def bent(x):
    return torch.stack([x[:, 0] + 0.3 * x[:, 0] ** 3, x[:, 1].sinh()], -1)


class Sensor(torch.nn.Module):
    """Reads both states, and their product with an unknown gain."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return torch.cat([x, self.gain * x.prod(-1, keepdim=True)], -1)


def test_a_fixed_nonlinear_emission_gives_the_states_in_the_users_units():
    times, states = linear_path(25)
    series = TimeSeries(times, bent(states) + 0.03 * normal(25, 2, seed=1))
    model = quick_fit(series, emission=bent)
    assert (model.smooth(series).state_mean - states).square().mean().sqrt() < 0.05


def test_a_learned_nonlinear_emission_is_recovered():
    times, states = linear_path(25)
    values = torch.cat([states, 2.5 * states.prod(-1, keepdim=True)], -1) + 0.03 * normal(25, 3, seed=1)
    sensor = Sensor()
    quick_fit(TimeSeries(times, values), state_dim=2, emission=sensor)
    assert sensor.gain.item() == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize("marginal", MARGINALS)
def test_a_network_is_an_emission(marginal):
    network = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 2))
    series, model = spiral(10), make_model("matern", marginal, emission=network)
    before, losses = state_of(network), train(model, series, 2)
    assert losses[1] < losses[0]
    assert all(not torch.equal(value, before[key]) for key, value in network.named_parameters())
    before = state_of(network.double())
    assert_predicts(quick_fit(series, model=model, max_iterations=25 if marginal == "smoothing" else 250), series)
    assert all(not torch.equal(value, before[key]) for key, value in network.named_parameters())


@pytest.mark.parametrize(
    ("likelihood", "value"), [(PoissonLikelihood, -1.0), (PoissonLikelihood, 0.5), (BernoulliLikelihood, 2.0)]
)
def test_an_impossible_value_is_refused(likelihood, value):
    with pytest.raises(ValueError, match=f"value {value:g} at 1.* cannot produce"):
        quick_fit(TimeSeries([0, 1, 2], [0.0, value, 1.0]), likelihood=likelihood())
