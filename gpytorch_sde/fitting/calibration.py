"""A model's error bars: the posterior of the drift's weights, and with it that of all other parameters.

The mean-field q(u) treats the states as known. The inverse of the Schur complement, the linear response of
the weights, does not.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import linearize, nodes_of
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..numerics.draws import mirrored_normal
from ..numerics.failures import may_fail
from ..numerics.linalg import eye_like, positive_part, symmetrize
from ..numerics.modules import statistics_held
from .laplace import other_root, stepped_root
from .linear.likelihood import AffineLikelihood
from .linear.runs import exact_chunks, is_exact
from .parameters import Coordinates, basis_is_free, structure_of, write_values
from .problem import Problem, snapshot
from .variational.bound import Bound
from .variational.curvature import Reduced, hidden_directions, null_space
from .variational.regression import Design, Weights
from .variational.screening import curvature_doubt

_MEAN_ALONE = 0.1
_CHECKED_DRAWS, _HALVINGS = 8, 12
_SLACK = 3.0  # nats, beyond twice what a Gaussian posterior would lose


def _directions(model: GPSDE, weights: Weights) -> Tensor:
    """The changes of all ``L F`` weights that the model's form allows (``LF x k``)."""
    latents, width = weights.prior_precision.shape
    if weights.affine is None or model.form is None or model.scaling.user_drift:
        return torch.eye(latents * width).to(weights.prior_precision)
    affine = structure_of(model, idle_controls=False).weights.directions().to(weights.prior_precision)
    if model.form.min_decay:
        affine = affine[~affine[:, :, : model.state_dim].flatten(1).any(-1)]
    own = torch.eye(latents * weights.size).to(affine).view(latents * weights.size, latents, weights.size)
    pad = torch.nn.functional.pad
    return torch.cat([pad(own, (0, width - weights.size)), pad(affine, (weights.size, 0))]).flatten(1).mT


def _curvature(objective: Bound, system: System, weights: Weights, paths: list[GaussMarkov]) -> list[Tensor]:
    """Return the data's Hessian in the weights and the stepped entries, and each weight's change of basis."""
    model, count = objective.model, weights.prior_precision.numel()
    structured = model.form is not None and (model.form.components or model.form.min_decay)
    hidden = hidden_directions(system)[:, : 0 if structured else None]

    dim, size = model.state_dim, system.size
    effects = torch.eye(size).to(hidden)[:, dim:]

    def basis_changes(reduced: Reduced) -> Tensor:
        """A record's effects are inferred under the mean, so a draw that shifts or rescales them would count twice.

        What is said of a typical record adds ``effect_error`` instead.
        """
        shifts = reduced.basis_change(effects).view(size - dim, size + 1, reduced.cross.size(1))[:, dim:]
        return torch.cat([reduced.basis_change(hidden), shifts.flatten(0, 1)])

    def statistics(path: GaussMarkov) -> list[Tensor]:
        design = Design(system, weights, path, nodes_of(system, path).prior(system))
        reduced = Reduced(system, design, sites := linearize(system, path), objective.columns(system, path, sites))
        hessian = reduced.hessian()
        hessian[:count, :count] += design.slope_gram * bool(weights.size)
        return [hessian, basis_changes(reduced)[:, :count]]

    return objective.shard.total(statistics, paths)


def _weight_root(model: GPSDE, weights: Weights, hessian: Tensor, moves: Tensor) -> Tensor:
    """Return a root of the weights' whole posterior covariance, with all other parameters held."""
    if not len(hessian):
        return hessian
    hessian, (latents, width) = positive_part(symmetrize(hessian)), weights.prior_precision.shape
    if weights.size:
        # The affine mean and the GP can cancel where the data lie. Elsewhere the mean is alone, and such draws
        # diverge, so the mean keeps a part of the precision that it would have without the GP.
        linear = (torch.arange(width, device=hessian.device) >= weights.size).repeat(latents)
        hessian = hessian + _MEAN_ALONE * hessian * linear.outer(linear)
    directions, prior = _directions(model, weights), weights.prior_hessian()
    values, vectors = torch.linalg.eigh(directions.mT @ (hessian + prior) @ directions)
    root = directions @ (vectors / values.clamp_min(torch.linalg.eigvalsh(prior)[0].clamp_min(1e-12)).sqrt())
    # Changing the basis of the hidden states changes no forecast, but a draw along the tangent of such a
    # change does, at second order. So draws are confined to weights that keep the basis.
    return root @ null_space(moves @ root) if len(moves) else root


