"""The parameters that have a closed form once the states' posterior is given.

The drift is linear in its weights: the whitened inducing values and an affine mean's coefficients, ``L x F`` in all.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..drift.basis import DriftBasis
from ..drift.features import combine
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import posterior_drift
from ..marginals.system import System
from ..numerics.linalg import inverse_root


def get_weights(basis: DriftBasis) -> Tensor:
    return basis.weights if basis.affine is None else torch.cat([basis.weights, basis.affine.weights], -1)


def set_weights(basis: DriftBasis, weights: Tensor, precision: Tensor | None = None) -> None:
    size = basis.weights.size(-1)
    basis.store(weights[:, :size], precision)
    if basis.affine is not None:
        basis.affine.weights.copy_(weights[:, size:])


def prior_precision(basis: DriftBasis) -> Tensor:
    precision = torch.ones_like(get_weights(basis))
    if basis.affine is not None:
        precision[:, basis.weights.size(-1) :] = basis.affine.weights_prior.scale**-2
    return precision


def prior_gradient(basis: DriftBasis) -> Tensor:
    """The gradient of the negative log prior in the weights."""
    offset = get_weights(basis).clone()
    if basis.affine is not None:
        offset[:, basis.weights.size(-1) :] -= basis.affine.weights_prior.loc
    return prior_precision(basis) * offset


class Design:
    """The features that multiply the weights, at a path's cubature points.

    :ivar features: ``G x n x F``.
    :ivar factor: Each latent's factor on each feature (``L x F``).
    :ivar drift: The drift's mean (``n x D``).
    :ivar weights: Each point's quadrature weight (``n``).
    """

    def __init__(self, system: System, path: GaussMarkov) -> None:
        basis = system.drift
        self.mix, self.path = basis.output_mix, path
        x = basis.inputs(path.sigma.points, path.knots.controls[:, :, None])
        prior_mean, features, _ = basis.features(x)
        self.drift = prior_mean @ basis.output_mix + combine(features, basis.weights) @ basis.mix
        self.features, self.factor = basis.design(x, features)
        coupling = self.mix @ system.precision @ self.mix.mT
        self._coupled = len(features) > 1 and not torch.equal(coupling, coupling.diag().diag())
        self.weights = (path.knots.weights[..., None] * path.sigma.weights).flatten()

    @cached_property
    def expected(self) -> Tensor:
        """The features' expectation at each node (``G x I x Q x F``)."""
        features, weights = (self.features.unflatten(1, self.path.sigma.points.shape[:-1]), self.path.sigma.weights)
        return features.mean(-2) if weights.min() == weights.max() else weights @ features

    def project(self, force: Tensor) -> Tensor:
        """The integral of ``force`` (``n x D``) against the drift's derivative in each weight (``L x F``)."""
        latent = (self.mix @ force.mT * self.weights).unflatten(0, (len(self.features), -1))
        return self.factor * (latent @ self.features).flatten(0, 1)

    def _products(self, features: Tensor, weights: Tensor | None) -> Tensor:
        """Weighted products of ``G x n x F`` features: ``G x F x F``, or ``G x F x G x F`` if latents couple."""
        weighted = features if weights is None else features * weights[:, None]
        return torch.einsum("lnf,kng->lfkg", weighted, features) if self._coupled else weighted.mT @ features

    @cached_property
    def products(self) -> Tensor:
        """Those of the features."""
        return self._products(self.features, self.weights)

    @cached_property
    def mean_products(self) -> Tensor:
        """Those of their expectations, which leaves out the states' spread."""
        return self._products(self.expected.flatten(1, 2), self.path.knots.weights.flatten())

    def slope_products(self) -> Tensor:
        """Those of the part of the spread that one Jacobian per interval explains."""
        sigma, count = self.path.sigma, len(self.path.knots.width)
        offsets = sigma.spread(sigma.root).flatten(1, 2)
        weighted = (offsets * self.weights.view(count, -1, 1)).mT
        slopes = inverse_root(weighted @ offsets) @ weighted @ self.features.unflatten(1, (count, -1))
        return self._products(slopes.flatten(1, 2), None)

    def gram(self, products: Tensor, metric: Tensor) -> Tensor:
        """From such products, a quadratic form in the weights (``LF x LF``) under a ``D x D`` metric on the drift."""
        coupling, factor = self.mix @ metric @ self.mix.mT, self.factor.flatten()
        if self._coupled:
            gram = (products * coupling[:, None, :, None]).reshape(len(factor), len(factor))
        elif len(products) == 1:
            gram = torch.kron(coupling.contiguous(), products[0].contiguous())
        else:
            gram = torch.block_diag(*(coupling.diag()[:, None, None] * products))
        return gram * factor.outer(factor)


def regression_statistics(system: System, design: Design) -> list[Tensor]:
    """The cost's Hessian and negative gradient in the weights, then the moments of the first states."""
    path, precision = design.path, system.precision
    force = (posterior_drift(path).flatten(0, -2) - design.drift) @ precision
    first = path.knots.timeline.first
    mean = path.knot_mean[first]
    second_moment = mean.mT @ mean + path.knot_covariance[first].sum(0)
    return [
        design.gram(design.products, precision),
        design.project(force),
        mean.new_tensor(len(mean)),
        mean.sum(0),
        second_moment,
    ]


def solve_weights(basis: DriftBasis, gram: Tensor, projection: Tensor) -> None:
    """Write the best weights and the best covariance of q(u) into the drift."""
    weights, prior = get_weights(basis), prior_precision(basis)
    hessian = gram + torch.diag(prior.flatten())
    step = torch.cholesky_solve((projection - prior_gradient(basis)).reshape(-1, 1), torch.linalg.cholesky(hessian))
    size = basis.weights.size(-1)
    blocks = hessian.reshape(*weights.shape, *weights.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    set_weights(basis, weights + step.view_as(weights), blocks[:, :size, :size])
