"""Operations on matrices and on batches of them, in torch's own layout ``... x i x j``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def eye_like(matrix: Tensor) -> Tensor:
    """The identity whose size is the last dimension of ``matrix``."""
    return torch.eye(matrix.size(-1), dtype=matrix.dtype, device=matrix.device)


def symmetrize(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def invert_lower(lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, eye_like(lower), upper=False)


def inverse_root(matrix: Tensor) -> Tensor:
    """The lower triangular ``W`` for which ``W' W`` is the inverse of a positive definite matrix."""
    return invert_lower(torch.linalg.cholesky(matrix))


def log_diagonal_sum(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def positive_part(matrix: Tensor) -> Tensor:
    """The nearest positive semi-definite matrix to a symmetric one."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mT


def sum_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Add the rows of ``values`` into ``size`` groups."""
    return values.new_zeros(size, *values.shape[1:]).index_add(0, index, values)


def ragged_range(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For groups of the given sizes laid end to end: each element's group, and its place in the group."""
    group = torch.repeat_interleave(counts)
    return group, torch.arange(len(group), device=counts.device) - (counts.cumsum(0) - counts)[group]


def gaussian_kl(mean: Tensor, covariance: Tensor, prior_mean: Tensor, prior_root: Tensor) -> Tensor:
    """KL divergence from a Gaussian to a prior that is given by its lower Cholesky factor."""
    whiten = invert_lower(prior_root)
    root = whiten @ torch.linalg.cholesky(covariance)
    squares = root.square().sum((-2, -1)) + matvec(whiten, mean - prior_mean).square().sum(-1)
    return 0.5 * (squares - mean.size(-1)) - log_diagonal_sum(root)


class _Lyapunov(torch.autograd.Function):
    """The gradient is a second solve, which unlike that of ``eigh`` is finite at repeated eigenvalues."""

    @staticmethod
    def _solve(values: Tensor, vectors: Tensor, rhs: Tensor) -> Tensor:
        sums = values.unsqueeze(-1) + values.unsqueeze(-2)
        return vectors @ (vectors.mT @ rhs @ vectors / sums) @ vectors.mT

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        solution = _Lyapunov._solve(values, vectors, rhs)
        ctx.save_for_backward(values, vectors, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors, solution = ctx.saved_tensors
        adjoint = _Lyapunov._solve(values, vectors, gradient)
        return -symmetrize(solution.mT @ adjoint + adjoint @ solution.mT), adjoint


def solve_lyapunov(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``X S + S X = R`` for a positive definite ``S`` (``... x D x D``)."""
    return _Lyapunov.apply(matrix, rhs)


class _SymmetricRoot(torch.autograd.Function):
    """The gradient is a Lyapunov solve, which is finite at repeated eigenvalues."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        values = values.clamp_min(1e-15 * values[..., -1:]).sqrt()
        ctx.save_for_backward(values, vectors)
        return (vectors * values.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        return _Lyapunov._solve(values, vectors, symmetrize(gradient))


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric ``S`` with ``S S`` equal to a positive definite matrix."""
    return _SymmetricRoot.apply(matrix)
