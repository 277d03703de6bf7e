"""Widening the drift's posterior for the states being uncertain too.

The mean-field q(u) treats the states as known. The inverse of the Schur complement, the linear response of
the weights, does not.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.system import System
from ..numerics.linalg import inverse_root, positive_part, symmetrize
from .curvature import Reduced, hidden_directions, keeping_basis
from .ranks import Share
from .regression import prior_precision

_MEAN_ALONE = 0.1
# Real systems do not hold their level exactly. A random walk that covers up to ten standard errors of the
# level during the records is hard to tell from none. Over that range its variance averages 100 / 3 squared
# errors, and two thirds of that lie between the mean of the records and the mean of as long a future.
_WANDER = 200 / 9


def _statistics(system: System, path: GaussMarkov) -> list[Tensor]:
    reduced = Reduced.of_weights(system, path)
    spread = reduced.design.gram(reduced.design.slope_products(), system.precision)
    return [reduced.hessian() + spread, reduced.basis_change()]


def _unnoticed_offset(system: System, precision: Tensor, moves: Tensor) -> Tensor:
    """A root of the covariance of a shift in the drift's constant term that the records could not have revealed."""
    constants = torch.arange(len(precision), device=precision.device).view(len(system.diffusion), -1)[:, -1]
    allowed = keeping_basis(hidden_directions(system), moves[:, -1:, constants])
    own = allowed @ inverse_root(allowed.mT @ precision[constants][:, constants] @ allowed).mT
    return own.new_zeros(len(precision), own.size(-1)).index_copy(0, constants, _WANDER**0.5 * own)


@torch.no_grad()
def linear_response(system: System, share: Share, paths: list[GaussMarkov]) -> Tensor:
    """A root (``L x F x r``) of the covariance that the weights have beyond that of q(u)."""
    basis, prior = system.drift, prior_precision(system.drift)
    if prior.numel() == 0:
        return prior.new_zeros(0, 0, 0)
    hessian, moves = share.total(lambda path: _statistics(system, path), paths)
    hessian, size = positive_part(symmetrize(hessian)), basis.weights.size(-1)
    # The affine mean and the GP can cancel where the data lie. Elsewhere the mean is alone, and such draws
    # diverge, so the mean keeps a part of the precision that it would have without the GP.
    linear = (torch.arange(prior.size(-1), device=prior.device) >= size).repeat(len(prior))
    hessian = hessian + _MEAN_ALONE * hessian * linear.outer(linear)
    values, vectors = torch.linalg.eigh(hessian + torch.diag(prior.flatten()))
    root = vectors / values.clamp_min(prior.min()).sqrt()

    # Changing the basis of the hidden states changes no forecast, but a draw along the tangent of such a
    # change does, at second order. So draws are confined to weights that keep the basis.
    root = root @ keeping_basis(hidden_directions(system), moves @ root)

    if basis.affine is not None:
        root = torch.cat([root, _unnoticed_offset(system, hessian + torch.diag(prior.flatten()), moves)], -1)

    own = torch.nn.functional.pad(basis.weight_root, (0, 0, 0, prior.size(-1) - size))
    own = torch.block_diag(*own)
    # The excess over q(u) is taken in units of the total, where clipping it treats all directions alike.
    total = torch.cat([root, own], -1)
    left, singular, right = torch.linalg.svd(total, full_matrices=False)
    first, second = right[:, : root.size(-1)], right[:, root.size(-1) :]
    values, vectors = torch.linalg.eigh(first @ first.mT - second @ second.mT)
    keep = values > 1e-3
    root = (left * singular) @ (vectors[:, keep] * values[keep].sqrt())
    # Rounding decides which root this is, and must not decide a seeded forecast. So take its principal axes.
    axes, lengths, _ = torch.linalg.svd(root, full_matrices=False)
    return (axes * lengths.copysign(axes.sum(0))).reshape(*prior.shape, len(lengths))
