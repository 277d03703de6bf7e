"""A filter for any drift and likelihood, one row at a time.

Between rows the state is a cloud of particles whose noise is uncorrelated with them and has exactly unit variance.
At a row each particle becomes a Gaussian kernel, which is updated in closed form. The kernels hold as large a share of
the cloud's covariance as its nonlinearity allows. For a linear model that is all of it, and this is the Kalman filter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Rows
from ..likelihoods.gaussian import MaskedNoise
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal
from ..numerics.linalg import eye_like, symmetrize
from ..numerics.tilting import find_peak, tilted_rule

PARTICLES = 1024

_GAUSSIAN_ENOUGH = 0.004  # the share of the cloud's variance that may be due to nonlinearity
_FEWEST_EFFECTIVE = 0.03  # of the particles, under which the kernels are widened


class Mixture(NamedTuple):
    """For each of ``B`` records, ``N`` weighted Gaussian kernels of one covariance. The batch comes first.

    :ivar centres: ``B x S x N``.
    :ivar weights: ``B x N``.
    :ivar covariance: ``B x S x S``.
    """

    centres: Tensor
    weights: Tensor
    covariance: Tensor

    @classmethod
    def gaussian(cls, mean: Tensor, covariance: Tensor) -> Mixture:
        """From stacks."""
        return cls(mean.mT[..., None], torch.ones_like(mean[:1].mT), stacks.to_batch(covariance))

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.centres @ self.weights[..., None]
        deviations = self.centres - mean
        return mean, self.covariance + (deviations * self.weights[:, None]) @ deviations.mT

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Equally weighted draws (``B x S x count``), by systematic resampling."""
        levels = ((torch.arange(count).to(self.weights) + 0.5) / count).repeat(len(self.weights), 1)
        chosen = torch.searchsorted(self.weights.cumsum(-1), levels).clamp_max(self.weights.size(-1) - 1)
        noise = mirrored_normal(self.centres.shape[1:2], count, generator)
        centres = self.centres.gather(-1, chosen[:, None].expand(-1, self.centres.size(1), -1))
        return centres + stacks.to_batch(stacks.semidefinite_root(stacks.from_batch(self.covariance))) @ noise

    def particles(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws (``S x B x count``) that have exactly the mixture's mean and covariance."""
        mean, covariance = self.moments()
        root = torch.linalg.cholesky(symmetrize(covariance) * (1 + 1e-14 * eye_like(covariance)))
        return (mean + root @ _orthonormal(self.draw(count, generator))).transpose(0, 1)


def _orthonormal(rows: Tensor) -> Tensor:
    """``B x k x N`` rows made centred, of unit variance and uncorrelated with those before them."""
    basis, upper = torch.linalg.qr(torch.nn.functional.pad(rows, (0, 0, 1, 0), value=1.0).mT)
    return (basis * math.sqrt(rows.size(-1)) * (1 - 2 * upper.diagonal(dim1=1, dim2=2).signbit())[:, None]).mT[:, 1:]


def matched_noise(states: Tensor, generator: torch.Generator) -> Tensor:
    """Noise for a step of ``S x B x N`` particles, which keeps a linear model's mean and covariance exact."""
    size, records, count = states.shape
    draws = mirrored_normal((2 * size, 1), count, generator).expand(-1, records, -1)
    return _orthonormal(torch.cat([states.nan_to_num(), draws]).transpose(0, 1))[:, size:].transpose(0, 1)


def nonlinear_part(states: Tensor, values: Tensor) -> Tensor:
    """What a regression on ``B x S x N`` states leaves of ``B x k x N`` values."""
    basis = _orthonormal(states)
    values = values - values.mean(-1, keepdim=True)
    return values - values @ basis.mT @ basis / states.size(-1)


class Cloud:
    """The particles of ``B`` records at a row, with what they emit, before that row's values are seen.

    :param states: ``S x B x N``.
    :param bend: The share of each cloud's variance that is due to the drift's nonlinearity (``B``).
    :ivar outputs: ``B x P x N``.
    :ivar share: The share of the cloud's covariance that its kernels hold (``B``).
    """

    def __init__(self, system: System, states: Tensor, bend: Tensor, rows: Rows) -> None:
        self.observations, self.rows, self.size = system.observations, rows, len(states)
        self.outputs = (
            self.observations.emit(states) + self.observations.offset(rows.regressors)[..., None]
        ).transpose(0, 1)
        joint = torch.cat([states.transpose(0, 1), self.outputs], 1)
        self._mean = joint.mean(-1, keepdim=True)
        self._deviations = joint - self._mean
        self._covariance = self._deviations @ self._deviations.mT / joint.size(-1)
        if not self.observations.linear:
            rest = nonlinear_part(joint[:, : self.size], self.outputs).square().mean(-1)
            bend = bend + (rest / self.outputs.var(-1).clamp_min(1e-300)).amax(-1)
        self.bend, narrowest = bend, 0.4 * joint.size(-1) ** (-2 / (self.size + 4))
        self.share = (_GAUSSIAN_ENOUGH / bend.clamp_min(1e-300)).clamp(narrowest, 1.0)
        if not self.observations.independent:
            self.share = torch.full_like(bend, narrowest)

    def kernels(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the covariance of kernels over the states and the outputs."""
        if (share == 1).all():
            return self._mean, self._covariance
        return self._mean + (1 - share).sqrt()[:, None, None] * self._deviations, share[
            :, None, None
        ] * self._covariance

    def updated(self) -> tuple[Mixture, Tensor]:
        """The states given the row, and the log density of its standardised values (``B``).

        Kernels are widened until enough of them explain the row. That thins the tails of a skewed cloud, so the
        density is that of the width which suits the row best.
        """
        share, log_density = self.share, torch.full_like(self.share, -math.inf)
        while True:
            centres, covariance, log_weights = self._update(*self.kernels(share))
            weights = log_weights.softmax(-1)
            log_density = log_density.maximum(log_weights.logsumexp(-1) - math.log(weights.size(-1)))
            starved = (1 / weights.square().sum(-1) < _FEWEST_EFFECTIVE * weights.size(-1)) & (share < 1)
            if not starved.any() or not self.observations.independent:
                break
            share = (3 * share).clamp_max(1).where(starved, share)
        return Mixture(centres[:, : self.size], weights, covariance[:, : self.size, : self.size]), log_density

    def _update(self, centres: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, observations = self.rows, self.observations
        if not observations.independent:
            densities = observations.log_densities(
                rows._replace(values=rows.values.nan_to_num()), self.outputs.permute(2, 0, 1)
            )
            return centres, covariance, densities[..., 0].mT * ~rows.values.isnan().all(-1, keepdim=True)
        others, log_weights = ~rows.values.isnan(), torch.zeros_like(centres[:, 0])
        if observations.gaussian:
            measured = others if rows.censored is None else others & (rows.censored == 0)
            centres, covariance, log_weights = self._measured(centres, covariance, measured)
            others = others & ~measured
        if others.any():
            centres, covariance, log_weights = self._one_by_one(centres, covariance, log_weights, others)
        return centres, covariance, log_weights

    def _measured(self, centres: Tensor, covariance: Tensor, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Kalman update of each kernel."""
        size, whiten = self.size, MaskedNoise(self.observations.noise(self.rows.noise, len(measured)), measured)

        def whitened(rows: Tensor) -> Tensor:
            return stacks.to_batch(whiten(stacks.from_batch(rows)))

        cross = whitened(covariance[:, size:])
        root = torch.linalg.cholesky(whitened(cross[..., size:].mT) + eye_like(measured.to(cross)))
        errors = whitened(self.rows.values.nan_to_num()[..., None] - centres[:, size:])
        cross, errors = (torch.linalg.solve_triangular(root, part, upper=False) for part in (cross, errors))
        normalizer = whiten.log_normalizer + root.diagonal(dim1=1, dim2=2).log().sum(-1)
        return (
            centres + cross.mT @ errors,
            covariance - cross.mT @ cross,
            -0.5 * errors.square().sum(1) - normalizer[:, None],
        )

    def _one_by_one(
        self, centres: Tensor, covariance: Tensor, log_weights: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Match each kernel's moments under one value after another, on a grid of that value's output."""
        size = self.size
        mean = centres[:, size:].mean(-1)
        scale = (
            centres[:, size:].var(-1, correction=0) + covariance.diagonal(dim1=1, dim2=2)[:, size:]
        ).sqrt() + 1e-150

        def log_likelihood(points: Tensor) -> Tensor:
            return self.observations.log_densities(self.rows, points)

        def log_prior(points: Tensor) -> Tensor:
            return torch.distributions.Normal(mean, scale, validate_args=False).log_prob(points)

        points, log_mass = tilted_rule(log_likelihood, log_prior, find_peak(log_likelihood, mean, scale), mean, scale)
        log_mass = log_mass - (log_mass + log_prior(points)).logsumexp(0)  # the rule's error in the total mass cancels
        log_mass = (log_mass + log_likelihood(points)).nan_to_num(-math.inf)
        for channel in wanted.any(0).nonzero()[:, 0].tolist():
            column, used = covariance[:, :, size + channel, None], wanted[:, channel, None]
            variance = column[:, size + channel] + 1e-300
            distance = points[:, :, channel, None] - centres[:, size + channel]
            terms = log_mass[:, :, channel, None] - 0.5 * distance.square() / variance
            mass = terms.softmax(0)
            shift = (mass * distance).sum(0) * used
            log_weights = log_weights + (terms.logsumexp(0) - 0.5 * (2 * math.pi * variance).log()) * used
            remaining = (log_weights.softmax(-1) * (mass * (distance - shift).square()).sum(0)).sum(-1, keepdim=True)
            centres = centres + column * (shift / variance)[:, None]
            covariance = covariance - column @ column.mT * (used * (1 - remaining / variance) / variance)[..., None]
        return centres, covariance, log_weights
