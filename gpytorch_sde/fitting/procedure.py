"""A fit with the smoother from beginning to end: propose, optimise, choose, and then take in the rest of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..data.series import TimeSeries
from ..models.gpsde import GPSDE
from ..models.units import adds_noise, pin_states
from ..numerics.failures import may_fail
from ..parts.form import Candidate, Candidates
from .adoption import carried_over
from .build import Builder
from .calibration import set_posterior
from .completion import with_gps
from .diagnosis import Complaint, MisfitWarning, diagnose, inseparable_parameters
from .law_fit import candidates, fit_law
from .law_model import law_model
from .linear.fitter import AffineFitter
from .linear.runs import exact_chunks, is_exact, run_exact
from .optimise import LOOSE, TIGHT
from .options import FitArguments
from .problem import Fit, Problem, subsets, written_out
from .progress import Progress
from .selection import Selection
from .variational.bound import Bound
from .variational.gp import without_gp
from .variational.runs import affine_paths, inferred_paths, run_bound

STEPS = 60


class FitProcedure:
    """One call of ``fit_gpsde``.

    :ivar complaints: What the user should be warned of, once it has run.
    """

    def __init__(self, records: Sequence[TimeSeries], progress: Progress, iterations: int | None) -> None:
        self.records = records
        self.problems = [Problem(part, progress, iterations or STEPS) for part in subsets(records)]
        self.complaints: list[Complaint] = []

    def fit(self, given: FitArguments, generator: torch.Generator) -> GPSDE:
        """Build a model and fit it."""
        first, whole = self.problems[0], self.problems[-1]
        fitter = AffineFitter(Builder(self.records, given).check(), first, generator)
        try:
            selection = Selection(fitter)
            fit = selection.winner
            self.complaints = diagnose(fitter, selection.leader, selection.affine[0])
            errors = _searched_errors(selection, whole)
            # With enough rows a GP gains evidence by imitating whatever the model lacks, such as a wall.
            may_gain_gp = not any(complaint.category is MisfitWarning for complaint in self.complaints)
            for problem in self.problems[1:]:
                fit = _continued(problem, fit.open(), fit.history, fit.occam, LOOSE, may_gain_gp)
            model = finished(whole, selection.widened(fit))
            for name, own in errors.items():
                model.posterior.register_buffer(name, own.to(model.response))
        except KeyboardInterrupt:
            return self._salvaged(fitter)
        pin_states(model, in_data_units=True)
        model.candidates = selection.candidates(fit.form)
        return model

    def fit_equations(self, given: FitArguments, generator: torch.Generator) -> GPSDE:
        """Build a model around the user's equations and fit it."""
        builder, model = law_model(given, self.records)
        try:
            fits = fit_law(builder, model, self.problems[0], generator)
            fit = fits[0]
            for problem in self.problems[1:]:
                fit = _continued(problem, fit.open(), fit.history, fit.occam, LOOSE, may_gain_gp=False)
            model = finished(self.problems[-1], fit)
        except KeyboardInterrupt:
            model = model if self.problems[0].latest is None else self.problems[0].latest.open()
            model.stop_reason = "interrupted"
            return model
        model.candidates, self.complaints = candidates(fits), inseparable_parameters(model)
        return model

    def resume(self, model: GPSDE) -> GPSDE:
        """Go on from a model's present parameters, on all the records at once."""
        problem, form = self.problems[-1], model.form
        model._forget_posterior()
        try:
            fit = _continued(problem, model, tuple(model.history), 0.0, TIGHT)
        except KeyboardInterrupt:
            if problem.latest is not None and form is not None:
                problem.latest.open()
            model.stop_reason = "interrupted"
            return model
        model = finished(problem, fit)
        if not (model.scaling.user_drift or model.scaling.user_emission):  # A checkpoint may still be centred.
            pin_states(model, in_data_units=adds_noise(model.likelihood, problem.records[0].values))
        return model

    def _salvaged(self, fitter: AffineFitter) -> GPSDE:
        """The best candidate so far, or else the best that a stand-in becomes at once with the user's parts."""
        problem = next((problem for problem in reversed(self.problems) if problem.latest), self.problems[0])
        fit = problem.latest
        if fit is None and problem.stand_in is not None:
            fit = carried_over(fitter.builder, problem.stand_in)
        if fit is None:
            raise KeyboardInterrupt
        model = fit.open()
        if not problem.shard.shared and problem.latest is not None:  # Other ranks may have stopped elsewhere.
            with may_fail("calibrating an interrupted fit"):
                finished(problem, fit)
        model.history, model.stop_reason = written_out(fit.history), "interrupted"
        pin_states(model, in_data_units=True)
        entry = Candidate(fit.form, model.state_dim, fit.evidence, None, True, "it was the best when the fit stopped")
        model.candidates = Candidates([entry])
        return model


