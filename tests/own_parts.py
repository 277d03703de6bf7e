"""Small data sets, and drifts as a GPyTorch user would write them."""

import gpytorch
import torch
from gpytorch import variational as gv
from gpytorch.constraints import Interval
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
    StudentTLikelihood,
)
from gpytorch.priors import GammaPrior, LogNormalPrior
from torch.distributions import Gamma

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    fit_gpsde,
)
from gpytorch_sde.likelihoods import PoissonLikelihood

ROTATION = torch.tensor([[-0.1, -1.0], [1.0, -0.1]], dtype=torch.float64)
MARGINALS = ["smoothing", "time_aware"]
TWO = torch.Size([2])


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def linear_path(rows, matrix=ROTATION, diffusion=0.15, step=0.3, seed=0):
    """Times and states of a linear SDE that starts at (1, 1, ...)."""
    flow, states = torch.linalg.matrix_exp(step * matrix), [torch.ones_like(matrix[0])]
    for kick in diffusion * step**0.5 * normal(rows - 1, len(matrix), seed=seed):
        states.append(flow @ states[-1] + kick)
    return step * torch.arange(rows, dtype=torch.float64), torch.stack(states)


def spiral(rows=20, channels=2, seed=0, controls=False):
    times, states = linear_path(rows, seed=seed)
    values = states[:, :channels] + 0.05 * normal(rows, channels, seed=seed + 100)
    return TimeSeries(times, values, controls=(0.7 * times).sin() if controls else None)


def quick_fit(series, **options):
    sizes = {} if {"drift", "model"} & options.keys() else {"num_inducing": 4}
    return fit_gpsde(series, **{"max_iterations": 2, "progress": False, **sizes, **options})


def make_marginal(kind, obs_dim=2, state_dim=2):
    if kind == "smoothing":
        return SmoothingMarginal(obs_dim, state_dim, max_iterations=3, tolerance=1e-3)
    return TimeAwareMarginal(obs_dim, state_dim, hidden_size=8)


def loss_of(model, series):
    batch = collate([series])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return -SDEMatchingELBO(model.likelihood, model, len(series))(model(batch), batch.values)


def train(model, series, steps, optimizers=None):
    """The standard loop on one record, with the same random numbers in every step. Returns the losses."""
    optimizers, losses = optimizers or [torch.optim.Adam(model.parameters(), lr=0.01)], []
    for _ in range(steps):
        model.zero_grad()
        loss = loss_of(model, series)
        loss.backward()
        for optimizer in optimizers:
            optimizer.step()
        losses.append(loss.item())
    return losses


def points(dim=2):
    ring = torch.arange(5.0) * 1.257
    return torch.stack([ring.cos(), ring.sin(), 0.5 * (2 * ring).cos()], -1)[:, :dim] * 1.2


class UsersGP(gpytorch.models.ApproximateGP):
    def __init__(
        self,
        wrapper="independent",
        strategy=gv.VariationalStrategy,
        distribution=gv.CholeskyVariationalDistribution,
        kernel=None,
        latents=2,
        inducing=None,
        **options,
    ):
        inducing = points().repeat(latents, 1, 1) if inducing is None else inducing
        batch = torch.Size([latents] if latents > 1 else [])
        strategy = strategy(
            self, inducing, distribution(5, batch_shape=batch), learn_inducing_locations=True, **options
        )
        if wrapper == "independent":
            strategy = gv.IndependentMultitaskVariationalStrategy(strategy, num_tasks=2)
        elif wrapper == "lmc":
            strategy = gv.LMCVariationalStrategy(strategy, num_tasks=2, num_latents=latents)
        super().__init__(strategy)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        self.covar_module = kernel or ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=batch)

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class DeepGP(UsersGP):
    def __init__(self, **options):
        super().__init__(**options)
        self.net = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 3))

    def forward(self, x):
        return super().forward(2 * self.net(x))


class WarpedGP(UsersGP):
    """Transforms its inputs before the strategy sees them."""

    def __call__(self, x, **options):
        return super().__call__(2 * (x / 2).tanh(), **options)


