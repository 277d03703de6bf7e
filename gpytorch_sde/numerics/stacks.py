"""Linear algebra on stacks of tiny matrices, whose own two dimensions come first.

A stack of matrices is ``i x j x ...`` and a stack of vectors is ``i x ...``. With the long dimensions last, a
product is a few elementwise operations on long contiguous rows. For matrices of a few rows that is several times
faster than torch's batched routines, which loop over the matrices. Operands need equally many trailing dimensions,
and those broadcast.
"""

from __future__ import annotations

import torch
from torch import Tensor

_FITS_IN_CACHE = 50_000  # elements
_LARGE_MATRIX = 400  # multiplications per product, above which BLAS wins


def from_batch(matrices: Tensor) -> Tensor:
    """A view of ``... x i x j`` matrices as a stack."""
    return matrices.movedim((-2, -1), (0, 1))


def to_batch(stack: Tensor) -> Tensor:
    """A view of a stack as ``... x i x j`` matrices."""
    return stack.movedim((0, 1), (-2, -1))


def lifted(matrix: Tensor, like: Tensor) -> Tensor:
    """One matrix as a stack that broadcasts against the stack ``like``."""
    return matrix.reshape(*matrix.shape, *[1] * (like.dim() - 2))


def identity(like: Tensor) -> Tensor:
    """The identity with as many rows as the stack ``like``, which it broadcasts against."""
    return lifted(torch.eye(like.size(0), dtype=like.dtype, device=like.device), like)


def t(stack: Tensor) -> Tensor:
    """The transposes."""
    return stack.transpose(0, 1)


def plus_transpose(stack: Tensor) -> Tensor:
    """``X + X'``."""
    return stack + stack.transpose(0, 1)


def diagonal(stack: Tensor) -> Tensor:
    """The diagonals, as a stack of vectors."""
    return stack.diagonal(dim1=0, dim2=1).movedim(-1, 0)


def mm(left: Tensor, right: Tensor) -> Tensor:
    """The products of ``i x k x ...`` and ``k x j x ...`` matrices."""
    rows, inner, columns = left.size(0), left.size(1), right.size(1)
    if inner == 1:
        return left * right
    if max(left.numel() * columns, right.numel() * rows) < _FITS_IN_CACHE or inner == 0:
        return (left.unsqueeze(2) * right).sum(1)
    if min(rows, inner, columns) > 5 and rows * inner * columns > _LARGE_MATRIX:
        return from_batch(to_batch(left).contiguous() @ to_batch(right).contiguous()).contiguous()
    first, *rest = zip(left.unsqueeze(2).unbind(1), right.unbind(0), strict=True)
    product = first[0] * first[1]
    for column, row in rest:
        product.addcmul_(column, row)
    return product


def mv(matrix: Tensor, vector: Tensor) -> Tensor:
    """The products of ``i x k x ...`` matrices and ``k x ...`` vectors."""
    return (matrix * vector).sum(1)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """``outer @ inner @ outer'``."""
    return mm(mm(outer, inner), t(outer))


def apply(matrix: Tensor, stack: Tensor) -> Tensor:
    """One ``i x k`` matrix times each vector or matrix of a ``k x ...`` stack.

    With a stack of ``m`` matrices, the entries of the flattened stack take them in turn.
    """
    if matrix.dim() == 3:
        return mm(matrix, stack.reshape(len(stack), -1, matrix.size(-1))).reshape(len(matrix), *stack.shape[1:])
    return (matrix @ stack.flatten(1)).view(matrix.size(0), *stack.shape[1:])


def as_stack(matrix: Tensor) -> Tensor:
    """A stack of matrices as it is, or one matrix as a stack that broadcasts."""
    return matrix if matrix.dim() == 3 else matrix[..., None]


