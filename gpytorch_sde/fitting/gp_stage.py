"""The second stage of a fit: from an affine drift to one with a GP."""

from __future__ import annotations

import copy
from contextlib import suppress

import torch
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..models.diffusion import Diffusion
from ..models.gpsde import GPSDE
from . import edits
from .given_drift import start_outputscale, start_posterior
from .linear import fit_linear, linear_paths
from .newton import FAILURES, Newton
from .screening import screen_kernels
from .setup import default_drift
from .starts import states_are_hidden
from .state import snapshot
from .workspace import Result, Workspace

# Gains of the bound per observed value, in nats.
TOLERANCE = 1e-4  # per step
_FAR_FROM_LINEAR = 0.5
_STABILITY_PRICE = 0.05

GP_GAIN = 2.0  # nats in all, below which the GP has found nothing
_NO_GP = 1e-12
_EVEN_DIFFUSION = 0.1  # of the mean variance


def _variant(model: GPSDE, **parts: torch.nn.Module) -> GPSDE:
    """A model that shares all its parts with ``model``, except for the given ones."""
    other = copy.copy(model)
    other._modules = {**model._modules, **parts}
    return other


class GPStage:
    """Trains the workspace's model, by way of two easier ones that share its other parts.

    :ivar loose: The model with a learned diffusion. Until the drift is known, a given one is often too small
        to let the states follow the data.
    :ivar linear: That model with a learned affine mean, if its own drift has none.
    :ivar held: Parameters that the fit leaves at their start.
    """

    def __init__(self, work: Workspace, max_iterations: int) -> None:
        self.work, self.max_iterations = work, max_iterations
        self.model = self.loose = model = work.model
        like = model.initial_module.mean.detach()
        if not model.diffusion_module.raw_scale.requires_grad:
            learned = Diffusion(torch.ones_like(like), model.state_dim, learn=True)
            self.loose = _variant(model, diffusion_module=learned)
        self.linear = self.loose
        if model.scaling.user_drift or model._system().drift.affine is None:
            scaling = copy.deepcopy(model.scaling)
            scaling.user_drift.fill_(False)
            drift = default_drift(model.state_dim, model.control_dim, 1, like)
            self.linear = _variant(self.loose, drift=drift, scaling=scaling)
        # With fewer channels than states, a change of basis can stand in for any change of the emission.
        free_basis = self.linear is model and model.diffusion_module.raw_lower is not None
        redundant = free_basis and model.obs_dim < model.state_dim and not model.scaling.user_likelihood
        self.held: list[Tensor] = list(model.emission.parameters()) if redundant else []

    def newton(self, model: GPSDE, paths: list[GaussMarkov], first_step: float = 0.3) -> Newton:
        return Newton(model, self.work.share, paths, self.held, first_step=first_step)

    def train(self, stage: str, newton: Newton, most: int | None = None, tolerance: float = TOLERANCE) -> Result:
        iterations = self.max_iterations if most is None else min(most, self.max_iterations)
        return self.work.run(stage, newton, iterations, tolerance)

    def refit_linear(self, paths: list[GaussMarkov], **options: int) -> Result:
        """Fit the affine model again from its present parameters, on the knots of these paths."""
        return fit_linear(self.work, self.linear, [path.knots for path in paths], self.held, **options)

    def rotated(self, paths: list[GaussMarkov]) -> list[GaussMarkov]:
        """Give the affine model a basis that suits the GP, if its basis is free."""
        if not self.held:
            return paths
        edits.rotate_states(self.model, self.work.drift_inputs(paths)[:, : self.model.state_dim])
        return linear_paths(self.work, self.model, [path.knots for path in paths])

    def place(self, paths: list[GaussMarkov], variance: Tensor | float) -> None:
        """Start the GP without screening: the default one at this variance, and a user's on the data's scale."""
        if self.model.scaling.user_drift:
            start_outputscale(self.model, self.work.share, paths)
        else:
            edits.place_gp(self.model, self.work.drift_inputs(paths), None, variance)

    def without_gp(self, linear: Result) -> Result:
        """The affine fit as a whole model."""
        self.work.return_to(linear)
        self.place(linear.paths, _NO_GP)
        return self._as_it_is(linear, linear.paths)

    def with_gp(self, linear: Result, rotate: bool = True) -> Result:
        """Add the GP to an affine fit."""
        self.work.return_to(linear)
        if self.linear is not self.loose:
            return self._given_prior(linear)
        paths = self.rotated(linear.paths) if rotate else linear.paths
        decay, gain = edits.slowest_decay(self.model), self._screen(paths)
        if gain < GP_GAIN and linear.reason == "max_iterations":  # the starts were only run far enough to compare them
            linear = self.refit_linear(paths, iterations=self.max_iterations)
            paths, decay, gain = linear.paths, edits.slowest_decay(self.model), self._screen(linear.paths)
        if gain < GP_GAIN:
            return self._as_it_is(linear, paths)
        if gain > _FAR_FROM_LINEAR * self.work.count and not states_are_hidden(self.model):
            paths = self._evened(paths)
        result = self.kept_stable(self.train("gp", self._tightened(self.newton(self.loose, paths))), decay)
        return result if result.bound > linear.bound or self.loose is not self.model else self.without_gp(linear)

    def kept_stable(self, result: Result, decay: float) -> Result:
        """Give the affine mean back the decay that it ceded to the GP, if that costs little.

        Away from the data the drift is its mean, and one path that gets there would spoil a forecast.
        """
        if decay <= 0 or edits.slowest_decay(self.model) > 0.2 * decay:
            return result
        slack = _STABILITY_PRICE * self.work.count
        with suppress(*FAILURES):
            edits.stabilize(self.model, decay)
            newton = self.newton(self.model, result.paths, 0.1)
            if self.train("gp, stable mean", newton, 2, 0.0).bound > result.bound - 10 * slack:
                stable = self.train("gp, stable mean", newton)
                if stable.bound > result.bound - slack:
                    return stable
        self.work.return_to(result)
        return result

    def _screen(self, paths: list[GaussMarkov]) -> float:
        return screen_kernels(self.loose, self.work.share, paths, self.work.drift_inputs(paths))

    def _as_it_is(self, linear: Result, paths: list[GaussMarkov]) -> Result:
        """Finish a model whose GP has nothing to learn."""
        newton = self._tightened(self.newton(self.loose, paths, first_step=0.0))
        if self.loose is not self.model:
            return self.train("gp", newton)
        return self.train("gp", newton, 1)._replace(reason=linear.reason)

    def _given_prior(self, linear: Result) -> Result:
        """Train a drift whose mean is given: from the affine fit's states, or from those that the mean implies."""
        starts = [lambda: linear.paths]
        mean = getattr(self.model.drift, "mean_module", None)
        if states_are_hidden(self.model) and not isinstance(mean, ZeroMean | ConstantMean):
            starts.append(lambda: self.work.infer(self.loose))
        self.place(linear.paths, self.loose.diffusion_module().detach().diagonal())
        fresh, tried = linear._replace(model=self.loose, state=snapshot(self.loose)), []
        for start in starts:
            self.work.return_to(fresh)
            with suppress(*FAILURES):
                paths = start()
                start_posterior(self.loose, self.work.share, paths)
                tried.append(self.train("first steps", self.newton(self.loose, paths), 15 * (len(starts) - 1)))
        if not tried:
            raise torch.linalg.LinAlgError("The drift gave no finite bound at its start.")
        best = max(tried, key=lambda result: result.bound)
        self.work.return_to(best)
        return self.train("gp", self._tightened(self.newton(self.loose, best.paths)))

    def _evened(self, paths: list[GaussMarkov]) -> list[GaussMarkov]:
        """Take the first steps with a like diffusion on all states.

        A state whose own drift is linear has next to none already, and would tie the others to paths that
        are still wrong.
        """
        module = copy.deepcopy(self.loose.diffusion_module)
        module.floor.fill_(_EVEN_DIFFUSION)
        even = _variant(self.loose, diffusion_module=module)
        paths = linear_paths(self.work, even, [path.knots for path in paths])
        paths = self.train("gp, even diffusion", self.newton(even, paths), 20, 200 * TOLERANCE).paths
        self.loose.diffusion_module.set(torch.linalg.cholesky(module().detach()))
        return paths

    def _tightened(self, newton: Newton) -> Newton:
        """Lower the diffusion step by step from a learned one to the given one."""
        if self.loose is self.model:
            return newton
        self.train("free diffusion", newton, 30, 40 * TOLERANCE)
        target = float(torch.linalg.eigvalsh(self.model.diffusion_module())[0])
        inflation = float(newton.point.system.diffusion.detach().diagonal().max())
        while (inflation := inflation / 5) > target:
            newton = newton.continued(self.model, inflation)
            self.train("annealing", newton, 2, 0.0)
        return newton.continued(self.model, 0.0)
