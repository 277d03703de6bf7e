"""From an affine candidate to one with a GP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from ...marginals.gauss_markov import GaussMarkov
from ...marginals.inference import settle
from ...models.gpsde import GPSDE
from ...numerics.linalg import eye_like, inverse_root
from ..build import NO_GP
from ..optimise import TIGHT
from ..parameters import basis_is_free, emission_is_redundant, read_values, write_values
from ..problem import Fit, Problem
from .runs import affine_paths, run_bound
from .screening import place_gp, screen_kernels

_MEAN_PRIOR_WIDTH = 0.1  # of the size of a state's affine weights
_LEAST_NOISE = 0.02
_EVEN_DIFFUSION = 0.1  # of the mean variance
EVENLY = 20, 200 * TIGHT  # the steps and the tolerance under it
ROUGHLY = 30, 40 * TIGHT  # the steps and the tolerance of a fit whose diffusion is yet to be replaced


@torch.no_grad()
def rotate_states(model: GPSDE, means: Tensor) -> None:
    """Change to the basis in which the states (``n x D``) are white and their noises independent.

    The GP has an independent prior per state, so in this basis it can act just where the noise does.
    """
    centre, dim, values = means.mean(0), model.state_dim, read_values(model)
    whiten = inverse_root((means - centre).mT @ (means - centre) / len(means) + 1e-3 * eye_like(means))
    variances, vectors = torch.linalg.eigh(whiten @ model.diffusion_module() @ whiten.mT)
    forward = (vectors * vectors.sum(0).sign()).mT @ whiten
    back, weights = torch.linalg.inv(forward), values["weights"]
    weights[:, -1] += weights[:, :dim] @ centre
    weights[:, :dim] = weights[:, :dim] @ back
    values["bias"], values["emission"] = values["bias"] + values["emission"] @ centre, values["emission"] @ back
    root, mean = forward @ model.initial_module.root, forward @ (values["initial_mean"] - centre)
    write_values(model, values | {name: forward @ values[name] for name in ("weights", "impulse_gain", "loading")})
    model.diffusion_module.set(variances.sqrt())
    model.initial_module.set(mean, root @ root.mT)


def whitened(problem: Problem, stand_in: Fit) -> Fit:
    """A stand-in whose hidden states are white, if nothing that the user fixed pins their basis.

    The likelihood is blind to that basis, and may leave states that are nearly collinear and far from unit size. A
    kernel and an encoder are not.
    """
    model = stand_in.open()
    if not basis_is_free(model):
        return stand_in
    rotate_states(model, problem.drift_inputs(model, affine_paths(problem, model))[:, : model.state_dim])
    return stand_in.edited(paths=None)


def without_gp(problem: Problem, affine: Fit) -> Fit:
    """An affine candidate with the paths of its records, and with inducing points that mark where they lie."""
    model = affine.open()
    paths = affine.paths or affine_paths(problem, model)
    place_gp(model, problem.drift_inputs(model, paths), None, NO_GP)
    return affine.edited(paths=paths)


@torch.no_grad()
def _centre_prior_on_mean(model: GPSDE, rows: int) -> None:
    """Centre the prior of the affine mean on its present weights, with a part of each state's own as its spread.

    Where the data lie, a GP can cancel any mean. Elsewhere the drift is the mean alone, and one that the GP had let
    drift off could be unstable. This keeps it near the affine fit, unless the data insist.
    """
    mean = model.drift.mean_module
    standard_error = (model.diffusion_module().diagonal() / rows).sqrt()
    mean.weights_prior.loc.copy_(mean.weights)
    mean.weights_prior.scale.copy_((_MEAN_PRIOR_WIDTH * mean.weights.norm(dim=-1) + 3 * standard_error)[:, None])


@torch.no_grad()
def _lost_noise(problem: Problem, model: GPSDE) -> Tensor | None:
    """Each channel's noise raised to the variogram's nugget, if an affine fit left any far below that. Else None.

    An affine fit explains what is not linear by a large diffusion, which then passes for the noise too. From there a GP
    would go on to explain the noise by a steep drift. White noise makes each change undo a part of the one before, and
    medians and signs measure that whatever a few large changes do.
    """
    if model.scaling.user_likelihood or not model.likelihood.raw_task_noises.requires_grad:
        return None
    batch, nuggets = model.system().reader.read(problem.records), []
    for column in batch.values.unbind(-1):
        within = batch.rows.record[~column.isnan()].diff() == 0
        changes = column[~column.isnan()].diff().where(within, torch.nan)
        correlation = (torch.pi / 2 * (changes[1:] * changes[:-1]).sign()[within[1:] & within[:-1]].mean()).sin()
        typical = (changes.abs().nanmedian() / 0.6745).square()
        # White noise alone has a correlation of -0.5. A weaker one counts only if the changes have heavy tails.
        counts = (correlation < -0.25) | (changes.square().nanmean() > 2**2 * typical)
        nuggets.append(-correlation * counts * typical)
    nugget, noise = torch.stack(nuggets).nan_to_num(), model.likelihood.task_noises
    return nugget.where(nugget > 2 * noise, noise) if (nugget > 2 * noise).any() else None


@torch.no_grad()
def _room_for_noise(model: GPSDE) -> Tensor | None:
    """Return noises that are a noticeable part of what the diffusion adds in a typical gap, or None if they all are.

    Steps on a variance's logarithm find a lower value quickly, but have no gradient near zero.
    """
    if model.scaling.user_likelihood or type(model.emission) is not torch.nn.Identity:
        return None
    noise, least = model.likelihood.task_noises, _LEAST_NOISE * model.diffusion_module().diagonal()
    return noise.maximum(least) if model.likelihood.raw_task_noises.requires_grad and (noise < least).any() else None


def screened(problem: Problem, affine: Fit) -> tuple[Fit, float]:
    """An affine candidate with the most promising kernel, and the gain in nats which that promises."""
    model = affine.open()
    paths = affine.paths or affine_paths(problem, model)
    if basis_is_free(model) and emission_is_redundant(model):
        rotate_states(model, problem.drift_inputs(model, paths)[:, : model.state_dim])
        paths = affine_paths(problem, model, [path.knots for path in paths])
    _centre_prior_on_mean(model, problem.shard.rows)
    gain = screen_kernels(model, problem.shard, paths, problem.drift_inputs(model, paths))
    model.form = replace(affine.form, gp=True)
    return affine.edited(paths=paths), gain


@torch.no_grad()
def rebuilt(problem: Problem, model: GPSDE, paths: list[GaussMarkov], inflation: float = 0.0) -> list[GaussMarkov]:
    """The paths under a model whose diffusion has changed."""
    system = model.system()
    states = torch.arange(system.size, device=system.diffusion.device) < model.state_dim
    system = replace(system, diffusion=system.diffusion + inflation * states.diag())
    return problem.shard.together(lambda: [settle(system, path, 2) for path in paths])


@contextmanager
def even_diffusion(model: GPSDE) -> Iterator[None]:
    """Give all states a like diffusion for a while, from which the model then goes on.

    A state whose own drift is linear has next to none after an affine fit, and would tie the others to paths that are
    still wrong.
    """
    module, floor = model.diffusion_module, model.diffusion_module.floor.clone()
    module.floor.fill_(_EVEN_DIFFUSION)
    try:
        yield
        covariance = module().detach()
    finally:
        module.floor.copy_(floor)
    root = torch.linalg.cholesky(covariance)
    module.set(root if module.raw_lower is not None else covariance.diagonal().sqrt()[: len(module.raw_scale)])


def train_gp(problem: Problem, start: Fit, to_beat: float, to_the_end: bool) -> Fit:
    """Train a candidate that :func:`screened` returned, while its score may beat another.

    Its first steps do not trust the affine fit's noises, where those are likely to hold it in a poor optimum.
    """
    model = start.open()
    if (noise := _lost_noise(problem, model)) is not None:  # Learn the large moves, then drop the diffusion.
        model.likelihood.task_noises = noise
        paths = affine_paths(problem, model, [path.knots for path in start.paths or ()])
        start = run_bound(problem, start, paths, "gp, first steps", *EVENLY, held=list(model.likelihood.parameters()))
        scale_diffusion(model, 0.01)
        start = start.edited(paths=rebuilt(problem, model, start.paths or []))
    elif (noise := _room_for_noise(model)) is not None:
        model.likelihood.task_noises = noise
        start = start.edited(paths=affine_paths(problem, model, [path.knots for path in start.paths or ()]))
    # The bound's own sampling error grows as the root of the number of values, and steps end at a hundredth of that.
    limits = (problem.iterations, 0.01 / math.sqrt(max(problem.count(model), 200))) if to_the_end else ROUGHLY
    assert start.paths is not None
    goal = to_beat + start.occam - start.form.log_prior
    return problem.keep(run_bound(problem, start, start.paths, "gp", *limits, goal))


@torch.no_grad()
def scale_diffusion(model: GPSDE, factor: float) -> None:
    """Multiply the diffusion's variance."""
    module = model.diffusion_module
    module.raw_scale.add_(0.5 * math.log(factor))
    if module.raw_lower is not None:
        module.raw_lower.mul_(math.sqrt(factor))
