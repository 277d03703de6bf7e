"""The exact posterior under an affine drift, a linear emission and Gaussian noise."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..data.steps import Steps
from ..likelihoods.observations import ObservationModel
from ..numerics import stacks
from ..numerics.kalman import Chain, Kalman
from ..numerics.linear_sde import discretize
from ..numerics.memory import require_memory
from .system import System


class Dynamics(NamedTuple):
    """``k`` affine SDEs of ``S`` states, with ``V`` inputs and ``J`` kinds of impulse.

    :ivar drift: The matrix on ``[states, inputs, 1]`` (``k x S x (S + V + 1)``).
    :ivar diffusion: ``k x S x S``.
    :ivar impulse_gain: ``k x S x J``.
    """

    drift: Tensor
    diffusion: Tensor
    impulse_gain: Tensor

    @classmethod
    def of(cls, system: System) -> Dynamics:
        """A system's affine mean, with record effects that are exactly constant."""
        constant = torch.arange(system.size, device=system.diffusion.device) >= system.reader.state_dim
        diffusion = system.diffusion.masked_fill(constant, 0.0)
        return cls(system.drift.linear_map()[None], diffusion[None], system.impulse_gain[None])

    def over(self, gaps: Tensor, degree: int) -> Transitions:
        """The motion over rising ``gaps``, under inputs that are polynomials of this degree."""
        size = self.diffusion.size(-1)
        flow, noise, responses = discretize(
            self.drift[..., :size], self.drift[..., size:], self.diffusion, gaps, degree
        )
        if self.impulse_gain.numel():
            responses.append(stacks.mm(flow, stacks.from_batch(self.impulse_gain)[..., None]))
        return Transitions(flow, noise, torch.cat(responses, 1))


class Transitions(NamedTuple):
    """The motion of ``k`` SDEs over each of ``g`` distinct gaps.

    :ivar flow: ``S x S x k x g``, as is ``noise``.
    :ivar response: The state that one unit of each of ``Steps.signals`` leads to.
    """

    flow: Tensor
    noise: Tensor
    response: Tensor


class Grid:
    """The steps of a batch's Kalman filter: its rows, any further times, and the changes of its inputs.

    :param rows: The rows that get a step each.
    :ivar gaps: The distinct widths of the steps, with ``gap`` the index of each step's.
    """

    def __init__(self, batch: Batch, rows: Tensor, times: Tensor | None = None, record: Tensor | None = None) -> None:
        clock, owner = batch.rows.times[rows].clamp_min(0), batch.rows.record[rows]
        if times is not None and record is not None:
            clock, owner = torch.cat([clock, times]), torch.cat([owner, record])
        self.steps = steps = Steps.through(batch.inputs, torch.zeros_like(batch.span), clock, owner, len(rows))
        self.row_step, self.time_step = steps.place[: len(rows)], steps.place[len(rows) :]
        self.first = steps.timeline.first
        self.gaps, self.gap = steps.distinct

    def __len__(self) -> int:
        return len(self.steps)

    def transitions(self, dynamics: Dynamics) -> Transitions:
        return dynamics.over(self.gaps, len(self.steps.polynomial) - 1)

    def along(self, by_gap: Tensor, start: Tensor | float) -> Tensor:
        """A stack over the gaps as one over the steps, with ``start`` at each record's first."""
        stack = stacks.take(by_gap, self.gap)
        stack[..., self.first] = start
        return stack

    def shift(self, response: Tensor, start: Tensor) -> Tensor:
        """What the signals add to the state in each step (``S x k x n``), and ``start`` at each record's first."""
        shift = stacks.mv(stacks.take(response, self.gap), self.steps.signals[:, None])
        shift[..., self.first] = start
        return shift

    def at_rows(self, stack: Tensor) -> Tensor:
        """A stack over the rows as one over the steps, with zeros between."""
        if len(self.row_step) == len(self):
            return stack
        return stacks.sum_at(self.row_step, stack, len(self))


class ExactPosterior:
    """The Kalman filter of a system on a grid.

    :param rows: The values at the grid's rows.
    :param observations: To read them with, in place of the system's.
    """

    def __init__(
        self, system: System, batch: Batch, grid: Grid, rows: Rows, observations: ObservationModel | None = None
    ):
        require_memory(
            8 * len(grid) * (40 * system.size**2 + 6 * system.size * rows.values.size(-1) + 80),
            f"Filtering {system.size} states over {len(grid):,} steps",
            "Cut the record into windows, or set the marginal's window.",
        )
        self.grid, self._observed = grid, (observations or system.observations).at(rows)
        flow, noise, response = grid.transitions(Dynamics.of(system))
        mean, root = system.initial(batch)
        chain = Chain(
            grid.along(flow[:, :, 0], 0.0),
            grid.shift(response, mean[:, None])[:, 0],
            grid.along(noise[:, :, 0], stacks.mm(root, stacks.t(root))),
            *map(grid.at_rows, self._observed.linear_terms),
        )
        chain, self._left_over = chain.collapsed()
        self.kalman = Kalman(chain)

    @cached_property
    def log_densities(self) -> Tensor:
        """The log density of each row's standardised values, given the rows before it."""
        assert self._observed.whiten is not None
        own = self.kalman.log_densities - 0.5 * self._left_over
        return own[self.grid.row_step] - self._observed.whiten.log_normalizer
