"""The evidence lower bound as an objective, over a model's parameters and the paths of its records together."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...drift.features import Evaluation, has_plain_forward
from ...equations.adapters import borrowed
from ...marginals.bound import Nodes, dynamics_kl
from ...marginals.gauss_markov import GaussMarkov
from ...marginals.inference import SHORT_STEP, refine
from ...marginals.local_diffusion import Anchors
from ...marginals.prediction_pass import anchored
from ...marginals.sites import Sites, nodes_of, record_costs, sites_from
from ...marginals.system import System
from ...marginals.updates import advance
from ...mlls.sde_matching_elbo import log_prior
from ...models.gpsde import GPSDE
from ...numerics import stacks
from ...numerics.constraints import log_scale_rate, shift_parameter
from ...numerics.failures import may_fail
from ...parts.variation import DiffusionGP
from ..optimise import Objective, Quadratic
from ..parameters import emission_is_redundant, free_weights, mean_parameters, write_emission
from ..ranks import Shard
from .curvature import Columns, Reduced, differences, hidden_directions, null_space
from .regression import Design, Weights, emission_statistics, first_state_moments, regress_emission
from .rprop import Rprop

MOST_COLUMNS = 40  # per group of parameters; a larger one takes gradient steps

_MAX_PIECES = 3  # per adaptation, and on average
_SMALLEST_LOG_DIFFUSION = -8.0
_PATIENCE = 4
_KEPT_KNOTS = 6000  # The features of further knots are computed anew for each use, to bound the memory.


@dataclass(frozen=True)
class Point:
    """An accepted state of the fit, which can be returned to.

    :ivar values: The learned parameters.
    :ivar unexplained: For each chunk, the integral of the covariance of what the sites' linearisation leaves out.
    :ivar designs: The features of the first few chunks by the ``id`` of their paths, which need not be computed again.
    """

    values: list[Tensor]
    paths: list[GaussMarkov]
    sites: list[Sites]
    unexplained: list[Tensor]
    system: System
    gradients: list[Tensor]
    terms: dict[str, float]
    designs: dict[int, Design]

    @property
    def value(self) -> float:
        return self.terms["bound"]


@torch.enable_grad()
def _differentiable_nodes(system: System, path: GaussMarkov) -> tuple[Nodes, Evaluation]:
    """The path's nodes and the GP's prior there, with gradients in the states."""
    nodes = nodes_of(system, path)
    if not nodes.states.requires_grad:
        nodes = nodes._replace(states=nodes.states.detach().requires_grad_())
    return nodes, nodes.prior(system)


class Bound(Objective[Point]):
    """Steps on a model, which it changes in place.

    The weights, the initial distribution and a large linear emission are solved for. The diffusion and small groups
    of other parameters take Gauss-Newton steps with the weights, and all the rest take Rprop steps.

    :param log_jacobian: What turns the log density of all standardised values into one of the user's.
    :param count: The number of values, which sets the scale of the damping.
    :param held: Parameters to leave as they are.
    :param mean_only: Fit the drift's mean alone.
    :param inflation: A variance that is added to the diffusion of every state.
    """

    def __init__(
        self,
        model: GPSDE,
        shard: Shard,
        log_jacobian: float,
        count: float,
        held: Sequence[Tensor] = (),
        mean_only: bool = False,
        inflation: float = 0.0,
        first_step: float = 0.3,
    ) -> None:
        self.model, self.shard, self.log_jacobian, self.count = model, shard, log_jacobian, count
        self.mean_only, self.inflation, self.size = mean_only, inflation, 1.0
        self.learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.free, self._taken = free_weights(model), {id(parameter) for parameter in held}
        self.constraints = {
            id(parameter): constraint for _, parameter, constraint in model.named_parameters_and_constraints()
        }
        self._group()
        rest = [
            (name, p, self.constraints[id(p)])
            for name, p in model.named_parameters()
            if p.requires_grad and id(p) not in self._taken
        ]
        self.rprop = Rprop(rest, first_step)
        self.patience = _PATIENCE if rest else 1

    def _take(self, *groups: Any, most: float = torch.inf) -> list[Tensor]:
        """The learned parameters of these modules or lists that no group has yet, if they are few enough."""
        parameters = [
            p
            for group in groups
            if group is not None
            for p in (group.parameters() if isinstance(group, torch.nn.Module) else group)
        ]
        own = [parameter for parameter in parameters if parameter.requires_grad and id(parameter) not in self._taken]
        if sum(parameter.numel() for parameter in own) > most:
            return []
        self._taken.update(map(id, own))
        return own

    def _group(self) -> None:
        model, extensions, system = self.model, self.model.extensions, self.system()
        weights, observations = Weights(system.drift), system.observations
        self._take(extensions.value_map, model.marginal)  # the records have been read under the transform
        self.solves_initial = bool(self._take(model.initial_module))
        self.solves_weights = bool(
            self._take(system.drift.distribution if weights.size else None, weights.affine and [weights.affine.weights])
        )
        self.mean = self._take(mean_parameters(model), most=MOST_COLUMNS)
        if self.mean_only:  # A large mean is left to Rprop.
            own = {id(parameter) for parameter in mean_parameters(model)}
            self._take([parameter for parameter in model.drift.parameters() if id(parameter) not in own])
        if model.form is not None and emission_is_redundant(model):
            self._take(model.emission)
        gaussian = observations.gaussian
        own_parts = not (model.scaling.user_emission or model.scaling.user_likelihood) and model.form is not None
        self.solves_emission = (
            own_parts
            and isinstance(model.emission, torch.nn.Linear)
            and model.emission.weight.numel() > MOST_COLUMNS
            and bool(self._take(model.emission))
        )
        self.solves_noise = self.solves_emission and bool(self._take(model.likelihood))
        if self.solves_emission:
            self._take(*extensions.gains("level"))
        self.gain, variation = self._take(*extensions.gains("jump")), model.diffusion_module.variation
        self.diffusion = self._take(model.diffusion_module.parameters(recurse=False))
        self.diffusion += self._take(variation, most=torch.inf if isinstance(variation, DiffusionGP) else MOST_COLUMNS)
        self.diffusion += borrowed(variation) if self.mean else []
        groups = (model.emission, *extensions.gains("output"), *extensions.gains("level")) if gaussian else ()
        self.emission = [parameter for group in groups for parameter in self._take(group, most=MOST_COLUMNS)]
        self.emission += borrowed(model.emission) if gaussian and self.mean else []
        self.noise = self._take(model.likelihood, most=MOST_COLUMNS) if gaussian else []
        self.stepped = [*self.mean, *self.gain, *self.diffusion, *self.emission, *self.noise]
        # A law's parameter that acts in several places has a column for each. The first stands for it.
        self.first = [all(parameter is not own for own in self.stepped[:k]) for k, parameter in enumerate(self.stepped)]

    def ties(self) -> Tensor:
        """Return the constraints (``c x m``) that keep the columns of one parameter equal. Such a one is a scalar."""
        unit = torch.eye(sum(parameter.numel() for parameter in self.stepped)).to(self.model.response)
        rows, places = unit.split([parameter.numel() for parameter in self.stepped]), [id(own) for own in self.stepped]
        return torch.cat(
            [unit[:0], *(rows[k] - rows[places.index(own)] for k, own in enumerate(places) if not self.first[k])]
        )

    def _once(self, values: Sequence[Tensor]) -> Tensor:
        """Join values for the stepped parameters, with zeros where one is repeated."""
        parts = [own.flatten() * first for own, first in zip(values, self.first, strict=True)]
        return torch.cat([self.model.response.new_zeros(0), *parts])

    def system(self) -> System:
        system = self.model.system()
        if self.mean_only:
            system = replace(system, drift=system.drift.mean_only())
        if not self.inflation:
            return system
        states = torch.arange(system.size, device=system.diffusion.device) < self.model.state_dim
        return replace(system, diffusion=system.diffusion + self.inflation * states.diag())

    def _weights(self, system: System) -> Weights:
        weights = Weights(system.drift, self.free)
        if not self.solves_weights:
            weights.size, weights.affine = 0, None
        return weights

    def _solve_closed_forms(
        self, system: System, paths: list[GaussMarkov]
    ) -> dict[int, tuple[Design, Nodes, Evaluation]]:
        """Set what has a closed form given the paths.

        Returns the features that were kept, by the ``id`` of each path.
        """
        model, weights = self.model, self._weights(system)
        kept: dict[int, tuple[Design, Nodes, Evaluation]] = {}

        def statistics(path: GaussMarkov) -> list[Tensor]:
            nodes, prior = _differentiable_nodes(system, path)
            design = Design(system, weights, path, prior)
            if sum(len(own.path.knots) for own, _, _ in kept.values()) < _KEPT_KNOTS:
                kept[id(path)] = design, nodes, prior
            emission = emission_statistics(system, path) if self.solves_emission else []
            return [*design.regression(), first_state_moments(path), *emission]

        gram, projection, first, *emission = self.shard.total(statistics, paths)
        if self.solves_weights:
            weights.solve(gram, projection)
        if self.solves_initial:
            model.initial_module.maximize(first)
        if self.solves_emission:
            self._set_emission(*regress_emission(*emission))
        return kept

    def _set_emission(self, coefficients: Tensor, squares: Tensor, counts: Tensor) -> None:
        model, dim = self.model, self.model.state_dim
        write_emission(model, coefficients[:, :dim], coefficients[:, -1])
        model.extensions.write("level", coefficients[:, dim:-1])
        if self.solves_noise:
            noise = squares / counts.clamp_min(1)
            floor = model.likelihood.raw_task_noises_constraint.lower_bound
            model.likelihood.raw_task_noises.data.copy_((noise - floor).maximum(0.01 * floor).log())

    @torch.no_grad()
    def at(self, paths: list[GaussMarkov]) -> Point:
        """Solve for what has a closed form given the paths, then find the bound and its gradient."""
        model, sites, unexplained = self.model, [], []
        with torch.enable_grad():
            system = self.system()
        kept = self._solve_closed_forms(system, paths)
        designs = {key: design for key, (design, _, _) in kept.items()}
        mean, root = model.initial_module.joint()
        system = replace(system, initial_mean=mean, initial_root=root)
        if self.solves_emission or not self._features_are_current(system):
            with torch.enable_grad():
                system, kept = self.system(), {}
        wanted = [*self.stepped, *self.rprop.parameters]

        def statistics(path: GaussMarkov) -> list[Tensor]:
            with torch.enable_grad():
                nodes, prior = kept.pop(id(path))[1:] if id(path) in kept else _differentiable_nodes(system, path)
                if self.solves_weights and system.drift.affine is not None:
                    prior.mean = system.drift.features.prior_mean(prior.inputs)
                precision = system.local(path.knots.anchors).inverse()
                precision = precision if precision.requires_grad else precision.requires_grad_()
                dynamics, drift = dynamics_kl(system, nodes, precision, prior)
                costs = record_costs(system, path, dynamics)
                in_states, in_precision, *gradients = torch.autograd.grad(
                    costs.total.sum(), [nodes.states, precision, *wanted], retain_graph=True, materialize_grads=True
                )
            sites.append(own := sites_from(system, path, nodes, drift, in_states))
            # The gradient in the precision is half the integral of the squared mismatch and the GP's variance.
            linear = own.drift[:, None] + path.sigma.spread(stacks.mm(own.jacobian, path.sigma.root))
            explained = (nodes.drift - linear).flatten(1)
            in_precision = in_precision.sum(-1) if in_precision.dim() == 3 else in_precision
            unexplained.append(2 * in_precision - (explained * nodes.weights.flatten()) @ explained.mT)
            return [*(cost.sum() for cost in costs), *gradients]

        observation, initial, dynamics, *gradients = self.shard.total(statistics, paths)
        with torch.enable_grad():
            inducing = system.drift.kl_divergence()
            prior = log_prior(model) - self.shard.rows * sum(term.loss() for term in model.added_loss_terms())
            if wanted and (inducing - prior).requires_grad:
                own = torch.autograd.grad(inducing - prior, wanted, materialize_grads=True)
                gradients = [a + b for a, b in zip(gradients, own, strict=True)]
        terms = {
            "observation": self.log_jacobian - float(observation),
            "initial_kl": float(initial),
            "dynamics_kl": float(dynamics),
            "inducing_kl": float(inducing),
            "log_prior": float(prior),
        }
        bound = terms["observation"] - float(initial + dynamics + inducing) + terms["log_prior"]
        if not all(part.isfinite().all() for part in [inducing + bound, *gradients]):
            raise torch.linalg.LinAlgError("The bound or its gradient is not finite.")
        values = [parameter.detach().clone() for parameter in self.learned]
        return Point(values, paths, sites, unexplained, system, gradients, {"bound": bound, **terms}, designs)

    def _features_are_current(self, system: System) -> bool:
        """Whether solving for the weights has left the graph from the parameters to the bound as it was."""
        return system.drift.whitening != "none" and (system.drift.affine is None or has_plain_forward(self.model.drift))

    def _anchored(self, system: System, paths: list[GaussMarkov]) -> list[GaussMarkov]:
        return self.shard.together(lambda: [anchored(system, path) for path in paths])

    def start(self, paths: list[GaussMarkov]) -> Point:
        point = self.at(self._anchored(self.system(), paths))
        self.accept(point, 0)
        return point

    def accept(self, point: Point, attempt: int) -> None:
        if attempt == 0:
            self.size = min(1.0, 2 * self.size)
        elif attempt == 1:
            self.rprop.shrink()
        self.rprop.observe(point.gradients[len(self.stepped) :])

    def restore(self, point: Point) -> None:
        for parameter, value in zip(self.learned, point.values, strict=True):
            parameter.data.copy_(value)

    def gathering_speed(self) -> bool:
        return any(track.accelerating for track in self.rprop.tracks)

    def _rates(self) -> Tensor:
        """How far each stepped entry moves per unit of its coordinate, which for a scale is its logarithm."""
        rates = [log_scale_rate(parameter, self.constraints[id(parameter)]).flatten() for parameter in self.stepped]
        return torch.cat([self.model.response.new_zeros(0), *rates])

    def _diffusion_slopes(self, system: System, anchors: Anchors | None) -> Tensor | None:
        """The derivative of the diffusion, or of each interval's, in each entry of its parameters."""
        if not self.diffusion:
            return None
        effects = system.size - self.model.state_dim
        if system.variation is None or anchors is None:
            return torch.nn.functional.pad(self.model.diffusion_module.slopes(), (0, effects, 0, effects))
        covariance = system.variation.at(anchors.points.flatten(1))
        slopes = torch.stack(differences(self.diffusion, lambda: anchors.average(covariance())))
        return torch.nn.functional.pad(slopes, (0, 0, 0, effects, 0, effects))

    def columns(self, system: System, path: GaussMarkov, sites: Sites) -> Columns:
        """Return what each stepped entry changes in the residuals of a chunk."""
        knots, model = path.knots, self.model
        drift = differences(self.mean, lambda: self.system().drift.mean(path.node_mean, knots.inputs))
        if self.gain:  # A jump fades along its interval, which moves both the states and their rate.
            fading, rate = (1 - knots.fractions[:, None]) * knots.kicks[:, None], knots.kicks / knots.width
            for state in range(model.state_dim):
                for kind, learned in enumerate(model.extensions.learned("jump")[state]):  # type: ignore[index]
                    column = sites.jacobian[:, state] * fading[kind].flatten()
                    column[state] += rate[kind].repeat(len(knots.fractions))
                    drift.append(column * learned)

        def residuals() -> Tensor:
            observations = (
                self.system().observations
                if model.extensions.gains("output") or model.extensions.gains("level")
                else system.observations
            )
            return observations.at(knots.rows).whitened(*path.at_rows)[0]

        data = differences([*self.emission, *self.noise], residuals)
        stacked = (torch.stack(part, 1) if part else None for part in (drift, data))
        return Columns(
            next(stacked),
            self._diffusion_slopes(system, knots.anchors),
            next(stacked),
            sum(parameter.numel() for parameter in self.noise),
        )

    def prior_curvature(self) -> Tensor:
        """The second derivative of the negative log prior in each stepped entry.

        GPyTorch's priors act entry by entry.
        """
        curvature = [torch.zeros_like(parameter) for parameter in self.stepped]
        with torch.enable_grad():
            if self.stepped and isinstance(prior := log_prior(self.model), Tensor) and prior.requires_grad:
                slopes = torch.autograd.grad(-prior, self.stepped, create_graph=True, materialize_grads=True)
                if (total := torch.stack([slope.sum() for slope in slopes]).sum()).requires_grad:
                    curvature = list(torch.autograd.grad(total, self.stepped, materialize_grads=True))
        return self._once(curvature).clamp_min(0)

    def _radius(self, parameter: Tensor, system: System) -> Tensor:
        """How far each entry's coordinate can move before the model is a different one."""
        module = self.model.diffusion_module
        if parameter is module.raw_lower:
            return 0.5 * system.diffusion.detach().diagonal().sqrt()[module.lower_index[0]]
        if parameter is module.raw_scale:
            return torch.full_like(parameter, 0.5)
        if self.constraints[id(parameter)] is not None or any(parameter is own for own in module.parameters()):
            return torch.ones_like(parameter)
        return torch.full_like(parameter, torch.inf)

    @torch.no_grad()
    def quadratic(self, point: Point) -> Quadratic:
        system, weights = point.system, self._weights(point.system)
        # Only the priors pull along a change of basis, and following them is slow and gains nothing.
        free_basis = (
            self.model.diffusion_module.raw_lower is not None and self.free is None and weights.affine is not None
        )
        hidden = hidden_directions(system)[:, : None if free_basis else 0]

        def statistics(chunk: tuple[GaussMarkov, Sites, Tensor]) -> list[Tensor]:
            path, sites, unexplained = chunk
            design = point.designs.get(id(path)) or Design(system, weights, path, nodes_of(system, path).prior(system))
            reduced = Reduced(system, design, sites, self.columns(system, path, sites))
            sizes = (reduced.drift_columns.square().sum(0) @ path.knots.weights.flatten(),)
            if reduced.data_columns is not None:
                sizes += (0.01 * reduced.data_columns.square().sum((0, 2)),)  # type: ignore[assignment]
            return [
                reduced.hessian(unexplained),
                reduced.gradient_change(),
                reduced.metric(),
                torch.cat(sizes),
                reduced.basis_change(hidden),
            ]

        chunks = zip(point.paths, point.sites, point.unexplained, strict=True)
        hessian, gradient, metric, sizes, moves = self.shard.total(statistics, chunks)
        prior, empty = weights.prior_precision.flatten(), [gradient[:0]]
        gradient[len(prior) :] += self._once(point.gradients[: len(self.stepped)])
        hessian[len(prior) :, len(prior) :] += self.prior_curvature().diag()
        rates = torch.cat([torch.ones_like(prior), self._rates()])
        hessian, gradient, sizes = hessian * rates.outer(rates), gradient * rates, sizes * rates[len(prior) :].square()
        radius = torch.cat(empty + [self._radius(parameter, system).flatten() for parameter in self.stepped])
        # This term keeps a lone parameter's step within its radius, and vanishes at the optimum.
        hessian = hessian + torch.diag(
            torch.cat([prior, gradient[len(prior) :].abs() / radius + 1e-9 * (sizes == 0) + 1e-12 * sizes])
        )
        metric = torch.block_diag(
            metric, torch.diag((0.01 * self.count / radius.square()).where(radius.isfinite(), sizes))
        )
        constraints = torch.cat([moves * rates, torch.nn.functional.pad(self.ties(), (len(prior), 0))])
        return Quadratic(hessian, gradient, metric, null_space(constraints) if len(constraints) else None)

    @torch.no_grad()
    def moved(self, point: Point, step: Tensor, attempt: int) -> Point:
        if attempt > 1:
            self.size *= 0.5
        weights = self._weights(point.system).get()
        own, *changes = step.split([weights.numel(), *(parameter.numel() for parameter in self.stepped)])
        for parameter, change in itertools.compress(zip(self.stepped, changes, strict=True), self.first):
            shift_parameter(parameter, self.constraints[id(parameter)], change.view_as(parameter))
        if self.model.diffusion_module.raw_scale.requires_grad:
            self.model.diffusion_module.raw_scale.data.clamp_(min=_SMALLEST_LOG_DIFFUSION)
        system = self.system()
        # The stepped weights only lead the states; they are then solved for again, under the new kernel.
        self._weights(system).set(weights + own.view_as(weights))

        def follow(path: GaussMarkov, sites: Sites) -> GaussMarkov:
            size, passes = (
                torch.full_like(path.knots.batch.span, self.size),
                1 if system.affine and system.observations.linear else 2,
            )
            return advance(system, path, size, (point.system, sites), passes, once=size < SHORT_STEP)

        paths = self.shard.together(lambda: list(map(follow, point.paths, point.sites)))
        if attempt == 0:
            self.rprop.step()
        return self.at(paths)

    def adapted(self, point: Point) -> Point:
        """Return the point with knots, and anchors of the diffusion, that suit the present dynamics."""
        with may_fail("adapting the knots"), torch.no_grad():
            system = self.system()
            paths = self.shard.together(
                lambda: [
                    refine(system, path, most=_MAX_PIECES, budget=_MAX_PIECES, tolerated=1.5) for path in point.paths
                ]
            )
            paths = self._anchored(system, paths)
            changed = sum(new is not old for new, old in zip(paths, point.paths, strict=True))
            return self.at(paths) if self.shard.reduce([system.diffusion.new_tensor(changed)])[0] else point
        self.restore(point)
        return point
