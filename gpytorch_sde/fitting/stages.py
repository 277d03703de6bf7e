"""The course of a fit with the smoother: affine starts, the GP, ever more of the data, and calibration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import torch

from ..data.series import TimeSeries
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.system import System
from ..models.gpsde import GPSDE
from . import edits
from .calibration import linear_response
from .choices import LONG_HORIZON, best_damped, drop_idle_controls, release_noise
from .gp_stage import GPStage
from .linear import LinearSearch
from .newton import FAILURES
from .progress import Progress
from .setup import NOISE_FLOOR
from .starts import states_are_hidden
from .subspace import unexplained_variance
from .workspace import Result, Workspace, subsets

_ATTEMPTS = 3
# As fractions of a channel's variance.
_COARSE_NOISE = 0.05**2
_POOR_NOISE = 0.6  # a fit that calls this much noise may have missed the dynamics
_ENCODER_DIFFUSION = 0.1**2  # an encoder cannot follow a drift more closely than about this


class Stages:
    """Fits a model in place."""

    def __init__(self, model: GPSDE, records: Sequence[TimeSeries], progress: Progress, max_iterations: int) -> None:
        self.model, self.subsets = model, subsets(records)
        self.work = Workspace(model, self.subsets[0], progress)
        self.gp = GPStage(self.work, max_iterations)
        self.search: LinearSearch | None = None
        noise = None if model.scaling.user_likelihood else getattr(model.likelihood, "raw_task_noises", None)
        self.own_noise = noise is not None and noise.requires_grad

    def _linear_fits(self, generator: torch.Generator, coarse: bool) -> Iterator[Result]:
        if self.own_noise:
            # At first no hidden state may be spent on fine detail, nor any state on copying one of many channels.
            left = unexplained_variance(self.model._standardize(self.work.records).values, self.model.state_dim)
            floor = _COARSE_NOISE if coarse else NOISE_FLOOR
            edits.set_noise_floor(self.model, max(floor, left))
        self.search = LinearSearch(self.work, self.gp.linear, self.gp.held, generator)
        return iter(self.search)

    def start(self, generator: torch.Generator) -> System:
        """Make the model the best affine fit, with a GP that is yet to be trained. Returns that fit."""
        linear = next(self._linear_fits(generator, coarse=True))
        self.work.return_to(linear)
        paths, diffusion = self.gp.rotated(linear.paths), self.gp.loose.diffusion_module
        variance = diffusion().detach().diagonal() + _ENCODER_DIFFUSION
        diffusion.set(variance.sqrt())
        self.gp.place(paths, variance)
        with torch.no_grad():
            return self.gp.linear._system(mean_only=True)

    def fit(self, generator: torch.Generator, stable: bool) -> str:
        """Fit from scratch. Returns why the last run stopped."""
        results, failures, own_mean = [], [], self.gp.linear is self.gp.loose
        # A given drift starts far from the affine fit, and needs the slack of some noise to get there.
        coarse = states_are_hidden(self.model) or not own_mean
        for linear in islice(self._linear_fits(generator, coarse), _ATTEMPTS):
            try:
                linear = drop_idle_controls(self.gp, linear) if own_mean else linear
                result = best_damped(self.gp, linear) if stable else self.gp.with_gp(linear)
                results.append(release_noise(self.gp, result, linear) if self.own_noise and not stable else result)
            except FAILURES as error:
                failures.append(error)
                continue
            if not self.own_noise or self.model.likelihood.task_noises.min() < _POOR_NOISE:
                break
        if not results:
            raise failures[-1]
        self.search = None
        result = max(results, key=lambda result: result.bound)
        self.work.return_to(result)
        if own_mean:  # so that the error bars, and more data, can allow for a gain
            edits.free_controls(self.model)
        for records in self.subsets[1:]:
            result = self._train_on(records, f"gp, {sum(map(len, records)):,} rows", patience=2)
        self._calibrate(result.paths)
        if stable:  # Damping that the data did not ask for makes the model too sure of the far future.
            ratio = self.work.lookahead(result.paths, LONG_HORIZON).overconfidence
            edits.widen(self.model, max(ratio, 1.0), self.own_noise)
        return result.reason

    def resume(self, unfinished: bool) -> str:
        """Go on from the model's present parameters, on all the records at once.

        :param unfinished: Whether its fit was cut short, perhaps before the floor on the noise was released.
        """
        result = self._train_on(self.subsets[-1], "gp")
        if unfinished and self.own_noise:
            result = release_noise(self.gp, result, None)
        self._calibrate(result.paths)
        return result.reason

    def _train_on(self, records: list[TimeSeries], stage: str, patience: int | None = None) -> Result:
        self.work.use(records)
        newton = self.gp.newton(self.model, self.work.infer(self.model), 0.1)
        newton.patience = patience or newton.patience
        return self.gp.train(stage, newton)

    def _calibrate(self, paths: list[GaussMarkov]) -> None:
        if all(parameter.requires_grad for parameter in self.model.drift.variational_parameters()):
            with torch.no_grad():
                self.model.response = linear_response(self.model._system(), self.work.share, paths)

    def salvage(self) -> None:
        """After an interruption, leave the best parameters so far in the model."""
        newton, found = self.work.newton, self.search.found if self.search else []
        if newton is None:
            return
        newton.restore()
        paths = newton.point.paths
        if newton.mean_only and found and found[0].bound > newton.point.without_prior:
            paths = found[0].paths
            self.work.return_to(found[0])
        if not self.work.share.shared:  # the other ranks may have stopped elsewhere
            with suppress(*FAILURES):
                self._calibrate(paths)
