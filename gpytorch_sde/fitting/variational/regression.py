"""The parameters that have a closed form once the states' posterior is given.

The drift is linear in its weights: the whitened inducing values and an affine mean's coefficients, ``L x F`` in all.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...drift.basis import DriftBasis
from ...drift.features import Evaluation, OpaqueFeatures
from ...marginals.gauss_markov import GaussMarkov
from ...marginals.system import System
from ...numerics import stacks
from ...numerics.linalg import eye_like

_PINNED = 1e16  # the precision of a weight that is to stay where it is


class Weights:
    """Those of a basis's weights that a fit may move: ``size`` of the GP's, then those of an affine mean.

    :param free: Which of the affine mean's may, if not all.
    :param every: Count the weights of a GP that cannot be solved for as well, for calibration.
    """

    def __init__(self, basis: DriftBasis, free: Tensor | None = None, every: bool = False) -> None:
        self.basis, self.free = basis, free
        learned = basis.distribution is not None and all(p.requires_grad for p in basis.distribution.parameters())
        self.size = basis.features.size if learned or every else 0
        self.affine = basis.affine if basis.affine is not None and basis.affine.weights.requires_grad else None

    def get(self) -> Tensor:
        own = self.basis.weights[:, : self.size].detach()
        return own if self.affine is None else torch.cat([own, self.affine.weights.detach()], -1)

    @torch.no_grad()
    def set(self, weights: Tensor, precision: Tensor | None = None) -> None:
        if self.size:
            self.basis.store(weights[:, : self.size], precision)
        if self.affine is not None:
            self.affine.weights.data.copy_(weights[:, self.size :])

    @cached_property
    def prior_precision(self) -> Tensor:
        """``L x F``, the diagonal."""
        precision = torch.ones_like(self.get())
        if self.affine is not None:
            own = self.affine.weights_prior.scale**-2
            precision[:, self.size :] = own if self.free is None else own.where(self.free, _PINNED)
        return precision

    def prior_hessian(self) -> Tensor:
        """``LF x LF``."""
        if isinstance(self.basis.features, OpaqueFeatures) and self.size:
            return torch.block_diag(*self.basis.features.prior_precision())
        return self.prior_precision.flatten().diag()

    def prior_gradient(self) -> Tensor:
        """The gradient of the negative log prior (``L x F``)."""
        offset = self.get().clone()
        if self.affine is not None:
            offset[:, self.size :] -= self.affine.weights_prior.loc
            offset[:, self.size :] *= True if self.free is None else self.free
        return self.prior_precision * offset

    def solve(self, gram: Tensor, projection: Tensor) -> None:
        """Write the best weights and the best covariance of q(u) into the drift."""
        weights = self.get()
        hessian = gram + self.prior_hessian()
        step = torch.cholesky_solve((projection - self.prior_gradient()).reshape(-1, 1), torch.linalg.cholesky(hessian))
        blocks = hessian.reshape(*weights.shape, *weights.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        self.set(weights + step.view_as(weights), blocks[:, : self.size, : self.size])


class Design:
    """The features that multiply the weights, at a path's ``C x n`` cubature points.

    :param prior: The GP's prior there.
    :ivar features: ``G x F x Cn``.
    :ivar factor: Each latent's factor on each feature (``L x F``).
    :ivar weights: Each point's quadrature weight (``Cn``).
    """

    @torch.no_grad()
    def __init__(self, system: System, weights: Weights, path: GaussMarkov, prior: Evaluation) -> None:
        basis = system.drift
        self.mix, self.path, self.precision = (
            basis.output_mix.detach(),
            path,
            system.local(path.knots.anchors).precision,
        )
        self.drift = basis.mean_at(prior)
        self.features = prior.features[:, : weights.size].detach()
        self.factor = basis.features.amplitude[:, None].expand(-1, weights.size)
        if weights.affine is not None:
            linear = pad(prior.inputs, (0, 0, 0, 1), value=1.0)
            self.features = torch.cat([self.features, linear.expand(len(self.features), -1, -1)], 1)
            self.factor = pad(self.factor, (0, len(linear)), value=1.0)
        self.weights = (path.sigma.weights[:, None] * path.knots.weights.flatten()).flatten()

    @cached_property
    def _projected(self) -> tuple[Tensor, Tensor]:
        groups, sigma = self.features.shape[:2], self.path.sigma
        expected, slopes = sigma.project(self.features.flatten(0, 1).unflatten(1, sigma.points.shape[1:]))
        return expected.unflatten(0, groups), slopes.unflatten(0, groups)

    @property
    def expected(self) -> Tensor:
        """The features' expectation at each node (``G x F x n``)."""
        return self._projected[0]

    def project(self, force: Tensor) -> Tensor:
        """The integral of ``force`` (``S x Cn``) against the drift's derivative in each weight (``L x F``)."""
        latent = (self.mix @ force * self.weights).unflatten(0, (len(self.features), -1))
        return self.factor * (latent @ self.features.mT).flatten(0, 1)

    def _gram(self, features: Tensor, weights: Tensor, metric: Tensor) -> Tensor:
        """The integral of the drift's squared change, as a quadratic form in the weights (``LF x LF``).

        :param features: ``G x F x m``, with ``m`` quadrature ``weights``.
        :param metric: ``S x S``, or a stack with one for each interval.
        """
        coupling = torch.einsum("li,ij...,mj->lm...", self.mix, metric, self.mix).contiguous()
        (latents, size), factor = self.factor.shape, self.factor.flatten()
        if len(features) == 1 and metric.dim() == 2:
            return torch.kron(coupling, (features[0] * weights) @ features[0].mT) * factor.outer(factor)
        features, gram = features.expand(latents, -1, -1), factor.new_zeros(latents, size, latents, size)
        for row, column in itertools.combinations_with_replacement(range(latents), 2):
            if (own := coupling[row, column]).any():
                block = (features[row] * (weights.view(-1, own.numel()) * own).flatten()) @ features[column].mT
                gram[row, :, column], gram[column, :, row] = block, block.mT
        return gram.view(len(factor), len(factor)) * factor.outer(factor)

    @cached_property
    def gram(self) -> Tensor:
        """The cost's Hessian in the weights at fixed states, from ``E[f f']`` for the features ``f``."""
        return self._gram(self.features, self.weights, self.precision)

    def mean_gram(self, metric: Tensor) -> Tensor:
        """The same from ``E[f] E[f]'``, which leaves out the states' spread, and under any metric on the drift."""
        return self._gram(self.expected, self.path.knots.weights.flatten(), metric)

    @cached_property
    def slope_gram(self) -> Tensor:
        """The same from the part of ``Cov[f]`` which the features' expected Jacobians explain."""
        slopes = self._projected[1]
        return self._gram(slopes.flatten(2), self.path.knots.weights.flatten().repeat(slopes.size(2)), self.precision)

    def regression(self) -> list[Tensor]:
        """The cost's Hessian and its negative gradient in the weights, at fixed states."""
        force = stacks.apply(self.precision, self.path.posterior_drift.flatten(1) - self.drift)
        return [self.gram, self.project(force)]


