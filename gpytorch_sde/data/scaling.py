"""Conversion between the user's units and the standardised units that the model computes in."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor


class DoubleBuffers(torch.nn.Module):
    """A module whose own buffers keep their type under ``.float()``, because they carry units."""

    def _apply(self, fn, recurse=True):  # type: ignore[no-untyped-def]
        kept = {name: buffer.to(fn(buffer).device) for name, buffer in self.named_buffers(recurse=False)}
        super()._apply(fn, recurse)
        self._buffers.update(kept)
        return self


class ValueMap(Protocol):
    """A monotone map ``z = h(y)`` of each of ``P`` channels. Values are ``... x P``.

    :ivar exponents: Its parameters.
    """

    exponents: Tensor

    @property
    def placed(self) -> bool:
        """Whether it has seen the data that it needs."""

    def place(self, values: Tensor) -> None:
        """Show it those data."""

    def __call__(self, values: Tensor) -> Tensor: ...

    def derivatives(self, values: Tensor, exponents: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """``h``, ``log h'`` and ``h'' / h'``."""

    def inverse(self, transformed: Tensor) -> Tensor: ...

    def outside(self, values: Tensor) -> Tensor:
        """Which values it does not take."""

    def remedy(self, channel: int, value: float) -> str:
        """What to do about such a value."""


class Affine(DoubleBuffers):
    """``user = shift + scale * standard``, per channel."""

    shift: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(size, dtype=torch.float64))

    def set(self, shift: Tensor | float, scale: Tensor | float) -> None:
        self.shift[:], self.scale[:] = shift, scale

    def to_user(self, standard: Tensor) -> Tensor:
        return self.shift.to(standard) + self.scale.to(standard) * standard

    def to_standard(self, user: Tensor) -> Tensor:
        return (user - self.shift.to(user)) / self.scale.to(user)


class Scaling(torch.nn.Module):
    """The units of values, states, controls and time. It is the identity until a fit or a start has set it.

    A module that the user gave works in the user's units, and one that ``fit_gpsde`` built works in
    standardised units; the ``user_*`` flags say which is which.

    :ivar rate_unit: The time that the user's rates refer to, in the unit of the times. It is one unless those are
        dates.
    """

    user_drift: Tensor
    user_emission: Tensor
    user_likelihood: Tensor

    def __init__(self, obs_dim: int, state_dim: int, control_dim: int) -> None:
        super().__init__()
        self.values = Affine(obs_dim)
        self.states = Affine(state_dim)
        self.controls = Affine(control_dim)
        self.time, self.rate_unit = Affine(1), 1.0
        for name in ("user_drift", "user_emission", "user_likelihood"):
            self.register_buffer(name, torch.tensor(False))

    @property
    def time_unit(self) -> float:
        """The length of one standardised unit of time, in the user's."""
        return float(self.time.scale)

    @property
    def drift_unit(self) -> Tensor:
        """The size of one standardised unit of drift, in the user's (``D``)."""
        return self.states.scale * self.rate_unit / self.time.scale

    @property
    def diffusion_unit(self) -> Tensor:
        """The size of one standardised unit of each row of the diffusion, in the user's (``D x 1``)."""
        return (self.states.scale * (self.rate_unit / self.time.scale).sqrt())[:, None]


def moments(table: Tensor, constant: float = 1.0) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, skipping NaN. A constant column gets ``constant`` times its size."""
    mean = table.nanmean(0).nan_to_num()
    deviation = (table - mean).square().nanmean(0).nan_to_num().sqrt()
    size = mean.abs().where(mean != 0, 1.0)
    return mean, deviation.where(
        deviation > 1e-13 * mean.abs(), size * torch.where((~table.isnan()).sum(0) > 2, constant, 1.0)
    )
