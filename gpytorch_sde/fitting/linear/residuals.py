"""What a model's one-step errors say about the form that it lacks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.batch import Batch, Rows
from ...marginals.gauss_markov import GaussMarkov
from ...marginals.prediction_pass import linearized_transitions
from ...marginals.search import output_moments
from ...marginals.system import System
from ...numerics import stacks
from ...numerics.kalman import Chain, Kalman
from .subspace import Grid, ridge, with_constant

_MOST_HARMONICS = 6
_FEWEST_CYCLES = 3
_MOST_FREQUENCIES = 6000
_LONGEST_LAG = 60  # grid steps


class Residuals(NamedTuple):
    """The errors of predicting ``R`` standardised rows from those before them.

    :ivar scores: Each error over its standard deviation (``R x P``), NaN where a value is missing.
    :ivar mean: The predictions, and ``stddev`` their standard deviations.
    """

    batch: Batch
    scores: Tensor
    mean: Tensor
    stddev: Tensor

    @classmethod
    def of(cls, system: System, batch: Batch, rows: Rows, kalman: Kalman, steps: Tensor) -> Residuals:
        """From a filter whose ``steps`` are those of the batch's observed ``rows``."""
        moments = (stacks.take(part, steps) for part in (kalman.predicted_mean, kalman.predicted_covariance))
        (mean, variance), noise = (
            output_moments(system, rows, *moments),
            system.observations.noise(rows.noise, len(steps)),
        )
        stddev = (variance + (noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2))).sqrt()
        values = rows.values if rows.censored is None else rows.values.where(rows.censored == 0, torch.nan)
        return cls(batch, (values - mean) / stddev, mean, stddev)

    @property
    def times(self) -> Tensor:
        return self.batch.rows.times[self.batch.observed]

    @property
    def record(self) -> Tensor:
        return self.batch.rows.record[self.batch.observed]

    @property
    def typical_error(self) -> Tensor:
        """For each channel."""
        return (self.scores * self.stddev).abs().nanquantile(0.68, 0).nan_to_num(1.0).clamp_min(1e-4)


def linearized_residuals(system: System, path: GaussMarkov) -> Residuals:
    """Those of a Gaussian model with a linear emission, with its drift linearised along the smoothed path."""
    knots = path.knots
    # Of the rows at one knot, the first stands for all.
    first = torch.cat([knots.row_knot.new_ones(1), knots.row_knot.diff()]) > 0
    terms = (
        stacks.sum_at(knots.row_knot, part * first, len(knots))
        for part in system.observations.at(knots.rows).linear_terms
    )
    chain = Chain(*linearized_transitions(system, path), *terms)
    rows = knots.rows._replace(values=knots.rows.values.where(first[:, None], torch.nan))
    return Residuals.of(system, knots.batch, rows, Kalman(chain.collapsed()[0]), knots.row_knot)


class Oscillation(NamedTuple):
    """A frequency in radians per typical gap, how many of its multiples stand out, and by how many nats in all."""

    frequency: float
    harmonics: int
    gain: float


def _power(residuals: Residuals, frequencies: Tensor) -> Tensor:
    """The periodogram in nats, summed over channels and records, less what noise would give."""
    scores, count = residuals.scores.nan_to_num().clamp(-4, 4), int(residuals.record.max()) + 1
    present = scores.new_zeros(count, scores.size(1)).index_add(0, residuals.record, (scores != 0).to(scores))
    scores, power = scores / scores.square().sum(0).div(present.sum(0).clamp_min(1)).sqrt().clamp_min(1e-12), []
    for part in frequencies.split(max(2**20 // scores.numel(), 1)):
        angles = residuals.times[:, None, None] * part
        sums = (
            scores.new_zeros(count, scores.size(1), len(part)).index_add(0, residuals.record, scores[..., None] * wave)
            for wave in (angles.cos(), angles.sin())
        )
        power.append((sum(own.square() for own in sums) / present.clamp_min(1)[..., None]).sum((0, 1)))  # type: ignore[union-attr]
    return torch.cat(power) - (present > 0).sum()


def strongest_oscillation(
    residuals: Residuals, span: float, fastest: float, known: float | None = None
) -> Oscillation | None:
    """The frequency whose multiples explain most of the residuals, after paying for each.

    :param fastest: The highest frequency that the sampling can show.
    :param known: Consider this frequency alone.
    """
    lowest = 2 * math.pi * _FEWEST_CYCLES / span
    if lowest >= fastest:
        return None
    spacing = max(2 * math.pi / span / (2 * _MOST_HARMONICS), fastest / _MOST_FREQUENCIES)
    multiples = torch.arange(1, _MOST_HARMONICS + 1, device=residuals.times.device)
    if known is None:
        grid = spacing * torch.arange(math.ceil(fastest / spacing) + _MOST_HARMONICS).to(residuals.times)
        index = torch.arange(math.ceil(lowest / spacing), len(grid), device=multiples.device)[:, None] * multiples
        frequencies, gains = grid[index[:, 0]], _power(residuals, grid)[index.clamp_max(len(grid) - 1)]
    else:
        frequencies = residuals.times.new_tensor([known])
        gains = _power(residuals, known * multiples.to(frequencies))[None]
    price = 2.0 * residuals.scores.size(1) ** 0.5
    gains = (gains - price).masked_fill(frequencies[:, None] * multiples > 1.01 * fastest, -math.inf).cumsum(-1)
    if not gains.numel():
        return None
    best, harmonics = divmod(int(gains.argmax()), _MOST_HARMONICS)
    return Oscillation(float(frequencies[best]), harmonics + 1, float(gains[best, harmonics]))


def likely_lags(grid: Grid, controls: int) -> list[tuple[float, float]]:
    """For each control: the dead time at which it best explains the values beside their own past, and the gain in nats.

    The gain is over no dead time. The controls must not have been delayed.
    """
    longest = min(_LONGEST_LAG, int(grid.line.counts.max()) // 4)
    targets, lags, found = grid.values, [0] * controls, []
    own_past = grid.lagged(grid.values, range(-3, 0))

    def cost(control: int, lag: int) -> float:
        shifts = [lag if index == control else own for index, own in enumerate(lags)]
        inputs = [
            grid.lagged(grid.controls[:, index, None], range(-shift - 2, -shift)) for index, shift in enumerate(shifts)
        ]
        design = with_constant(own_past, *inputs)
        return (
            0.5
            * len(targets)
            * float((targets - design @ ridge(design, targets)).square().mean(0).add(1e-12).log().sum())
        )

    for control in range(controls):
        costs = [cost(control, lag) for lag in range(longest + 1)]
        lags[control] = costs.index(min(costs))
        found.append((lags[control] * grid.step, costs[0] - min(costs)))
    return found
