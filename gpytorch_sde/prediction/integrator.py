"""Moving paths of a nonlinear SDE forward, with an exponential Runge-Kutta method whose step adapts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.steps import Steps
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.linear_sde import discretize

Drift = Callable[[Tensor, Tensor], Tensor]  # from S x B x N states and V x B x 1 inputs
Noise = Callable[[Tensor], Tensor]  # from those states to 2S x B x N standard normal draws

FARTHEST = 100_000  # time scales in one gap

_TOLERANCE = 1e-2  # for a second-order estimate of the error of a fourth-order step
_NOISE_ALLOWANCE = 0.8  # of a step's noise, which enters that estimate but averages out of the paths' distribution
_OUTLIER = 5.0  # one path's error may be this many times what is allowed on average
_AIM, _REJECTED = 1.4, 3.0  # times what is allowed; steps are halved, so most come out well under the aim
_NOISE_CHANGE = 0.05  # of a diffusion that varies, in one step
_STEPS_PER_GAP = 32  # the most, for a model that knows its typical gap
_STEPS_PER_RADIAN = 256  # the most for another, by its average Jacobian


class Scheme(NamedTuple):
    """The matrices of steps of length ``h`` for ``dx = (J x + N(x)) dt + G dW``, as ``B x S x ...`` batches.

    The linear part and its noise are exact, however stiff or lightly damped. ``N`` is integrated by the
    fourth-order scheme of Cox and Matthews (2002) along that noise, which gives weak order two.

    :ivar half_gain: What a constant drift adds over half a step.
    :ivar combine: Maps the state and three stages of ``N`` to the state after the step.
    :ivar half_root: A root of the covariance of the noise over half a step.
    :ivar bridge: Maps the noise over the whole step to the expected noise over its first half.
    """

    half_flow: Tensor
    half_gain: Tensor
    combine: Tensor
    half_root: Tensor
    bridge: Tensor

    @classmethod
    def of(cls, jacobian: Tensor, diffusion: Tensor, widths: Tensor) -> Scheme:
        unit = torch.eye(len(jacobian)).to(jacobian)
        durations, place = torch.cat([widths / 2, widths]).sort()
        flow, noise, responses = discretize(jacobian[None], unit[None], diffusion[None], durations, 2)
        parts = [stacks.to_batch(part[:, :, 0])[place.argsort()].chunk(2) for part in (flow, noise, *responses)]
        (half_flow, flow), (half_noise, noise), (half_gain, constant), (_, linear), (_, square) = parts
        combine = torch.cat([flow, constant - 3 * linear + 2 * square, 2 * (linear - square), 2 * square - linear], -1)
        half_noise, noise = (part * (1 + 1e-13 * unit) + 1e-300 * unit for part in (half_noise, noise))
        bridge = torch.linalg.solve(noise, half_flow @ half_noise).mT
        return cls(half_flow, half_gain, combine, torch.linalg.cholesky(half_noise), bridge)

    def step(
        self, rest: Callable[[Tensor, int], Tensor], x: Tensor, middle: Tensor, end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Advance ``B x S x N`` states along the noise up to the ``middle`` and the ``end`` of the step.

        :param rest: ``N``, given states and 0, 1 or 2 for the step's start, middle or end.
        :return: The new states and an estimate of their error.
        """
        first, free = rest(x, 0), self.half_flow.bmm(x)
        ahead = torch.baddbmm(free, self.half_gain, first)
        second = rest(ahead + middle, 1)
        third = rest(torch.baddbmm(free + middle, self.half_gain, second), 1)
        fourth = rest(torch.baddbmm(torch.baddbmm(end, self.half_flow, ahead), self.half_gain, 2 * third - first), 2)
        inner = second + third
        error = self.half_gain.bmm(2 * (first + fourth - inner).detach())
        return torch.baddbmm(end, self.combine, torch.cat([x, first, inner, fourth], 1)), error


def time_scale(system: System) -> float:
    """The typical gap of the training data, or else the slowest time scale of the drift's average Jacobian."""
    if system.reader.knows_pace:
        return 1.0
    rates = torch.linalg.eigvals(system.drift.typical_jacobian.nan_to_num()).abs()
    return 1 / max(float(rates.min()), 1e-3 * float(rates.max()), 1e-300)