def trained_on(problem: Problem, start: Fit, stage: str, tolerance: float) -> Fit:
    """Optimise a model that has all its parts, by whichever objective suits it, from its paths or from new ones."""
    model = start.model
    if is_exact(model):
        chunks = exact_chunks(problem.batches(model))
        fit = run_exact(problem, model, chunks, problem.iterations, TIGHT, start.history, stage)
        return replace(fit, occam=start.occam)
    paths = start.paths or (
        inferred_paths(problem, model) if start.form.gp or start.form.equations else affine_paths(problem, model)
    )
    return run_bound(problem, start, paths, stage, None, tolerance, mean_only=not start.form.gp, first_step=0.1)


def _continued(
    problem: Problem,
    model: GPSDE,
    history: tuple[object, ...],
    occam: float,
    tolerance: float,
    may_gain_gp: bool = True,
) -> Fit:
    """A model trained on these records. An affine one gains a GP if they call for it."""
    if model.form is not None:  # More data may show that a control has an effect.
        # A user's drift lacks its GP only if a fit was interrupted before that had its turn.
        model.form = replace(
            model.form,
            idle_controls=(),
            gp=model.form.gp or (bool(model.scaling.user_drift) and not model.form.equations),
        )
    start = Fit.of(model, history, occam)
    fit = problem.keep(trained_on(problem, start, problem.stage(start.form), tolerance))
    if fit.form.gp or fit.form.components or fit.form.predictor or fit.form.equations or not may_gain_gp:
        return fit
    return max([fit, *with_gps(problem, [fit], fit.score, True)], key=lambda fit: fit.score)


def finished(problem: Problem, fit: Fit) -> GPSDE:
    """The candidate's model with its error bars calibrated, and with its history."""
    if not (fit.form.gp or fit.form.equations):
        fit = without_gp(problem, fit)
    model = fit.open() if fit.model.form is not None else fit.model
    assert fit.paths is not None
    _give_copies_their_noise(model)
    history = written_out(fit.history)
    if not fit.form.gp:  # The filter's objective has priors of its own, so the history ends on the bound itself.
        held = list(model.parameters())
        bound = Bound(model, problem.shard, problem.log_jacobian(model), problem.count(model), held, mean_only=True)
        history.append(problem.progress.entry("final", bound.at(fit.paths).terms))
    set_posterior(problem, model, fit.paths)
    model.history, model.stop_reason = history, fit.reason
    return model


def _searched_errors(selection: Selection, whole: Problem) -> dict[str, torch.Tensor]:
    """Return the standard errors of values that the winner's parts found by a search, from an affine fit's profile."""
    share, chosen, found = selection.problem.shard.rows / whole.shard.rows, selection.winner.form.choices, {}
    for part in selection.winner.model.extensions:
        parent = next(
            (fit for fit in selection.affine if fit.form.choices.get(part.name) == chosen.get(part.name)), None
        )
        with may_fail(f"the standard error of the {part.name}"):
            if parent is not None and (errors := part.standard_errors(selection.search, parent)) is not None:
                found[part.name] = share**0.5 * errors
    return found


@torch.no_grad()
def _give_copies_their_noise(model: GPSDE) -> None:
    """A channel that repeats others repeats their noise too."""
    copies = model.extensions.copies
    if copies is not None and not model.scaling.user_likelihood and model.likelihood.raw_task_noises.requires_grad:
        floor = model.likelihood.raw_task_noises_constraint.lower_bound
        noise = copies[:, :-1].square() @ model.likelihood.task_noises
        own = (noise - floor).maximum(0.01 * floor).log()
        model.likelihood.raw_task_noises.copy_(own.where(copies.diagonal() == 0, model.likelihood.raw_task_noises))
