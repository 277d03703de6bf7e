"""Whole drift functions drawn from the posterior."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ..numerics.draws import mirrored_normal
from ..numerics.linalg import eye_like
from .basis import DriftBasis
from .features import Evaluation

_FREQUENCIES = 4
_STABILITY_HALVINGS = 6


def _linear_features(prior: Evaluation) -> Tensor:
    return torch.nn.functional.pad(prior.inputs, (0, 0, 0, 1), value=1.0)


def _response_parts(basis: DriftBasis, response: Tensor) -> tuple[Tensor, Tensor]:
    """The response's rows for the GP's weights, with their amplitudes, and for an affine mean's, if it has any."""
    size = basis.features.inducing.size(-2) if basis.affine is not None else basis.features.size
    own = response[:, : basis.features.size].double() * basis.features.amplitude[:, None, None]
    return own, response[:, size:].double()


def _further_doubts(
    basis: DriftBasis, prior: Evaluation, response: Tensor, states: Tensor, inputs: Tensor, effect_error: float
) -> Tensor:
    """A root (``D + K x r x n``) of the covariance that uncertain states and record effects add to the drift's."""
    extra = prior.mean.new_zeros(len(prior.mean), 0, prior.mean.size(-1))
    if response.numel():
        own, linear = _response_parts(basis, response)
        extra = own.mT @ prior.features
        if linear.numel():
            extra = extra + linear.mT @ _linear_features(prior)
    if (doubt := basis.mean_doubt(prior.inputs)) is not None:
        extra = (
            extra + torch.nn.functional.pad(doubt, (0, extra.size(1) - doubt.size(-1))).mT
            if extra.numel()
            else doubt.mT
        )
    roots = [torch.einsum("lrn,ld->drn", extra, basis.output_mix)]
    for step in effect_error * eye_like(basis.output_mix)[basis.state_dim :]:
        above, below = (basis.mean((states.movedim(0, -1) + own).movedim(-1, 0), inputs) for own in (step, -step))
        roots.append(((above - below) / 2).flatten(1)[:, None])
    return torch.cat(roots, 1)


def drift_variance(
    basis: DriftBasis, response: Tensor, states: Tensor, inputs: Tensor, effect_error: float = 0.0
) -> Tensor:
    """The variance (``D + K x ...``) of :class:`DriftSamples`' functions, averaged over ``D + K x ... x n`` states.

    What the inducing points leave open counts as the same at all ``n``, which for several is a little too much.
    """

    def averaged(values: Tensor) -> Tensor:
        return values.unflatten(-1, (states.shape[1:-1].numel(), states.size(-1))).mean(-1)

    basis = basis.correlated()
    prior = basis.features(basis.columns(states, inputs))
    latent = averaged(prior.residual) + (basis.weight_root.mT @ averaged(prior.features)).square().sum(1)
    variance = basis.mix.square().mT @ latent
    variance = variance + torch.nn.functional.pad(basis.nugget, (0, basis.wiring.effects))[:, None]
    further = averaged(_further_doubts(basis, prior, response, states, inputs, effect_error))
    return (variance + further.square().sum(1)).view(states.shape[:-1])


def drift_covariance(
    basis: DriftBasis, response: Tensor, states: Tensor, inputs: Tensor, effect_error: float = 0.0
) -> Tensor:
    """The drift's covariance among ``D + K x n`` states and its ``D`` outputs (``n x D x n x D``)."""
    basis, dim = basis.correlated(), basis.state_dim
    columns = basis.columns(states, inputs)
    prior, mix = basis.features(columns), basis.mix[:, :dim]
    weighted = basis.weight_root.mT @ prior.features
    latent = basis.features.covariance(columns) - prior.features.mT @ prior.features + weighted.mT @ weighted
    further = _further_doubts(basis, prior, response, states, inputs, effect_error)[:dim]
    return (
        torch.einsum("lij,ld,le->idje", latent, mix, mix)
        + torch.einsum("dri,erj->idje", further, further)
        + torch.einsum("ij,de->idje", eye_like(latent), basis.nugget.diag())
    )


def _kept_stable(basis: DriftBasis, changes: Tensor) -> Tensor:
    """The factors by which to shrink ``S`` changes of an affine mean (``L x F x S``), so that none grows by chance.

    The posterior is a Gaussian approximation, whose tail reaches growth that the data exclude. A draw may grow at
    most twice as fast as the mean does. Where a GP is what holds a growing mean back, that says nothing.
    """
    dim, factors = basis.state_dim, torch.ones_like(changes[0, 0])
    if not changes[:, :dim].any():
        return factors
    jacobian = basis.affine.weights.detach().double()[:, :dim]  # type: ignore[union-attr]
    values = torch.linalg.eigvals(jacobian)
    fitted, rounding = values.real.max(), 1e-6 * values.abs().max() + 1e-9 * changes[:, :dim].abs().max()
    if basis.features.size and basis.features.amplitude.max() > 1e-12 and fitted > rounding:
        return factors
    limit = 2 * fitted.clamp_min(0) + rounding
    for _ in range(_STABILITY_HALVINGS):
        own = (factors * changes[:, :dim]).permute(2, 0, 1)
        growth = torch.linalg.eigvals(jacobian + torch.stack([own, -own])).real.amax((0, 2))  # mirrored pairs alike
        if (growth <= limit).all():
            break
        factors = factors * torch.where(growth > limit, 0.5, 1.0)
    return factors


