"""Proposing affine forms: a few plain ones, and then the neighbours of the best for as long as one is better."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

from ..data.tables import observed_rows
from ..models.form import Component, Form
from ..numerics.failures import may_fail
from .affine_fits import AffineFitter
from .components import WANDERING
from .problem import Fit
from .residuals import likely_lags, strongest_oscillation

Proposal = tuple[Form, Callable[[], Fit]]

_MOST_STATES = 14
_MOST_FREE_STATES = 6
_MOST_EFFECTS = 2
_MOST_CONTROLS = 8  # that are tried without, in one round
_VALUES_PER_STATE = 8  # the fewest
_ROWS_PER_STATE = 3  # in a typical record
_HARMONICS = (1, 2, 3, 4, 6)
_ROUNDS = 14
# In nats: a gain after which its neighbours are tried, and one after which they are tried at once.
_WORTH_A_ROUND, _DECISIVE = 1.0, 10.0


class FormSearch:
    """A stepwise search by evidence over all that the user has left open.

    :param harmonics: The number of multiples of each known period's frequency, if it is not open.
    :ivar fits: Every candidate so far, by its form.
    """

    def __init__(self, fitter: AffineFitter, harmonics: int | None = None) -> None:
        self.fitter, self.given, self.records = fitter, fitter.builder.given, fitter.problem.records
        self.plain, self.channels = self.given.form(self.records), fitter.builder.channels
        self.plain, self.open_harmonics = replace(self.plain, harmonics=harmonics or 1), harmonics is None
        self.open_states = self.given.states(self.records) is None
        self.values = sum(int((~record.values.isnan()).sum()) for record in self.records)
        self.fits: dict[Form, Fit] = {}
        self._tried: set[Form] = set()

    @property
    def best(self) -> Fit:
        return max(self.fits.values(), key=lambda fit: fit.evidence)

    @property
    def _most_free_states(self) -> int:
        """Short records cannot tell many states apart. More would only trace a mean curve, as a GP does better."""
        rows = sorted(len(observed_rows(record.values)) for record in self.records)[len(self.records) // 2]
        return max(min(rows // _ROWS_PER_STATE, _MOST_FREE_STATES), 3, self.channels)

    @property
    def _may_read_elapsed_time(self) -> bool:
        return self.fitter.problem.several and self.given.elapsed_time is None and self.given.drift is None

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
            self.fitter.goal = -math.inf if for_a_gp else self._goal(form)
        with may_fail(f"the form {form}"):
            fit = make()
            if fit.form not in self.fits or fit.evidence > self.fits[fit.form].evidence:
                self.fits[fit.form] = fit

    def _goal(self, form: Form) -> float:
        """The least log-likelihood with which a form may have the highest evidence, given a smaller Occam factor."""
        best = self.best
        if (form.free, form.components) == (best.form.free, best.form.components):
            return best.bound - 0.2 * best.occam
        if form.free > best.form.free and form.components == best.form.components:
            return best.bound
        return best.bound - (0.7 if form.state_dim(self.channels) <= best.model.state_dim else 0.2) * best.occam

    def _is_hopeless(self, transform: tuple[str | None, ...]) -> bool:
        """Whether some form has done far worse with this transform than with the best one's."""
        kept = self.best.form.transform
        pairs = (
            (fit, self.fits.get(replace(form, transform=kept)))
            for form, fit in self.fits.items()
            if form.transform == transform
        )
        return any(other is not None and other.evidence > fit.evidence + 3 * _DECISIVE for fit, other in pairs)

    def run(self) -> list[Fit]:
        """All candidates, in order of evidence."""
        if not self.open_states:
            self.fits[self.plain] = self.fitter.fresh(self.plain)
            self._tried.add(self.plain)
        # The plainest form tells which transform the others had better start with.
        first, *others = self._first_forms()
        for form in (replace(first, transform=transform) for transform in self._transforms()[:2]):
            self._try(form, partial(self.fitter.fresh, form))
        transform = self.best.form.transform if self.fits else first.transform
        for form in (replace(form, transform=transform) for form in others):
            self._try(form, partial(self.fitter.fresh, form))
        if not self.fits:
            raise torch.linalg.LinAlgError("No affine model gave a finite likelihood.")
        if learned := [control for control, delay in enumerate(self.given.delays(self.records)) if math.isnan(delay)]:
            self.fitter.goal = None
            fit = self.fitter.with_learned_delay(self.best, learned)
            self.fits, self.plain = {fit.form: fit}, replace(self.plain, delay=fit.form.delay)
        for _ in range(_ROUNDS):
            parent = self.best
            for proposal in self._neighbours(parent):
                self._try(*proposal)
                if self.best.evidence > parent.evidence + _DECISIVE:
                    break
            if self.best.evidence < parent.evidence + _WORTH_A_ROUND:
                break
        if self.given.auto and self._may_read_elapsed_time and self.channels <= _MOST_FREE_STATES:
            form = replace(self.plain, free=self.channels, transform=self.best.form.transform, elapsed_time=True)
            self._try(form, partial(self.fitter.fresh, form), for_a_gp=True)
        if self.fitter.goal is not None:
            self.fitter.goal = None
            self.fits[self.best.form] = self.fitter.finished(self.best)
        return sorted(self.fits.values(), key=lambda fit: -fit.evidence)

    def _transforms(self) -> list[tuple[str | None, ...]]:
        """Those to choose from, the plainest first."""
        builder = self.fitter.builder
        fixed = self.given.transform is not None or not self.given.auto
        in_users_units = {
            "drift",
            "likelihood",
            "emission",
            "diffusion",
            "noise",
            "initial_distribution",
            "linear_mean",
            "impulse_gain",
            "feedthrough",
        }
        if fixed or in_users_units & set(self.given.names) or builder.survey.value_units(None, False)[2] is not None:
            return [self.plain.transform]
        values = builder.survey.values
        lowest, highest = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
        # An impulse adds to the level, and behind a transform it would multiply it.
        if not (lowest >= 0).any() or builder.impulse_dim:
            return [()]
        natural = [
            "logit" if low > 0 and 0.5 < high < 1 else "log" if low > 0 else "learn" if low == 0 else None
            for low, high in zip(lowest, highest, strict=True)
        ]
        learned = tuple("learn" if kind else None for kind in natural)
        return list(dict.fromkeys([(), tuple(natural), *([learned] if self.channels <= 3 else [])]))

    def _first_forms(self) -> list[Form]:
        if not self.open_states:
            return [self.plain]
        sizes = {1, 2, self.channels} if self.channels <= _MOST_FREE_STATES else {2, 4}
        forms = [replace(self.plain, free=size) for size in sorted(sizes)]
        return forms + [
            replace(self.plain, free=0, components=(Component(kind),)) for kind in ("level", "drift", "trend")
        ]

    def _neighbours(self, parent: Fit) -> Iterator[Proposal]:
        form = parent.form
        changes: list[dict] = []
        if self.given.periods is not None and self.open_harmonics and form.harmonics < _HARMONICS[-1]:
            shortest = (
                min(period.length for period in self.fitter.builder.periods) / self.fitter.builder.survey.time_unit
            )
            changes += [{"harmonics": count} for count in _HARMONICS if form.harmonics < count <= shortest / 2 + 0.01]
        if parent.model.control_dim and self.fitter.final:
            # A chance gain into a lightly damped mode would ring through every forecast.
            active = [control for control in range(parent.model.control_dim) if control not in form.idle_controls]
            changes += [
                {"idle_controls": tuple(sorted((*form.idle_controls, control)))} for control in active[:_MOST_CONTROLS]
            ]
        if self.given.auto:
            changes += self._options(parent)
        for change in changes:
            yield (child := replace(form, **change)), partial(self.fitter.like, parent, child)
        if self.open_states:
            yield from self._other_states(parent)
        if self.given.auto and parent.model.control_dim:
            yield from self._delays(parent)

    def _delays(self, parent: Fit) -> Iterator[Proposal]:
        """Searches for a dead time, also with one state fewer, since a further state can pass for part of one."""
        late = [control for control, delay in enumerate(self.given.delays(self.records)) if math.isnan(delay)]
        if self.given.delay is None and any(parent.form.delay):
            late = [control for control, delay in enumerate(parent.form.delay) if delay]
        elif self.given.delay is None:
            lags = likely_lags(self.fitter.grid(parent.open())[1], parent.model.control_dim)
            late = [control for control, (lag, gain) in enumerate(lags) if lag and gain > 3]
        smaller = self.fits.get(replace(parent.form, free=parent.form.free - 1))
        for base in (parent, smaller) if late else ():
            if base is not None:
                yield replace(base.form, delay=(math.inf,)), partial(self.fitter.with_learned_delay, base, late)

    def _options(self, parent: Fit) -> list[dict]:
        """Changes that leave the states as they are."""
        form, given, several = parent.form, self.given, self.fitter.problem.several
        changes: list[dict] = [
            {"transform": transform} for transform in self._transforms() if not self._is_hopeless(transform)
        ]
        if given.feedthrough is None and parent.model.control_dim:
            changes.append({"feedthrough": not form.feedthrough})
        if self._may_read_elapsed_time:
            changes.append({"elapsed_time": not form.elapsed_time})
        if several and given.record_effects is None and given.smoothing and form.record_effects < _MOST_EFFECTS:
            changes.append({"record_effects": form.record_effects + 1})
        if form.free == self.channels > 1 and given.diffusion is None and given.drift is None:
            changes.append({"correlated": True})
        return changes

    def _other_states(self, parent: Fit) -> Iterator[Proposal]:
        form, fitter = parent.form, self.fitter
        largest = max((other.free for other in self._tried if not other.components), default=0)
        sizes = {form.free - 1, form.free + 1} if form.free else set()
        if largest < 3 or (parent.model.control_dim and largest < 4):
            sizes |= {3, 4} if parent.model.control_dim else {3}
        for size in sorted(sizes | ({form.free} if form.free else {1, 2})):
            if 0 < size <= self._most_free_states:
                child = replace(form, free=size, components=(), correlated=form.correlated and size == self.channels)
                yield child, partial(fitter.fresh, child)

        kinds = [component.kind for component in form.components]
        others = tuple(component for component in form.components if component.kind not in WANDERING)
        # Among several records, effects and the elapsed time do what trends would do beside free states.
        for kind in WANDERING[:1] if fitter.problem.several and form.free else WANDERING:
            child = replace(form, components=(Component(kind), *others))
            yield child, partial(fitter.like, parent, child)
            if form.free and others:
                yield (child := replace(child, free=0, correlated=False)), partial(fitter.like, parent, child)
        if not form.free and "decay" not in kinds:
            yield (
                (child := replace(form, components=(*form.components, Component("decay")))),
                partial(fitter.like, parent, child),
            )
        if not (fitter.problem.several and (parent.model.control_dim or fitter.builder.impulse_dim)):
            yield from self._oscillations(parent)

    def _oscillations(self, parent: Fit) -> Iterator[Proposal]:
        form, fitter = parent.form, self.fitter
        kinds = [component.kind for component in form.components]
        gaps = fitter.builder.survey.times.diff()
        fastest = (
            math.pi * min(fitter.builder.survey.time_unit / float(gaps[gaps > 0].quantile(0.25)), 2.0)
            if (gaps > 0).any()
            else 0.0
        )
        # A free state may have taken up an oscillation, so one is also looked for beside the best wandering level.
        plain = [
            fit
            for own, fit in self.fits.items()
            if not own.free and len(own.components) == 1 and own.transform == form.transform
        ]
        bases = [parent, *([max(plain, key=lambda fit: fit.evidence)] if plain and form.free else [])]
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
