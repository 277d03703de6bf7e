"""Second-order maximisation of the bound over states and parameters together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..drift.basis import DriftBasis, variational_module
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import refine, restart
from ..marginals.sites import Sites, score
from ..marginals.system import System
from ..marginals.updates import advance
from ..mlls.sde_matching_elbo import log_prior
from ..models.gpsde import GPSDE
from ..numerics.linalg import eye_like
from .curvature import Columns, Reduced, differences, hidden_directions, keeping_basis
from .ranks import Share, informative_values
from .regression import Design, get_weights, prior_precision, regression_statistics, set_weights, solve_weights
from .rprop import Rprop, typical_size

FAILURES = (torch.linalg.LinAlgError, NotPSDError, NanError)

_MAX_COLUMNS = 40  # per module; a larger one takes gradient steps
_MAX_PIECES = 3
_SHORTEST_INTERVAL = 1 / 3  # of the typical gap; the data say little of modes that would need shorter ones
_SMALLEST_LOG_DIFFUSION = -8.0
_ATTEMPTS = 7
_PATIENCE = 5
_FEWEST_VALUES = 200  # for tolerances: a hundredth of a nat matters to no data set


@dataclass
class Point:
    """An accepted state of the fit, which can be returned to."""

    values: list[Tensor]
    paths: list[GaussMarkov]
    sites: list[Sites]
    system: System
    gradients: list[Tensor]
    terms: dict[str, float]
    last_design: Design

    @property
    def bound(self) -> float:
        return self.terms["bound"]

    @property
    def without_prior(self) -> float:
        """What compares across stages, whose priors differ."""
        return self.bound - self.terms["log_prior"]


class Newton:
    """Levenberg-Marquardt steps on a model and the paths of its records. No step lowers the bound.

    :param held: Parameters to leave as they are.
    :param mean_only: Fit the drift's affine mean alone.
    :param inflation: A variance that is added to the diffusion in every direction.
    """

    def __init__(
        self,
        model: GPSDE,
        share: Share,
        paths: list[GaussMarkov],
        held: Sequence[Tensor],
        mean_only: bool = False,
        inflation: float = 0.0,
        first_step: float = 0.3,
    ) -> None:
        self.model, self.share, self.mean_only, self.inflation = model, share, mean_only, inflation
        self.held, self.damping, self.size = held, 1.0, 1.0
        self.learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.columns, rest = self._group()
        self.rprop = Rprop(rest, first_step)
        self.patience = _PATIENCE if rest else 1  # the number of steps over which convergence is judged
        present = torch.stack([(~path.knots.values.isnan()).sum(0) for path in paths]).sum(0).double()
        count = present.new_tensor(sum(informative_values(path.knots.values, model.state_dim) for path in paths))
        counts, count = share.reduce([present, count])
        self.count = float(count)
        self.log_jacobian = float(counts @ model.scaling.values.scale.log())
        self.move_to(paths)

    def _group(self) -> tuple[Columns, dict[str, Tensor]]:
        model, system = self.model, self.system()
        solved = [*self.held, *model.initial_module.parameters()]
        if self.mean_only:
            solved += model.drift.parameters()
        elif system.drift.distribution is not None:
            solved += variational_module(model.drift).parameters()
        if system.drift.affine is not None:
            solved.append(system.drift.affine.weights)
        taken = {id(parameter) for parameter in solved}

        def few(module: torch.nn.Module | None, most: float = _MAX_COLUMNS) -> list[Tensor]:
            own = [] if module is None else [p for p in module.parameters() if p.requires_grad and id(p) not in taken]
            if sum(parameter.numel() for parameter in own) > most:
                return []
            taken.update(map(id, own))
            return list(own)

        data = (few(model.emission), few(model.likelihood)) if system.observations.gaussian else ()
        columns = Columns(few(getattr(model.drift, "mean_module", None)), few(model.diffusion_module, torch.inf), *data)
        return columns, {name: p for name, p in model.named_parameters() if p.requires_grad and id(p) not in taken}

    def system(self) -> System:
        system = self.model._system(self.mean_only)
        posterior = system.drift.distribution
        if posterior is not None and not all(parameter.requires_grad for parameter in posterior.parameters()):
            system = replace(system, drift=DriftBasis(self.model.drift, self.model.scaling, opaque=True))
        return _inflated(system, self.inflation)

    @torch.no_grad()
    def _evaluate(self, paths: list[GaussMarkov]) -> Point:
        """Solve for what has a closed form given the paths, then find the bound and its gradient."""
        model, system = self.model, self.system()
        kept: list[Design] = []

        def regress(path: GaussMarkov) -> list[Tensor]:
            kept[:] = [Design(system, path)]  # only one, to bound the memory
            return regression_statistics(system, kept[0])

        gram, projection, *first = self.share.total(regress, paths)
        solve_weights(system.drift, gram, projection)
        if model.initial_module.mean.requires_grad:
            model.initial_module.maximize(*first)

        for parameter in self.learned:
            parameter.grad = None
        sites: list[Sites] = []

        def statistics(path: GaussMarkov) -> list[Tensor]:
            costs, local = score(system, path, backward=True)
            sites.append(local)
            return [cost.sum() for cost in costs]

        with torch.enable_grad():
            system = self.system()
        costs = [float(cost) for cost in self.share.total(statistics, paths)]
        stepped = [*self.columns.parameters, *self.rprop.parameters]
        gradients = self.share.reduce([torch.zeros_like(p) if p.grad is None else p.grad for p in stepped])
        with torch.enable_grad():
            inducing = system.drift.kl_divergence()
            prior = log_prior(model) - self.share.rows * sum(term.loss() for term in model.added_loss_terms())
            if stepped and (inducing - prior).requires_grad:
                own = torch.autograd.grad(inducing - prior, stepped, materialize_grads=True)
                gradients = [a + b for a, b in zip(gradients, own, strict=True)]
        terms = {
            "observation": -costs[0] - self.log_jacobian,
            "initial_kl": costs[1],
            "dynamics_kl": costs[2],
            "inducing_kl": float(inducing),
            "log_prior": float(prior),
        }
        bound = terms["observation"] - sum(costs[1:]) - terms["inducing_kl"] + terms["log_prior"]
        if not all(part.isfinite().all() for part in [inducing + bound, *gradients]):
            raise torch.linalg.LinAlgError("The bound or its gradient is not finite.")
        values = [parameter.detach().clone() for parameter in self.learned]
        return Point(values, paths, sites, system, gradients, {"bound": bound, **terms}, kept[0])

    def _accept(self, point: Point) -> None:
        self.point = point
        self.rprop.observe(point.gradients[len(self.columns.parameters) :])

    def move_to(self, paths: list[GaussMarkov]) -> None:
        self._accept(self._evaluate(paths))
        self.bounds = [self.point.bound]

    def restore(self) -> None:
        """Put the accepted parameters back into the model."""
        for parameter, value in zip(self.learned, self.point.values, strict=True):
            parameter.data.copy_(value)
            parameter.grad = None

    @torch.no_grad()
    def _model_system(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The Hessian, the gradient, the metric that damps the step, and a basis of allowed steps."""
        point, system = self.point, self.point.system
        slopes = differences(self.columns.diffusion, self.model.diffusion_module)

        def statistics(chunk: tuple[GaussMarkov, Sites]) -> list[Tensor]:
            path, sites = chunk
            design = point.last_design if path is point.last_design.path else Design(system, path)
            reduced = Reduced(system, design, sites, self.columns, slopes)
            return [reduced.hessian(), reduced.gradient_change(), reduced.metric(), reduced.basis_change()]

        hessian, gradient, metric, moves = self.share.total(statistics, zip(point.paths, point.sites, strict=True))
        prior = prior_precision(system.drift).flatten()
        empty = [prior[:0]]
        gradient[len(prior) :] += torch.cat(
            empty + [g.flatten() for g in point.gradients[: len(self.columns.parameters)]]
        )
        radius = torch.cat(empty + [self._radius(parameter).flatten() for parameter in self.columns.parameters])
        # This term keeps a lone parameter's step within its radius, and vanishes at the optimum.
        hessian = hessian + torch.diag(torch.cat([prior, gradient[len(prior) :].abs() / radius]))
        metric = torch.block_diag(metric, torch.diag(0.01 * self.count / radius.square()))
        # Only the priors pull along a change of basis, and following them is slow and gains nothing.
        hidden = hidden_directions(system)
        if self.model.diffusion_module.raw_lower is None or not self.columns.diffusion:
            hidden = hidden[:, :0]  # the form of the diffusion ties the basis down
        return hessian, gradient, metric, keeping_basis(hidden, moves)

    def _radius(self, parameter: Tensor) -> Tensor:
        diffusion = self.model.diffusion_module
        if parameter is diffusion.raw_lower:
            return 0.5 * self.point.system.diffusion.diagonal().sqrt()[diffusion.lower_index[0]]
        if parameter is diffusion.raw_scale:
            return torch.full_like(parameter, 0.5)
        if any(parameter is noise for noise in self.columns.noise):
            return typical_size("raw_noise", parameter)
        return parameter.abs().clamp_min(1.0)

    @torch.no_grad()
    def _propose(self, step: Tensor, with_rprop: bool) -> Point:
        point = self.point
        weights = get_weights(point.system.drift)
        sizes = [parameter.numel() for parameter in self.columns.parameters]
        own, *changes = step.split([weights.numel(), *sizes])
        for parameter, change in zip(self.columns.parameters, changes, strict=True):
            parameter += change.view_as(parameter)
        if self.columns.diffusion:
            self.model.diffusion_module.raw_scale.clamp_(min=_SMALLEST_LOG_DIFFUSION)
        system = self.system()
        # The stepped weights only lead the states; they are then solved for again, under the new kernel.
        set_weights(system.drift, weights + own.view_as(weights))

        def follow(path: GaussMarkov, sites: Sites) -> GaussMarkov:
            size = torch.full_like(path.knots.batch.span, self.size)
            passes = 1 if self.mean_only and system.observations.linear else 2
            return advance(system, path, size, (point.system, sites), passes)

        paths = self.share.together(lambda: list(map(follow, point.paths, point.sites)))
        if with_rprop:
            self.rprop.step()
        return self._evaluate(paths)

    def step(self) -> bool:
        """Try ever more cautious steps until one raises the bound. Returns whether one did."""
        self.promised = math.inf  # the most that a step which could be evaluated should have gained
        try:
            hessian, gradient, metric, allowed = self._model_system()
        except FAILURES:
            return False
        for attempt in range(_ATTEMPTS):
            try:
                root = torch.linalg.cholesky(allowed.mT @ (hessian + self.damping * metric) @ allowed)
                step = -allowed @ torch.cholesky_solve(allowed.mT @ gradient[:, None], root)[:, 0]
                trial = self._propose(step, with_rprop=attempt == 0)
                self.promised = -0.5 * float(gradient @ step) if self.promised == math.inf else self.promised
            except FAILURES:
                trial = None
            if trial is not None and trial.bound >= self.point.bound:
                if attempt == 0:
                    as_promised = trial.bound - self.point.bound > 0.5 * self.promised
                    self.damping = max(self.damping * (0.4 if as_promised else 1.5), 1e-6)
                    self.size = min(1.0, 2 * self.size)
                elif attempt == 1:
                    self.rprop.shrink()
                self._accept(trial)
                return True
            self.restore()
            self.damping = max(self.damping * 4 * 1.5**attempt, 1e-2)
            if attempt > 0:
                self.size *= 0.5
        return False

    def refine(self) -> bool:
        """Adapt the knots to the present dynamics. Returns whether they changed."""
        system, old = self.point.system, self.point.paths
        try:
            paths = self.share.together(lambda: [refine(system, path, _MAX_PIECES, _SHORTEST_INTERVAL) for path in old])
            added = sum(new is not path for new, path in zip(paths, old, strict=True))
            if not self.share.reduce([system.initial_mean.new_tensor(added)])[0]:
                return False
            self.move_to(paths)
        except FAILURES:
            self.restore()
            return False
        return True

    @torch.no_grad()
    def continued(self, model: GPSDE, inflation: float) -> Newton:
        """An optimiser that goes on from here with another diffusion."""
        system = _inflated(model._system(), inflation)
        paths = self.share.together(lambda: [restart(system, path) for path in self.point.paths])
        return Newton(model, self.share, paths, self.held, inflation=inflation, first_step=0.1)

    def run(self, iterations: int, tolerance: float, report: Callable[[], None]) -> str:
        """Step until the bound gains less than ``tolerance`` per observed value and step. Returns why it stopped."""
        patience = self.patience
        enough = patience * tolerance * max(self.count, _FEWEST_VALUES)
        for _ in range(iterations):
            if not self.step():
                self.damping, self.size = 1.0, 1.0
                return "converged" if self.promised < max(enough, 1.0) else "stalled"
            report()
            self.bounds.append(self.point.bound)
            if len(self.bounds) > patience and self.bounds[-1] - self.bounds[-1 - patience] < enough:
                return "converged"
        return "max_iterations"


def _inflated(system: System, inflation: float) -> System:
    return replace(system, diffusion=system.diffusion + inflation * eye_like(system.diffusion))
