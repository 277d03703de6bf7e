"""Answers as GPyTorch's own distributions, whatever the size of the user's units."""

from __future__ import annotations

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import CholLinearOperator, DiagLinearOperator, TriangularLinearOperator
from torch import Tensor
from torch.distributions import Normal

from ..numerics.linalg import eye_like

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # relative to each variance


class PointwiseNormal(Normal):
    """A ``Normal`` for each point on its own, with GPyTorch's ``confidence_region``."""

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """The mean less and plus two standard deviations."""
        return self.mean - 2 * self.stddev, self.mean + 2 * self.stddev


class _WithoutFloor(MultitaskMultivariateNormal):
    """GPyTorch raises small variances to an absolute floor, which a drift per second lies far below."""

    @property
    def variance(self) -> Tensor:
        with gpytorch.settings.min_variance(0.0, 0.0, 0.0):
            return super().variance


def independent(mean: Tensor, variance: Tensor) -> MultitaskMultivariateNormal:
    """Independent Gaussians with these ``n x d`` moments."""
    return _WithoutFloor(mean, DiagLinearOperator(variance.flatten()))


def joint(mean: Tensor, stddev: Tensor, covariance: Tensor) -> MultitaskMultivariateNormal:
    """The Gaussian with ``... x n x d`` means and standard deviations, and the correlations of this covariance.

    It is held as a Cholesky factor, because GPyTorch's own factorisation would add an absolute jitter.

    :param covariance: ``... x nd x nd``, in any units.
    """
    unit = eye_like(covariance)
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).rsqrt()
    correlation = (scale[..., None] * covariance * scale[..., None, :]).where(unit == 0, 1.0)
    for jitter in _JITTERS:
        root, failed = torch.linalg.cholesky_ex(correlation.lerp(unit, jitter))
        if not failed.any():
            root = (stddev.flatten(-2)[..., None] * root).to(mean)
            return _WithoutFloor(mean, CholLinearOperator(TriangularLinearOperator(root)))
    raise torch.linalg.LinAlgError("The drift's covariance is lost to rounding. Convert the model with model.double().")
