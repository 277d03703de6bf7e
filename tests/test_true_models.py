"""Under the model that made the data, smoothing, scores and given noise are right."""

import gpytorch
import numpy as np
import own_parts
import pytest
import torch
from gpytorch import likelihoods as gl
from known_models import double_well, known_model
from own_parts import ROTATION, linear_path, normal, points
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, SmoothingMarginal, TimeSeries, collate, sample_drift
from gpytorch_sde.drift import AffineMean
from gpytorch_sde.likelihoods import PoissonLikelihood

LIKELIHOODS = {
    "student_t": gl.StudentTLikelihood,
    "laplace": gl.LaplaceLikelihood,
    "poisson": PoissonLikelihood,
    "gamma": own_parts.LIKELIHOODS["gamma"][0],
}


def true_model(likelihood, matrix=ROTATION, level=0.0, diffusion=0.4):
    mean = AffineMean(len(matrix), len(matrix)).double()
    mean.weights.data[:] = torch.cat([matrix, -level * matrix.sum(1, keepdim=True)], 1)
    drift = GPDrift(level + points(len(matrix)).double(), mean_module=mean)
    drift.covar_module.outputscale = 1e-8
    return GPSDE(drift, SmoothingMarginal(), likelihood, diffusion=diffusion)


def with_noise(kind, scale):
    likelihood = kind(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = scale**2
    return likelihood


@pytest.mark.filterwarnings("error:.*has not converged")
@pytest.mark.parametrize("scale", [0.3, 0.003])
@pytest.mark.parametrize("kind", [gl.GaussianLikelihood, gl.StudentTLikelihood, gl.LaplaceLikelihood])
def test_smoothing_under_the_true_model_is_no_worse_than_the_data(kind, scale):
    likelihood, (times, states) = with_noise(kind, scale), linear_path(60, diffusion=0.4, seed=1)
    values = likelihood.forward(states).sample()
    result = true_model(likelihood).smooth(TimeSeries(times, values))
    error = result.state_mean - states
    # Noise far below the diffusion leaves nothing to gain, and the two errors then tie. Laplace's cost is level between
    # the two middle points of GPyTorch's quadrature, 0.35 standard deviations to each side, which can add 5 %.
    tie = 1.05 if kind is gl.LaplaceLikelihood else 1.01
    assert error.norm() < (0.8 if scale > 0.1 else tie) * (values - states).norm()
    assert 0.7 < (error / result.state_stddev).square().mean().sqrt() < 1.4


@pytest.mark.filterwarnings("error:.*has not converged")
def test_the_smoother_converges_under_a_likelihood_with_a_kink():
    """Gaussian data leave residuals at the kinks of the quadrature rule, where the gradient jumps."""
    times, states = linear_path(60, diffusion=0.4)
    values = states + 0.05 * normal(60, 2, seed=1)
    result = true_model(with_noise(gl.LaplaceLikelihood, 0.05)).smooth(TimeSeries(times, values))
    assert (result.state_mean - states).norm() < (values - states).norm()


@pytest.mark.filterwarnings("error:.*has not converged")
def test_the_smoother_stays_in_a_well_over_a_long_gap():
    times = torch.cat([0.25 * torch.arange(10), 12.25 + 0.25 * torch.arange(10)])
    series = TimeSeries(times, 1 + 0.15 * torch.randn(20))
    middle = known_model(double_well, 1, diffusion=0.7).smooth(series, [7.0], num_samples=2)
    assert 0.6 < middle.state_mean.item() < 1 and middle.state_stddev.item() > 0.25


@pytest.mark.filterwarnings("error:.*has not converged")
def test_the_bound_converges_on_a_record_that_starts_on_the_barrier():
    model, batch = known_model(double_well, 1, diffusion=0.7), collate(TimeSeries([0, 0.1, 7], [0.1, 0.2, 1.0]))
    mll = SDEMatchingELBO(model.likelihood, model, 1, num_records=1)
    found = mll(model(batch), batch.values)
    model.marginal = SmoothingMarginal(max_iterations=100, tolerance=1e-4)
    assert_close(found, mll(model(batch), batch.values), rtol=0, atol=0.02)


@pytest.mark.parametrize("name", ["student_t", "laplace", "poisson", "gamma"])
def test_scores_are_right_where_the_likelihood_is_narrow_beside_the_forecast(name):
    level, decay = 9.0, -torch.ones(1, 1, dtype=torch.float64)
    states = level + torch.tensor([0.0, -2.0, -0.5, 1.0, 2.0], dtype=torch.float64)[:, None]
    expected = torch.distributions.Normal(level, 1.0).log_prob(states)
    if name == "poisson":  # a count is then nearly the exponential of the state
        likelihood, values, expected = LIKELIHOODS[name](), states.exp().round(), expected - states
    elif name == "gamma":  # whose rate overflows far from the values
        likelihood, values, expected = LIKELIHOODS[name](), states.exp(), expected - states
        likelihood.log_shape.data.fill_(10.0)
    else:
        likelihood, values = with_noise(LIKELIHOODS[name], 1e-3), states
    result = true_model(likelihood, decay, level, 2**0.5).simulate([level], 5 * np.arange(5), num_samples=4096, seed=0)
    assert_close(result.log_prob(values)[1:], expected[1:], rtol=0, atol=0.2)


def test_known_noise_counts_at_its_own_rows_and_keeps_its_correlation():
    model, (times, states) = true_model(gl.GaussianLikelihood()), linear_path(8)
    noise = torch.logspace(-4, 0, 16, dtype=torch.float64).view(8, 2)
    past = model.smooth(TimeSeries(times, states, noise=noise))
    assert_close(past.stddev.square() - past.state_stddev.square(), noise)
    covariance = torch.tensor([[0.2, -0.18], [-0.18, 0.3]], dtype=torch.float64)
    series = TimeSeries(times, states, noise=covariance.expand(8, 2, 2))
    for result in (
        model.forecast(series, times[-1:], num_samples=4000, seed=0),
        model.smooth(series, [0.45], num_samples=4000),
    ):
        assert_close((result.samples - result.states)[:, 0].T.cov(), covariance, rtol=0.1, atol=0)


def test_controls_in_pandas_objects_are_read_by_name():
    pd = pytest.importorskip("pandas")
    drift = GPDrift(points(3).double(), 1, mean_module=AffineMean(3, 1))
    drift.mean_module.weights.data[:] = torch.tensor([-1.0, 4.0, -3.0, 0.0])
    drift.covar_module.outputscale = 1e-10
    model = GPSDE(drift, SmoothingMarginal(), gl.GaussianLikelihood(), diffusion=1e-3)
    model.control_names = ("heat", "vent")
    row = pd.Series({"vent": 0.0, "heat": 1.0})
    for controls in (row, row.to_frame().T):
        assert model.predict_drift([[0.0]], controls).mean.item() == pytest.approx(4, abs=1e-3)
        assert sample_drift(model, 1, seed=0)[0]([[0.0]], controls).item() == pytest.approx(4, abs=1e-3)
    assert model.simulate([0.0], [0, 20], pd.DataFrame([row, row]), seed=0).mean[1].item() == pytest.approx(4, abs=1e-2)
    with pytest.raises(ValueError, match="heat"):
        model.predict_drift([[0.0]], row.rename({"heat": "fan"}))
