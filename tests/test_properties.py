"""Many drifts, strategies and likelihoods, against a slow reference that only calls the user's model."""

import gpytorch
import numpy as np
import own_parts
import pytest
import torch
from gpytorch import likelihoods as gl
from gpytorch import variational as gv
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from own_parts import TWO, UsersGP, gpytorch_moments, normal, points
from torch.distributions import kl_divergence
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, SmoothingMarginal, TimeSeries, collate
from gpytorch_sde.drift import AffineMean
from gpytorch_sde.drift.strategies import inducing_points
from gpytorch_sde.marginals import Marginal, StateMoments, StatePosterior
from gpytorch_sde.marginals.base import Quadrature
from gpytorch_sde.prediction.simulation import drift_draws

DIFFUSION = torch.tensor([[0.5, 0.0], [0.3, 0.4]], dtype=torch.float64)
TIMES = torch.tensor([0.0, 0.4, 0.5, 1.2], dtype=torch.float64)
NODES, WEIGHT = torch.linspace(0.1, 1.1, 6, dtype=torch.float64), 0.2


class Dormant(UsersGP):
    """Every term of its own is zero or one at the start, and a wall acts only away from the inducing points."""

    def __init__(self):
        super().__init__()
        self.dormant = torch.nn.Parameter(torch.zeros(3, 2, 2))

    def forward(self, x):
        slope, warp, gain = self.dormant
        mean = self.mean_module(x) + (x * slope[:, None]).sum(-1) - 10 * (x[..., 0] - 1.3).relu()
        return MultivariateNormal(mean, self.covar_module(x + x.sin() @ warp) * gain.sum().exp())


class DormantSubclass(GPDrift):
    def __init__(self):
        super().__init__(points())
        self.dormant = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return super().forward(x + self.dormant * x.square())


class BatchScaled(own_parts.DeepGP):
    """While it trains, the features of a point depend on the others in the call."""

    def __init__(self, **options):
        super().__init__(**options)
        self.net.append(gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0))


class Doubled(gv.VariationalStrategy):
    def forward(self, *arguments, **options):
        return super().forward(*arguments, **options) * 2


class ScaledOutput(UsersGP):
    def __call__(self, x):
        return super().__call__(x) * 0.5


def orthogonal(model, inducing, distribution, **options):
    mean = gv.DeltaVariationalDistribution(3, distribution.batch_shape)
    base = gv.VariationalStrategy(model, inducing, distribution, **options)
    return gv.OrthogonallyDecoupledVariationalStrategy(base, 0.6 * inducing[..., :3, :], mean)


def decoupled(wrapper, latents):
    drift = UsersGP(wrapper, gv.BatchDecoupledVariationalStrategy, latents=latents, mean_var_batch_dim=-1)
    batch = torch.Size([latents, 2] if latents > 1 else [2])
    drift.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
    drift.covar_module = ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=batch)
    return drift


def rbf(base=(), scale=(), **options):
    return ScaleKernel(RBFKernel(batch_shape=torch.Size(base), **options), batch_shape=torch.Size(scale))


