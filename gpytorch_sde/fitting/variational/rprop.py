"""Sign-based steps for the parameters that take no second-order ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...numerics.constraints import shift_parameter

_GROW, _GROW_FAST, _SHRINK = 1.3, 2.0, 0.5
_LONGEST_LOG_STEP = 0.7
_STREAK = 3


class _Track:
    """One parameter's steps."""

    def __init__(self, name: str, parameter: Tensor, constraint: Any, first_step: float) -> None:
        self.parameter, self.constraint, self.first_step = parameter, constraint, first_step
        self.limit: Tensor | None = None  # A parameter of no known kind may need steps of any size.
        if constraint is not None or name.rpartition(".")[2].startswith("raw_"):
            self.limit = torch.full_like(parameter, _LONGEST_LOG_STEP)
        elif name.endswith("inducing_points") and parameter.size(-2) > 1:
            self.limit = 0.2 * parameter.detach().std(-2, keepdim=True).expand_as(parameter)
        self.sign, self.streak = torch.zeros_like(parameter), torch.zeros_like(parameter)
        self.step: Tensor | None = None if self.limit is None else first_step * self.limit
        self.accelerating = False

    def observe(self, gradient: Tensor) -> None:
        if self.step is None:  # by its own size, or if that is tiny, by what the gradient says would matter
            size = float(self.parameter.detach().square().mean().sqrt())
            felt = min(1 / (float(gradient.abs().sum()) + 1e-300), 0.3)
            self.step = torch.full_like(gradient, self.first_step * max(0.07 * size, felt))
        agreement = gradient.sign() * self.sign
        self.streak = (self.streak + 1) * (agreement > 0)
        self.step = self.step * torch.where(agreement > 0, _GROW, torch.where(agreement < 0, _SHRINK, 1.0))
        if self.limit is not None:
            self.step = torch.minimum(self.step, self.limit)
        else:
            small = (self.streak >= _STREAK) & ((self.step * gradient).abs().sum() < 1)
            self.step = self.step * torch.where(small, _GROW_FAST / _GROW, 1.0)
            self.accelerating = bool(small.all())
        self.sign = gradient.sign().where(agreement >= 0, 0.0)


class Rprop:
    """Resilient propagation, with steps scaled to each parameter and a way to take one back.

    It needs only the gradient's sign, which survives states that have not quite converged.

    :param parameters: Each one's name, the parameter, and its GPyTorch constraint or None.
    """

    def __init__(self, parameters: list[tuple[str, Tensor, Any]], first_step: float) -> None:
        self.tracks = [_Track(*entry, first_step) for entry in parameters]
        self.parameters = [track.parameter for track in self.tracks]

    def observe(self, gradients: list[Tensor]) -> None:
        """Take in the gradient of the cost at an accepted point."""
        for track, gradient in zip(self.tracks, gradients, strict=True):
            track.observe(gradient)

    def step(self) -> None:
        for track in self.tracks:
            shift_parameter(track.parameter, track.constraint, -track.step * track.sign)  # type: ignore[operator]

    def shrink(self) -> None:
        for track in self.tracks:
            track.step, track.streak = _SHRINK * track.step, 0 * track.streak  # type: ignore[operator, assignment]
