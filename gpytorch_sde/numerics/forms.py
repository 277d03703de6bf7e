"""A sparse GP's mean and variance share their large products, forward and backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class _Forms(torch.autograd.Function):
    """Two products of size ``M x M x n`` beyond the whitening, where autograd would take four."""

    @staticmethod
    def forward(
        ctx: Any, cross: Tensor, whiten: Tensor, weights: Tensor, matrix: Tensor, features: Tensor
    ) -> tuple[Tensor, Tensor]:
        slope = (whiten.mT @ matrix) @ features  # half the quadratic form's gradient in `cross`
        ctx.save_for_backward(features, slope, whiten, weights, matrix)
        return weights @ features, (slope * cross).sum(-2)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, linear: Tensor, quadratic: Tensor) -> tuple[Tensor | None, ...]:
        features, slope, whiten, weights, matrix = ctx.saved_tensors
        cross = (slope * (2 * quadratic[:, None])).baddbmm_((weights @ whiten).mT, linear)
        if not any(ctx.needs_input_grad[1:]):
            return cross, None, None, None, None
        gram, projection = (features * quadratic[:, None]) @ features.mT, linear @ features.mT
        by_whiten = torch.linalg.solve(whiten.mT, 2 * matrix @ gram + weights.mT @ projection, left=False)
        return cross, by_whiten, projection, gram, None


def linear_and_quadratic(
    cross: Tensor, whiten: Tensor, weights: Tensor, matrix: Tensor, features: Tensor
) -> tuple[Tensor, Tensor]:
    """With ``F = whiten @ cross``: ``weights @ F`` (``G x k x n``) and the diagonal of ``F' @ matrix @ F`` (``G x n``).

    :param cross: ``G x M x n``.
    :param whiten: Invertible (``G x M x M``).
    :param weights: ``G x k x M``.
    :param matrix: Symmetric (``G x M x M``).
    :param features: ``F``, which callers have at hand. Gradients go to ``cross`` and ``whiten`` instead.
    """
    return _Forms.apply(cross, whiten, weights, matrix, features.detach())
