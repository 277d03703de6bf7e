"""Positive definite block-tridiagonal systems, by cyclic reduction."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import eye_like, inverse_root

_DENSE_SIZE = 64  # below this many unknowns, one dense factorisation is cheaper than further levels


def _extend(blocks: Tensor, before: int, after: int) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, before, after))


def _interleave(even: Tensor, odd: Tensor, size: int) -> Tensor:
    return torch.stack([even, _extend(odd, 0, len(even) - len(odd))], 1).flatten(0, 1)[:size]


class BlockTridiagonal:
    """A factorised matrix of ``n`` diagonal blocks and the ``n - 1`` blocks below them.

    Each level eliminates every second block with batched operations, so the work is linear in ``n``
    and the number of Python calls is logarithmic.

    :raises torch.linalg.LinAlgError: if the matrix is not positive definite.
    """

    def __init__(self, diagonal: Tensor, lower: Tensor) -> None:
        self.dim = dim = diagonal.size(-1)
        self.levels: list[tuple[int, Tensor, Tensor]] = []
        while len(diagonal) > max(2, _DENSE_SIZE // dim):
            size = len(diagonal)
            if size % 2 == 0:
                diagonal = torch.cat([diagonal, eye_like(diagonal)[None]])
                lower = _extend(lower, 0, 1)
            whiten = inverse_root(diagonal[1::2])
            coupling = whiten @ torch.cat([lower[0::2], lower[1::2].mT], -1)
            fill = coupling.mT @ coupling
            diagonal = diagonal[0::2] - _extend(fill[:, :dim, :dim], 0, 1) - _extend(fill[:, dim:, dim:], 1, 0)
            lower = -fill[:, dim:, :dim]
            self.levels.append((size, whiten, coupling))
        size = len(diagonal)
        index = torch.arange(size, device=diagonal.device)
        dense = diagonal.new_zeros(size, dim, size, dim)
        dense[index, :, index] = diagonal
        dense[index[1:], :, index[:-1]] = lower
        dense[index[:-1], :, index[1:]] = lower.mT
        self.top = inverse_root(dense.reshape(size * dim, size * dim))

    def _eliminate(self, rhs: Tensor) -> list[Tensor]:
        """The inverse Cholesky factor times ``rhs``, level by level."""
        parts = []
        for size, whiten, coupling in self.levels:
            if size % 2 == 0:
                rhs = _extend(rhs, 0, 1)
            parts.append(whiten @ rhs[1::2])
            fill = coupling.mT @ parts[-1]
            rhs = rhs[0::2].clone()
            rhs[:-1] -= fill[:, : self.dim]
            rhs[1:] -= fill[:, self.dim :]
        return [*parts, self.top @ rhs.flatten(0, 1)]

    def solve(self, rhs: Tensor) -> Tensor:
        """The inverse times ``rhs`` (``n x D x k``)."""
        *parts, last = self._eliminate(rhs)
        solution = (self.top.mT @ last).unflatten(0, (-1, self.dim))
        for (size, whiten, coupling), part in zip(reversed(self.levels), reversed(parts), strict=True):
            odd = whiten.mT @ (part - coupling @ torch.cat([solution[:-1], solution[1:]], 1))
            solution = _interleave(solution, odd, size)
        return solution

    def quadratic_form(self, rhs: Tensor) -> Tensor:
        """``rhs'`` times the inverse times ``rhs`` (``k x k``)."""
        whitened = torch.cat([part.flatten(0, -2) for part in self._eliminate(rhs)])
        return whitened.mT @ whitened

    def inverse_blocks(self) -> tuple[Tensor, Tensor]:
        """The inverse's diagonal blocks and the blocks below them."""
        dim = self.dim
        size = len(self.top) // dim
        index = torch.arange(size, device=self.top.device)
        dense = (self.top.mT @ self.top).reshape(size, dim, size, dim)
        diagonal, lower = dense[index, :, index], dense[index[1:], :, index[:-1]]
        for size, whiten, coupling in reversed(self.levels):
            pair = torch.cat([torch.cat([diagonal[:-1], lower.mT], -1), torch.cat([lower, diagonal[1:]], -1)], -2)
            gain = whiten.mT @ coupling
            cross = -gain @ pair
            diagonal = _interleave(diagonal, whiten.mT @ whiten - cross @ gain.mT, size)
            lower = _interleave(cross[..., :dim], cross[..., dim:].mT, size - 1)
        return diagonal, lower