DRIFTS = {
    **own_parts.DRIFTS,
    "default": lambda: GPDrift(points(), mean_module=AffineMean(2, 2)),
    "default_with_points_per_output": lambda: GPDrift(points().repeat(2, 1, 1), covar_module=rbf()),
    "default_with_shared_scale": lambda: GPDrift(points(), covar_module=rbf(base=TWO)),
    "dormant": Dormant,
    "dormant_subclass": DormantSubclass,
    "batch_scaled": BatchScaled,
    "batch_scaled_unwhitened": lambda: BatchScaled(strategy=gv.UnwhitenedVariationalStrategy),
    "shared_lengthscale": lambda: UsersGP(kernel=rbf(scale=TWO, ard_num_dims=2), inducing=points()),
    "shared_kernel": lambda: UsersGP(kernel=rbf(), inducing=points()),
    "active_dims": lambda: UsersGP(kernel=rbf(TWO, TWO, active_dims=[1]), jitter_val=1e-3),
    "large_batch": lambda: UsersGP(strategy=gv.LargeBatchVariationalStrategy),
    "ciq": lambda: UsersGP(strategy=gv.CiqVariationalStrategy),
    "ciq_natural": lambda: UsersGP(strategy=gv.CiqVariationalStrategy, distribution=gv.NaturalVariationalDistribution),
    "unwhitened_point_mass": lambda: UsersGP(
        strategy=gv.UnwhitenedVariationalStrategy, distribution=gv.DeltaVariationalDistribution
    ),
    "unwhitened_lmc": lambda: UsersGP("lmc", gv.UnwhitenedVariationalStrategy, latents=3),
    "orthogonal": lambda: UsersGP(strategy=orthogonal),
    "orthogonal_single": lambda: UsersGP(None, orthogonal, latents=1, inducing=torch.linspace(-1.5, 1.5, 5)[:, None]),
    "decoupled": lambda: decoupled("independent", 2),
    "decoupled_lmc": lambda: decoupled("lmc", 3),
    "changed_strategy": lambda: UsersGP(strategy=Doubled),
    "changed_strategy_lmc": lambda: UsersGP("lmc", Doubled, latents=3),
    "scaled_output": ScaledOutput,
}
LIKELIHOODS = {
    **own_parts.LIKELIHOODS,
    "laplace": (gl.LaplaceLikelihood, torch.clone),
    "batch_laplace": (lambda: gl.LaplaceLikelihood(batch_shape=TWO), torch.clone),
    "beta": (lambda: gl.BetaLikelihood(batch_shape=TWO), torch.sigmoid),
    "softplus_poisson": (gl.PoissonLikelihood, own_parts.counts),
    "negative_binomial": (gl.NegativeBinomialLikelihood, own_parts.counts),
    "missing_observations": (gl.GaussianLikelihoodWithMissingObs, torch.clone),
    "fixed_and_learned": (
        lambda: gl.FixedNoiseGaussianLikelihood(torch.tensor([0.1, 0.3]), True, batch_shape=TWO),
        torch.clone,
    ),
}


class Wave(Marginal, StatePosterior):
    """Diagonal marginals that are sines in time, with a fixed rule for the integral."""

    def __init__(self, dim):
        super().__init__()
        self.shape = torch.nn.Parameter(torch.rand(3, dim, dtype=torch.float64) + 1)

    def forward(self, batch, system):
        return self

    def moments(self, times, record=None):
        size, speed, growth = self.shape
        phase, variance = speed * times[:, None], 0.05 * (growth * times[:, None]).exp()
        return StateMoments(size * phase.cos(), variance, -size * speed * phase.sin(), growth * variance)

    def quadrature(self, batch, num_times):
        return Quadrature(NODES, torch.zeros_like(NODES).long(), torch.full_like(NODES, WEIGHT))


def shaken_model(drift, likelihood=None, smoother=False, keep="dormant", **options):
    """A model whose parameters are far from their start, but for those whose names end in ``keep``."""
    drift = DRIFTS[drift]().double()
    if isinstance(drift, GPDrift):
        drift.jitter.fill_(1e-10)  # as if it had been built in float64
    dim = inducing_points(drift).size(-1)
    marginal = SmoothingMarginal(max_iterations=8) if smoother else Wave(dim)
    model = GPSDE(
        drift, marginal, likelihood or gl.GaussianLikelihood(), DIFFUSION[:dim, :dim], learn_diffusion=True, **options
    )
    for name, parameter in model.named_parameters():
        change = 0.2 * torch.randn_like(parameter)
        if name.endswith("natural_mat"):
            change = -change @ change.mT
        if name.endswith("natural_tril_mat"):
            change = change.tril()
        if not name.endswith(keep):
            parameter.data += change
    return model


def pointwise(output, count):
    """The means (``n x D``) and each point's covariance among the outputs (``n x D x D``)."""
    if isinstance(output, MultitaskMultivariateNormal):
        return output.mean, torch.stack([output[row].covariance_matrix for row in range(count)])
    return output.mean.reshape(-1, count).T, output.variance.reshape(-1, count).T.diag_embed()


def inducing_kl(drift):
    strategy = drift.variational_strategy
    base = getattr(strategy, "base_variational_strategy", None)
    if isinstance(base, gv.CiqVariationalStrategy):  # whose own method gives zero for natural parameters
        return kl_divergence(base._variational_distribution(), base.prior_distribution).sum()
    return strategy.kl_divergence().sum()


