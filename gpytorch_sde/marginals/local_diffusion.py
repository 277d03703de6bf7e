"""The diffusion on each interval between knots.

A diffusion that depends on the state is held constant over an interval, at its average under the states that the
*earlier* rows predict there. So the likelihood is that of a filter, and the drift is Itô's. States that had seen the
end of the interval would be correlated with its noise, and give the drift Stratonovich's bias.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import stacks
from ..numerics.linalg import inverse_root


class Variation(NamedTuple):
    """A diffusion that depends on the ``D`` states and ``U`` controls.

    :ivar at: From ``(D + U) x n`` points to a function that gives ``A`` there (``D x D x n``), under whatever values
        the parameters have when it is called.
    :ivar typical: ``A`` at a typical state (``D x D``).
    """

    at: Callable[[Tensor], Callable[[], Tensor]]
    typical: Tensor


class Anchors(NamedTuple):
    """The points (``(D + U) x C x I``) and weights (``C``) over which each interval's diffusion is averaged."""

    points: Tensor
    weights: Tensor

    def average(self, stack: Tensor) -> Tensor:
        """Average a stack over all ``C I`` points into one over the intervals."""
        return self.weights @ stack.unflatten(-1, self.points.shape[1:])


class LocalDiffusion:
    """``A = G G'`` on some intervals: one ``S x S`` matrix for all, or a stack with one for each."""

    def __init__(self, covariance: Tensor) -> None:
        self.covariance, self.varies = covariance, covariance.dim() == 3

    @cached_property
    def whiten(self) -> Tensor:
        """The inverse of its Cholesky factor, without a gradient."""
        covariance = self.covariance.detach()
        return stacks.root_and_inverse(covariance)[1] if self.varies else inverse_root(covariance)

    @cached_property
    def precision(self) -> Tensor:
        """Its inverse, without a gradient."""
        return stacks.mm(stacks.t(self.whiten), self.whiten) if self.varies else self.whiten.mT @ self.whiten

    def inverse(self) -> Tensor:
        """Its inverse, with a gradient."""
        return stacks.from_batch(torch.linalg.inv(stacks.to_batch(self.covariance)))
