"""Choosing subsets of the coefficients of a quadratic log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_BEAM = 400  # subsets of each size, which is all pairs of up to 28 terms
COLLINEAR = 1e-11  # the share of a column's information that must be its own
_SWEEPS = 4


@dataclass(frozen=True)
class Subsets:
    """The log-likelihood ``g' a - a' H a / 2`` of ``D x K`` coefficients ``a``, most of which are zero.

    A subset is a ``D x K`` mask. Its score is the highest log-likelihood within it, less the prices of its members.

    :ivar hessian: ``H`` (``DK x DK``).
    :ivar gradient: ``g`` (``DK``).
    :ivar prices: What a coefficient of each column costs, in nats (``K``).
    :ivar most: The most members in one row.
    """

    hessian: Tensor
    gradient: Tensor
    prices: Tensor
    most: int

    @property
    def _scale(self) -> Tensor:
        diagonal = self.hessian.diagonal()
        return diagonal.rsqrt().where(diagonal > 0, 0.0)

    def _inverse(self, members: Tensor) -> Tensor:
        """Return the pseudo-inverse of the Hessian's block for a flat mask."""
        scale = self._scale[members].outer(self._scale[members])
        values, vectors = torch.linalg.eigh(self.hessian[members][:, members] * scale)
        return (vectors * values.reciprocal().where(values > COLLINEAR, 0.0)) @ vectors.mT * scale

    def coefficients(self, subset: Tensor) -> Tensor:
        """Return the best coefficients within a subset (``D x K``)."""
        members = subset.flatten()
        found = self._inverse(members) @ self.gradient[members]
        return torch.zeros_like(self.gradient).masked_scatter(members, found).view_as(subset)

    def score(self, subset: Tensor) -> float:
        return float(self.coefficients(subset).flatten() @ self.gradient / 2 - (subset * self.prices).sum())

    def variations(self, subset: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """Return the best subsets that differ from this one in one row (``n x D x K``), and their scores.

        A beam search adds one member at a time, by Gaussian elimination. The other rows' coefficients stay free.
        """
        own, rest = torch.zeros_like(subset), subset.clone()
        own[row], rest[row] = True, False
        own, others, scale = own.flatten(), rest.flatten(), self._scale[own.flatten()]
        cross = self.hessian[own][:, others]
        follow = cross @ self._inverse(others)
        hessian = ((self.hessian[own][:, own] - follow @ cross.mT) * scale.outer(scale))[None]
        gradient = ((self.gradient[own] - follow @ self.gradient[others]) * scale)[None]
        masks, scores = [rest[row][None]], [scale.new_tensor([self.score(rest)])]
        # The sum of its members' random keys identifies a subset, in whatever order they joined.
        keys = torch.randint(2**56, scale.shape, generator=torch.Generator().manual_seed(0)).to(scale.device)
        for _ in range(self.most):
            pivots = hessian.diagonal(dim1=1, dim2=2)
            parent, member = ((pivots > COLLINEAR) & ~masks[-1]).nonzero().unbind(-1)
            if not len(parent):
                break
            gained = scores[-1][parent] + (gradient.square() / pivots / 2 - self.prices)[parent, member]
            distinct, place = ((masks[-1] * keys).sum(-1)[parent] + keys[member]).unique(return_inverse=True)
            first = distinct.scatter_reduce(0, place, torch.arange(len(place)).to(place), "amin", include_self=False)
            kept = first[gained[first].argsort(descending=True, stable=True)[:_BEAM]]
            parent, member = parent[kept], member[kept]
            column = hessian[parent, member]
            weights = column / pivots[parent, member, None]
            hessian = hessian[parent] - weights[:, :, None] * column[:, None]
            gradient = gradient[parent] - weights * gradient[parent, member, None]
            masks.append(masks[-1][parent].scatter(1, member[:, None], True))
            scores.append(gained[kept])
        found = subset.repeat(sum(map(len, masks)), 1, 1)
        found[:, row] = torch.cat(masks)
        return found, torch.cat(scores)

    def best(self, start: Tensor) -> Tensor:
        """Return the subset that is reached from a start by choosing each row anew, until none changes."""
        subset = start
        for _ in range(_SWEEPS):
            before = subset
            for row in range(len(subset)):
                found, scores = self.variations(subset, row)
                subset = found[scores.argmax()]
            if torch.equal(before, subset):
                break
        return subset