def expected_log_likelihood(likelihood, values, mean, variance):
    """By a product of Gauss-Hermite rules over the channels."""
    unit, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(20))
    unit, weights = (torch.cartesian_prod(*[part] * mean.size(1)).view(-1, mean.size(1)) for part in (unit, weights))
    outputs, weights = mean + variance.sqrt() * unit[:, None], weights.prod(-1) / weights.prod(-1).sum()
    if isinstance(likelihood, gl.MultitaskGaussianLikelihood):
        noise = likelihood.task_noise_covar if likelihood.rank else likelihood.task_noises.diag()
        law = torch.distributions.MultivariateNormal(outputs, noise + likelihood.noise * torch.eye(2))
        return weights @ law.log_prob(values).sum(-1)
    if isinstance(likelihood, gl.FixedNoiseGaussianLikelihood):
        law = torch.distributions.Normal(outputs, (likelihood.noise_covar.noise + likelihood.second_noise.T).sqrt())
        return weights @ law.log_prob(values).sum((1, 2))
    if isinstance(likelihood, gl.BernoulliLikelihood):  # whose forward rounds in the tails
        return weights @ torch.special.log_ndtr((2 * values - 1) * outputs).sum((1, 2))
    return weights @ likelihood.forward(outputs.mT).log_prob(values.T).sum((1, 2))


def reference_terms(model, values):
    """The four terms as the paper writes them."""
    mean, variance, mean_rate, variance_rate = model.marginal.moments(NODES)
    states, diffusion = mean + variance.sqrt() * torch.randn_like(mean), model.diffusion_module()
    score = (mean - states) / variance
    target = mean_rate - variance_rate / 2 * score + score @ diffusion / 2
    drift, covariance = pointwise(model.drift.train()(states), len(states))
    second_moment = (target - drift)[:, :, None] * (target - drift)[:, None] + covariance
    dynamics = WEIGHT * (second_moment * diffusion.inverse()).sum() / 2
    mean, variance, _, _ = model.marginal.moments(TIMES)
    centre, root = model.initial_module.joint()
    gaussian = torch.distributions.MultivariateNormal
    initial = kl_divergence(gaussian(mean[0], variance[0].diag()), gaussian(centre, scale_tril=root))
    return (
        expected_log_likelihood(model.likelihood, values, mean, variance),
        initial,
        dynamics,
        inducing_kl(model.drift),
    )


def assert_bound_equals_reference(model, values, tolerance=1e-6):
    batch, parameters = collate(TimeSeries(TIMES, values)), dict(model.named_parameters())
    results = []
    for compute in (
        lambda: SDEMatchingELBO(model.likelihood, model, len(TIMES)).terms(model(batch), batch.values),
        lambda: reference_terms(model, values),
    ):
        torch.manual_seed(1)
        terms = torch.stack(list(compute()))
        gradients = torch.autograd.grad(terms[0] - terms[1:].sum(), list(parameters.values()), materialize_grads=True)
        results.append({"terms": terms, **dict(zip(parameters, gradients, strict=True))})
    assert_close(*results, rtol=tolerance, atol=tolerance)
    assert (results[0]["terms"][1:] >= 0).all()
    assert all(gradient.all() for name, gradient in results[0].items() if name.endswith("dormant"))


@pytest.fixture(autouse=True)
def accurate_contour_integrals():
    settings = gpytorch.settings
    with settings.minres_tolerance(1e-12), settings.cg_tolerance(1e-12), settings.eval_cg_tolerance(1e-12):
        yield