class UsersStrategy(gv.VariationalStrategy):
    pass


def with_priors():
    base = RBFKernel(batch_shape=TWO, lengthscale_prior=GammaPrior(3.0, 2.0), lengthscale_constraint=Interval(0.5, 3.0))
    return ScaleKernel(base, batch_shape=TWO, outputscale_prior=LogNormalPrior(0.0, 1.0))


def composite():
    product = RBFKernel(active_dims=[0], batch_shape=TWO) * MaternKernel(active_dims=[1], batch_shape=TWO)
    return ScaleKernel(product, batch_shape=TWO) + LinearKernel(batch_shape=TWO)


DRIFTS = {
    "independent": UsersGP,
    "shared_points": lambda: UsersGP(inducing=points()),
    "lmc": lambda: UsersGP("lmc", latents=3),
    "bare_batch": lambda: UsersGP(None),
    "single_output": lambda: UsersGP(None, latents=1, inducing=torch.linspace(-1.5, 1.5, 5)),
    "unwhitened": lambda: UsersGP(strategy=gv.UnwhitenedVariationalStrategy),
    "mean_field": lambda: UsersGP(distribution=gv.MeanFieldVariationalDistribution),
    "natural": lambda: UsersGP(distribution=gv.NaturalVariationalDistribution),
    "tril_natural": lambda: UsersGP(distribution=gv.TrilNaturalVariationalDistribution),
    "matern": lambda: GPDrift(points(), covar_module=ScaleKernel(MaternKernel().initialize(lengthscale=4.0))),
    "sum_and_product": lambda: UsersGP(kernel=composite()),
    "deep_kernel": DeepGP,
    "priors": lambda: UsersGP(kernel=with_priors()),
    "own_strategy": lambda: UsersGP(strategy=UsersStrategy),
    "own_call": WarpedGP,
    "point_mass": lambda: UsersGP(distribution=gv.DeltaVariationalDistribution),
}


class GammaLikelihood(gpytorch.likelihoods.Likelihood):
    """Positive values whose log mean is the emission's output."""

    def __init__(self):
        super().__init__()
        self.log_shape = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, function_samples):
        return Gamma(self.log_shape.exp(), (self.log_shape - function_samples).exp())


def counts(values):
    return (2 * values.exp()).round()


# Each likelihood, and how to turn real values into ones that it can produce.
LIKELIHOODS = {
    "shared_noise": (GaussianLikelihood, torch.clone),
    "batch_noise": (lambda: GaussianLikelihood(batch_shape=TWO), torch.clone),
    "per_channel": (lambda: MultitaskGaussianLikelihood(2), torch.clone),
    "correlated": (lambda: MultitaskGaussianLikelihood(2, rank=1), torch.clone),
    "student_t": (StudentTLikelihood, torch.clone),
    "batch_student_t": (lambda: StudentTLikelihood(batch_shape=TWO), torch.clone),
    "poisson": (PoissonLikelihood, counts),
    "bernoulli": (BernoulliLikelihood, lambda values: (values > 0).double()),
    "gamma": (GammaLikelihood, torch.exp),
}


def make_model(drift="independent", marginal="smoothing", likelihood=None, **options):
    dim = 1 if drift == "single_output" else 2
    if likelihood is None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        likelihood.noise = 0.01
    drift = DRIFTS[drift]() if isinstance(drift, str) else drift
    return GPSDE(drift, make_marginal(marginal, dim, dim), likelihood, **options)


def gpytorch_moments(drift, x):
    """GPyTorch's own posterior mean and variance (``n x D``)."""
    output = drift.train().eval()(x)
    if isinstance(output, MultitaskMultivariateNormal):
        return output.mean, output.variance
    return output.mean.reshape(-1, len(x)).mT, output.variance.reshape(-1, len(x)).mT


def state_of(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def assert_same_state(module, state):
    torch.testing.assert_close(dict(module.state_dict()), state, rtol=0, atol=0, equal_nan=True)
