"""The one rule that chooses among candidates.

Evidence ranks them, and where it is too close to call, the plainest leads. It judges the next observation, though, and
a model that is a little wrong can excel at that and yet respond poorly over many steps. So rivals of the leader are
scored by forecasts at the horizon too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch

from ..numerics.failures import may_fail
from ..parts.form import Candidate, Candidates, Form
from ..parts.listing import PARTS
from .affine_fits import AffineFitter
from .completion import completed, gp_parents
from .diagnosis import describes_the_errors
from .gp_fits import without_gp
from .lookahead import Lookahead, Score, default_horizon
from .problem import Fit
from .rivals import damped, scale_diffusion, slowest_decay, with_finer_noise
from .runs import TIGHT, trained_on

_STRONG_EVIDENCE = 3.0  # nats, or odds of twenty to one
_CLEARLY_BETTER = 0.8  # a few long forecasts of the training data are easy to overfit
_DECAYS = (2.0, 6.0, 18.0, 54.0)  # e-foldings per horizon
_FASTEST_DECAY = 0.5  # per typical gap
_NOISE_FLOORS = (0.1, 0.05, 0.0)  # of a channel's standard deviation


def _best(fits: list[Fit]) -> Fit:
    return max((fit for fit in fits if fit.final), key=lambda fit: fit.evidence)


def _further_parts(form: Form) -> int:
    """How many choices a form makes beside its states and its GP, less a constant."""
    return sum(kind.complexity(form.choices) for kind in PARTS) + form.correlated - len(form.idle_controls)


def _plainest(fits: list[Fit]) -> Fit:
    """Of those with no strong evidence against them: without a GP, then with the fewest states, then the fewest parts.

    The best of many forms owes some of its lead to chance, and a part that chance put in does harm far ahead.
    """
    best = _best(fits)
    close = [
        fit for fit in fits if fit.final and not fit.form.predictor and fit.evidence > best.evidence - _STRONG_EVIDENCE
    ]
    return min(
        [best, *close], key=lambda fit: (fit.form.gp, fit.model.state_dim, _further_parts(fit.form), -fit.evidence)
    )


class Contest:
    """The candidates of one fit.

    :param affine: The affine candidates in order of evidence.
    :ivar parent: The affine candidate that rivals are made from.
    :ivar leader: The candidate that evidence favours, among those that may be returned.
    """

    def __init__(self, fitter: AffineFitter, affine: list[Fit]) -> None:
        self.fitter, self.problem, self.given = fitter, fitter.problem, fitter.builder.given
        records = fitter.builder.records
        self.horizon = self.given.lead_time(records) or default_horizon(records, fitter.builder.survey.time_unit)
        self.far = bool(records[0].control_dim or self.given.horizon is not None)
        self.affine, self._scores, self._reason = affine, dict[Fit, Score](), "it has the highest evidence"
        self._rough: list[Fit] = []  # those that were trained only far enough to be compared
        if self.given.stable:
            self.affine = [fit for fit in affine if not fit.form.components] or [fitter.fresh(self.given.form(records))]
            self.parent = self.affine[0]
            self.pool = affine + self._damped()
        else:
            self.parent = _plainest(affine) if fitter.final else affine[0]
            if self.parent is not affine[0]:  # The search ran only its best to the end.
                place, self.parent = affine.index(self.parent), fitter.finished(self.parent)
                self.affine = [*affine[:place], self.parent, *affine[place + 1 :]]
            self.pool = self._completed()
        self.leader = _plainest(self.pool)
        if self.leader is not _best(self.pool):
            self._reason = "it is the plainest that has no strong evidence against it"

    @cached_property
    def _lookahead(self) -> Lookahead:
        survey = self.fitter.builder.survey
        return Lookahead(self.fitter.builder.records, self.horizon, survey.value_units(None, False)[1])

    def error(self, fit: Fit) -> float:
        """A candidate's score at the horizon, which is infinite if it cannot be had."""
        if fit not in self._scores and self._lookahead.origins:
            with may_fail(f"the forecasts of {fit.form}"):
                if fit.form.gp and fit.model.control_dim:
                    self._scores[fit] = self._lookahead.cross_validated(self.problem, fit)
                else:
                    model = (fit if fit.form.gp else without_gp(self.problem, fit)).open()
                    self._scores[fit] = self._lookahead.score(model)
        return self._scores[fit].error if fit in self._scores else torch.inf

    @property
    def _many_channels(self) -> bool:
        return self.parent.model.obs_dim > self.parent.model.state_dim

    def _completed(self) -> list[Fit]:
        """The affine candidates, and those with a GP: under coarse noise first, if a fit might else chase detail."""
        found: list[Fit] = []
        for floor in self._floors():
            with may_fail("a fit with coarse noise"):
                starts = [self.fitter.fresh(replace(form, coarse_noise=floor)) for form in self._coarse_forms()]
                found.append(_best(completed(self.fitter, sorted(starts, key=lambda fit: -fit.evidence))))
                if found[-1].form.gp and not self._many_channels:
                    return [*self.affine, found[-1], *self._finer(found[-1])]
        # The lower floor is only a GP's start. It barely binds, so an affine fit under it would pass for the law.
        # Nor may it stand against a trend: forecasts of the training data flatter a model that rests at their mean.
        return completed(self.fitter, self.affine) + ([] if self.parent.form.components else found[:1])

    def _coarse_forms(self) -> list[Form]:
        """The plainest form of free states, and smaller ones. Trends and further states may stand for mere detail."""
        form = self.parent.form
        if form.components:
            form = _plainest([fit for fit in self.affine if not fit.form.components]).form
        sizes = sorted({fit.form.free for fit in gp_parents(self.affine)})
        smaller = [size for size in sizes if self.fitter.builder.channels <= size < form.free]
        return [form, *(replace(form, free=size) for size in smaller)]

    def _floors(self) -> list[float]:
        """The floors under the noise that a GP may start from."""
        model = self.parent.open()
        if not (self.fitter.final and model.likelihood.raw_task_noises.requires_grad):
            return []
        if self.parent.form.components and not (model.control_dim and gp_parents(self.affine)):
            return []
        if self._many_channels:
            return [_NOISE_FLOORS[0]]
        precise = model.likelihood.task_noises.min() < _NOISE_FLOORS[1] ** 2
        return list(_NOISE_FLOORS[:-1]) if self.far and precise else []

    def _finer(self, coarse: Fit) -> list[Fit]:
        """What a GP becomes under ever lower floors, until its forecasts get clearly worse."""
        with may_fail("lowering the floor under the noise"):
            for floor in _NOISE_FLOORS[_NOISE_FLOORS.index(coarse.form.coarse_noise) + 1 :]:
                self._rough.append(finer := with_finer_noise(self.problem, coarse, floor))
                if self.error(coarse) < _CLEARLY_BETTER * self.error(finer):
                    break
                coarse = finer
        return self._rough

    def _damped(self) -> list[Fit]:
        """Ever more damped affine fits, where the best one remembers its past beyond the horizon."""
        parent, found = self.parent, []
        own, horizon = slowest_decay(parent.open()), self.horizon / parent.model.scaling.time_unit
        ladder = [decay / horizon for decay in _DECAYS if decay / horizon <= _FASTEST_DECAY]
        rates = [rate for rate in ladder if rate > own]
        if self.given.stable and (not rates or len(rates) < len(ladder)):
            rates.insert(0, min(_DECAYS[0] / horizon, _FASTEST_DECAY))
        for rate in rates:
            with may_fail(f"damping at {rate:.2g}"):
                found.append(damped(self.fitter, parent, rate))
                if len(found) > 1 and self.error(found[-1]) > self.error(found[-2]) / _CLEARLY_BETTER:
                    break
        if not self.given.stable:
            return found
        if not found:
            raise torch.linalg.LinAlgError("No stable affine fit gave a finite likelihood.")
        return found + completed(self.fitter, [min(found, key=self.error)])[1:]

    def winner(self) -> Fit:
        """The candidate to return, trained to the end."""
        kept = self._best_stable() if self.given.stable else self._leader_or_rival()
        if kept in self._rough:
            with may_fail("finishing the winner"):
                kept.open()
                self.pool.append(kept := self.problem.keep(trained_on(self.problem, kept, "gp", TIGHT)))
        return kept

    def _best_stable(self) -> Fit:
        self._reason = "it forecasts best among the stable ones"
        allowed = [fit for fit in self.pool if fit.final and fit.form.min_decay]
        return min(allowed, key=lambda fit: self.error(fit) / (_CLEARLY_BETTER if fit.form.gp else 1.0))

    def _leader_or_rival(self) -> Fit:
        """The leader, unless a rival forecasts clearly better; or about as well, if the leader's errors refute it."""
        kept, parent = self.leader, self.parent
        rivals = [fit for fit in self.pool if fit.form.coarse_noise and fit is not kept]
        if rivals:
            coarse = rivals[0]
            for finer in rivals[1:]:
                coarse = finer if self.error(finer) < _CLEARLY_BETTER * self.error(coarse) else coarse
            rivals = [coarse]
            # A low floor costs a forecast little. Among many channels it is far higher, and has to pay its way.
            margin = 1.0 if self._many_channels else _CLEARLY_BETTER
            if margin * self.error(coarse) < self.error(kept) and not describes_the_errors(self.fitter, kept):
                kept = coarse
                self._reason = "it forecasts about as well as the leader in evidence, which its own errors refute"
        if self.fitter.final:
            rivals += [_plainest(self.affine)] if self.leader.form.gp else []
            horizon = self.horizon / parent.model.scaling.time_unit
            if self.far and not parent.form.components and slowest_decay(parent.open()) * horizon < _DECAYS[0]:
                self.pool += (found := self._damped())
                rivals += found
        elif self.far and self.given.weighs_long_run and not parent.form.components:
            best = min(self._damped(), key=self.error, default=parent)
            if self.error(best) < _CLEARLY_BETTER * self.error(parent):
                self.pool += (found := completed(self.fitter, [best])[1:])
                rivals += [fit for fit in found if fit.final]
        if rivals and self.error(rival := min(rivals, key=self.error)) < _CLEARLY_BETTER * self.error(kept):
            kept, self._reason = rival, "it forecasts clearly better than the leader in evidence"
        return kept

    def widened(self, fit: Fit, winner: Fit) -> Fit:
        """What the winner has become, with a larger diffusion if damping had made it too sure of itself."""
        score = self._scores.get(winner)
        if score is None or not fit.form.min_decay or self.given.diffusion is not None:
            return fit
        scale_diffusion(fit.open(), max(float(score.squares.mean() / score.variances.mean()), 1.0))
        return fit.edited(paths=None if not fit.form.gp else fit.paths)

    def candidates(self, kept: Fit, form: Form) -> Candidates:
        """One entry for each form, with the one that was kept first, as the ``form`` that it ended in."""
        errors = {fit.form: score.error for fit, score in self._scores.items()}
        fits = {fit.form: fit for fit in sorted(self.pool, key=lambda fit: (fit.final, fit.evidence))}
        winner = fits.pop(kept.form, kept)
        entries = [Candidate(form, kept.model.state_dim, winner.evidence, errors.get(kept.form), True, self._reason)]
        for fit in sorted(fits.values(), key=lambda fit: -fit.evidence):
            if not fit.final:
                reason = "a start, without some of what was given"
            elif self.given.stable and not fit.form.min_decay:
                reason = "not held stable"
            elif fit.evidence > self.leader.evidence and not fit.form.predictor:
                reason = "a little more evidence, but less plain"
            elif fit.evidence > winner.evidence:
                reason = "more evidence, but not the better forecasts"
            else:
                reason = "less evidence" + (", and no clearly better forecasts" if fit.form in errors else "")
            entries.append(Candidate(fit.form, fit.model.state_dim, fit.evidence, errors.get(fit.form), False, reason))
        return Candidates(entries)