def _principal_axes(root: Tensor) -> Tensor:
    """Return the root whose columns are orthogonal. Rounding decides the given one, and must not decide a forecast."""
    axes, lengths, _ = torch.linalg.svd(root, full_matrices=False)
    return axes * lengths.copysign(axes.sum(0)) * root.any(-1, keepdim=True)


def _beyond_q(root: Tensor, weights: Weights) -> Tensor:
    """Return a root of what the weights' covariance has beyond that of q(u)."""
    if not weights.size:
        return root
    width = weights.prior_precision.size(-1)
    own = torch.block_diag(*torch.nn.functional.pad(weights.basis.weight_root, (0, 0, 0, width - weights.size)))
    # The excess is taken in units of the total, where clipping it treats all directions alike.
    left, singular, right = torch.linalg.svd(torch.cat([root, own], -1), full_matrices=False)
    first, second = right[:, : root.size(-1)], right[:, root.size(-1) :]
    values, vectors = torch.linalg.eigh(first @ first.mT - second @ second.mT)
    return _principal_axes((left * singular) @ (vectors[:, values > 1e-3] * values[values > 1e-3].sqrt()))


def _objective(problem: Problem, model: GPSDE, mean_only: bool) -> Bound:
    """Return the bound with the parameters that get error bars. An emission that only fixes a basis is held.

    That is any emission of hidden states under a free drift. Its draws would move along a change of basis, which a
    straight line follows only for small steps.
    """
    hidden = basis_is_free(model) or model.state_dim > model.obs_dim
    fixes_basis = not model.scaling.user_emission or (hidden and not model.scaling.user_drift)
    held = list(model.emission.parameters()) if fixes_basis else []
    return Bound(model, problem.shard, 0.0, problem.count(model), held, mean_only=mean_only)


@torch.no_grad()
def set_posterior(problem: Problem, model: GPSDE, paths: list[GaussMarkov]) -> None:
    """Give the model its ``posterior``, and its ``response``, a root of the weights' further covariance."""
    model._forget_posterior()
    for error in model.extensions.constant_errors:
        [records] = problem.shard.total(lambda path: [(~path.knots.batch.continues).sum()], paths)
        error.fill_(max(float(records), 1.0) ** -0.5)
    if not all(parameter.requires_grad for parameter in model.drift.variational_parameters()):
        return
    training = model.training
    try:
        with statistics_held(model.eval()):
            system = model.system()
            no_gp = system.affine or (model.form is not None and not model.form.gp)
            objective = _objective(problem, model, no_gp)
            system = replace(system, drift=system.drift.mean_only() if no_gp else system.drift.correlated())
            weights = Weights(system.drift, every=True)
            hessian, moves = _curvature(objective, system, weights, paths)
            (latents, width), count = weights.prior_precision.shape, weights.prior_precision.numel()
            exact = _exact_likelihood(problem, model) if is_exact(model) and count else None
            hessian = hessian if exact is None else _fisher_information(exact, objective)
            root = _principal_axes(_weight_root(model, weights, hessian[:count, :count], moves))
            if exact is not None:
                root = _confined(exact, root.view(latents, width, -1)).flatten(0, 1)
            stepped, following = stepped_root(objective, hessian, root)
            others, other = other_root(objective, paths)
            curvature = curvature_doubt(model, problem, paths)
    finally:
        model.train(training)
    inflation = _inflation(problem, objective, weights, root, hessian)
    roots = torch.block_diag(stepped, other).to(model.response)
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    parameters = [*objective.stepped, *others]
    for parameter, rows in zip(parameters, roots.split([own.numel() for own in parameters]), strict=True):
        if rows.any():
            model.posterior.set_root(names[id(parameter)], inflation**0.5 * rows.view(*parameter.shape, -1))
    if model.posterior.size:
        model.posterior.register_buffer("inflation", model.response.new_tensor(inflation))
    if curvature is not None:
        model.posterior.register_buffer("curvature", curvature)
    response = torch.cat([following, root.new_zeros(count, len(other)), _beyond_q(root, weights)], -1)
    unused = 0 if weights.size else system.drift.features.inducing.size(-2)
    if count:
        response = inflation**0.5 * response.view(latents, width, response.size(-1))
        model.response = torch.nn.functional.pad(response, (0, 0, unused, 0)).to(model.response)


