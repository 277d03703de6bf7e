"""Candidates with an affine drift: one form, from as many starts as it takes, or from a fitted neighbour."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch

from ...data.batch import Batch
from ...likelihoods.gaussian import is_gaussian
from ...likelihoods.observations import ObservationModel
from ...marginals.exact import ExactPosterior
from ...marginals.inference import ORDER
from ...marginals.knots import Knots
from ...models.gpsde import GPSDE
from ...numerics.failures import FAILURES, logger, may_fail
from ...parts.form import Form
from ...parts.listing import PARTS
from ..build import Builder
from ..optimise import FAIR, LOOSE, TIGHT
from ..parameters import states_are_hidden
from ..problem import Fit, Problem, snapshot
from ..variational.runs import affine_paths, run_bound, schwarz_penalty
from .likelihood import Chunk
from .residuals import Residuals
from .runs import exact_chunks, gaussian_rows, has_exact_likelihood, run_exact
from .starts import free_starts, has_uneven_rows, roughness, start_from
from .subspace import Grid, resample, unexplained_variance

_RACING_STEPS, _STEPS = 15, 40
_SAME_OPTIMUM = 0.02  # nats per observed value
_STARTS_FOR_A_NONLINEAR_EMISSION = 12


class AffineFitter:
    """Fits stand-ins: models of a given form with the default drift and Gaussian noise. See :meth:`Builder.build`.

    :ivar final: Whether those are all that the user asked for.
    :ivar goal: During a search, the log-likelihood below which a form is of no use. Else None.
    """

    def __init__(self, builder: Builder, problem: Problem, generator: torch.Generator) -> None:
        self.builder, self.problem, self.generator = builder, problem, generator
        self.span = problem.span / builder.scales.time_unit
        given = builder.given
        own_parts = any(
            part is not None for part in (given.drift, given.likelihood, given.diffusion, given.linear_mean)
        )
        self.final = not own_parts and given.smoothing
        self.goal: float | None = None
        self._chunks: dict[int, list[Chunk]] = {}
        self._grids: dict[int, tuple[Batch, Grid]] = {}

    @property
    def tolerance(self) -> float:
        """Forms that are only being compared need not be run to the very end."""
        return TIGHT if self.goal is None else FAIR

    def _true_observations(self, model: GPSDE) -> ObservationModel | None:
        likelihood = self.builder.given.likelihood
        if likelihood is None or is_gaussian(likelihood):
            return None
        true = ObservationModel(torch.nn.Identity(), likelihood, model.scaling, torch.float64)
        true._user_likelihood = True
        return true

    def chunks(self, model: GPSDE) -> list[Chunk]:
        batches = self.problem.batches(model)
        if id(batches) not in self._chunks:
            self._chunks[id(batches)] = exact_chunks(
                batches, self._true_observations(model), self.builder.in_data_units
            )
        return self._chunks[id(batches)]

    def grid(self, model: GPSDE) -> tuple[Batch, Grid]:
        """All ranks' records with Gaussian values, as one batch and on an even grid."""
        key = id(self.problem.batches(model))
        if key not in self._grids:
            with torch.no_grad():
                batch = model.system().reader.read(self.problem.records)
                rows = gaussian_rows(
                    batch.select(batch.observed),
                    batch.rows.record[batch.observed],
                    self._true_observations(model),
                    self.builder.in_data_units,
                )
                self._grids[key] = (
                    batch,
                    resample(replace(batch, values=batch.values.index_copy(0, batch.observed, rows.values))),
                )
        return self._grids[key]

    def build(self, form: Form) -> GPSDE:
        model = self.builder.build(form, stand_in=True)
        floor = model.likelihood.raw_task_noises_constraint.lower_bound
        if not self.builder.in_data_units:  # Stand-ins bring their own noise.
            model.likelihood.requires_grad_(self.chunks(model)[0].rows.noise is None)
        elif form.coarse_noise and model.likelihood.raw_task_noises.requires_grad:
            floor.fill_(max(form.coarse_noise**2, unexplained_variance(self.grid(model)[0].values, model.state_dim)))
        return model

    def run(
        self,
        model: GPSDE,
        iterations: int = _STEPS,
        tolerance: float = TIGHT,
        history: tuple[object, ...] = (),
        goal: float | None = None,
    ) -> Fit:
        """Optimise the model from where it is."""
        problem = self.problem
        if has_exact_likelihood(model):
            try:
                fit = run_exact(problem, model, self.chunks(model), iterations, tolerance, history, goal=goal)
            except KeyboardInterrupt:
                problem.keep(replace(Fit.of(model, history, 0.0), final=self.final))
                raise
        else:
            assert model.form is not None
            start = Fit(
                model.form, model, {}, 0.0, schwarz_penalty(model, problem.count(model)), history, "", final=False
            )
            knots = [Knots.of(chunk.batch, ORDER).with_rows(chunk.rows) for chunk in self.chunks(model)]
            fit = run_bound(
                problem, start, affine_paths(problem, model, knots), "linear", iterations, tolerance, mean_only=True
            )
        searched = sum(kind.searched_values(fit.form.choices, self.builder.task) for kind in PARTS)
        occam = fit.occam + searched * (0.5 * math.log(problem.count(model)) + 1)
        return problem.keep(replace(fit, occam=occam, final=self.final))

    def finished(self, fit: Fit, tolerance: float = TIGHT, goal: float | None = None) -> Fit:
        """A candidate that was only run far enough to compare it, run to its optimum."""
        with may_fail(f"finishing the affine fit of {fit.form}"):
            return self.run(fit.open(), _STEPS, tolerance, fit.history, goal)
        return fit

    def from_starts(self, form: Form) -> Iterator[Fit]:
        """Fits of a form with free states alone, the best first. It tries starts until two agree, and more if asked."""
        model, found, failure = self.build(form), [], None
        fresh, least = (
            snapshot(model),
            2 if states_are_hidden(model) or model.extensions.constants or has_uneven_rows(self.grid(model)[0]) else 1,
        )
        least = least if model.system().observations.linear else _STARTS_FOR_A_NONLINEAR_EMISSION
        starts = free_starts(model, *self.grid(model), self.generator)
        for start in starts if self.goal is None else islice(starts, least):
            model.load_state_dict(fresh)
            try:
                with torch.no_grad():
                    start()
                found.append(self.run(model, _RACING_STEPS, LOOSE))
            except FAILURES as error:
                logger.info("Gave up a start of %s after a numerical failure: %s", form, error)
                failure = error
                continue
            found.sort(key=lambda fit: -fit.bound)
            if len(found) >= least and (
                least == 1 or found[0].bound - found[1].bound < _SAME_OPTIMUM * self.problem.count(model)
            ):
                least, failure = 1, None
                yield found.pop(0)
        if failure is not None and not found and least > 1:
            raise failure
        yield from found

    def fresh(self, form: Form) -> Fit:
        """The best fit of a form, without help from any other."""
        if not form.components:
            for fit in self.from_starts(form):
                return self.finished(fit, self.tolerance, self.goal)
            raise torch.linalg.LinAlgError(f"No start of {form} gave a finite likelihood.")
        model = self.build(form)
        start_from(model, None, self.span, roughness(self.grid(model)[1]).sqrt())
        return self.run(model, _STEPS, self.tolerance, goal=self.goal)

    def like(self, parent: Fit, form: Form, frequency: float = 1.0, iterations: int = _STEPS) -> Fit:
        """A fit of a form that starts with all that it has in common with the parent."""
        new_states = form.components != parent.form.components
        steps = (
            self.residuals(parent).typical_error if new_states else torch.ones_like(parent.model.scaling.values.scale)
        )
        model = self.build(form)
        start_from(model, parent.open(), self.span, steps, frequency)
        return self.run(model, iterations, self.tolerance, goal=self.goal)

    @torch.no_grad()
    def residuals(self, fit: Fit) -> Residuals:
        """The one-step errors of all ranks' records, which are the same on each."""
        model = fit.open()
        system, (batch, _) = model.system(), self.grid(model)
        [chunk] = exact_chunks([batch], self._true_observations(model), self.builder.in_data_units)
        kalman = ExactPosterior(system, batch, chunk.grid, chunk.rows._replace(censored=None)).kalman
        return Residuals.of(system, batch, chunk.rows, kalman, chunk.grid.row_step)
