"""Describing built-in modules by stable names, and building them again from that description.

The names and options here are part of the file format: add to them, but never change one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from ..drift.gp_drift import GPDrift
from ..drift.means import AffineMean
from ..drift.strategies import inducing_points
from ..equations.adapters import LawDiffusion, Outputs
from ..equations.equations import Equations
from ..likelihoods.poisson import PoissonLikelihood
from ..marginals import SmoothingMarginal, TimeAwareMarginal
from ..numerics.constraints import PriorTarget, has_transform
from ..numerics.draws import global_seed
from ..parts.diffusion import Diffusion
from ..parts.gains import linear_emission
from ..parts.variation import DiffusionGP, OwnDiffusion

Layout = dict[str, dict[str, Any]]  # from a module's path to its kind, options and priors

_TRANSFORMS: dict[str, tuple[Any, Any]] = {
    "none": (None, None),
    "exp": (torch.exp, torch.log),
    "softplus": (constraints.constraints.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
}
# What the priors that constructors register are on.
_TARGETS = {
    **{f"{name}_prior": name for name in ("lengthscale", "outputscale", "variance", "period_length")},
    **{f"{name}_prior": name for name in ("offset", "noise", "deg_free", "weights")},
    "mean_prior": "constant",
    "raw_noise_prior": "noise",
    "raw_task_noises_prior": "task_noises",
}


class _Kind(NamedTuple):
    """A class, how to read its options, and how to build it from them and from the named ``parts``."""

    cls: type
    read: Callable[[Any], dict[str, Any]]
    build: Callable[..., nn.Module]
    parts: tuple[str, ...] = ()


def _plain(cls: type, *names: str) -> _Kind:
    """A class whose attributes are named like its constructor's arguments."""
    return _Kind(cls, lambda module: {name: getattr(module, name) for name in names}, cls)


def _kernel(cls: type, *names: str) -> _Kind:
    kind = _plain(cls, "batch_shape", "ard_num_dims", "active_dims", *names)
    return kind._replace(build=lambda **options: cls(**{k: v for k, v in options.items() if v is not None}))


def _combination(cls: type) -> _Kind:
    return _Kind(cls, lambda kernel: {}, lambda kernels: cls(*kernels), ("kernels",))


def _constraint(cls: type, *bounds: float) -> _Kind:
    def read(constraint: Any) -> dict[str, Any]:
        if not constraint.enforced:
            return {"transform": "none"}
        known = (name for name, (own, _) in _TRANSFORMS.items() if own and has_transform(constraint, own))
        return {"transform": next(known, "own")}

    return _Kind(cls, read, lambda transform: cls(*bounds, *_TRANSFORMS[transform]))


def _prior(cls: type) -> _Kind:
    return _Kind(
        cls,
        lambda prior: {"batch_shape": prior.batch_shape},
        lambda batch_shape: cls(torch.ones(batch_shape), 2 * torch.ones(batch_shape)),
    )


def _build_drift(shape: list[int], **options: Any) -> GPDrift:
    return GPDrift(torch.zeros(shape), **options)


def _build_encoder(input_size: int, **options: Any) -> TimeAwareMarginal:
    marginal = TimeAwareMarginal(**options)
    marginal.attach(input_size - marginal.gru.input_size)
    return marginal


def _build_linear(shape: list[int], bias: bool) -> nn.Linear:
    layer = linear_emission(torch.zeros(shape), learn=True)
    if not bias:
        layer.register_parameter("bias", None)
    return layer


