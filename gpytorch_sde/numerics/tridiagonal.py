"""Positive definite block-tridiagonal systems, by cyclic reduction."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .stacks import from_batch, identity, interleave, mm, t, to_batch, whitened

_DENSE_SIZE = 128  # below this many unknowns, one dense factorisation is cheaper than further levels


class BlockTridiagonal:
    """The factorisation of a matrix with ``n`` blocks on its diagonal and ``n - 1`` below it (stacks of ``D x D``).

    Each level eliminates every second block at once, so the cost is linear in ``n`` and the number of Python calls
    is logarithmic.

    :raises torch.linalg.LinAlgError: if the matrix is not positive definite.
    """

    def __init__(self, diagonal: Tensor, lower: Tensor) -> None:
        self.dim = dim = diagonal.size(0)
        self.levels: list[tuple[int, Tensor, Tensor]] = []
        while (size := diagonal.size(-1)) > max(2, _DENSE_SIZE // dim):
            if size % 2 == 0:
                diagonal, lower = torch.cat([diagonal, identity(diagonal)], -1), pad(lower, (0, 1))
            whiten, coupling = whitened(diagonal[..., 1::2], torch.cat([lower[..., 0::2], t(lower[..., 1::2])], 1))
            fill = mm(t(coupling), coupling)
            diagonal = diagonal[..., 0::2].clone()
            diagonal[..., :-1] -= fill[:dim, :dim]
            diagonal[..., 1:] -= fill[dim:, dim:]
            lower = -fill[dim:, :dim]
            self.levels.append((size, whiten, coupling))
        index = torch.arange(size, device=diagonal.device)
        dense = diagonal.new_zeros(size, dim, size, dim)
        dense[index, :, index] = to_batch(diagonal)
        dense[index[1:], :, index[:-1]] = to_batch(lower)
        self.top = torch.linalg.cholesky(dense.view(size * dim, size * dim))  # which reads the lower triangle alone

    def _eliminate(self, rhs: Tensor) -> tuple[list[Tensor], Tensor]:
        """The inverse Cholesky factor times ``rhs``: a stack for each level, and a matrix for the dense rest."""
        parts = []
        for size, whiten, coupling in self.levels:
            if size % 2 == 0:
                rhs = pad(rhs, (0, 1))
            parts.append(mm(whiten, rhs[..., 1::2].contiguous()))
            fill = mm(t(coupling), parts[-1])
            rhs = rhs[..., 0::2].clone()
            rhs[..., :-1] -= fill[: self.dim]
            rhs[..., 1:] -= fill[self.dim :]
        return parts, torch.linalg.solve_triangular(self.top, to_batch(rhs).flatten(0, 1), upper=False)

    def solve(self, rhs: Tensor) -> Tensor:
        """The inverse times ``rhs`` (``D x k x n``)."""
        parts, last = self._eliminate(rhs)
        last = torch.linalg.solve_triangular(self.top.mT, last, upper=True)
        solution = from_batch(last.unflatten(0, (-1, self.dim))).contiguous()
        for (size, whiten, coupling), part in zip(reversed(self.levels), reversed(parts), strict=True):
            odd = mm(t(whiten), part - mm(coupling, torch.cat([solution[..., :-1], solution[..., 1:]])))
            solution = interleave(solution, odd)[..., :size]
        return solution

    def quadratic_form(self, rhs: Tensor) -> Tensor:
        """``rhs'`` times the inverse times ``rhs`` (``k x k``), for a ``D x k x n`` stack."""
        parts, last = self._eliminate(rhs)
        form = last.mT @ last
        for part in parts:
            form.addbmm_(part, part.mT)
        return form

    def inverse_blocks(self) -> tuple[Tensor, Tensor]:
        """The inverse's diagonal blocks and the blocks below them."""
        dim = self.dim
        dense = torch.cholesky_inverse(self.top).reshape(-1, dim, len(self.top) // dim, dim)
        diagonal, lower = (dense.diagonal(offset, 0, 2).contiguous() for offset in (0, -1))
        for size, whiten, coupling in reversed(self.levels):
            gain = mm(t(whiten), coupling)
            cross = -mm(gain, pairs(diagonal[..., :-1], lower, diagonal[..., 1:]))
            diagonal = interleave(diagonal, mm(t(whiten), whiten) - mm(cross, t(gain)))[..., :size]
            lower = interleave(cross[:, :dim], t(cross[:, dim:]))[..., : size - 1]
        return diagonal, lower


def pairs(first: Tensor, lower: Tensor, second: Tensor) -> Tensor:
    """The symmetric ``2D x 2D`` matrices ``[[first, lower'], [lower, second]]``."""
    return torch.cat([torch.cat([first, t(lower)], 1), torch.cat([lower, second], 1)])
