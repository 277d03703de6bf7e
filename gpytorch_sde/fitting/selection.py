"""The one rule that chooses among candidates.

The candidate with the highest posterior score, its evidence plus the log prior of its form, leads. Evidence judges the
next observation, though. So where long forecasts matter, a few regularised candidates are scored on held-out blocks
too. The leader stays unless one of them beats it there by a paired standard error. If its own one-step errors refute
it, that benefit of the doubt goes to the others.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from ..numerics.failures import may_fail
from ..parts.form import Candidate, Candidates, Form
from .completion import completed
from .diagnosis import errors_have_memory
from .holdout import HoldOut, default_horizon
from .linear.fitter import AffineFitter
from .linear.forms import FormSearch
from .noise import noise_candidates
from .problem import Fit
from .regularised import damped_fits, noise_floors, slowest_decay, with_free_noise
from .variational.gp import scale_diffusion
from .variational.runs import run_bound


class Selection:
    """The candidates of one fit, and the choice among them.

    :ivar affine: The affine candidates, the best first.
    :ivar fits: All candidates.
    :ivar leader: The one with the highest posterior score.
    :ivar winner: The one to return.
    """

    def __init__(self, fitter: AffineFitter) -> None:
        self.fitter, self.problem, builder = fitter, fitter.problem, fitter.builder
        given, unit = builder.given, builder.scales.time_unit
        self.horizon = given.lead_time(builder.records) or default_horizon(builder.records, unit)
        scale = builder.scales.value_units(None, False)[1]
        self.holdout, self._blocked = (HoldOut(self.problem, self.horizon, unit, scale, own) for own in (False, True))
        self.search = FormSearch(fitter)
        self.affine = self.search.run()
        self.fits = list(self.affine)

        # A trend forgets nothing, and has no use for a floor. Both are applied to the best form of free states.
        free = next((fit for fit in self.affine if not fit.form.components), None)
        many_channels = builder.channels > self.affine[0].model.state_dim
        long_run = given.weighs_long_run and (builder.records[0].control_dim > 0 or given.horizon is not None)
        if given.stable:
            regularised = self._damped(free or fitter.fresh(given.form(builder.records)))
            if not regularised:
                raise torch.linalg.LinAlgError("No stable affine fit gave a finite likelihood.")
            self.leader = self._best(self._kept(completed(fitter, regularised)))
        else:
            regularised = self._floored(free) if free and (long_run or many_channels) else []
            if regularised and regularised[0].form.gp and not many_channels:
                with may_fail("the fit without its noise floor"):
                    self._kept([with_free_noise(self.problem, regularised[0])])
            else:
                self._kept(completed(fitter, self.affine))
            self.leader = self._best([fit for fit in self.fits if not fit.form.predictor])
            if long_run and free is self.affine[0]:
                regularised += self._damped(free)
        self.winner = self._tested(
            [fit for fit in regularised if fit.final and fit is not self.leader and (fit.form.gp or not given.gp)]
        )
        self._overconfidence = self.holdout.score(self.winner).overconfidence if self.winner.form.min_decay else 1.0
        if others := self._kept(noise_candidates(fitter, self.winner, self.affine[0])):
            best = self._best([self.winner, *others])
            self.leader, self.winner = best if self.winner is self.leader else self.leader, best

    def _best(self, fits: list[Fit]) -> Fit:
        """Return the candidate with the highest posterior score, of those that have most of what the user asked for."""
        given = self.fitter.builder.given
        return max(fits, key=lambda fit: (fit.final, given.admits(fit.form), fit.form.gp or not given.gp, fit.score))

    def _kept(self, fits: list[Fit]) -> list[Fit]:
        self.fits += [fit for fit in fits if fit not in self.fits]
        return fits

    def _floored(self, parent: Fit) -> list[Fit]:
        """A candidate for each noise floor. The lowest gets a GP, which without the floor is a GP's best start too."""
        found: list[Fit] = []
        for share in noise_floors(self.fitter, parent, self.holdout.score(parent).rmse) if self.fitter.final else ():
            with may_fail("a fit with a noise floor"):
                fit = self.fitter.fresh(replace(parent.form, coarse_noise=share))
                found.append(fit if found else self._best(completed(self.fitter, [fit])))
                if found[-1].form.gp:
                    break
        # Under a floor, a mode that grows can be tuned to follow the training record, and nothing after it.
        return self._kept([fit for fit in found if fit.form.gp or slowest_decay(fit) > 0])

    def _damped(self, parent: Fit) -> list[Fit]:
        """The damped candidate that forecasts best, if there is one, with the parts that the user gave."""
        found: list[Fit] = []
        for fit in damped_fits(self.fitter, parent, self.horizon):
            if found and self.holdout.score(found[-1]).beats(self.holdout.score(fit)):
                break
            found += self._kept([fit])
        best = sorted(found, key=lambda fit: self.holdout.score(fit).error)[:1]
        if not best or self.fitter.final or self.fitter.builder.given.stable:
            return best
        whole = completed(self.fitter, best)
        affine = [fit for fit in whole if fit.final and not (fit.form.gp or self.fitter.builder.given.gp)]
        return self._kept([self._best(affine or whole)])  # A GP would only undo the damping.

    def _tested(self, others: list[Fit]) -> Fit:
        """The leader, trained to the end, unless another beats it on the held-out blocks."""
        # Under stable=True a GP must not undo the damping, which only the longest forecasts show.
        if any(fit.form.gp for fit in (self.leader, *others)) and not self.fitter.builder.given.stable:
            self.holdout = self._blocked
        margin = -1.0 if others and errors_have_memory(self.fitter, self.leader) else 1.0
        better = [fit for fit in others if self.holdout.score(fit).beats(self.holdout.score(self.leader), margin)]
        if better:
            return min(better, key=lambda fit: self.holdout.score(fit).error)
        if self.leader.form.gp and self.leader.history[-1]["stage"] == "gp, free noise":
            with may_fail("finishing the leader"):
                self.leader.open()
                self.leader = self._kept(
                    [
                        self.problem.keep(
                            run_bound(self.problem, self.leader, self.leader.paths or [], "gp", first_step=0.1)
                        )
                    ]
                )[0]
        return self.leader

    def widened(self, fit: Fit) -> Fit:
        """What the winner has become, with a larger diffusion if damping had made it too sure of itself."""
        if not fit.form.min_decay or self.fitter.builder.given.diffusion is not None:
            return fit
        factor = max(self._overconfidence, 1.0)
        scale_diffusion(fit.open(), factor)
        return fit.edited(paths=fit.paths if fit.form.gp else None)

    def candidates(self, form: Form) -> Candidates:
        """One entry for each form. The winner's is first, with the ``form`` that it ended in."""
        errors = {fit.form: score.error for fit, score in self.holdout.scores.items()}
        fits = {fit.form: fit for fit in sorted(self.fits, key=lambda fit: (fit.final, fit.evidence))}
        others = sorted((fit for fit in fits.values() if fit.form != self.winner.form), key=lambda fit: -fit.evidence)
        return Candidates(
            Candidate(
                form=form if fit is self.winner else fit.form,
                state_dim=fit.model.state_dim,
                evidence=fit.evidence,
                forecast_error=errors.get(fit.form),
                kept=fit is self.winner,
                reason=self._reason(fit),
            )
            for fit in (self.winner, *others)
        )

    def _reason(self, fit: Fit) -> str:
        given = self.fitter.builder.given
        eligible = [
            own
            for own in self.fits
            if own.final and given.admits(own.form) and (own.form.min_decay or not given.stable)
        ]
        if fit is self.winner and fit is not self.leader:
            return "it forecasts held-out blocks well enough to displace the leader in evidence"
        if fit is self.winner:
            highest = fit.evidence >= max(own.evidence for own in (fit, *eligible))
            return (
                "it has the highest evidence"
                if highest
                else "it is the plainest that has no strong evidence against it"
            )
        if fit not in eligible:
            return (
                "not held stable" if fit.final and given.admits(fit.form) else "a start, without some of what was given"
            )
        if fit.evidence > self.leader.evidence:
            return "a little more evidence, but less plain"
        if fit.evidence > self.winner.evidence:
            return "more evidence, but not the better forecasts"
        return "less evidence" + (", and no clearly better forecasts" if fit in self.holdout.scores else "")
