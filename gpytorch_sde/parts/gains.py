"""The matrices by which impulses move the state, and inputs and record effects move the output."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn


class Gain(torch.nn.Module):
    """A matrix of which some entries are learned. It starts at ``value``, whose NaN are learned from zero."""

    learned: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(value.nan_to_num(), requires_grad=bool(value.isnan().any()))
        self.register_buffer("learned", value.isnan())

    def forward(self) -> Tensor:
        """The matrix in float64, with a gradient for the learned entries alone."""
        return self.weights.where(self.learned, self.weights.detach()).double()


def read_gain(value: Any, rows: int, columns: int | None, what: str, meaning: str) -> Tensor:
    """A user's ``rows x columns`` matrix, with NaN where it is to be learned. True stands for all NaN."""
    if value is True or (isinstance(value, str) and value == "learn"):
        return torch.full((rows, columns or 1), torch.nan, dtype=torch.float64)
    try:
        matrix = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        matrix = torch.empty(0)
    if matrix.dim() < 2 and matrix.numel() and (rows == 1 or columns in (None, 1)):
        matrix = matrix.reshape(1, -1) if rows == 1 else matrix.reshape(-1, 1)
    if matrix.dim() != 2 or len(matrix) != rows or columns not in (None, matrix.size(1)) or matrix.isinf().any():
        raise ValueError(
            f"{what}={value!r} is not a {rows} x {columns or 'J'} matrix. Give {meaning}, with NaN for an entry that "
            "is to be learned."
        )
    return matrix


def linear_emission(weight: Tensor, learn: bool) -> nn.Linear:
    """``weight @ x + 0``, built without drawing random numbers."""
    layer = nn.Linear(weight.size(1), weight.size(0), device="meta")
    layer.weight = nn.Parameter(weight.detach().clone(), requires_grad=learn)
    layer.bias = nn.Parameter(weight.new_zeros(len(weight)), requires_grad=learn)
    return layer