@pytest.mark.parametrize("name", DRIFTS)
def test_the_bound_its_gradient_and_the_drift_are_those_of_the_users_model(name):
    model = shaken_model(name)
    # GPyTorch's jitter of 1e-6 is correlated by mixing, and CIQ adds it twice. The bound does neither.
    assert_bound_equals_reference(model, normal(4, model.state_dim), 1e-4 if "lmc" in name or name == "ciq" else 1e-6)
    x = 1.5 * normal(7, model.state_dim, seed=1)
    found = model.predict_drift(x)
    assert_close((found.mean, found.variance), gpytorch_moments(model.drift, x), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_bound_and_its_gradient_are_those_of_the_users_likelihood(name):
    make, convert = LIKELIHOODS[name]
    assert_bound_equals_reference(shaken_model("default", make()), convert(normal(4, 2)))


def test_a_hook_that_builds_an_emissions_weight_is_run():
    emission = torch.nn.utils.spectral_norm(torch.nn.Linear(2, 2)).eval()
    model, batch = shaken_model("default", emission=emission), collate(TimeSeries(TIMES, normal(4, 2)))
    SDEMatchingELBO(model.likelihood, model, 4)(model(batch), batch.values).backward()
    assert emission.weight_orig.grad.all()


@pytest.mark.parametrize(
    "name",
    [
        "default",
        "lmc",
        "unwhitened",
        "dormant",
        "batch_scaled",
        "ciq",
        "orthogonal",
        "decoupled_lmc",
        "changed_strategy",
        "scaled_output",
    ],
)
def test_drawn_drifts_have_the_posteriors_covariance(name):
    """Correlations are exact among the inducing points, and variances everywhere."""
    model, count = shaken_model(name, keep="inducing_points").eval(), 1000
    x = torch.cat([points()[:2], torch.tensor([[6.0, -7.0]])]).double()
    expected = model.drift(x).sample(torch.Size([20_000])).flatten(1)
    functions = drift_draws(model.system(), count, torch.Generator().manual_seed(0))
    draws = functions(x.T[..., None].expand(-1, -1, count), x.new_zeros(0, 1, 1)).permute(2, 1, 0).flatten(1)
    scale = expected.std(0)
    assert ((draws.mean(0) - expected.mean(0)) / scale).abs().max() < 0.03
    # Mirrored pairs leave half as many free draws, and a variance has the relative error sqrt(2 / draws).
    assert ((draws.T.cov() - expected.T.cov()) / scale.outer(scale)).abs().max() < 3.5 * (4 / count) ** 0.5


@pytest.mark.parametrize("name", ["dormant", "batch_scaled", "ciq_natural", "orthogonal"])
def test_no_kl_is_negative_under_the_smoother(name):
    model, batch = shaken_model(name, smoother=True), collate(own_parts.spiral(6))
    terms = SDEMatchingELBO(model.likelihood, model, 6).terms(model(batch), batch.values)
    assert all(0 < term < 100 for term in terms[1:])


def on_a_grid(model, inducing, distribution, **options):
    return gv.GridInterpolationVariationalStrategy(model, 5, [(-2.0, 2.0)], distribution)


def on_additive_grids(model, inducing, distribution, **options):
    return gv.AdditiveGridInterpolationVariationalStrategy(model, 5, [(-2.0, 2.0)], 2, distribution)


def by_neighbours(model, inducing, distribution, **options):
    return gv.NNVariationalStrategy(model, inducing, gv.MeanFieldVariationalDistribution(5), k=2, training_batch_size=2)


def around_a_grid(model, inducing, distribution, **options):
    grid = on_a_grid(model, inducing, distribution)
    return gv.OrthogonallyDecoupledVariationalStrategy(grid, inducing, gv.DeltaVariationalDistribution(5))


@pytest.mark.parametrize("strategy", [on_a_grid, on_additive_grids, by_neighbours, around_a_grid])
def test_a_strategy_that_cannot_be_right_is_refused_with_the_way_out(strategy):
    drift = UsersGP(None, strategy, latents=1, inducing=torch.linspace(-1, 1, 5)[:, None])
    with pytest.raises(ValueError, match="Use a VariationalStrategy"):
        GPSDE(drift, SmoothingMarginal(), gl.GaussianLikelihood())


@pytest.mark.parametrize(
    ("drift", "likelihood", "built_inside"),
    [("default", "student_t", True), ("own_strategy", "fixed_and_learned", False)],
)
def test_inference_mode_changes_no_answer(drift, likelihood, built_inside):
    def build():
        torch.manual_seed(0)
        return GPSDE(DRIFTS[drift](), SmoothingMarginal(), LIKELIHOODS[likelihood][0]())

    def answers(model):
        series = own_parts.spiral(4)
        future = model.forecast(series, [1.0], num_samples=4, seed=0)
        means = model.smooth(series, num_samples=4).mean, future.mean, model.predict_drift(points()).mean
        return *means, future.log_prob(series.values[:1]), own_parts.loss_of(model, series).detach()

    model = build()
    with torch.inference_mode():
        found = answers(build() if built_inside else model)
    assert_close(found, answers(model))