class Integrator:
    """Moves ``N`` paths of each of some records through their steps, which it halves as the drift requires.

    A step that is taken back keeps its noise, and the halves get a bridge of it. New noise would favour quiet steps.

    :param looseness: A factor on the error that a step without noise may make.
    :ivar noise_scales: Each path's own factor on each state's noise (``S x N``), or None.
    :ivar impulse_gains: Each path's own (``S x J x N``, or what broadcasts to it).
    :ivar inaccurate: Whether the limit on the number of halvings has made some step much too long.
    """

    def __init__(self, system: System, drift: Drift, steps: Steps, noise: Noise, looseness: float = 1.0) -> None:
        self.system, self.drift, self.steps, self.noise, self.looseness = system, drift, steps, noise, looseness
        self.jacobian, self.spread = system.drift.typical_jacobian, system.drift.region()[1][:, None]
        self.radian = 1 / max(float(stacks.spectral_radius(self.jacobian)), 1e-300)
        if not math.isfinite(self.radian):
            raise torch.linalg.LinAlgError("The drift's Jacobian is not finite.")
        self.longest, self.inaccurate = math.inf if system.linear else self.radian, False
        self.noise_scales: Tensor | None = None
        self.impulse_gains = system.impulse_gain[..., None]
        self._schemes: dict[int, Scheme] = {}
        self._powers = torch.arange(len(steps.polynomial)).to(steps.width)

    def advance(self, states: Tensor, index: Tensor, frozen: Tensor | None = None) -> Tensor:
        """The states (``S x B x N``) at the end of the steps ``index`` (``B``), from those at their start.

        :param frozen: Paths whose error does not matter (``B x N``).
        """
        if self.steps.kicks.numel():
            states = states + torch.einsum("sjn,jb->sbn", self.impulse_gains, self.steps.kicks[:, index])
        self._width = width = float(self.steps.width[index].max())
        if width == 0:
            return states
        if self.system.reader.knows_pace:
            self._shortest = min(width, 1.0) / _STEPS_PER_GAP
        else:
            self._shortest = max(min(width, self.radian) / _STEPS_PER_RADIAN, width / FARTHEST)
        self._gap, self._polynomial = self.steps.distinct[1][index], self.steps.polynomial[..., index]
        self._frozen = frozen
        return self._cover(states.transpose(0, 1), 0, 0.0, None).transpose(0, 1)

    def _scheme(self, level: int) -> Scheme:
        if level not in self._schemes:
            self._schemes[level] = Scheme.of(self.jacobian, self.system.diffusion, self.steps.distinct[0] / 2**level)
        return Scheme(*(part.index_select(0, self._gap) for part in self._schemes[level]))

    def _halves(self, scheme: Scheme, x: Tensor, total: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The noise over a step's first half, its second half and the whole, which may be given."""
        first, second = (
            scheme.half_root.bmm(part) for part in self.noise(x.transpose(0, 1)).transpose(0, 1).chunk(2, 1)
        )
        whole = torch.baddbmm(second, scheme.half_flow, first)
        if total is None:
            return first, second, whole
        first = torch.baddbmm(first, scheme.bridge, total - whole)
        return first, total - scheme.half_flow.bmm(first), total

    def _cover(self, x: Tensor, level: int, begin: float, total: Tensor | None) -> Tensor:
        """Move ``B x S x N`` states over the part of the steps from ``begin`` to ``begin + 2^-level``."""
        share = 0.5**level
        h, first, second = share * self._width, None, None
        divisible = h >= 2 * self._shortest * (1 - 1e-9)
        if h <= self.longest * (1 + 1e-9) or not divisible:
            scheme = self._scheme(level)
            first, second, whole = self._halves(scheme, x, total)
            moved, error = self._try(scheme, x, begin, share, first, whole)
            suggested = h * min(max(_AIM / max(error, 1e-9), 0.25), 4.0) ** 0.5
            self.longest = suggested if error > _AIM else max(self.longest, suggested)
            if error <= _REJECTED or not divisible:
                return moved
        elif total is not None:
            first, second, _ = self._halves(self._scheme(level), x, total)
        return self._cover(self._cover(x, level + 1, begin, first), level + 1, begin + share / 2, second)

    def _noise_factor(self, x: Tensor, inputs: Tensor) -> Tensor:
        """What turns the typical noise into that at ``B x S x N`` states (``S x S x B x N``).

        It is held over a step.
        """
        covariance = self.system.diffusion_at(x.transpose(0, 1).nan_to_num(0.0, 0.0, 0.0), inputs)
        root = stacks.from_batch(torch.linalg.cholesky_ex(stacks.to_batch(covariance))[0])
        return stacks.mm(root, stacks.lifted(self.system.whiten, root))

    def _try(
        self, scheme: Scheme, x: Tensor, begin: float, share: float, middle: Tensor, end: Tensor
    ) -> tuple[Tensor, float]:
        """The states after one step, and its error relative to what is allowed."""
        inputs = [self._polynomial[0, ..., None]] * 3
        if len(self._powers) > 1:
            fractions = self._powers.new_tensor([begin, begin + share / 2, begin + share])[:, None] ** self._powers
            inputs = list(stacks.apply(fractions, self._polynomial)[..., None])

        def rest(states: Tensor, stage: int) -> Tensor:
            states = states.transpose(0, 1).contiguous()
            return (self.drift(states, inputs[stage]) - stacks.apply(self.jacobian, states)).transpose(0, 1)

        if self.system.variation is not None:
            factor = self._noise_factor(x, inputs[0])
            middle, end = (stacks.mv(factor, part.transpose(0, 1)).transpose(0, 1) for part in (middle, end))
        if self.noise_scales is not None:
            middle, end = self.noise_scales * middle, self.noise_scales * end
        moved, error = scheme.step(rest, x, middle, end)
        noise = (scheme.half_root.norm(dim=-1, keepdim=True) / self.spread).amax(1, keepdim=True)
        allowed = self.looseness * _TOLERANCE + _NOISE_ALLOWANCE * 2**0.5 * noise
        ratio = (error / (allowed * torch.maximum(self.spread, x.detach().abs()))).abs().amax(1)
        if self.system.variation is not None:
            before, after = (
                own.detach().norm(dim=1) for own in (factor, self._noise_factor(moved.detach(), inputs[2]))
            )
            ratio = ratio.maximum(((after - before).abs() / before.mean(-1, keepdim=True)).amax(0) / _NOISE_CHANGE)
        # A path that is already beyond repair must not hold up the others.
        ratio = ratio.nan_to_num(torch.inf, torch.inf).masked_fill(~(x.detach().abs().amax(1) < 1e100), 0.0)
        if self._frozen is not None:
            ratio = ratio.masked_fill(self._frozen, 0.0)
        worst = max(float(ratio.square().mean(-1).max()) ** 0.5, float(ratio.max()) / _OUTLIER)
        if worst > _REJECTED and share * self._width < 2 * self._shortest:
            self.inaccurate |= bool(ratio.median() > _REJECTED)
        return moved, worst