_ENCODER = _plain(TimeAwareMarginal, "obs_dim", "state_dim", "hidden_size", "encoder", "window", "covariance", "refine")
_KINDS = {
    "gp_drift": _Kind(
        GPDrift,
        lambda drift: {
            "shape": inducing_points(drift).shape,
            "num_tasks": drift.num_tasks,
            "learn_inducing_locations": isinstance(inducing_points(drift), nn.Parameter),
        },
        _build_drift,
        ("mean_module", "covar_module"),
    ),
    "zero_mean": _plain(means.ZeroMean, "batch_shape"),
    "constant_mean": _plain(means.ConstantMean, "batch_shape"),
    "linear_mean": _Kind(
        means.LinearMean,
        lambda mean: {
            "input_size": mean.weights.size(-2),
            "batch_shape": mean.weights.shape[:-2],
            "bias": mean.bias is not None,
        },
        means.LinearMean,
    ),
    "affine_mean": _Kind(
        AffineMean, lambda mean: {"input_dim": mean.weights.size(1) - 1, "state_dim": mean.weights.size(0)}, AffineMean
    ),
    "rbf_kernel": _kernel(kernels.RBFKernel),
    "matern_kernel": _kernel(kernels.MaternKernel, "nu"),
    "rq_kernel": _kernel(kernels.RQKernel),
    "periodic_kernel": _kernel(kernels.PeriodicKernel),
    "linear_kernel": _kernel(kernels.LinearKernel),
    "polynomial_kernel": _kernel(kernels.PolynomialKernel, "power"),
    "scale_kernel": _Kind(
        kernels.ScaleKernel,
        lambda kernel: {"batch_shape": kernel.raw_outputscale.shape, "active_dims": kernel.active_dims},
        kernels.ScaleKernel,
        ("base_kernel",),
    ),
    "sum_kernel": _combination(kernels.AdditiveKernel),
    "product_kernel": _combination(kernels.ProductKernel),
    "smoothing_marginal": _plain(SmoothingMarginal, "obs_dim", "state_dim", "max_iterations", "tolerance", "window"),
    "time_aware_marginal": _Kind(
        TimeAwareMarginal,
        lambda marginal: {**_ENCODER.read(marginal), "input_size": marginal.gru.input_size},
        _build_encoder,
    ),
    "identity": _plain(nn.Identity),
    "linear": _Kind(
        nn.Linear, lambda layer: {"shape": layer.weight.shape, "bias": layer.bias is not None}, _build_linear
    ),
    "diffusion": _Kind(
        Diffusion,
        lambda module: {
            "shape": [len(module.raw_scale)] * (1 if module.raw_lower is None else 2),
            "state_dim": module.state_dim,
        },
        lambda shape, state_dim: Diffusion(
            torch.eye(state_dim) if len(shape) == 2 else torch.ones(shape), state_dim, learn=True
        ),
    ),
    "diffusion_gp": _Kind(
        DiffusionGP, lambda gp: {"state_dim": len(gp.weights), "input_dim": gp.inducing.size(-1)}, DiffusionGP
    ),
    "equations": _Kind(Equations, Equations.options, Equations.from_options),
    "outputs": _plain(Outputs, "channels"),
    "law_diffusion": _plain(LawDiffusion),
    "own_diffusion": _Kind(OwnDiffusion, lambda _: {}, OwnDiffusion, ("module",)),
    "gaussian_likelihood": _Kind(
        likelihoods.GaussianLikelihood,
        lambda likelihood: {"batch_shape": likelihood.raw_noise.shape[:-1]},
        likelihoods.GaussianLikelihood,
    ),
    "gaussian_noise": _Kind(
        HomoskedasticNoise, lambda noise: {"batch_shape": noise.raw_noise.shape[:-1]}, HomoskedasticNoise
    ),
    "multitask_gaussian_likelihood": _plain(
        likelihoods.MultitaskGaussianLikelihood, "num_tasks", "rank", "has_global_noise", "has_task_noise"
    ),
    "student_t_likelihood": _Kind(
        likelihoods.StudentTLikelihood,
        lambda likelihood: {"batch_shape": likelihood.raw_noise.shape[:-1]},
        likelihoods.StudentTLikelihood,
    ),
    "laplace_likelihood": _Kind(
        likelihoods.LaplaceLikelihood,
        lambda likelihood: {"batch_shape": likelihood.raw_noise.shape[:-1]},
        likelihoods.LaplaceLikelihood,
    ),
    "bernoulli_likelihood": _plain(likelihoods.BernoulliLikelihood),
    "poisson_likelihood": _plain(PoissonLikelihood),
    "positive": _constraint(constraints.Positive),
    "greater_than": _constraint(constraints.GreaterThan, 0.0),
    "less_than": _constraint(constraints.LessThan, 1.0),
    "interval": _constraint(constraints.Interval, 0.0, 1.0),
    "normal_prior": _prior(priors.NormalPrior),
    "log_normal_prior": _prior(priors.LogNormalPrior),
    "gamma_prior": _prior(priors.GammaPrior),
}
_NAMES = {kind.cls: name for name, kind in _KINDS.items()}


def _storable(option: Any) -> Any:
    """Tensors and NumPy scalars as Python's lists and numbers."""
    if hasattr(option, "tolist"):
        return option.tolist()
    return list(option) if isinstance(option, tuple) else option