def second_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """``E[v v']`` for ``v = [state, 1]``, from stacks of Gaussians (``S + 1 x S + 1 x n``)."""
    mean = pad(mean, (0, 0, 0, 1), value=1.0)
    return mean[:, None] * mean + pad(covariance, (0, 0, 0, 1, 0, 1))


def first_state_moments(path: GaussMarkov) -> Tensor:
    """The sum of :func:`second_moments` over the starts of the records, without pieces from the middle of one."""
    first = path.knots.timeline.first[~path.knots.batch.continues]
    return second_moments(path.knot_mean[:, first], path.knot_covariance[..., first]).sum(-1)


def emission_statistics(system: System, path: GaussMarkov) -> list[Tensor]:
    """For each channel, the sums of ``E[v v']``, ``y E[v]`` and ``y^2`` over its values ``y``, with ``v`` as above."""
    rows, moments = path.knots.rows, second_moments(*path.at_rows)
    present = (~rows.values.isnan()).mT.to(moments)
    values = (rows.values.nan_to_num().mT - system.observations.offset(rows.regressors)) * present
    return [
        (present @ moments.flatten(0, 1).mT).unflatten(1, moments.shape[:2]),
        values @ moments[-1].mT,
        values.square().sum(-1),
    ]


def regress_emission(gram: Tensor, projection: Tensor, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From those sums: each channel's coefficients on ``v``, its sum of squared errors, and its number of values."""
    coefficients = torch.linalg.solve(gram + 1e-9 * eye_like(gram), projection)
    return coefficients, (squares - (coefficients * projection).sum(-1)).clamp_min(0), gram[:, -1, -1]
