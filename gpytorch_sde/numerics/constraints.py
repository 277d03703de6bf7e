"""GPyTorch's constraints, read by what they do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor


def has_transform(constraint: Any, transform: Callable[[Tensor], Tensor]) -> bool:
    """Whether a constraint maps raw values as its class would with this transform."""
    if not constraint.enforced:
        return False
    lower, upper = constraint.lower_bound.double(), constraint.upper_bound.double()
    raw = lower.new_tensor([-7.0, -0.3, 0.9, 7.0]).view(-1, *[1] * max(lower.dim(), upper.dim()))
    if upper.isinf().all():
        expected = lower + transform(raw)
    elif lower.isinf().all():
        expected = upper - transform(-raw)
    else:
        expected = lower + (constraint.upper_bound - constraint.lower_bound) * transform(raw)
    return torch.allclose(constraint.transform(raw), expected, rtol=1e-12, atol=0.0)


def is_scale(constraint: Any) -> bool:
    """Whether a constraint keeps its parameter above a bound and nothing else, so that it is best moved by factors."""
    return (
        constraint is not None
        and constraint.enforced
        and bool(constraint.lower_bound.isfinite().all() and constraint.upper_bound.isinf().all())
    )


def shift_parameter(parameter: Tensor, constraint: Any, step: Tensor) -> None:
    """Move a scale's logarithm by ``step``, whatever its transform, and any other parameter itself."""
    if not is_scale(constraint):
        parameter.data += step
        return
    excess = constraint.transform(parameter.data) - constraint.lower_bound
    raw = constraint.inverse_transform(constraint.lower_bound + excess * step.exp())
    parameter.data.copy_(raw.where(raw.isfinite(), parameter.data))


def log_scale_rate(parameter: Tensor, constraint: Any) -> Tensor:
    """How far a parameter moves per unit of :func:`shift_parameter`'s step."""
    if not is_scale(constraint):
        return torch.ones_like(parameter)
    with torch.enable_grad():
        raw = parameter.detach().requires_grad_()
        excess = constraint.transform(raw) - constraint.lower_bound
        return (excess.detach() / torch.autograd.grad(excess.sum(), raw)[0]).nan_to_num(1.0)


class PriorTarget:
    """The closure of a prior on one attribute of a module. Unlike a function, it can be saved."""

    def __init__(self, attribute: str) -> None:
        self.attribute = attribute

    def __call__(self, module: gpytorch.Module) -> Tensor:
        return getattr(module, self.attribute)

    def set(self, module: gpytorch.Module, value: Tensor) -> None:
        module.initialize(**{self.attribute: value})
