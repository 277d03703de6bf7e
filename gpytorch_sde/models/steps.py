"""Steps of Adam that do not depend on the units of the data.

Adam moves each parameter by about its learning rate, whatever the size of the gradient. A user's modules work in the
user's units, where such a step can be a million times too large: a rate per second, say. A change of variables would
cure that, but would rename the parameters of modules that are not ours. So a hook converts the step itself, which is
the same thing: Adam's step is read as one in standardised units.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from gpytorch import means, variational
from torch import Tensor, optim
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from ..drift.inducing import spread
from ..drift.means import AffineMean
from ..drift.strategies import inducing_points, variational_module, whitening
from ..numerics.constraints import is_scale, log_scale_rate
from ..numerics.modules import statistics_held

if TYPE_CHECKING:
    from .gpsde import GPSDE


_ADAM_FAMILY = (optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam, optim.RMSprop, optim.Adagrad)
_LINEAR = (means.ConstantMean, means.LinearMean, AffineMean, torch.nn.Linear)
_OUTPUT_STEP = 0.1  # of a standardised unit, which is a whole spread of the data, or one from each row to the next
_MEAN_STEP = 10.0  # posterior standard deviations of an inducing value
_PROBES = 8

_models: weakref.WeakSet[Any] = weakref.WeakSet()
# Both are by optimiser: the units that it has measured for each model, and what its present step started from.
_effects: weakref.WeakKeyDictionary[Any, dict[int, dict[Tensor, Tensor]]] = weakref.WeakKeyDictionary()
_pending: weakref.WeakKeyDictionary[Any, list[tuple[Tensor, Tensor, Tensor]]] = weakref.WeakKeyDictionary()


def watch(model: GPSDE) -> None:
    """From now on, convert the steps that any optimiser of Adam's family takes in this model's parameters."""
    _register_hooks()
    if model not in _models:
        _models.add(model)
        for optimizer in list(_pending):  # With a closure, as under Lightning, the first step has already begun.
            _before_step(optimizer)


@cache
def _register_hooks() -> None:
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


@torch.no_grad()
def _before_step(optimizer: optim.Optimizer, *_: Any) -> None:
    if not isinstance(optimizer, _ADAM_FAMILY):
        return
    moving = {p for group in optimizer.param_groups if group.get("standardize", True) for p in group["params"]}
    units: dict[Tensor, Tensor] = {}
    for model in _models:
        if moving.isdisjoint(p for part in (model.drift, model.likelihood, model.emission) for p in part.parameters()):
            continue
        measured = _effects.setdefault(optimizer, {})
        if id(model) not in measured:
            measured[id(model)] = _units_by_effect(model)
        units |= measured[id(model)] | _units_by_size(model)
    _pending[optimizer] = [(p, p.clone(), unit.to(p)) for p, unit in units.items() if p in moving]


@torch.no_grad()
def _after_step(optimizer: optim.Optimizer, *_: Any) -> None:
    for parameter, before, unit in _pending.pop(optimizer, ()):
        parameter.copy_(before + unit * (parameter - before))


def _units_by_size(model: GPSDE) -> dict[Tensor, Tensor]:
    """The unit of a step in the inducing points, in positive parameters and in q(u)."""
    points = inducing_points(model.drift)
    units = {points: spread(points)}
    for part in (model.drift, model.likelihood):
        for _, parameter, constraint in part.named_parameters_and_constraints():
            if is_scale(constraint):
                units[parameter] = log_scale_rate(parameter, constraint)
    posterior = variational_module(model.drift)
    if type(posterior) is variational.CholeskyVariationalDistribution and whitening(model.drift) is not None:
        width = posterior.chol_variational_covar.tril().norm(dim=-1)
        units[posterior.chol_variational_covar] = width[..., None]
        units[posterior.variational_mean] = (_MEAN_STEP * width).clamp_max(1.0)
    return units


def _units_by_effect(model: GPSDE) -> dict[Tensor, Tensor]:
    """The unit of a step in the drift's mean and in the emission, by how much it changes their standardised outputs."""
    points = inducing_points(model.drift).detach()
    mix = model.system().drift.output_mix

    def prior_mean() -> Tensor:
        latents = model.drift.forward(points).mean.reshape(-1, points.size(-2))
        return latents.expand(len(mix), -1).mT.double() @ mix

    def emitted() -> Tensor:
        states = points.flatten(0, -2)[:, : model.state_dim]
        return model.emission(states).reshape(len(states), -1) / model.scaling.values.scale

    units: dict[Tensor, Tensor] = {}
    with statistics_held(model):
        if isinstance(mean := getattr(model.drift, "mean_module", None), torch.nn.Module):
            units |= _inverse_effects(mean, prior_mean)
        if model.scaling.user_emission and model.scaling.user_drift:
            units |= _inverse_effects(model.emission, emitted)
    return units


def _inverse_effects(module: torch.nn.Module, output: Callable[[], Tensor]) -> dict[Tensor, Tensor]:
    """The step in each parameter that changes an ``n x d`` output by ``_OUTPUT_STEP``, in the root mean square.

    Random signs estimate it. A parameter that acts nonlinearly is not stepped by more than its own size, or one.
    """
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not parameters:
        return {}
    with torch.enable_grad():
        values = output() / _OUTPUT_STEP
    if not values.requires_grad:
        return {}
    generator, squares = torch.Generator().manual_seed(0), [torch.zeros_like(p) for p in parameters]
    for _ in range(_PROBES):
        signs = 2 * torch.randint(2, values.shape, generator=generator).to(values) - 1
        gradients = torch.autograd.grad(values, parameters, signs, retain_graph=True, materialize_grads=True)
        squares = [
            total + part.square() / (_PROBES * len(values)) for total, part in zip(squares, gradients, strict=True)
        ]
    units: dict[Tensor, Tensor] = {}
    for parameter, square in zip(parameters, squares, strict=True):
        own = parameter.abs().clamp_min(1.0)
        units[parameter] = (
            square.rsqrt().where(square > 0, own) if type(module) in _LINEAR else square.rsqrt().minimum(own)
        )
    return units
