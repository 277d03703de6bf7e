"""What a drift's variational strategy is, and whether its posterior can be read as features and weights."""

from __future__ import annotations

import inspect
from typing import Any, Literal

import torch
from gpytorch import settings
from gpytorch import variational as gv
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP
from linear_operator import to_linear_operator
from torch import Tensor

from .gp_drift import GPDrift

Whitening = Literal["cholesky", "symmetric", "none"]

_RELATIVE_JITTER = 1e-8  # to the prior variance
_WRAPPERS = (gv.IndependentMultitaskVariationalStrategy, gv.LMCVariationalStrategy)
_WHITENINGS: dict[type, Whitening] = {
    gv.LargeBatchVariationalStrategy: "cholesky",
    gv.VariationalStrategy: "cholesky",
    gv.CiqVariationalStrategy: "symmetric",
    gv.UnwhitenedVariationalStrategy: "none",
}
_DISTRIBUTIONS = (
    gv.CholeskyVariationalDistribution,
    gv.MeanFieldVariationalDistribution,
    gv.NaturalVariationalDistribution,
    gv.TrilNaturalVariationalDistribution,
    gv.DeltaVariationalDistribution,
)
_REFUSED = {
    gv.GridInterpolationVariationalStrategy: "is defined only inside its grid, which states and forecasts leave",
    gv.NNVariationalStrategy: "trains only at fixed inputs, and a drift's inputs are uncertain states",
}


def behaves_as(instance: object, cls: type) -> bool:
    """Whether this is a ``cls``, with none of its methods replaced but the constructor."""
    if not isinstance(instance, cls):
        return False
    additions = [vars(instance), *(vars(own) for own in type(instance).__mro__ if own not in cls.__mro__)]
    return not any(
        name != "__init__" and hasattr(cls, name) and (callable(value) or isinstance(value, property))
        for addition in additions
        for name, value in addition.items()
    )


def base_strategy(drift: ApproximateGP) -> Any:
    """The strategy that holds the inducing points, under any multitask wrapper."""
    strategy = drift.variational_strategy
    return strategy.base_variational_strategy if isinstance(strategy, _WRAPPERS) else strategy


def inducing_points(drift: ApproximateGP) -> Tensor:
    return base_strategy(drift).inducing_points


def covariance_strategy(drift: ApproximateGP) -> Any:
    """The strategy that decides the posterior covariance, under any that only add to the mean."""
    strategy = base_strategy(drift)
    while isinstance(strategy, gv.OrthogonallyDecoupledVariationalStrategy):
        strategy = strategy.base_variational_strategy
    return strategy


def prior_at(drift: ApproximateGP, x: Tensor) -> MultivariateNormal:
    """The prior at ``n x d`` inputs. Of a decoupled pair, it is the one that the posterior covariance comes from."""
    strategy = covariance_strategy(drift)
    decoupled = isinstance(strategy, gv.BatchDecoupledVariationalStrategy)
    if strategy is base_strategy(drift) and not decoupled and not calls_its_strategy(drift):
        arguments = inspect.signature(drift.__call__).parameters.values()
        if any(argument.name == "prior" or argument.kind is argument.VAR_KEYWORD for argument in arguments):
            return drift(x, prior=True)
    prior = drift.forward(x.expand(*strategy.inducing_points.shape[:-2], *x.shape))
    if not decoupled:
        return prior
    pair = strategy.mean_var_batch_dim or -1
    return MultivariateNormal(
        prior.mean.select(pair - 1, 1), to_linear_operator(prior.covariance_matrix.select(pair - 2, 1))
    )


def variational_module(drift: ApproximateGP) -> Any:
    """The module that holds q(u), or None if it is not one of GPyTorch's."""
    children = base_strategy(drift).children()
    return next((module for module in children if any(behaves_as(module, cls) for cls in _DISTRIBUTIONS)), None)


def calls_its_strategy(drift: ApproximateGP) -> bool:
    """Whether calling the drift does nothing but call its base strategy and stack or mix the results."""
    strategy = drift.variational_strategy
    plain_wrapper = strategy is base_strategy(drift) or any(behaves_as(strategy, cls) for cls in _WRAPPERS)
    return plain_wrapper and type(drift).__call__ in (ApproximateGP.__call__, GPDrift.__call__)


def whitening(drift: ApproximateGP) -> Whitening | None:
    """The root of the prior covariance in whose units q(u) is held, or None for a strategy that is not understood."""
    strategy = base_strategy(drift)
    if not calls_its_strategy(drift) or getattr(strategy, "model", None) is not drift:
        return None
    return next((kind for cls, kind in _WHITENINGS.items() if behaves_as(strategy, cls)), None)


def check_strategy(drift: ApproximateGP) -> None:
    """Refuse a strategy under which the bound would be wrong."""
    strategy = covariance_strategy(drift)
    for cls, reason in _REFUSED.items():
        if isinstance(strategy, cls):
            raise ValueError(f"A {type(strategy).__name__} {reason}. Use a VariationalStrategy in the drift.")
    if isinstance(drift.variational_strategy, gv.LMCVariationalStrategy) and not calls_its_strategy(drift):
        raise ValueError(
            "The drift changes __call__ around an LMCVariationalStrategy, which hides how its outputs are "
            "correlated. Move that code into forward."
        )


def jittered(drift: torch.nn.Module) -> dict[str, Any]:
    """The drift's strategies, by name. Each has a jitter, which GPyTorch keeps out of the ``state_dict``."""
    return {name: part for name, part in drift.named_modules() if hasattr(type(part), "jitter_val")}


def chosen_jitter(strategy: Any) -> float | None:
    """A strategy's own jitter, or None if it follows GPyTorch's global setting."""
    with settings.variational_cholesky_jitter(-1.0, -1.0, -1.0):
        try:
            jitter = strategy.jitter_val
        except AttributeError:  # A wrapper has no inducing points to take the setting's type from.
            return None
    return None if jitter < 0 else float(jitter)


@torch.no_grad()
def scale_jitter(drift: ApproximateGP) -> None:
    """GPyTorch's jitter is absolute. Make it small beside the prior variance, unless the user chose it."""
    variance = drift.forward(inducing_points(drift)).lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).mean(-1)
    for strategy in jittered(drift).values():
        if chosen_jitter(strategy) is None:
            strategy.jitter_val = _RELATIVE_JITTER * float(variance.min())
