"""Any ``ApproximateGP`` as plain tensors, free of GPyTorch's caches and call overhead."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from gpytorch import variational as gv
from gpytorch.models import ApproximateGP
from torch import Tensor

from ..numerics.forms import linear_and_quadratic
from ..numerics.linalg import eye_like, invert_lower, log_diagonal_sum, matvec
from ..numerics.modules import without_caches
from ..numerics.quadrature import SigmaPoints
from .features import (
    Evaluation,
    Features,
    MeanOnlyFeatures,
    OpaqueFeatures,
    SquaredExponentialFeatures,
    has_plain_forward,
)
from .inducing import spread
from .means import AffineMean
from .strategies import (
    base_strategy,
    calls_its_strategy,
    covariance_strategy,
    inducing_points,
    prior_at,
    variational_module,
    whitening,
)

POINTS_AT_ONCE = 6144  # so that their features stay in the processor's cache

_MOST_ANCHORS = 64


def _certain(function: Callable[[], Tensor]) -> None:
    return None


class Wiring(NamedTuple):
    """How a drift's module connects to the standardised system.

    The system's states are the drift's ``D`` outputs followed by ``K`` record effects, which do not move. The module
    reads ``[states, inputs, effects]``, or as many of those columns as it has.

    :ivar effects: ``K``.
    :ivar inputs: ``V``, the number of controls and functions of time.
    :ivar shift: What the module's input columns are at standardised zero, or None if it works in standardised units.
    :ivar scale: What one standardised unit of each is.
    :ivar unit: One standardised unit of drift, in the module's units (``D``).
    """

    effects: int
    inputs: int
    shift: Tensor | None
    scale: Tensor | None
    unit: Tensor


class DriftBasis:
    """The drift's posterior at its present parameters, in standardised units and float64.

    ``L`` independent latent functions, each linear in ``M`` whitened weights (see :mod:`.features`), are mixed into
    the outputs. States and inputs have their own dimension first. Build a new basis whenever a parameter changes.

    :ivar weights: The posterior mean of the whitened weights (``L x M``).
    :ivar weight_root: A triangular root of their posterior covariance (``L x M x M``).
    :ivar output_mix: Each latent's share in each of the system's states (``L x (D + K)``).
    :ivar sensitivity: From a function of the mean's own parameters to a root of its covariance, or None.
    :ivar along: Maps such a function and draws of the parameters to its directional derivative along each draw. It is
        None unless the mean can take other parameters at each input.
    :ivar nugget: The variance that GPyTorch's jitter adds to each output.
    :ivar distribution: The module that holds the weights, or None if they cannot be read from one.
    """

    def __init__(self, drift: ApproximateGP, wiring: Wiring) -> None:
        self.drift, self.wiring, self.state_dim = drift, wiring, len(wiring.unit)
        self.sensitivity: Callable[[Callable[[], Tensor]], Tensor | None] = _certain
        self.along: Callable[[Callable[[], Tensor], Tensor], Tensor] | None = None
        inducing, strategy = inducing_points(drift), base_strategy(drift)
        mix, self.nugget = torch.diag(1 / wiring.unit), torch.zeros_like(wiring.unit)
        if isinstance(wrapper := drift.variational_strategy, gv.LMCVariationalStrategy):
            mix = wrapper.lmc_coefficients.double().reshape(-1, self.state_dim) / wiring.unit
            self.nugget = wrapper.jitter_val / wiring.unit.square()
        self.output_mix = torch.nn.functional.pad(mix, (0, wiring.effects))

        latents, self.whitening, self.distribution = len(mix), whitening(drift), variational_module(drift)
        self.features: Features
        if self.distribution is None or self.distribution.shape()[:-1].numel() != latents:
            self.whitening = None
        if self.whitening == "cholesky" and SquaredExponentialFeatures.describes(drift):
            self.features = SquaredExponentialFeatures(drift, inducing, latents)
        elif self.whitening is not None:
            self.features = Features(
                drift.forward, inducing, latents, strategy.jitter_val, self.whitening == "symmetric"
            )
            if self.whitening == "none" and self._depends_on_batch():
                self.whitening = None
            elif self.whitening != "none":
                self.nugget = self.nugget + strategy.jitter_val * mix.square().sum(0)
        if self.whitening is None:
            without_caches(drift)
            self.features, self.distribution = self._opaque(inducing.flatten(0, -2)[:0]), None
        self.weights, self.weight_root = self._read()

    @torch.no_grad()
    def _depends_on_batch(self) -> bool:
        """Whether ``forward`` gives the inducing points another prior beside other inputs, as batch scaling does."""
        points = self.features.inducing.flatten(0, -2)
        far = self.features.at_inducing_points((points.mean(0) + 3 * (points - points.mean(0))).mT)
        near = self.features.at_inducing_points()
        return not all(torch.allclose(a, b, atol=1e-3 * float(b.abs().max())) for a, b in zip(far, near, strict=True))

    def _opaque(self, anchors: Tensor) -> OpaqueFeatures:
        posterior = base_strategy(self.drift) if calls_its_strategy(self.drift) else self.drift
        prior = partial(prior_at, self.drift)
        return OpaqueFeatures(posterior, prior, inducing_points(self.drift), len(self.output_mix), anchors.detach())

    def _with(self, features: Features) -> DriftBasis:
        other = copy.copy(self)
        other.features, other.distribution = features, None
        other.weights, other.weight_root = other._read()
        vars(other).pop("typical_jacobian", None)
        return other

    def mean_only(self) -> DriftBasis:
        """The drift without its GP: the prior mean alone."""
        return self._with(MeanOnlyFeatures(self.features))

    def with_one_gp(self, latent: int) -> DriftBasis:
        """The drift with all its mean, but with the GP of one latent alone."""
        assert isinstance(self.features, SquaredExponentialFeatures)
        other = copy.copy(self)
        other.features = self.features.only(latent)
        return other

    def correlated(self) -> DriftBasis:
        """This basis, with features also for a strategy that is not understood. The drift must be in eval mode."""
        if not isinstance(self.features, OpaqueFeatures):
            return self
        inducing = covariance_strategy(self.drift).inducing_points
        points = inducing.flatten(0, -2)[-inducing.size(-2) :]
        return self._with(self._opaque(points[:: math.ceil(len(points) / _MOST_ANCHORS)]))

    @property
    def mix(self) -> Tensor:
        """``output_mix`` times each latent's amplitude."""
        return self.features.amplitude[:, None] * self.output_mix

    @property
    def affine(self) -> AffineMean | None:
        """The drift's mean, if it is linear in weights of its own."""
        mean = getattr(self.drift, "mean_module", None)
        direct = has_plain_forward(self.drift) and not isinstance(self.features, OpaqueFeatures)
        return mean if direct and type(mean) is AffineMean else None

    def _read(self) -> tuple[Tensor, Tensor]:
        latents, size = len(self.output_mix), self.features.size
        if self.distribution is None:
            zeros = self.output_mix.new_zeros(latents, size)
            return zeros, eye_like(zeros).expand(latents, size, size)
        if type(self.distribution) is gv.CholeskyVariationalDistribution:
            mean, root = self.distribution.variational_mean, self.distribution.chol_variational_covar.tril()
        elif isinstance(self.distribution, gv.DeltaVariationalDistribution):
            mean, root = self.distribution.variational_mean, self.output_mix.new_zeros(latents, size, size)
        else:
            posterior = self.distribution()
            mean, root = posterior.mean, posterior.lazy_covariance_matrix.cholesky().to_dense()
        mean, root = mean.double().reshape(latents, size), root.double().reshape(latents, size, size)
        if self.whitening == "none":
            prior_mean, whiten = self.features.at_inducing_points()
            return matvec(whiten, mean - prior_mean), whiten @ root
        return mean, root

    @torch.no_grad()
    def store(self, weights: Tensor, precision: Tensor | None = None) -> None:
        """Write the whitened weights into the drift's own variational distribution.

        :param precision: Their precision (``L x M x M``), or None to keep the covariance. A mean-field
            distribution gets the closest diagonal.
        """
        module, mean, colour = self.distribution, weights, eye_like(weights)
        if self.whitening == "none":
            prior_mean, whiten = self.features.at_inducing_points()
            colour = invert_lower(whiten)
            mean = matvec(colour, weights) + prior_mean
        if precision is None:
            root = colour @ self.weight_root
        elif isinstance(module, gv.MeanFieldVariationalDistribution):
            whiten = invert_lower(colour)
            root = torch.diag_embed((whiten.mT @ precision @ whiten).diagonal(dim1=-2, dim2=-1).rsqrt())
        else:  # The reversed Cholesky factor of a precision inverts to a lower root of the covariance.
            root = colour @ invert_lower(torch.linalg.cholesky(precision.flip(-2, -1)).flip(-2, -1).mT)

        if isinstance(module, gv.DeltaVariationalDistribution):
            values = [mean]
        elif isinstance(module, gv.CholeskyVariationalDistribution):
            values = [mean, root]
        elif isinstance(module, gv.MeanFieldVariationalDistribution):
            values = [mean, root.diagonal(dim1=-2, dim2=-1)]
        else:
            inverse = invert_lower(root)
            tril = isinstance(module, gv.TrilNaturalVariationalDistribution)
            values = [matvec(inverse.mT @ inverse, mean), inverse if tril else -0.5 * inverse.mT @ inverse]
        for parameter, value in zip(module.parameters(), values, strict=True):
            parameter.data.copy_(value.reshape(parameter.shape))
        self.weights, self.weight_root = self._read()

    def kl_divergence(self, refresh: bool = True) -> Tensor:
        """KL from q(u) to p(u), summed over outputs. For a point mass it is ``-log p(u)``, as in GPyTorch.

        :param refresh: A strategy that is not understood keeps p(u) from its last call, and by default is called
            again. False uses that very p(u), which matters if ``forward`` scales its batch.
        """
        if isinstance(self.features, OpaqueFeatures):
            if refresh:
                self.features(self.features.inducing.flatten(0, -2)[:1].mT)
            return self.drift.variational_strategy.kl_divergence().sum().double()
        weights, root = self.weights, self.weight_root
        if isinstance(self.distribution, gv.DeltaVariationalDistribution):
            value = 0.5 * (weights.square().sum() + weights.numel() * math.log(2 * math.pi))
            if self.whitening == "none":
                value = value - log_diagonal_sum(self.features.at_inducing_points()[1].expand_as(root)).sum()
            return value
        squares = weights.square().sum() + root.square().sum() - weights.numel()
        return 0.5 * squares - log_diagonal_sum(root.abs()).sum()

    def columns(self, states: Tensor, inputs: Tensor) -> Tensor:
        """The system's states (``D + K x ...``) and inputs that broadcast to them, as the module's ``d x n`` inputs."""
        wiring, dim = self.wiring, self.state_dim
        x = states
        if len(inputs) or wiring.effects:
            x = torch.cat([states[:dim], inputs.expand(-1, *states.shape[1:]), states[dim:]])
        x = x[: self.features.inducing.size(-1)].flatten(1)
        if wiring.shift is None or wiring.scale is None:
            return x
        return torch.addcmul(wiring.shift[: len(x), None], wiring.scale[: len(x), None], x)

    def inducing_inputs(self) -> Tensor:
        """The inducing points in standardised units (``d x n``)."""
        points, wiring = self.features.inducing.detach().double().flatten(0, -2), self.wiring
        if wiring.shift is not None and wiring.scale is not None:
            points = (points - wiring.shift[: points.size(-1)]) / wiring.scale[: points.size(-1)]
        return points.mT

    def mean_doubt(self, inputs: Tensor) -> Tensor | None:
        """A root (``L x n x k``) of the prior mean's covariance at ``d x n`` inputs, from its own parameters."""
        if isinstance(self.features, OpaqueFeatures):
            return None
        return self.sensitivity(lambda: self.features.prior_mean(inputs))

    def mean_changes(self, inputs: Tensor, draws: Tensor) -> Tensor | None:
        """Return the prior mean's first-order change (``L x n/S x S``) under ``k x S`` draws of its parameters.

        Input ``i`` belongs to draw ``i mod S``.
        """
        by_path = (-1, draws.size(-1))
        if self.along is not None and not isinstance(self.features, OpaqueFeatures):
            tiled = draws.repeat(1, inputs.size(-1) // draws.size(-1))
            return self.along(lambda: self.features.prior_mean(inputs), tiled).unflatten(1, by_path)
        doubt = self.mean_doubt(inputs)
        return None if doubt is None else (doubt.unflatten(1, by_path) * draws.mT).sum(-1)

    def region(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where the data lie, by the inducing points: the states' centre and spread, and the inputs' centre."""
        wiring, dim = self.wiring, self.state_dim
        points = self.inducing_inputs().mT
        size = points.size(-1)
        centre = torch.nn.functional.pad(points.mean(0), (0, dim + wiring.inputs + wiring.effects - size))
        effects = (0, wiring.effects)
        return (
            torch.nn.functional.pad(centre[:dim], effects),
            torch.nn.functional.pad(spread(points)[:dim], effects, value=1.0),
            centre[dim : dim + wiring.inputs],
        )

    @cached_property
    def typical_jacobian(self) -> Tensor:
        """The posterior mean's average Jacobian in the system's states over :meth:`region`."""
        centre, scale, inputs = self.region()
        with torch.no_grad():
            sigma = SigmaPoints(centre[:, None], torch.diag(scale**2 / len(scale))[..., None])
            return sigma.linearize(self.mean(sigma.points, inputs[:, None, None]))[1][..., 0]

    def mean_at(self, prior: Evaluation) -> Tensor:
        """The posterior mean (``D + K x n``) where the prior was evaluated."""
        if self.distribution is None:
            return self.output_mix.mT @ prior.mean
        return self.output_mix.mT @ torch.addcmul(
            prior.mean, self.features.amplitude[:, None], prior.combine(self.weights)
        )

    def mean(self, states: Tensor, inputs: Tensor) -> Tensor:
        """The posterior mean, in the shape of the states."""
        parts = [self.mean_at(self.features(x)) for x in self.columns(states, inputs).split(POINTS_AT_ONCE, -1)]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).view(states.shape)

    def mean_and_trace(self, prior: Evaluation, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean (``D + K x n``), and the trace of ``precision`` times the covariance (``n``)."""
        if precision.dim() == 3:
            return self._mean_and_local_trace(prior, precision)
        mix, groups = self.mix, len(prior.cross)
        cost = (mix @ precision * mix).sum(-1)
        mean = self.output_mix.mT @ prior.mean
        trace = cost.unflatten(0, (len(prior.variance), -1)).sum(1) @ prior.variance
        trace = trace + self.nugget @ precision.diagonal()[: self.state_dim]
        if self.distribution is None:
            return mean, trace.expand(mean.size(-1))
        # Each latent's posterior variance is its prior variance less a quadratic form in the features.
        shrink = cost[:, None, None] * (self.weight_root @ self.weight_root.mT - eye_like(self.weights))
        shrink, weights = shrink.unflatten(0, (groups, -1)).sum(1), self.weights.unflatten(0, (groups, -1))
        latents, change = linear_and_quadratic(prior.cross, prior.whiten, weights, shrink, prior.features)
        return torch.addmm(mean, mix.mT, latents.flatten(0, 1)), change.sum(0) + trace

    def _mean_and_local_trace(self, prior: Evaluation, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a stack of precisions, which the inputs take in turn. Latents can then share no product."""
        mix, count, mean, variance = self.mix, precision.size(-1), self.output_mix.mT @ prior.mean, prior.variance
        if self.distribution is not None:
            cross, whiten, features = (
                own.expand(len(mix), -1, -1) for own in (prior.cross, prior.whiten, prior.features)
            )
            shrink = self.weight_root @ self.weight_root.mT - eye_like(self.weights)
            latents, change = linear_and_quadratic(cross, whiten, self.weights[:, None], shrink, features)
            mean, variance = torch.addmm(mean, mix.mT, latents[:, 0]), variance + change
        cost = torch.einsum("li,ijn,lj->ln", mix, precision, mix)[:, None]
        trace = (cost * variance.expand(len(mix), mean.size(-1)).unflatten(1, (-1, count))).sum(0)
        return mean, (trace + precision.diagonal()[:, : self.state_dim] @ self.nugget).flatten()

    def linear_map(self) -> Tensor:
        """The affine mean as one matrix on ``[system's states, inputs, 1]`` (``D + K x (D + K + V + 1)``)."""
        size = self.state_dim + self.wiring.effects
        points = eye_like(self.output_mix.new_empty(size + self.wiring.inputs + 1))[:-1]
        values = self.output_mix.mT @ self.features.prior_mean(self.columns(points[:size], points[size:]))
        return torch.cat([values[:, :-1] - values[:, -1:], values[:, -1:]], -1)
