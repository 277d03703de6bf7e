"""Any ApproximateGP is a drift, with either marginal."""

import copy
import pickle

import gpytorch
import pytest
import torch
from own_parts import (
    DRIFTS,
    MARGINALS,
    ROTATION,
    UsersGP,
    UsersStrategy,
    assert_same_state,
    gpytorch_moments,
    linear_path,
    loss_of,
    make_marginal,
    make_model,
    normal,
    points,
    quick_fit,
    spiral,
    state_of,
    train,
)
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, TimeSeries, collate


def record_for(name, rows=12):
    return spiral(rows, channels=1 if name == "single_output" else 2)


def assert_predicts(model, series):
    """The smoothed values follow the data, and a short forecast moves as the model's drift and diffusion say."""
    step, count = 0.01, 128
    past = model.smooth(series, num_samples=8)
    assert (past.mean - series.values).norm() < 0.6 * (series.values - series.values.mean(0)).norm()
    assert ((past.mean - series.values).abs() < 4 * past.stddev).all()  # one of 40 passes 3 in a tenth of records
    model.posterior.clear()  # Each path would else have a diffusion of its own.
    future = model.forecast(series, series.times[-1] + series.times.new_tensor([0, step]), num_samples=count, seed=0)
    start, end = future.states.unbind(1)
    assert ((start.mean(0) - past.state_mean[-1]).abs() < 0.1 * past.state_stddev[-1]).all()
    drift = model.predict_drift(start)
    spread = (step * model.diffusion.square().sum(-1) + step**2 * drift.variance.mean(0)).sqrt()
    kicks = (end - start - step * (drift.mean + model.predict_drift(end).mean) / 2) / spread
    assert kicks.mean(0).abs().max() < 0.03  # the noise cancels in mirrored pairs
    assert ((kicks.std(0) - 1).abs() < 4 / count**0.5).all()
    return past


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("name", DRIFTS)
def test_a_drift_trains_in_the_standard_loop_and_agrees_with_gpytorch(name, marginal):
    model, series = make_model(name, marginal).double(), record_for(name)
    before, optimizers = state_of(model.drift), None
    if "natural" in name:
        optimizers = [
            gpytorch.optim.NGD(model.variational_parameters(), num_data=len(series), lr=0.1),
            torch.optim.Adam(model.hyperparameters(), lr=0.01),
        ]
    losses = train(model, series, 3, optimizers)
    assert losses[2] < losses[0]
    assert all(not torch.equal(value, before[key]) for key, value in model.drift.named_parameters())
    assert_predicts(model, series)

    x = normal(7, model.state_dim)
    drift = model.predict_drift(x)
    assert_close((drift.mean, drift.variance), gpytorch_moments(model.drift, x), rtol=1e-4, atol=1e-4)
    batch = collate([series])
    terms = SDEMatchingELBO(model.likelihood, model, len(series)).terms(model.train()(batch), batch.values)
    model.drift(x)
    assert_close(terms.inducing_kl, model.drift.variational_strategy.kl_divergence().sum(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("name", [name for name in DRIFTS if name not in ("own_call", "shared_points")])
def test_fit_gpsde_trains_a_drift_in_place_and_in_the_users_units(name, marginal):
    drift, series = DRIFTS[name](), record_for(name, 20)
    dim, before = series.obs_dim, state_of(drift)
    if marginal == "smoothing":
        model = quick_fit(series, drift=drift, max_iterations=8 if name == "deep_kernel" else 3)
    else:
        model = quick_fit(series, drift=drift, marginal=make_marginal(marginal, dim, dim), max_iterations=3)
    assert model.drift is drift
    assert all(not torch.equal(value, before[key].double()) for key, value in drift.named_parameters())
    past = assert_predicts(model, series)
    x = series.values
    fitted, (mean, variance) = model.predict_drift(x), gpytorch_moments(drift, x)
    assert_close(fitted.mean, mean, rtol=1e-4, atol=1e-4)
    assert (fitted.variance > variance - 1e-3).all()  # calibration only widens
    if marginal == "smoothing":
        assert (past.mean - x).square().mean().sqrt() < 0.15
        if dim == 2:
            assert torch.cosine_similarity(mean.flatten(), (x @ ROTATION.mT).flatten(), 0) > 0.8


def test_the_papers_route_takes_natural_steps_on_natural_parameters():
    bounds = {}
    for name in ("independent", "natural"):
        torch.manual_seed(0)
        options = {"drift": DRIFTS[name](), "marginal": make_marginal("time_aware"), "max_iterations": 60}
        bounds[name] = quick_fit(spiral(), diffusion=0.02, **options).history[-1]["bound"]
    assert bounds["natural"] > bounds["independent"]


@pytest.mark.parametrize(("size", "pace"), [(100.0, 10.0), (0.01, 1e-3)])
def test_a_drift_finds_its_scale_in_any_units(size, pace):
    clean = spiral()
    series = TimeSeries(clean.times / pace, size * clean.values)
    model = quick_fit(series, drift=GPDrift(size * points()), max_iterations=4)
    truth = pace * series.values @ ROTATION.mT
    assert (model.predict_drift(series.values).mean - truth).norm() < 0.4 * truth.norm()


def test_a_frozen_drift_stays_as_it_is():
    drift = GPDrift(points().double()).requires_grad_(False)
    before = state_of(drift)
    model = quick_fit(spiral(10), drift=drift, max_iterations=1)
    assert_same_state(drift, before)
    assert_close(model.predict_drift(points()).variance, gpytorch_moments(drift, points().double())[1])


def test_lmc_has_the_full_trace_against_a_full_diffusion():
    root = torch.tensor([[0.3, 0.0], [0.25, 0.1]], dtype=torch.float64)
    model, x = make_model("lmc", "time_aware", diffusion=root).double(), normal(4, 2)
    for parameter in model.drift.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    precision = torch.linalg.inv(root @ root.mT)
    covariances = torch.stack([model.drift.eval()(row[None]).covariance_matrix for row in x])
    basis = model.system().drift
    _, trace = basis.mean_and_trace(basis.features(x.T), precision)
    assert_close(trace, (covariances * precision).sum((1, 2)), rtol=1e-3, atol=0)
    assert not torch.allclose(trace, covariances.diagonal(dim1=1, dim2=2) @ precision.diagonal(), rtol=0.05)


class Spring(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(2.5))

    def forward(self, x):
        x = x if x.dim() == 2 else x[..., 0, :, :]
        return torch.stack([x[..., 1], -self.stiffness * x[..., 0] - 0.2 * x[..., 1]], -2)


@pytest.mark.parametrize("channels", [2, 1])
def test_known_physics_is_recovered_in_the_users_units(channels):
    matrix = torch.tensor([[0.0, 1.0], [-4.0, -0.2]], dtype=torch.float64)
    times, states = linear_path(50, matrix, diffusion=0.05, step=0.2)
    values = 30 * (states + 0.02 * normal(50, 2, seed=1))[:, :channels]
    drift = GPDrift(30 * points(), mean_module=Spring())
    drift.covar_module.outputscale = 0.1
    drift.covar_module.requires_grad_(False)
    model = quick_fit(TimeSeries(times, values), drift=drift, emission=torch.eye(2)[:channels], max_iterations=10)
    assert drift.mean_module.stiffness.item() == pytest.approx(4.0, rel=0.05)
    assert_close(drift.covar_module.outputscale, torch.full((2,), 0.1).double())
    assert (model.smooth(TimeSeries(times, values)).state_mean - 30 * states).abs().mean() < 2


def test_the_gp_learns_what_the_physics_leaves_out():
    matrix = torch.tensor([[0.0, 1.0], [-2.5, -1.0]], dtype=torch.float64)
    times, states = linear_path(30, matrix, diffusion=0.03, step=0.2)
    drift = GPDrift(points(), mean_module=Spring().requires_grad_(False))
    model = quick_fit(TimeSeries(times, states), drift=drift, noise=1e-4, max_iterations=8)
    error, physics = model.predict_drift(states).mean - states @ matrix.mT, 0.8 * states[:, 1]
    assert error.norm() < 0.3 * physics.norm()


@pytest.mark.parametrize("marginal", MARGINALS)
def test_what_is_given_stays_fixed_in_the_users_units(marginal):
    clean, scale = spiral(), torch.tensor([100.0, 0.01], dtype=torch.float64)
    series = TimeSeries(7 * clean.times, 5 * scale + scale * clean.values)
    matrix = scale[:, None] * ROTATION / scale / 7
    diffusion = scale[:, None] * torch.tensor([[0.06, 0.0], [0.02, 0.05]], dtype=torch.float64)
    start = MultivariateNormal(6 * scale, torch.diag(0.1 * scale**2))
    model = quick_fit(
        series,
        marginal=make_marginal(marginal),
        diffusion=diffusion,
        noise=(0.05 * scale) ** 2,
        initial_distribution=start,
        linear_mean=torch.cat([matrix, -5 * (matrix @ scale)[:, None]], -1),
    )
    assert_close(model.diffusion, diffusion)
    assert_close(model.noise, (0.05 * scale) ** 2, rtol=1e-6, atol=0)
    assert_close(model.initial_distribution.mean, start.mean)
    assert_close(model.initial_distribution.variance, start.variance, rtol=1e-6, atol=0)
    far = 1e6 * scale[None]  # where the GP has faded to its mean
    assert_close(model.predict_drift(far).mean, (far - 5 * scale) @ matrix.mT, rtol=1e-6, atol=0)


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("name", ["matern", "priors", "unwhitened", "own_strategy"])
def test_copies_and_changes_of_type_in_the_middle_of_training(name, marginal):
    model, series = make_model(name, marginal), spiral(8)
    train(model, series, 1)
    loss = loss_of(model, series)  # its graph is alive, and GPyTorch's caches hold it
    model.drift(points())
    assert loss.dtype == torch.float32
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(loss_of(twin, series), loss)
        assert not {*map(id, twin.parameters())} & {*map(id, model.parameters())}

    model.eval().drift(points())
    single = model.smooth(series).mean
    double = model.to("cpu", torch.float64).smooth(series).mean
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert_close(single.double(), double, rtol=0, atol=2e-3)
    assert model.drift(points().double()).mean.dtype == torch.float64
    assert_close(train(model.float().train(), series, 1)[0], loss.item(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("parts", [{}, {"kernel": gpytorch.kernels.MaternKernel()}, {"strategy": UsersStrategy}])
def test_gradients_in_controls_and_initial_state_repeat_and_match_differences(parts):
    drift = UsersGP(inducing=points(3), **parts)
    model, series = make_model(drift, "time_aware").double(), spiral(6, controls=True)
    for parameter in model.drift.variational_parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    model.eval()
    times, options = series.times[-1] + torch.tensor([0.1, 0.2, 0.3]), {"num_samples": 4, "seed": 0}
    controls = normal(3, 1)

    def forecast(u):
        return model.forecast(series, times, u, **options).mean.square().sum()

    def simulate(x):
        return model.simulate(x, times, controls, **options).mean.square().sum()

    for function, value in ((forecast, controls), (simulate, normal(2, seed=1))):
        leaf, direction = value.clone().requires_grad_(), 1e-6 * normal(*value.shape, seed=2)
        first, second = (torch.autograd.grad(function(leaf), leaf)[0] for _ in range(2))
        assert torch.equal(first, second) and first.any()
        difference = (function(value + direction) - function(value - direction)) / 2
        assert_close((first * direction).sum(), difference, rtol=1e-4, atol=0)
    assert all(parameter.requires_grad and parameter.grad is None for parameter in model.drift.parameters())


@pytest.mark.parametrize("name", ["independent", "unwhitened", "own_strategy", "own_call"])
def test_no_result_is_stale_after_a_change_of_parameters(name):
    model, x = make_model(name, "time_aware").double().eval(), normal(3, 2)
    for change in (
        lambda: train(model, spiral(6), 1),
        lambda: setattr(model.drift.covar_module.base_kernel, "lengthscale", 2.0),
        lambda: next(model.drift.variational_parameters()).data.add_(0.5),
    ):
        model.drift(x)
        before = model.predict_drift(x)
        change()
        after = model.predict_drift(x)
        assert not torch.equal(after.mean, before.mean)
        assert_close((after.mean, after.variance), gpytorch_moments(model.drift, x), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["matern", "independent", "bare_batch", "own_strategy"])
def test_leading_sizes_are_not_mistaken_for_outputs(name):
    model = make_model(name).double()
    next(model.drift.variational_parameters()).data.normal_()
    for size in (1, 2, 3):
        x = normal(size, 4, 2)
        assert_close(model.predict_drift(x).mean, model.predict_drift(x.flatten(0, 1)).mean.view_as(x))


def test_building_a_model_keeps_a_posterior_set_by_hand_and_draws_no_random_numbers():
    drift, marginal = UsersGP(), make_marginal("smoothing")
    untouched, likelihood = UsersGP(), gpytorch.likelihoods.GaussianLikelihood()
    mean = next(drift.variational_parameters())
    mean.data.fill_(0.7)
    state = torch.get_rng_state()
    for gp in (drift, untouched):
        GPSDE(gp, marginal, likelihood).drift(points())
    assert torch.equal(torch.get_rng_state(), state) and (mean == 0.7).all()


@pytest.mark.parametrize("training", [True, False])
def test_a_drift_that_was_already_used_in_float32_can_be_fitted(training):
    drift = UsersGP().train(training)
    drift(points())
    assert quick_fit(spiral(8), drift=drift, max_iterations=1).predict_drift([0.0, 1.0]).mean.isfinite().all()


@pytest.mark.parametrize("kernel", [gpytorch.kernels.RBFKernel, gpytorch.kernels.MaternKernel])
def test_a_large_output_scale_with_close_points_in_float32(kernel):
    drift = GPDrift(0.01 * torch.randn(20, 2), covar_module=gpytorch.kernels.ScaleKernel(kernel()))
    drift.covar_module.outputscale = 1000.0
    variance = make_model(drift).predict_drift(normal(3, 2)).variance
    assert_close(variance, torch.full((3, 2), 1000.0), rtol=1e-2, atol=0)


def test_each_path_keeps_one_drift_function():
    drift = GPDrift(points())
    drift.covar_module.base_kernel.lengthscale, drift.covar_module.outputscale = 100.0, 1.0
    result = make_model(drift, diffusion=1e-3).simulate([0.0, 0.0], torch.linspace(0, 2, 21), seed=0)
    # A constant of unit variance moves the state by 2; redrawn at each step it would by 0.45.
    assert_close(result.state_stddev[-1], torch.full((2,), 2.0), rtol=0.15, atol=0)


def test_priors_count_in_the_objective():
    model, series = make_model("priors", "time_aware").double(), spiral(6)
    kernel, before = model.drift.covar_module, loss_of(model, series)
    prior, lengthscale = kernel.base_kernel.lengthscale_prior, kernel.base_kernel.lengthscale
    log_prob = prior.log_prob(lengthscale).sum()
    prior.rate = 5 * prior.rate
    assert_close(6 * (before - loss_of(model, series)), prior.log_prob(lengthscale).sum() - log_prob)