def _inflation(problem: Problem, objective: Bound, weights: Weights, root: Tensor, hessian: Tensor) -> float:
    """Return ``n / (n - p)``, by which variances are too small if a mean has ``p`` parameters for ``n`` values.

    A GP's weights do not count, since the bound integrates over them.
    """
    if not (objective.diffusion or objective.noise):
        return 1.0
    leverage = ((hessian[: len(root), : len(root)] @ root) * root).sum(-1).view_as(weights.prior_precision)
    means = sum(own.numel() for own in {*objective.mean, *objective.gain, *objective.emission})
    count = problem.count(objective.model)
    return count / max(count - max(float(leverage[:, weights.size :].sum()), 0.0) - means, 1.0)


def _exact_likelihood(problem: Problem, model: GPSDE) -> AffineLikelihood:
    """Return the likelihood of an affine Gaussian model, in which the gains of idle controls may move too."""
    form = model.form
    assert form is not None
    model.form = replace(form, idle_controls=())
    coordinates = Coordinates(model, problem.span / model.scaling.time_unit, problem.several)
    model.form = form
    likelihood = AffineLikelihood(model, coordinates, problem.shard, exact_chunks(problem.batches(model)))
    likelihood.settle_stand_ins(coordinates.position)
    return likelihood


def _fisher_information(likelihood: AffineLikelihood, objective: Bound) -> Tensor:
    """Return the Kalman filter's information in the weights and the stepped entries, in place of Gauss-Newton's."""
    model, coordinates = objective.model, likelihood.coordinates
    likelihood.quadratic(likelihood.at(coordinates.position))
    saved, entries = snapshot(model), []
    for position in coordinates.position + torch.nn.functional.pad(eye_like(coordinates.position[None]), (0, 0, 1, 0)):
        write_values(model, {name: value[0] for name, value in coordinates.values(position[None]).items()})
        entries.append(torch.cat([own.flatten() for own in (model.drift.mean_module.weights, *objective.stepped)]))
    model.load_state_dict(saved)
    inverse = torch.linalg.pinv(torch.stack(entries[1:]) - entries[0], atol=1e-9)
    return inverse @ likelihood.information @ inverse.mT


def _confined(objective: AffineLikelihood, axes: Tensor) -> Tensor:
    """Narrow the widest axes of an affine model's weights until draws along them fit the data as well as they should.

    Where weights are barely determined, the likelihood's ridge is curved, and a Gaussian around its top runs off it.
    """
    if not axes.numel():
        return axes
    coordinates = objective.coordinates
    values = coordinates.values(coordinates.position[None])
    generator = torch.Generator(axes.device).manual_seed(0)
    draws, lengths = mirrored_normal((axes.size(-1),), _CHECKED_DRAWS, generator), axes.norm(dim=(0, 1))

    def log_likelihood(change: Tensor | float) -> float:
        with may_fail("the likelihood of a draw of the drift"):
            return float(objective.filtered(values | {"weights": values["weights"] + change})[0].nan_to_num(-math.inf))
        return -math.inf

    top, shrink = log_likelihood(0.0), torch.ones_like(lengths)
    for halving in range(_HALVINGS):
        steps = (shrink[:, None] * draws).mT
        if all(top - log_likelihood(axes @ step) < step.square().sum() + _SLACK for step in steps):
            break
        shrink = (lengths.max() / 2 ** (halving + 1) / lengths).clamp_max(1.0)
    return axes * shrink
