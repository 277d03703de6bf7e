"""Proposing affine forms: a few plain ones, and then the neighbours of the best for as long as one is better."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

from ...data.tables import observed_rows
from ...numerics.failures import may_fail
from ...parts.base import Choices, Part
from ...parts.form import WANDERING, Component, Form
from ...parts.listing import PARTS
from ..problem import Fit
from .fitter import AffineFitter
from .residuals import likely_lags, strongest_oscillation

Proposal = tuple[Form, Callable[[], Fit]]

# A constant slope is a trend whose slope has no noise. As a trend, it keeps the doubt whether the slope will hold.
_PROPOSED = ("level", "trend", "damped trend")
_MOST_STATES = 14
_MOST_FREE_STATES = 6
_MOST_CONTROLS = 8  # that are tried without, in one round
_VALUES_PER_STATE = 8  # the fewest
_ROWS_PER_STATE = 3  # in a typical record
_ROUNDS = 14
# In nats: a gain after which its neighbours are tried, and one after which they are tried at once.
_WORTH_A_ROUND, _DECISIVE = 1.0, 10.0


class FormSearch:
    """A stepwise search by the posterior score over all that the user has left open.

    :ivar fits: Every candidate so far, by its form.
    """

    def __init__(self, fitter: AffineFitter) -> None:
        self.fitter, self.given, self.records = fitter, fitter.builder.given, fitter.problem.records
        self.plain, self.channels = self.given.form(self.records), fitter.builder.channels
        self.task = fitter.builder.task
        self.open_states = self.given.states(self.records) is None
        self.values = sum(int((~record.values.isnan()).sum()) for record in self.records)
        self.fits: dict[Form, Fit] = {}
        self._tried: set[Form] = set()

    @property
    def best(self) -> Fit:
        return max(self.fits.values(), key=lambda fit: fit.score)

    @property
    def _most_free_states(self) -> int:
        """Short records cannot tell many states apart. More would only trace a mean curve, as a GP does better."""
        rows = sorted(len(observed_rows(record.values)) for record in self.records)[len(self.records) // 2]
        return max(min(rows // _ROWS_PER_STATE, _MOST_FREE_STATES), 3, self.channels)

    def _try(self, form: Form, make: Callable[[], Fit], for_a_gp: bool = False) -> None:
        """:param for_a_gp: Whether the form is wanted as a GP's start, however low its own evidence."""
        dim = form.state_dim(self.channels)
        too_large = dim > _MOST_STATES or (
            dim > self.channels and dim * _VALUES_PER_STATE > self.values + 4 * len(form.components) * dim
        )
        if form in self._tried or (self.open_states and too_large and self.fits):
            return
        self._tried.add(form)
        if self.fits:
            self.fitter.goal = -math.inf if for_a_gp else self._goal(form) + self.best.form.log_prior - form.log_prior
        with may_fail(f"the form {form}"):
            fit = make()
            if fit.form not in self.fits or fit.score > self.fits[fit.form].score:
                self.fits[fit.form] = fit

    def _goal(self, form: Form) -> float:
        """The least log-likelihood with which a form may have the highest evidence, given a smaller Occam factor."""
        best = self.best
        if (form.free, form.components) == (best.form.free, best.form.components):
            return best.bound - 0.2 * best.occam
        if form.free > best.form.free and form.components == best.form.components:
            return best.bound
        return best.bound - (0.7 if form.state_dim(self.channels) <= best.model.state_dim else 0.2) * best.occam

    def _is_hopeless(self, changes: Choices) -> bool:
        """Whether some form has done far worse with these choices than with the best one's."""
        kept = {name: self.best.form.choices.get(name) for name in changes}
        return any(
            other.score > fit.score + 3 * _DECISIVE
            for form, fit in self.fits.items()
            if form == form.changed(**changes) and (other := self.fits.get(form.changed(**kept))) is not None
        )

    def _alternatives(self, kind: type[Part], form: Form) -> list[Choices]:
        """A part's. Channels that repeat others would no longer do so in other units."""
        if kind.changes_units and self.fitter.builder.scales.value_units(None, False)[2] is not None:
            return []
        return kind.alternatives(form.choices, self.task)

    def refit(self, parent: Fit, changes: Choices, iterations: int | None = None, afresh: bool = False) -> Fit:
        """The parent's form with these changes, fitted from the parent or from starts of its own."""
        if not changes:
            return self.fitter.finished(parent)
        form = parent.form.changed(**changes)
        if afresh and not form.components:
            return self.fitter.fresh(form)
        return self.fitter.like(parent, form, **({} if iterations is None else {"iterations": iterations}))

    def smaller(self, parent: Fit) -> Fit | None:
        """The candidate that has one state fewer."""
        return self.fits.get(replace(parent.form, free=parent.form.free - 1))

    def lags(self, parent: Fit) -> tuple[list[tuple[float, float]], float]:
        """Each control's likeliest lag with its gain in nats, and the lags' resolution, in the user's unit of time."""
        lagged = parent.model.extensions.lookback > 0
        grid = self.fitter.grid(self.fitter.build(replace(parent.form, delay=())) if lagged else parent.open())[1]
        unit = self.fitter.builder.scales.time_unit
        return [(unit * lag, gain) for lag, gain in likely_lags(grid, parent.model.control_dim)], unit * grid.step

    def run(self) -> list[Fit]:
        """All candidates, in order of their scores."""
        finished = None
        if not self.open_states:
            self.fits[self.plain] = finished = self.fitter.fresh(self.plain)
            self._tried.add(self.plain)
        # The plainest form tells which units the others had better start in.
        first, *others = self._first_forms()
        units = [{}, *(own for kind in PARTS if kind.changes_units for own in self._alternatives(kind, first)[:1])]
        for changes in units:
            self._try(form := first.changed(**changes), partial(self.fitter.fresh, form))
        kept = next((own for own in units if self.fits and first.changed(**own) == self.best.form), {})
        for form in (form.changed(**kept) for form in others):
            self._try(form, partial(self.fitter.fresh, form))
        if not self.fits:
            raise torch.linalg.LinAlgError("No affine model gave a finite likelihood.")
        for kind in PARTS:
            goal, self.fitter.goal = self.fitter.goal, None
            if (fit := kind.learn(self, self.best)) is self.best:
                self.fitter.goal = goal
            else:
                learned = {name: fit.form.choices[name] for name in kind.arguments}
                self.fits, self.plain = {fit.form: fit}, self.plain.changed(**learned)
        for _ in range(_ROUNDS):
            parent = self.best
            for proposal in self._neighbours(parent):
                self._try(*proposal)
                if self.best.score > parent.score + _DECISIVE:
                    break
            if self.best.score < parent.score + _WORTH_A_ROUND:
                break
        in_units = {
            name: self.best.form.choices.get(name) for kind in PARTS if kind.changes_units for name in kind.arguments
        }
        for kind in PARTS if self.channels <= _MOST_FREE_STATES else ():
            for changes in self._alternatives(kind, self.plain) if kind.shows_under_a_gp else ():
                form = self.plain.changed(free=self.channels, **in_units, **changes)
                self._try(form, partial(self.fitter.fresh, form), for_a_gp=True)
        compared, self.fitter.goal = self.fitter.goal is not None, None
        if compared and self.best is not finished:
            self.fits[self.best.form] = self.fitter.finished(self.best)
        return sorted(self.fits.values(), key=lambda fit: -fit.score)

    def _first_forms(self) -> list[Form]:
        if not self.open_states:
            return [self.plain]
        sizes = {1, 2, self.channels} if self.channels <= _MOST_FREE_STATES else {2, 4}
        forms = [replace(self.plain, free=size) for size in sorted(sizes)]
        return forms + [replace(self.plain, free=0, components=(Component(kind),)) for kind in _PROPOSED[:2]]

    def _neighbours(self, parent: Fit) -> Iterator[Proposal]:
        form = parent.form
        changes = [
            own
            for kind in PARTS
            for own in self._alternatives(kind, form)
            if not (kind.changes_units and self._is_hopeless(own))
        ]
        if parent.model.control_dim and self.fitter.final:
            # A chance gain into a lightly damped mode would ring through every forecast.
            active = [control for control in range(parent.model.control_dim) if control not in form.idle_controls]
            changes += [
                {"idle_controls": tuple(sorted((*form.idle_controls, control)))} for control in active[:_MOST_CONTROLS]
            ]
        for change in changes:
            child = form.changed(**change)
            yield child, partial(self.fitter.like, parent, child)
        if self.open_states:
            yield from self._other_states(parent)
        for kind in PARTS:
            for number, search in enumerate(kind.searches(self, parent)):
                yield form.changed(**{f"search for {kind.name}": number + 1}), search

    def _other_states(self, parent: Fit) -> Iterator[Proposal]:
        form, fitter = parent.form, self.fitter
        largest = max((other.free for other in self._tried if not other.components), default=0)
        sizes = {form.free - 1, form.free + 1} if form.free else set()
        if largest < 3 or (parent.model.control_dim and largest < 4):
            sizes |= {3, 4} if parent.model.control_dim else {3}
        for size in sorted(sizes | ({form.free} if form.free else {1, 2})):
            if 0 < size <= self._most_free_states:
                child = replace(form, free=size, components=())
                yield child, partial(fitter.fresh, child)

        kinds = [component.kind for component in form.components]
        others = tuple(component for component in form.components if component.kind not in WANDERING)
        # Among several records, effects and the elapsed time do what trends would do beside free states.
        for kind in _PROPOSED[:1] if fitter.problem.several and form.free else _PROPOSED:
            child = replace(form, components=(Component(kind), *others))
            yield child, partial(fitter.like, parent, child)
            if form.free and others:
                yield (child := replace(child, free=0)), partial(fitter.like, parent, child)
        if not form.free and "decay" not in kinds:
            yield (
                (child := replace(form, components=(*form.components, Component("decay")))),
                partial(fitter.like, parent, child),
            )
        if not (fitter.problem.several and (parent.model.control_dim or parent.model.extensions.impulse_dim)):
            yield from self._oscillations(parent)

    def _oscillations(self, parent: Fit) -> Iterator[Proposal]:
        form, fitter = parent.form, self.fitter
        kinds = [component.kind for component in form.components]
        gaps = fitter.builder.scales.times.diff()
        fastest = (
            math.pi * min(fitter.builder.scales.time_unit / float(gaps[gaps > 0].quantile(0.25)), 2.0)
            if (gaps > 0).any()
            else 0.0
        )
        # A free state may have taken up an oscillation, so one is also looked for beside the best wandering level.
        plain = [
            fit
            for own, fit in self.fits.items()
            if not own.free and len(own.components) == 1 and own.transform == form.transform
        ]
        bases = [parent, *([max(plain, key=lambda fit: fit.score)] if plain and form.free else [])]
        for base in bases if "season" not in kinds else []:
            found = strongest_oscillation(fitter.residuals(base), fitter.span, fastest)
            if found is None or found.gain < 2:
                continue
            room = (_MOST_STATES - base.form.state_dim(self.channels)) // (2 * self.channels)
            for component in (Component("season", max(min(found.harmonics, room), 1)), Component("cycle")):
                if component.kind not in kinds:
                    child = replace(base.form, components=(*base.form.components, component))
                    yield child, partial(fitter.like, base, child, found.frequency)
        if "season" in kinds:
            index = kinds.index("season")
            for count in (form.components[index].harmonics + 1, form.components[index].harmonics - 1):
                if count:
                    child = replace(
                        form,
                        components=(
                            *form.components[:index],
                            Component("season", count),
                            *form.components[index + 1 :],
                        ),
                    )
                    yield child, partial(fitter.like, parent, child)
