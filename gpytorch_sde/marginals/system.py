"""The generative model, as a marginal sees it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..drift.basis import DriftBasis
from ..likelihoods.observations import ObservationModel
from ..numerics.linalg import inverse_root


@dataclass(frozen=True)
class System:
    """A model's parts at their present parameters, in standardised units and float64.

    :ivar diffusion: ``A = G G'`` (``D x D``).
    :ivar initial_root: The lower Cholesky factor of the initial covariance.
    :ivar data_weight: A factor on the likelihood, below one only while inference is warming up.
    """

    drift: DriftBasis
    diffusion: Tensor
    initial_mean: Tensor
    initial_root: Tensor
    observations: ObservationModel
    data_weight: float = 1.0

    @property
    def whiten(self) -> Tensor:
        """The inverse of the diffusion's Cholesky factor."""
        return inverse_root(self.diffusion)

    @property
    def precision(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(self.diffusion))
