"""The course of a fit with the smoother: affine starts, the GP, ever more of the data, and calibration."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import torch
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..data.series import TimeSeries
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.system import System
from ..models.diffusion import Diffusion
from ..models.gpsde import GPSDE
from . import edits
from .calibration import linear_response
from .given_drift import start_outputscale, start_posterior
from .linear import LinearSearch, fit_linear, linear_paths
from .newton import FAILURES, Newton
from .progress import Progress
from .screening import screen_kernels
from .setup import NOISE_FLOOR, default_drift
from .starts import states_are_hidden
from .workspace import Result, Workspace, subsets

_TOLERANCE = 1e-4  # nats per observed value and step
_ATTEMPTS = 3
_COARSE_NOISE = 0.05**2  # of a channel's variance
_POOR_NOISE = 0.6  # likewise: a fit that calls this much noise may have missed the dynamics
_NO_GP = 1e-12
_GP_GAIN = 2.0  # nats, below which the GP has found nothing
_FAR_FROM_LINEAR = 0.5  # nats per observed value
_EVEN_DIFFUSION = 0.1  # of the mean variance
_ENCODER_DIFFUSION = 0.1**2  # an encoder cannot follow a drift more closely than about this
_STABILITY_PRICE = 0.05  # nats per observed value
_HORIZON, _LONG_HORIZON = 100, 400
_CLEARLY_WORSE = 1.05
_DECAYS = (1.0, 3.0, 8.0, 20.0, 50.0)  # e-foldings per long horizon


def variant(model: GPSDE, **parts: torch.nn.Module) -> GPSDE:
    """A model that shares all its parts with ``model``, except for the given ones."""
    other = copy.copy(model)
    other._modules = {**model._modules, **parts}
    return other


class Stages:
    """Fits a model in place.

    :ivar loose: The model with a learned diffusion. Until the drift is known, a given one is often too small
        to let the states follow the data.
    :ivar linear: That model with a learned affine mean, if its own drift has none.
    """

    def __init__(
        self, model: GPSDE, records: Sequence[TimeSeries], progress: Progress, max_iterations: int
    ) -> None:
        self.model, self.max_iterations = model, max_iterations
        self.first, *self.larger = subsets(records)
        self.work = Workspace(model, self.first, progress)
        self.search: LinearSearch | None = None
        self.loose, like = model, model.initial_module.mean.detach()
        if not model.diffusion_module.raw_scale.requires_grad:
            self.loose = variant(
                model, diffusion_module=Diffusion(torch.ones_like(like), model.state_dim, learn=True)
            )
        self.linear, self.own_drift = self.loose, not model.scaling.user_drift
        if not self.own_drift or model._system().drift.affine is None:
            scaling = copy.deepcopy(model.scaling)
            scaling.user_drift.fill_(False)
            self.linear = variant(
                self.loose, drift=default_drift(model.state_dim, model.control_dim, 1, like), scaling=scaling
            )
        noise = None if model.scaling.user_likelihood else getattr(model.likelihood, "raw_task_noises", None)
        self.own_noise = noise is not None and noise.requires_grad
        # With fewer channels than states, a change of basis can stand in for any change of the emission.
        free_basis = self.linear is model and model.diffusion_module.raw_lower is not None
        redundant = free_basis and model.obs_dim < model.state_dim and not model.scaling.user_likelihood
        self.held: list[Tensor] = list(model.emission.parameters()) if redundant else []

    def _newton(self, model: GPSDE, paths: list[GaussMarkov], first_step: float = 0.3) -> Newton:
        return Newton(model, self.work.share, paths, self.held, first_step=first_step)

    def _train(self, stage: str, newton: Newton) -> Result:
        return self.work.run(stage, newton, self.max_iterations, _TOLERANCE)

    def _tightened(self, newton: Newton) -> Newton:
        """Lower the diffusion step by step from a learned one to the given one."""
        if self.loose is self.model:
            return newton
        self.work.run("free diffusion", newton, min(self.max_iterations, 30), 40 * _TOLERANCE)
        target = float(torch.linalg.eigvalsh(self.model.diffusion_module())[0])
        inflation = float(newton.point.system.diffusion.detach().diagonal().max())
        while (inflation := inflation / 5) > target:
            newton = newton.continued(self.model, inflation)
            self.work.run("annealing", newton, min(self.max_iterations, 2), 0.0)
        return newton.continued(self.model, 0.0)

    def _users_gp(self, linear: Result) -> Result:
        """Train a drift whose prior is given: from the affine fit's states, or from those that its mean implies."""
        starts = [lambda: linear.paths]
        mean = getattr(self.model.drift, "mean_module", None)
        if states_are_hidden(self.model) and not isinstance(mean, ZeroMean | ConstantMean):
            starts.append(lambda: self.work.infer(self.loose))
        if not self.model.scaling.user_drift:
            variance = self.loose.diffusion_module().diagonal()
            edits.place_gp(self.model, self.work.drift_inputs(linear.paths), None, variance)
        else:
            start_outputscale(self.model, self.work.share, linear.paths)
        fresh, tried = linear._replace(model=self.loose, state=copy.deepcopy(self.loose.state_dict())), []
        for paths in starts:
            self.work.return_to(fresh)
            with suppress(*FAILURES):
                start = paths()
                start_posterior(self.loose, self.work.share, start)
                newton = self._newton(self.loose, start)
                tried.append(
                    self.work.run(
                        "first steps", newton, min(self.max_iterations, 15 * (len(starts) - 1)), _TOLERANCE
                    )
                )
        if not tried:
            raise torch.linalg.LinAlgError("The drift gave no finite bound at its start.")
        best = max(tried, key=lambda result: result.bound)
        self.work.return_to(best)
        return self._train("gp", self._tightened(self._newton(self.loose, best.paths)))

    def _without_gp(self, linear: Result) -> Result:
        """The affine fit as a whole model."""
        self.work.return_to(linear)
        edits.place_gp(self.model, self.work.drift_inputs(linear.paths), None, _NO_GP)
        return self._as_it_is(linear, linear.paths)

    def _as_it_is(self, linear: Result, paths: list[GaussMarkov]) -> Result:
        """Finish a model whose GP has nothing to learn."""
        newton = self._tightened(self._newton(self.loose, paths, first_step=0.0))
        if self.loose is not self.model:
            return self._train("gp", newton)
        return self.work.run("gp", newton, 1, _TOLERANCE)._replace(converged=linear.converged)

    def _rotated(self, paths: list[GaussMarkov]) -> list[GaussMarkov]:
        if not self.held:
            return paths
        edits.rotate_states(self.model, self.work.drift_inputs(paths)[:, : self.model.state_dim])
        return linear_paths(self.work, self.model, [path.knots for path in paths])

    def _with_gp(self, linear: Result, rotate: bool = True) -> Result:
        """Add the GP to an affine fit."""
        self.work.return_to(linear)
        if self.linear is not self.loose:
            return self._users_gp(linear)
        model, paths = self.model, self._rotated(linear.paths) if rotate else linear.paths
        decay = edits.slowest_decay(model)
        gain = screen_kernels(self.loose, self.work.share, paths, self.work.drift_inputs(paths))
        if DEBUG: print("screen", round(gain,1), model.drift.covar_module.base_kernel.lengthscale.detach().numpy().ravel(), model.drift.covar_module.outputscale.detach().sqrt().numpy(), round(self.work.progress.seconds,1))
        if gain < _GP_GAIN and not linear.converged and rotate:  # The starts were only run far enough to compare them.
            self.work.return_to(linear)
            finished = fit_linear(self.work, self.loose, [path.knots for path in paths], self.held, self.max_iterations)
            self.work.return_to(finished)
            screen_kernels(self.loose, self.work.share, finished.paths, self.work.drift_inputs(finished.paths))
            return self._as_it_is(finished, finished.paths)
        if gain < _GP_GAIN:
            return self._as_it_is(linear, paths)
        if gain > _FAR_FROM_LINEAR * self.work.count and not states_are_hidden(model):
            paths = self._evened(paths)
        newton = self._newton(self.loose, paths)
        result = self._kept_stable(self._train("gp", self._tightened(newton)), decay)
        return result if result.bound > linear.bound or self.loose is not model else self._without_gp(linear)

    def _evened(self, paths: list[GaussMarkov]) -> list[GaussMarkov]:
        """Take the first steps with a like diffusion on all states.

        A state whose own drift is linear has next to none already, and would tie the others to paths that
        are still wrong.
        """
        module = self.loose.diffusion_module
        floor = module.floor.clone()
        try:
            module.floor.fill_(_EVEN_DIFFUSION)
            paths = linear_paths(self.work, self.loose, [path.knots for path in paths])
            iterations = min(self.max_iterations, 20)
            paths = self.work.run("gp, even diffusion", self._newton(self.loose, paths), iterations, 200 * _TOLERANCE).paths
            with torch.no_grad():
                root = torch.linalg.cholesky(module())
        finally:
            module.floor.copy_(floor)
        module.set(root)
        return paths

    def _kept_stable(self, result: Result, decay: float) -> Result:
        """Away from the data the drift is its affine mean, so that must not have given up its stability to the GP."""
        if decay <= 0 or edits.slowest_decay(self.model) > 0.2 * decay:
            return result
        slack = _STABILITY_PRICE * self.work.count
        with suppress(*FAILURES):
            edits.stabilize(self.model, decay)
            newton = self._newton(self.model, result.paths, 0.1)
            if self.work.run("gp, stable mean", newton, 2, 0.0).bound > result.bound - 10 * slack:
                stable = self._train("gp, stable mean", newton)
                if stable.bound > result.bound - slack:
                    return stable
        self.work.return_to(result)
        return result

    def _finer(self, coarse: Result, linear: Result) -> Result:
        """Release the floor on the noise. Keep the outcome unless it forecasts the training records clearly worse."""
        values = torch.cat([record.values for record in self.work.records])
        varying = (values - values.nanmean(0)).abs().nan_to_num().amax(0) > 1e-6 * self.model.scaling.values.scale
        if (self.model.likelihood.task_noises[varying] > 1.5 * _COARSE_NOISE).all():
            edits.set_noise_floor(self.model, NOISE_FLOOR)
            return coarse._replace(state=copy.deepcopy(self.model.state_dict()))
        with suppress(*FAILURES):
            limit = _CLEARLY_WORSE * self.work.lookahead(coarse.paths, _HORIZON)[0]

            def still_good(paths: list[GaussMarkov]) -> bool:
                return self.work.lookahead(paths, _HORIZON)[0] <= limit

            if self.linear is self.model and coarse.bound < linear.bound + _GP_GAIN:
                self.work.return_to(linear)
                edits.set_noise_floor(self.model, NOISE_FLOOR)
                fine = self._with_gp(fit_linear(self.work, self.model, [p.knots for p in linear.paths], self.held))
            else:
                decay = edits.slowest_decay(self.model) if self.linear is self.loose else 0.0
                edits.set_noise_floor(self.model, NOISE_FLOOR)
                newton = self._newton(self.model, coarse.paths)
                fine = self.work.run("gp, free noise", newton, self.max_iterations, _TOLERANCE, still_good)
                fine = self._kept_stable(fine, decay) if still_good(fine.paths) else fine
            if still_good(fine.paths):
                return fine
        self.work.return_to(coarse)
        return coarse

    def _stable(self, linear: Result) -> Result:
        """Among ever more damped affine fits, and the best of them with a GP, the one that forecasts best far ahead."""
        grids, scored = [path.knots for path in linear.paths], []
        self.work.return_to(linear)
        own = edits.slowest_decay(self.model)
        for decay in dict.fromkeys(max(rate / _LONG_HORIZON, own) for rate in _DECAYS):
            self.work.return_to(linear)
            with suppress(*FAILURES):
                edits.stabilize(self.model, decay)
                damped = fit_linear(self.work, self.loose, grids, self.held)
                result = self._without_gp(damped)
                scored.append((self.work.lookahead(result.paths, _LONG_HORIZON)[0], result, damped))
        if not scored:
            raise torch.linalg.LinAlgError("No stable affine fit gave a finite bound.")
        error, best, damped = min(scored, key=lambda entry: entry[0])
        with suppress(*FAILURES):
            result = self._with_gp(damped, rotate=False)
            if self.work.lookahead(result.paths, _LONG_HORIZON)[0] < error:
                best = result
            if DEBUG:
                print("stable", [s[0] for s in scored], self.work.lookahead(result.paths, _LONG_HORIZON))
        self.work.return_to(best)
        return best

    def _linear_fits(self, generator: torch.Generator) -> Iterator[Result]:
        if self.own_noise:
            edits.set_noise_floor(self.model, _COARSE_NOISE)
        self.search = LinearSearch(self.work, self.linear, self.held, generator)
        return iter(self.search)

    def start(self, generator: torch.Generator) -> System:
        """Make the model the best affine fit, with a GP that is yet to be trained. Returns that fit."""
        linear = next(self._linear_fits(generator))
        self.work.return_to(linear)
        paths = self._rotated(linear.paths)
        variance = self.loose.diffusion_module().detach().diagonal() + _ENCODER_DIFFUSION
        self.loose.diffusion_module.set(variance.sqrt())
        if not self.model.scaling.user_drift:
            edits.place_gp(self.model, self.work.drift_inputs(paths), None, variance)
        else:
            start_outputscale(self.model, self.work.share, paths)
        with torch.no_grad():
            return self.linear._system(mean_only=True)

    def fit(self, generator: torch.Generator, stable: bool) -> bool:
        """Fit from scratch. Returns whether the last run converged."""
        results: list[Result] = []
        failure = Exception()
        for linear in islice(self._linear_fits(generator), _ATTEMPTS):
            try:
                result = self._stable(linear) if stable else self._with_gp(linear)
                results.append(self._finer(result, linear) if self.own_noise and not stable else result)
            except FAILURES as error:
                failure = error
                continue
            if not self.own_noise or self.model.likelihood.task_noises.min() < _POOR_NOISE:
                break
        if not results:
            raise failure
        self.search = None
        result = max(results, key=lambda result: result.bound)
        self.work.return_to(result)
        result = self._grow(result)
        self._calibrate(result.paths)
        if stable:  # Damping that the data did not ask for makes the model too sure of the far future.
            edits.widen(self.model, max(self.work.lookahead(result.paths, _LONG_HORIZON)[1], 1.0), self.own_noise)
        return result.converged

    def resume(self, unfinished: bool) -> bool:
        """Go on from the model's present parameters, on all the records at once.

        :param unfinished: Whether its fit was cut short, perhaps before the floor on the noise was released.
        """
        self.work.use([self.first, *self.larger][-1])
        result = self._train("gp", self._newton(self.model, self.work.infer(self.model), 0.1))
        if unfinished and self.own_noise:
            floor = self.model.likelihood.raw_task_noises_constraint.lower_bound
            if (floor == _COARSE_NOISE).all():
                result = self._finer(result, result._replace(bound=-torch.inf))
        self._calibrate(result.paths)
        return result.converged

    def _grow(self, result: Result) -> Result:
        for records in self.larger:
            self.work.newton = None
            self.work.use(records)
            newton = self._newton(self.model, self.work.infer(self.model), 0.1)
            result = self._train(f"gp, {sum(map(len, records)):,} rows", newton)
        return result

    def _calibrate(self, paths: list[GaussMarkov]) -> None:
        if not all(parameter.requires_grad for parameter in self.model.drift.variational_parameters()):
            return
        with torch.no_grad():
            self.model.response = linear_response(self.model._system(), self.work.share, paths)

    def salvage(self) -> None:
        """After an interruption, leave the best parameters so far in the model."""
        newton, found = self.work.newton, self.search.found if self.search else []
        if newton is None:
            return
        newton.restore()
        paths = newton.point.paths
        if newton.mean_only and found and found[0].bound > newton.point.bound - newton.point.terms["log_prior"]:
            paths = found[0].paths
            self.work.return_to(found[0])
        if not self.work.share.shared:  # the other ranks may have stopped elsewhere
            with suppress(*FAILURES):
                self._calibrate(paths)


DEBUG = False