class DriftSamples:
    """``S`` fixed functions, in standardised units. Calling one twice at a point gives the same value.

    Each has its own draw of the weights. What the inducing points leave undetermined is a random Fourier series
    times the residual standard deviation: its variance is exact for every kernel, and its correlation is that of a
    squared exponential with the kernel's own reach.

    :param response: A root (``L x F x r``) of extra covariance of the weights, or an empty tensor.
    :param effect_error: The standard deviation by which each function misreads the record effects.
    :param parameters: The number of columns that the posterior of the other parameters has.
    :param curvature: A further root like the response, whose draws may grow.
    :ivar parameter_draws: The standard normal draws for those columns (``k x S``), which the response shares.
    """

    def __init__(
        self,
        basis: DriftBasis,
        response: Tensor,
        count: int,
        generator: torch.Generator,
        effect_error: float = 0.0,
        parameters: int = 0,
        curvature: Tensor | None = None,
    ) -> None:
        self.basis = basis = basis.correlated()
        latents, size = basis.weights.shape
        amplitude = basis.features.amplitude[:, None, None]
        noise = mirrored_normal((latents, size), count, generator)
        self._weights = amplitude * (basis.weights[..., None] + basis.weight_root @ noise)
        lengthscale = basis.features.lengthscale.detach() if size else None
        self._linear, shared = None, lengthscale is not None and len(lengthscale) == 1
        self._live = (amplitude.flatten().ne(0) | (not shared)).nonzero()[:, 0]
        noise = mirrored_normal((max(response.size(-1) * bool(response.numel()), parameters),), count, generator)
        self.parameter_draws = noise[:parameters]
        if response.numel():
            own, linear = _response_parts(basis, response)
            if linear.numel():
                noise = noise * _kept_stable(basis, linear @ noise)
                self._linear = linear @ noise
            self._weights = self._weights + own @ noise
        if curvature is not None and curvature.numel():
            own, linear = _response_parts(basis, curvature)
            noise = mirrored_normal((curvature.size(-1),), count, generator)
            self._weights = self._weights + own @ noise
            self._linear = linear @ noise + (0.0 if self._linear is None else self._linear)
        self._misreading = None
        if effect_error:
            errors = effect_error * mirrored_normal((basis.wiring.effects,), count, generator)
            self._misreading = torch.nn.functional.pad(errors, (0, 0, basis.state_dim, 0))
        if lengthscale is not None:
            self._wave_weights = amplitude * mirrored_normal((latents, _FREQUENCIES), count, generator)
            self._wave_weights = self._wave_weights * math.sqrt(2 / _FREQUENCIES)
            # Mirrored pairs share their waves, so that the signs of their weights cancel.
            shape, half = (_FREQUENCIES, lengthscale.size(1)), (count + 1) // 2
            frequencies = mirrored_normal(shape, 2 * half, generator)[..., :half]
            self._frequencies = (frequencies / lengthscale[:, None]).repeat(1, 1, 1, 2)[..., None, :count]
            phases = torch.rand(_FREQUENCIES, 1, half, generator=generator, device=generator.device)
            self._phases = 2 * math.pi * phases.double().repeat(1, 1, 2)[..., :count]

    def joined(self, other: DriftSamples, offset: Tensor) -> DriftSamples:
        """Return these functions and then another's, whose affine mean's weights are larger by an offset.

        They must have the same features, and neither may have been drawn with a response.
        """
        both = copy.copy(self)
        for name in ("_weights", "_wave_weights", "_frequencies", "_phases"):
            setattr(both, name, torch.cat([getattr(self, name), getattr(other, name)], -1))
        own = offset.new_zeros(*offset.shape, self._weights.size(-1)) if self._linear is None else self._linear
        both._linear = torch.cat([own, offset[..., None].expand(-1, -1, other._weights.size(-1))], -1)
        return both

    def linear_maps(self) -> Tensor | None:
        """Each function's ``DriftBasis.linear_map`` (``S x ...``), or None if they all have the mean's."""
        if self._linear is None:
            return None
        size, count = self.basis.output_mix.size(-1), self._linear.size(-1)
        points = eye_like(self._linear.new_empty(size + self.basis.wiring.inputs + 1))[:-1, :, None]
        values = self(points[:size].expand(-1, -1, count), points[size:])
        return torch.cat([values[:, :-1] - values[:, -1:], values[:, -1:]], 1).permute(2, 0, 1)

    def __call__(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Function ``s`` at ``states[..., s]``, for states of shape ``D + K x ... x S``."""
        if self._misreading is not None:
            states = (states.movedim(0, -2) + self._misreading).movedim(-2, 0)
        prior = self.basis.features(self.basis.columns(states, inputs))
        by_path = (-1, self._weights.size(-1))
        latents = prior.mean.unflatten(-1, by_path)
        if self._linear is not None:
            latents = latents + (self._linear[:, :, None] * _linear_features(prior).unflatten(-1, by_path)).sum(1)
        if len(draws := self.parameter_draws) and (changes := self.basis.mean_changes(prior.inputs, draws)) is not None:
            latents = latents + changes
        if self.basis.features.size:
            own = (self._weights[self._live, :, None] * prior.features.unflatten(-1, by_path)).sum(1)
            waves = ((self._frequencies * prior.inputs.unflatten(-1, by_path)).sum(2) + self._phases).cos()
            deviation = (prior.residual + 1e-300).sqrt().unflatten(-1, by_path)
            own = torch.addcmul(own, deviation, (self._wave_weights[self._live, :, None] * waves).sum(1))
            latents = latents.index_add(0, self._live, own)
        return (self.basis.output_mix.mT @ latents.flatten(1)).view(states.shape)