def eliminate_(stack: Tensor, count: int) -> Tensor:
    """Take ``count`` steps of a Cholesky factorisation in place, on ``[[A, B], [B', C]]`` with ``A = L L'``.

    The first ``count`` rows become ``[L', inverse(L) B]``, and ``C`` becomes the Schur complement
    ``C - B' inverse(A) B``. ``B`` may have more columns than ``B'`` has rows. What lies under ``L'`` is left
    undefined. A matrix that is not positive definite gives NaN; see :func:`require_finite`.
    """
    rows = stack.size(0)
    for pivot in range(count):
        row = stack[pivot, pivot:]
        row.mul_(row[0].rsqrt())
        if pivot + 1 < rows:
            stack[pivot + 1 :, pivot + 1 :].addcmul_(row[1 : rows - pivot, None], row[1:], value=-1)
    return stack


def whitened(matrix: Tensor, *columns: Tensor) -> list[Tensor]:
    """For positive definite ``A = L L'``: ``inverse(L)``, and then that times each stack of ``columns``."""
    size = matrix.size(0)
    parts = [matrix, identity(matrix).expand_as(matrix), *columns]
    return list(eliminate_(torch.cat(parts, 1), size).split([part.size(1) for part in parts], 1)[1:])


def root_and_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower Cholesky factors of positive definite matrices, and their inverses. Both are differentiable."""
    if matrix.requires_grad:
        root = torch.linalg.cholesky(to_batch(matrix))
        unit = torch.eye(matrix.size(0), dtype=matrix.dtype, device=matrix.device)
        return from_batch(root), from_batch(torch.linalg.solve_triangular(root, unit, upper=False))
    upper, inverse = eliminate_(torch.cat([matrix, identity(matrix).expand_as(matrix)], 1), len(matrix)).chunk(2, 1)
    return lower_triangle(t(upper)), require_finite(inverse)


def lower_triangle(stack: Tensor, offset: int = 0) -> Tensor:
    """The matrices with zeros above the diagonal, like ``torch.tril``."""
    return stack * lifted(stack.new_ones(stack.shape[:2]).tril_(offset), stack)


def require_finite(stack: Tensor) -> Tensor:
    """The stack itself, unless a factorisation has failed somewhere in it."""
    if not stack.sum().isfinite():
        raise torch.linalg.LinAlgError("A matrix is not positive definite, or not finite.")
    return stack


def positive_part(stack: Tensor) -> Tensor:
    """The nearest positive semi-definite matrices to symmetric ones."""
    if len(stack) == 1:
        return stack.clamp_min(0)
    values, vectors = torch.linalg.eigh(to_batch(stack))
    vectors = from_batch(vectors).contiguous()
    return mm(vectors * values.movedim(-1, 0).clamp_min(0), t(vectors))


def semidefinite_root(stack: Tensor) -> Tensor:
    """A square root of covariances that may be singular, or short of that by rounding."""
    values, vectors = torch.linalg.eigh(to_batch(stack))
    return from_batch(vectors * values.clamp_min(0).sqrt().unsqueeze(-2))


def spectral_radius(stack: Tensor) -> Tensor:
    """An upper estimate of the largest eigenvalue's modulus: the sixteenth root of the sixteenth power's norm."""
    norm = stack.square().sum((0, 1)).sqrt().clamp_min(torch.finfo(stack.dtype).tiny)
    power = stack / norm
    for _ in range(4):
        power = mm(power, power)
    return norm * power.square().sum((0, 1)) ** (1 / 32)


def interleave(even: Tensor, odd: Tensor) -> Tensor:
    """Merge two stacks along their last dimension, taking from each in turn."""
    merged = even.new_empty(*even.shape[:-1], even.size(-1) + odd.size(-1))
    merged[..., 0::2], merged[..., 1::2] = even, odd
    return merged


def sum_at(index: Tensor, stack: Tensor, size: int) -> Tensor:
    """Add the entries of a stack into ``size`` groups along its last dimension."""
    return stack.new_zeros(*stack.shape[:-1], size).scatter_add_(-1, index.expand_as(stack), stack)


def take(stack: Tensor, index: Tensor) -> Tensor:
    """``stack[..., index]``, which is slower."""
    return stack.gather(-1, index.expand(*stack.shape[:-1], len(index)))
