"""Which entries of an affine model its form leaves free, which it ties together, and where they start.

The free states come first. Each component follows with a block for each channel, of which the channel reads the
first state of every pair.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..parts.form import WANDERING, Component, Form

OSCILLATING = ("cycle", "season")


def blocks(form: Form, channels: int) -> Iterator[tuple[int, Component, int, int]]:
    """For each block: the component's number, the component, the channel, and the block's first state."""
    first = form.free
    for number, component in enumerate(form.components):
        for channel in range(channels):
            yield number, component, channel, first
            first += component.size


def emission_matrix(form: Form, channels: int) -> Tensor:
    matrix = torch.zeros(channels, form.state_dim(channels), dtype=torch.float64)
    if form.free:
        matrix[:, : form.free] = torch.eye(form.free).repeat(channels, 1)[:channels]
    for _, component, channel, first in blocks(form, channels):
        matrix[channel, first : first + component.size : 2] = 1.0
    return matrix


class Ties(NamedTuple):
    """Entry ``i`` moves by ``factor[i]`` times the step in coordinate ``group[i]``, or not if that is -1."""

    group: Tensor
    factor: Tensor

    @classmethod
    def where(cls, free: Tensor) -> Ties:
        """A coordinate of its own for each true entry."""
        group = (free.flatten().cumsum(0) - 1).view(free.shape).masked_fill(~free, -1)
        return cls(group, torch.ones_like(group, dtype=torch.float64))

    def tie(self, *entries: tuple[tuple[int, ...], float]) -> None:
        """Give these places one new coordinate, each with its factor."""
        group = int(self.group.max()) + 1
        for place, factor in entries:
            self.group[place], self.factor[place] = group, factor

    def directions(self) -> Tensor:
        """What a unit step in each coordinate does to the tensor (``k x ...``)."""
        groups = torch.arange(int(self.group.max()) + 1 if self.group.numel() else 0, device=self.group.device)
        return (self.group == groups.view(-1, *[1] * self.group.dim())) * self.factor


class Structure(NamedTuple):
    """The ties of the drift's weights, of the log diffusions, and of a single record's log initial spreads."""

    weights: Ties
    diffusion: Ties
    initial: Ties
    driven: Tensor  # the states that inputs and impulses may move


def structure(form: Form, channels: int, weights: Tensor, idle: Tensor) -> Structure:
    """The structure of ``D x (inputs + 1)`` weights, whose first columns are the states'.

    :param idle: The states that belong to a channel which only copies others. They stay as they start.
    """
    dim, free = len(weights), form.free
    is_free = (torch.arange(dim, device=weights.device) < free) & ~idle
    driven = is_free.clone()
    for _, component, _, first in blocks(form, channels):
        driven[first] = not free and component.kind not in OSCILLATING
    mask = torch.zeros_like(weights, dtype=torch.bool)
    mask[:, :dim], mask[:, dim:-1] = is_free[:, None] & is_free, driven[:, None]
    mask[:, [dim + control for control in form.idle_controls]] = False
    mask[:, -1] = is_free & (not any(component.kind in WANDERING for component in form.components))
    ties, diffusion, initial = Ties.where(mask), Ties.where(is_free), Ties.where(torch.zeros_like(is_free))

    frequencies: dict[int, list[tuple[tuple[int, ...], float]]] = {}
    for number, component, _, first in blocks(form, channels):
        states = [((state,), 1.0) for state in range(first, first + component.size)]
        if component.kind in OSCILLATING:
            for harmonic in range(1, component.harmonics + 1):
                real = first + 2 * harmonic - 2
                frequencies.setdefault(number, []).extend([((real, real + 1), harmonic), ((real + 1, real), -harmonic)])
            diffusion.tie(*states)
        else:
            for state in states:
                diffusion.tie(state)
        if component.kind in (*OSCILLATING, "decay"):
            initial.tie(*states)
        if component.kind in ("decay", "cycle"):
            ties.tie(*(((state, state), 1.0) for (state,), _ in states))
        elif component.kind == "damped trend":
            ties.tie(((first + 1, first + 1), 1.0))
        elif component.kind == "drift":
            ties.tie(((first, -1), 1.0))
    for entries in frequencies.values():
        ties.tie(*entries)
    return Structure(ties, diffusion, initial, driven)


class Block(NamedTuple):
    """One channel's block of a component: its Jacobian, and the diffusion and the initial spread of its states."""

    jacobian: list[list[float]] | Tensor
    diffusion: list[float]
    initial: list[float]


def first_guess(component: Component, span: float, step: float, frequency: float) -> Block:
    """Where a block starts.

    :param span: The records' length.
    :param step: The standard deviation of what the model so far fails to predict one typical gap ahead.
    :param frequency: That of an oscillation, in radians per typical gap.
    """
    pace = 4 / max(span, 4.0)  # A slope of one standard deviation in a quarter of the span is of unit size.
    if component.kind in ("level", "drift"):
        return Block([[0.0]], [0.5 * step], [1.0])
    if component.kind in ("trend", "damped trend"):
        fading = -0.1 if component.kind == "damped trend" else 0.0
        return Block([[0.0, pace], [0.0, fading]], [0.5 * step, (0.2 if fading else 0.03) * step / pace], [1.0, 1.0])
    if component.kind == "decay":
        return Block([[-0.4]], [0.6 * step], [step])
    damping = 0.1 * frequency if component.kind == "cycle" else 0.0
    turns = [
        torch.tensor([[-damping, k * frequency], [-k * frequency, -damping]], dtype=torch.float64)
        for k in range(1, component.harmonics + 1)
    ]
    noise = step * (math.sqrt(2 * damping) if damping else 0.02)
    return Block(torch.block_diag(*turns), [noise] * component.size, [step] * component.size)
