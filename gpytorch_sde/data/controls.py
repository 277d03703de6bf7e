"""Controls between their samples."""

from __future__ import annotations

from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.tridiagonal import BlockTridiagonal
from .timeline import Timeline

Interpolation = Literal["hold", "linear", "cubic"]

DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
SPLINE_MEMORY = 32  # earlier samples than these have no effect on a cubic spline in float64


def check_interpolation(interpolation: str) -> None:
    if interpolation not in get_args(Interpolation):
        raise ValueError(f"interpolation={interpolation!r} is unknown. Use one of {get_args(Interpolation)}.")


class ControlPath:
    """Controls as functions of time: held, linear, or a natural cubic spline. Constant beyond their ends.

    :param samples: The times of the samples.
    :param values: ``K x U``. The path is differentiable with respect to them.
    """

    def __init__(self, samples: Timeline, values: Tensor, interpolation: Interpolation) -> None:
        self.samples, self.values, self.interpolation = samples, values, interpolation
        if interpolation == "hold":
            return
        inside = samples.record[1:] == samples.record[:-1]
        rate = (inside / samples.times.diff().where(inside, 1.0)).to(values)[:, None]
        secant = values.diff(dim=0) * rate
        terms = [secant]
        if interpolation == "cubic":
            slope = _spline_slopes(rate, secant)
            left, right = slope[:-1], slope[1:]
            terms = [left, (3 * secant - 2 * left - right) * rate, (left + right - 2 * secant) * rate**2]
        self._terms = [pad(term * inside[:, None], (0, 0, 0, 1)) for term in terms]

    def __call__(self, times: Tensor, record: Tensor) -> Tensor:
        """The controls (``... x U``) of the given records at the given times."""
        index = self.samples.locate(times, record)
        if self.interpolation == "hold":
            return self.values[index]
        elapsed = (times - self.samples.times[index]).clamp_min(0).to(self.values)[..., None]
        return self.values[index] + sum(term[index] * elapsed**k for k, term in enumerate(self._terms, 1))

    def breaks(self) -> tuple[Tensor, Tensor]:
        """The times at which the path is not smooth, or where a gradient would bend it, and their records."""
        keep = torch.ones_like(self.samples.record, dtype=torch.bool)
        if self.interpolation == "hold" and not self.values.requires_grad:
            keep[1:] = (self.values[1:] != self.values[:-1]).any(-1)
        return self.samples.times[keep], self.samples.record[keep]


def _spline_slopes(rate: Tensor, secant: Tensor) -> Tensor:
    """Slopes that make the second derivative continuous, and zero at each record's ends."""

    def around(intervals: Tensor) -> Tensor:
        return pad(intervals, (0, 0, 1, 0)) + pad(intervals, (0, 0, 0, 1))

    diagonal = 2 * around(rate)
    system = BlockTridiagonal(diagonal.where(diagonal > 0, 1.0).mT[None], rate.mT[None])
    return system.solve(3 * around(rate * secant).mT[None])[0].mT