def _target(name: str, closure: Any) -> str:
    if isinstance(closure, PriorTarget):
        return closure.attribute
    home = getattr(closure, "__module__", None) or ""
    # GPyTorch's own module makes the closures of priors that a user registers by name.
    standard = home.startswith(("gpytorch.", "gpytorch_sde.")) and home != "gpytorch.module"
    return _TARGETS.get(name, "own") if standard else "own"


def _priors(module: nn.Module) -> dict[str, str]:
    if not isinstance(module, gpytorch.Module):
        return {}
    return {name: _target(name, closure) for name, owner, _, closure, _ in module.named_priors() if owner is module}


def describe(part: nn.Module, path: str) -> Layout:
    """The built-in modules among ``part`` and all below it."""
    return {
        place: {
            "kind": name,
            "options": {key: _storable(value) for key, value in _KINDS[name].read(module).items()},
            "priors": _priors(module),
        }
        for place, module in part.named_modules(prefix=path, remove_duplicate=False)
        if (name := _NAMES.get(type(module))) is not None
    }


def _build(layout: Layout, path: str) -> Any:
    below = [place.rpartition(".")[2] for place in layout if place.rpartition(".")[0] == path]
    if path.endswith(".kernels"):
        return [_build(layout, f"{path}.{index}") for index in range(len(below))]
    entry = layout[path]
    kind = _KINDS[entry["kind"]]
    options = {k: torch.Size(v) if k == "batch_shape" else v for k, v in entry["options"].items()}
    module: Any = kind.build(**options, **{name: _build(layout, f"{path}.{name}") for name in kind.parts})
    for name in below:
        if name in kind.parts:
            continue
        child = _build(layout, f"{path}.{name}")
        if isinstance(child, constraints.Interval):
            module.register_constraint(name.removesuffix("_constraint"), child)
        elif name in entry["priors"]:
            target = PriorTarget(entry["priors"][name])
            module.register_prior(name, child, target, target.set)
        else:
            module.add_module(name, child)
    return module


def build(layout: Layout, path: str) -> nn.Module:
    """The module at ``path``, with arbitrary values in its tensors."""
    with global_seed(0, torch.device("cpu")), torch.device("cpu"):
        return _build(layout, path)


def _traits(module: nn.Module) -> Any:
    """All that decides how one module behaves, apart from its children, its jitter and its tensors' values."""
    settings = {
        name: _storable(value)
        for name, value in vars(module).items()
        if not name.startswith("_")
        and name not in ("training", "model")
        and (isinstance(value, int | float | str | tuple) or callable(value))
    }
    extras = [vars(module).get(name) for name in ("_forward_hooks", "_forward_pre_hooks")]
    transformed = isinstance(module, priors.Prior) and module.transform(probe := torch.ones(1)) is not probe
    shapes = {name: value.shape for name, value in module.named_parameters(recurse=False)}
    buffers = sorted(name for name, _ in module.named_buffers(recurse=False, remove_duplicate=False))
    return type(module), settings, extras, transformed, shapes, buffers


def obstacle(part: nn.Module, path: str) -> str | None:
    """Why ``build`` would not give back this very part, or None if it would. This is found out by trying."""
    layout = describe(part, path)
    modules = dict(part.named_modules(prefix=path, remove_duplicate=False))
    for place, module in modules.items():
        if "own" in _priors(module).values():
            return f"{place} has a prior with a closure of its own"
        if layout.get(place, {}).get("options", {}).get("transform") == "own":
            return f"{place} has a transform of its own"
    try:
        rebuilt = build(layout, path)
    except KeyError as error:
        missing = error.args[0]
        return f"{missing} is a {type(modules.get(missing, part)).__name__}"
    except (RuntimeError, TypeError, ValueError, AttributeError, IndexError) as error:
        return f"{path} cannot be built from its settings ({error})"
    twins = dict(rebuilt.named_modules(prefix=path, remove_duplicate=False))
    for place in {**modules, **twins}:
        if place not in modules or place not in twins or _traits(modules[place]) != _traits(twins[place]):
            return f"{place} is a {type(modules.get(place)).__name__} that is set up in a way of its own"
    if len(list(part.parameters())) != len(list(rebuilt.parameters())):
        return f"{path} uses a parameter in several places"
    return None
