"""A sparse GP's mean and variance share their large products, forward and backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class _Forms(torch.autograd.Function):
    """Four products of size ``n x M x M`` in all, where autograd would take six."""

    @staticmethod
    def forward(ctx: Any, cross: Tensor, whiten: Tensor, weights: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        features = cross @ whiten
        ctx.save_for_backward(features, whiten, weights, matrix)
        return features @ weights, (features @ matrix).mul_(features).sum(-1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, linear: Tensor, quadratic: Tensor) -> tuple[Tensor | None, ...]:
        features, whiten, weights, matrix = ctx.saved_tensors
        scaled, doubled = features * quadratic[..., None], matrix + matrix.mT
        cross = (scaled @ (doubled @ whiten.mT)).baddbmm_(linear, (whiten @ weights).mT)
        if not any(ctx.needs_input_grad[1:]):
            return cross, None, None, None
        gram, projection = features.mT @ scaled, features.mT @ linear
        return (
            cross,
            torch.linalg.solve_triangular(whiten.mT, gram @ doubled + projection @ weights.mT, upper=False),
            projection,
            gram,
        )


def linear_and_quadratic(cross: Tensor, whiten: Tensor, weights: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """With ``F = cross @ whiten``: ``F @ weights`` (``G x n x k``) and the diagonal of ``F @ matrix @ F'`` (``G x n``).

    :param cross: ``G x n x M``.
    :param whiten: Upper triangular and invertible (``G x M x M``).
    """
    return _Forms.apply(cross, whiten, weights, matrix)
