"""A likelihood for counts."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor

_MAX_LOG_RATE = 40.0  # keeps the far quadrature points of a vague state finite


class PoissonLikelihood(_OneDimensionalLikelihood):
    r"""Counts whose log rate :math:`g` is the emission's output: :math:`y \sim \operatorname{Poisson}(e^{g})`."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(function_samples.clamp(-_MAX_LOG_RATE, _MAX_LOG_RATE).exp())
