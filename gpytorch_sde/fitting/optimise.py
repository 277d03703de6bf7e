"""The one optimiser: Levenberg-Marquardt steps, none of which lowers the objective."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..numerics.failures import may_fail

ABANDONED = "abandoned"
TIGHT, FAIR, LOOSE = 1e-4, 4e-4, 1e-3  # tolerances, in nats per step and per observed value

_ATTEMPTS = 7
_HOPEFUL_STEPS = 12


class Scored(Protocol):
    @property
    def value(self) -> float: ...


P = TypeVar("P", bound=Scored)


class Quadratic(NamedTuple):
    """The negative objective near a point, as ``gradient' s + s' hessian s / 2`` for a step ``s``.

    :ivar metric: What the damping multiplies.
    :ivar allowed: An orthonormal basis of the steps that may be taken, or None for all.
    """

    hessian: Tensor
    gradient: Tensor
    metric: Tensor
    allowed: Tensor | None = None

    def step(self, damping: float) -> Tensor:
        matrix, gradient = self.hessian + damping * self.metric, self.gradient[:, None]
        if self.allowed is not None:
            matrix, gradient = self.allowed.mT @ matrix @ self.allowed, self.allowed.mT @ gradient
        step = -torch.cholesky_solve(gradient, torch.linalg.cholesky(matrix))[:, 0]
        return step if self.allowed is None else self.allowed @ step


class Objective(ABC, Generic[P]):
    """A function of parameters that has a second-order picture of itself at each point.

    :ivar damping: Where the damping starts, and where it ended.
    :ivar patience: The number of steps over which convergence is judged.
    """

    damping = 1.0
    patience = 1
    steps_between_adaptations = 10

    @abstractmethod
    def quadratic(self, point: P) -> Quadratic: ...

    @abstractmethod
    def moved(self, point: P, step: Tensor, attempt: int) -> P:
        """The point after a step, which is the ``attempt``-th try from there."""

    def accept(self, point: P, attempt: int) -> None:
        """Learn from a step that was kept."""

    def restore(self, point: P) -> None:
        """Undo whatever a step from this point has changed."""

    def adapted(self, point: P) -> P:
        """The point with its representation fitted to the present parameters."""
        return point

    def gathering_speed(self) -> bool:
        """Whether gains are small only because the steps still are."""
        return False


def take_step(objective: Objective[P], point: P) -> tuple[P | None, float]:
    """Try ever more cautious steps until one gains. Returns its point or None, and what the boldest promised."""
    promised, quadratic = math.inf, None
    with may_fail("the second-order picture of the objective"):
        quadratic = objective.quadratic(point)
    for attempt in range(_ATTEMPTS if quadratic is not None else 0):
        assert quadratic is not None
        trial = None
        with may_fail("a step of the fit"):
            step = quadratic.step(objective.damping)
            trial = objective.moved(point, step, attempt)
            promised = -0.5 * float(quadratic.gradient @ step) if promised == math.inf else promised
        if trial is not None and trial.value >= point.value:
            if attempt == 0:
                as_promised = trial.value - point.value > 0.5 * promised
                objective.damping = max(objective.damping * (0.3 if as_promised else 1.5), 1e-9)
            objective.accept(trial, attempt)
            return trial, promised
        objective.restore(point)
        objective.damping = max(objective.damping * 4 * 1.5**attempt, 1e-5 * 10**attempt)
    objective.damping = 1.0
    return None, promised


def maximize(
    objective: Objective[P],
    point: P,
    iterations: int,
    tolerance: float,
    report: Callable[[P], None],
    goal: float = -math.inf,
) -> tuple[P, str]:
    """Step until the objective gains less than ``tolerance`` per step. Returns the point and why it stopped there.

    :param goal: A value below which the result is of no use. The search is abandoned once that is out of reach.
    """
    values, enough = [point.value], objective.patience * tolerance
    last_adapted, last_value = 0, -math.inf
    for iteration in range(1, iterations + 1):
        trial, promised = take_step(objective, point)
        reason = None
        if trial is None:
            reason = "converged" if promised < max(enough, 1.0) else "stalled"
        else:
            point = trial
            report(point)
            values.append(point.value)
            level = len(values) > objective.patience and values[-1] - values[-1 - objective.patience] < enough
            if level and promised < max(4 * enough, 1.0) and not objective.gathering_speed():
                reason = "converged"
            elif len(values) > 3 and point.value + _HOPEFUL_STEPS * max(promised, (values[-1] - values[-3]) / 2) < goal:
                return point, ABANDONED
        if reason is not None or iteration % objective.steps_between_adaptations == 0:
            if point.value - last_value < tolerance * (iteration - last_adapted):
                return point, reason or "converged"  # The steps have only won back what adapting lost.
            before, point = point.value, objective.adapted(point)
            if abs(point.value - before) > 5 * tolerance:
                last_adapted, last_value = iteration, before
                values, reason = [point.value], None
        if reason is not None:
            return point, reason
    return point, "max_iterations"
