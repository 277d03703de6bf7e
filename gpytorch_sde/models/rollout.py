"""Simulating paths with an exponential Runge-Kutta method."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from ..drift.samples import mirrored_normal
from ..numerics.linalg import eye_like, spectral_radius
from ..numerics.linear_sde import transitions

Drift = Callable[[Tensor, Tensor], Tensor]

_DIVERGED = 200.0  # in units of the states' typical spread
_TOLERANCE = 1e-2  # for a second-order estimate of the error of a fourth-order step
_NOISE_ALLOWANCE = 0.15  # noise enters that estimate, but mostly averages out of the paths' distribution
_OUTLIER = 5.0  # one path's error may be this many times what is allowed on average
_SMALLEST_STEP = 1e-7  # of the longest step taken or tried
_CONTROL_POINTS = (0.125, 0.375, 0.625, 0.875)


class DivergenceWarning(RuntimeWarning):
    """Some simulated paths ran far away from the region of the data."""


class ExponentialStep:
    """One step of length ``h`` for ``dx = (J x + N(x)) dt + G dW``.

    The linear part and its noise are exact, however stiff or lightly damped. ``N`` is integrated by the
    fourth-order scheme of Cox and Matthews (2002) along that noise, which gives weak order two.
    """

    def __init__(self, jacobian: Tensor, diffusion: Tensor, h: float) -> None:
        dim, self.h, self.jacobian = len(jacobian), h, jacobian.mT
        generator = torch.diag(jacobian.new_ones(3 * dim), dim).repeat(2, 1, 1)
        generator[:, :dim, :dim] = torch.stack([0.5 * h * jacobian, h * jacobian])
        half, whole = torch.linalg.matrix_exp(generator)[:, :dim].mT
        self.half_flow, self.half_gain = half[:dim], 0.5 * h * half[dim : 2 * dim]
        flow, one, two, three = whole.split(dim)
        self.combine = torch.cat(
            [flow, h * (one - 3 * two + 4 * three), h * (2 * two - 4 * three), h * (4 * three - two)]
        )
        noise = transitions(jacobian[None], diffusion, jacobian.new_tensor([h / 2]), jacobian.new_ones(1))[1][0, 0]
        root = torch.linalg.cholesky(noise + 1e-14 * noise * eye_like(noise)).mT
        self.noise_root = torch.cat([torch.cat([root, root @ self.half_flow], 1), torch.cat([0 * root, root], 1)])
        self.noise_scale = self.noise_root[:, dim:].norm(dim=0)

    def __call__(self, drift: Drift, x: Tensor, controls: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Advance ``S x D`` states, given the controls at the start, middle and end, and ``S x 2D`` unit noise.

        :return: The new states and an estimate of their error.
        """

        def rest(states: Tensor, stage: int) -> Tensor:
            return torch.addmm(drift(states, controls[stage]), states, self.jacobian, alpha=-1)

        middle, end = (noise @ self.noise_root).chunk(2, -1)
        first, free = rest(x, 0), x @ self.half_flow
        ahead = torch.addmm(free, first, self.half_gain)
        second = rest(ahead + middle, 1)
        third = rest(torch.addmm(free + middle, second, self.half_gain), 1)
        fourth = rest(torch.addmm(torch.addmm(end, ahead, self.half_flow), 2 * third - first, self.half_gain), 2)
        inner = second + third
        error = 2 * (first + fourth - inner).detach() @ self.half_gain
        return torch.addmm(end, torch.cat([x, first, inner, fourth], -1), self.combine), error


def rollout(
    drift: Drift,
    jacobian: Tensor,
    diffusion: Tensor,
    states: Tensor,
    grid: Tensor,
    keep: Tensor,
    controls: Callable[[Tensor], Tensor],
    spread: Tensor,
    generator: torch.Generator,
    looseness: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Simulate paths through a grid, between whose times the controls are at most cubic.

    Steps are subdivided as the drift requires. A path that diverges stays where it left the bounds.

    :param jacobian: The part of the drift that is treated exactly (``D x D``).
    :param states: The states at ``grid[0]`` (``S x D``).
    :param keep: The grid times to return (a mask).
    :param spread: The states' typical scale (``D``).
    :param looseness: A factor on the error that a step may make.
    :return: States (``S x T x D``), and for each path the time at which it diverged, or NaN.
    """
    count, dim = states.shape
    points = grid.new_tensor(_CONTROL_POINTS)
    powers = torch.arange(4).to(grid)
    coefficients = torch.linalg.inv(points[:, None] ** powers) @ controls(
        grid[:-1, None] + grid.diff()[:, None] * points
    )
    stepper = lru_cache(256)(lambda h: ExponentialStep(jacobian, diffusion, h))
    monomials = lru_cache(256)(lambda a, b: grid.new_tensor([a, (a + b) / 2, b])[:, None] ** powers)
    origin = states.detach()
    bound = _DIVERGED * (spread + origin.abs().amax(0))
    diverged = torch.full_like(origin[:, 0], torch.nan)
    stopped: Tensor | None = None
    times = grid.tolist()
    longest = min(times[-1] - times[0], 1 / max(float(spectral_radius(jacobian)), 1e-300))
    smallest = _SMALLEST_STEP * min(longest, max(grid.diff().tolist(), default=0.0))
    path = [states] if keep[0] else []
    for start, end, polynomial, wanted in zip(times, times[1:], coefficients.unbind(), keep[1:].tolist(), strict=False):
        done = 0.0
        while done < 1 - 1e-9:
            fraction = (1 - done) / max(math.ceil((1 - done) * (end - start) / longest - 1e-6), 1)
            step = stepper(float(f"{fraction * (end - start):.11e}"))
            stages = monomials(done, done + fraction) @ polynomial
            moved, error = step(drift, states, stages, mirrored_normal(count, (2 * dim,), generator))
            allowed = torch.maximum(spread, states.detach().abs()) * (
                _TOLERANCE + _NOISE_ALLOWANCE * (step.noise_scale / spread).max()
            )
            ratio = (error / (looseness * allowed)).abs().amax(-1).nan_to_num(torch.inf, torch.inf)
            ratio = ratio if stopped is None else ratio.masked_fill(stopped, 0)
            worst = max(float(ratio.square().mean()) ** 0.5, float(ratio.max()) / _OUTLIER)
            if worst > 1:
                longest = max(step.h / 2, smallest)
                if worst > 3 and step.h > 2 * smallest:
                    continue
            elif worst < 0.15 and step.h > 0.49 * longest:
                longest *= 2
            done += fraction
            lost = ~(moved.detach().abs() < bound).all(-1) | (ratio > 3 * _OUTLIER)
            if stopped is not None or lost.any():
                frozen = moved.nan_to_num().clamp(-bound, bound)
                moved = frozen if stopped is None else states.where(stopped[:, None], frozen)
                diverged = diverged.where(~(lost & diverged.isnan()), start + done * (end - start))
                stopped = ~diverged.isnan()
            states = moved
        if wanted:
            path.append(states)
    return torch.stack(path, 1), diverged
