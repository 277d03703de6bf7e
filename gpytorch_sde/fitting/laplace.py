"""The posterior of the parameters that are no weights of the drift, by Laplace's approximation.

Given those parameters ``theta``, the weights ``w`` have the covariance ``C`` that :mod:`.calibration` finds. With the
Gauss-Newton Hessian ``H`` of both, the precision of ``theta`` is ``H_tt - H_tw C H_wt``, and ``w`` follows a change of
``theta`` by ``-C H_wt`` times that.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import converge, settle
from ..models.gpsde import GPSDE
from ..numerics.linalg import symmetrize
from .components import Ties
from .parameters import copied_channels, states_are_hidden, structure_of
from .variational.bound import Bound
from .variational.curvature import differences, null_space

_MOST_OTHERS = 8  # entries, each of which costs a few passes of the smoother
_GAIN_SCALE = 3.0  # of the prior of a standardised gain
_UNRESOLVED = 1e-10  # of a direction's information beside that of its parts


def free_directions(objective: Bound) -> Tensor:
    """Return the changes of the objective's stepped entries that the model's form allows (``m x k``)."""
    model, blocks = objective.model, []
    shape = None if model.form is None or model.scaling.user_drift else structure_of(model)
    for parameter in objective.stepped:
        own = Ties.where(torch.ones_like(parameter, dtype=torch.bool).flatten())
        if shape is not None and parameter is model.diffusion_module.raw_scale and len(parameter) == model.state_dim:
            own = shape.diffusion
        elif shape is not None and parameter is model.diffusion_module.raw_lower:
            rows, columns = model.diffusion_module.lower_index
            moving = shape.diffusion.group >= 0
            own = Ties.where(moving[rows] & moving[columns] & (rows < model.form.free))  # type: ignore[union-attr]
        elif not model.scaling.user_likelihood and parameter is getattr(model.likelihood, "raw_task_noises", None):
            own = Ties.where(~copied_channels(model))
        blocks.append(own.directions().mT.to(model.response))
    directions = torch.block_diag(*blocks) if blocks else model.response.new_zeros(0, 0)
    if len(ties := objective.ties()):
        directions = directions @ null_space(ties @ directions)
    module = model.diffusion_module
    if (
        module.raw_lower is None
        or not module.raw_lower.requires_grad
        or not states_are_hidden(model)
        or model.scaling.user_drift
    ):
        return directions
    # Of a full matrix on hidden states, the data fix only a few combinations. Its size stands for them.
    changes = {id(module.raw_scale): torch.ones_like(module.raw_scale), id(module.raw_lower): module.raw_lower}
    size = torch.cat([changes.get(id(own), torch.zeros_like(own)).flatten() for own in objective.stepped])
    inside = torch.cat([torch.full_like(own, id(own) in changes).flatten() for own in objective.stepped])
    return torch.cat([directions[:, inside @ directions.abs() == 0], size[:, None]], -1)


def _prior_precision(objective: Bound) -> Tensor:
    """Return that of the stepped entries. No variance is more uncertain than the data are wide, nor is any gain."""
    model = objective.model
    gains = {id(gain.weights) for slot in ("jump", "output", "level") for gain in model.extensions.gains(slot)}  # type: ignore[arg-type]
    broad = torch.cat(
        [torch.full_like(own, (id(own) in gains) / _GAIN_SCALE**2).flatten() for own in objective.stepped]
    )
    observations = model.system().observations

    def variances() -> Tensor:
        noise = (
            observations.noise(None, 1).flatten()
            if objective.noise and not model.scaling.user_likelihood
            else broad[:0]
        )
        return torch.cat([model.diffusion_module().diagonal(), noise])

    slopes = torch.stack(differences(objective.stepped, variances))
    return (objective.prior_curvature() + broad).diag() + slopes @ slopes.mT


def _covariance_root(precision: Tensor) -> Tensor:
    """Return a root of the inverse, in which a direction without information is very wide and not infinite."""
    scale = precision.diagonal().clamp_min(1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(symmetrize(precision) * scale.outer(scale))
    root = scale[:, None] * vectors / values.clamp_min(_UNRESOLVED).sqrt()
    return root @ vectors.mT  # The symmetric root does not depend on rounding, as seeded forecasts must not.


def stepped_root(objective: Bound, hessian: Tensor, weight_root: Tensor) -> tuple[Tensor, Tensor]:
    """Return a root of the stepped entries' covariance (``m x k``), and the change of the weights with each column.

    :param hessian: Of the data's terms, in the weights and then the stepped entries.
    :param weight_root: A root of the weights' covariance when those entries are held.
    """
    size, directions = len(weight_root), free_directions(objective)
    # An entry that is held fixed has no effect.
    directions = directions[:, directions.abs().mT @ hessian.diagonal()[size:].abs() > 1e-20]
    if not directions.numel():
        return directions, weight_root[:, :0]
    cross = weight_root.mT @ hessian[:size, size:] @ directions
    data = directions.mT @ hessian[size:, size:] @ directions - cross.mT @ cross
    scale = data.diagonal().abs().clamp_min(1e-300).sqrt()
    values, vectors = torch.linalg.eigh(symmetrize(data) / scale.outer(scale))
    data = (vectors * values.clamp_min(0)) @ vectors.mT * scale.outer(scale)
    root = _covariance_root(data + directions.mT @ _prior_precision(objective) @ directions)
    return directions @ root, -weight_root @ cross @ root


def other_root(objective: Bound, paths: list[GaussMarkov]) -> tuple[list[Tensor], Tensor]:
    """Return the parameters of a likelihood that is not Gaussian and of its emission, and a root of their covariance.

    They have no Gauss-Newton picture, so their Hessian is a difference of gradients, with the states inferred anew.
    """
    model: GPSDE = objective.model
    own = {id(parameter) for part in (model.likelihood, model.emission) for parameter in part.parameters()}
    parameters = [parameter for parameter in objective.rprop.parameters if id(parameter) in own]
    if not 0 < sum(parameter.numel() for parameter in parameters) <= _MOST_OTHERS:
        return [], model.response.new_zeros(0, 0)

    def gradient(path: GaussMarkov) -> list[Tensor]:
        system = replace(objective.system(), response=model.response)
        path = converge(system, path if system.observations.independent else settle(system, path), 4, 1e-7).path
        with torch.enable_grad():
            cost = -model.system().observations.at(path.knots.rows).expected_log_prob(*path.at_rows).sum()
            return [torch.cat([own.flatten() for own in torch.autograd.grad(cost, parameters, materialize_grads=True)])]

    base, columns = objective.shard.total(gradient, paths)[0], []
    for parameter in parameters:
        flat = parameter.data.view(-1)
        for index, value in enumerate(flat.tolist()):
            flat[index] = value + (step := 0.05 * max(abs(value), 0.1))
            try:
                columns.append((objective.shard.total(gradient, paths)[0] - base) / step)
            finally:
                flat[index] = value
    hessian = symmetrize(torch.stack(columns))
    broad = torch.cat([parameter.detach().abs().clamp_min(1.0).flatten() for parameter in parameters]) * _GAIN_SCALE
    values, vectors = torch.linalg.eigh(hessian * broad.outer(broad))
    return parameters, broad[:, None] * (vectors / (values.clamp_min(0) + 1).sqrt()) @ vectors.mT
