"""The exact likelihood of an affine Gaussian model, as an objective.

The Kalman filter gives its value, and the filter's derivatives its gradient and Fisher information. No state is
iterated over. The matrices' own derivatives are forward differences, for all parameters in one batch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.batch import Batch, Rows
from ...likelihoods.gaussian import MaskedNoise
from ...marginals.exact import Dynamics, Grid
from ...models.gpsde import GPSDE
from ...numerics import stacks
from ...numerics.kalman import Chain, Changes, Kalman
from ...numerics.linalg import gaussian_kl
from ...parts.censoring import StandIns, stand_ins
from ..optimise import Objective, Quadratic
from ..parameters import Coordinates, Values
from ..ranks import Shard

_DIFFERENCE = 1e-7
_SWEEPS, _SETTLED = 30, 1e-3  # of expectation propagation; the last in nats


class Chunk(NamedTuple):
    """Some records, ready for the filter.

    :ivar rows: Their observed rows, or Gaussian stand-ins for them.
    :ivar raw: Those rows' values in the user's units.
    :ivar stand_ins: What is added to the values and to their noise, if some are censored.
    """

    batch: Batch
    grid: Grid
    rows: Rows
    raw: Tensor
    stand_ins: StandIns | None = None


class Matrices(NamedTuple):
    """``k`` affine models of ``S`` states and effects. All have the batch first, but for the initial moments."""

    dynamics: Dynamics
    slope: Tensor  # k x P x S
    offsets: Tensor  # on the emission's inputs and a constant, k x P x (W + 1)
    noise: Tensor  # k x P
    initial_mean: Tensor  # S x k
    initial_covariance: Tensor  # S x S x k


class Filtered(NamedTuple):
    kalman: Kalman
    whiten: MaskedNoise
    values: Tensor  # standardised, R x P
    log_jacobian: Tensor
    noise: Tensor


@dataclass(frozen=True)
class AffinePoint:
    """Parameters, with the filter of each chunk under them. ``value`` is the log-likelihood plus the log prior."""

    position: Tensor
    filters: list[Filtered]
    log_likelihood: float
    value: float


class AffineLikelihood(Objective[AffinePoint]):
    """The log posterior of the coordinates of a model whose drift is its ``AffineMean``."""

    damping = 0.03

    def __init__(self, model: GPSDE, coordinates: Coordinates, shard: Shard, chunks: Sequence[Chunk]) -> None:
        self.coordinates, self.shard, self.chunks = coordinates, shard, chunks
        system = model.system()
        self.reader, self.usual = system.reader, system.usual_range()
        self.dim, self.effects = model.state_dim, model.extensions.constants
        self.inputs, self.floor = system.drift.wiring.inputs, float(model.diffusion_module.floor)
        self.information: Tensor | None = None
        own = sum(chunk.rows.censored is not None for chunk in chunks)
        self.censored = bool(shard.reduce([system.diffusion.new_tensor(own)])[0])
        self.steps_between_adaptations = 2 if self.censored else self.steps_between_adaptations

    def matrices(self, values: Values) -> Matrices:
        dim, effects, weights = self.dim, self.effects, values["weights"]
        read = pad(weights[..., dim:-1], (0, dim + self.inputs + effects + 1 - weights.size(-1)))
        drift = torch.cat(
            [weights[..., :dim], read[..., self.inputs :], read[..., : self.inputs], weights[..., -1:]], -1
        )
        root = torch.diag_embed(values["log_diffusion"].exp()) + values["lower_diffusion"]
        diffusion = root @ root.mT
        if self.floor:
            diffusion = diffusion + self.floor * torch.diag_embed(
                root.square().sum(-1).mean(-1, keepdim=True).expand(-1, dim)
            )
        gain, start = values["impulse_gain"], torch.diag_embed(values["log_initial"].exp()) + values["lower_initial"]
        if effects:
            drift, gain, diffusion = (
                pad(drift, (0, 0, 0, effects)),
                torch.cat([gain, gain.new_zeros(*gain.shape[:-2], effects, gain.size(-1))], -2),  # It may be empty.
                pad(diffusion, (0, effects, 0, effects)),
            )
            start = pad(torch.cat([start, values["loading"]], -1), (0, 0, 0, effects))
            start[:, dim:, dim:] = torch.eye(effects).to(start)
        return Matrices(
            Dynamics(drift, diffusion, gain),
            torch.cat([values["emission"], values["levels"]], -1),
            torch.cat([values["offsets"], values["bias"][..., None]], -1),
            self.coordinates.noise_floor + values["log_noise"].exp(),
            pad(values["initial_mean"], (0, effects)).mT,
            stacks.from_batch(start @ start.mT),
        )

    def _values(self, chunk: Chunk, exponents: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised values under a learned transform, and the log Jacobian of getting there."""
        present, units = ~chunk.rows.values.isnan(), self.reader.scaling.values
        if self.coordinates.learns("exponents"):
            assert self.reader.value_map is not None
            values, log_slope, _ = self.reader.value_map.derivatives(chunk.raw.where(present, torch.nan), exponents)
            values, log_slope = units.to_standard(values), log_slope - units.scale.log()
        else:
            values, log_slope = chunk.rows.values, self.reader.standardize(chunk.raw)[1]
        if chunk.stand_ins is None:
            return values, log_slope[present].sum()
        measured = present & (chunk.rows.censored == 0)
        return values + chunk.stand_ins.shift, log_slope[measured].sum() + chunk.stand_ins.log_weight.sum()

    def _offset(self, chunk: Chunk, offsets: Tensor) -> Tensor:
        """``P x k x R``, or what broadcasts to it."""
        offsets, regressors = offsets.transpose(0, 1), chunk.rows.regressors
        return offsets[..., -1:] if regressors is None else offsets[..., :-1] @ regressors + offsets[..., -1:]

    def _filter(self, chunk: Chunk, matrices: Matrices, exponents: Tensor) -> Filtered:
        grid, continues = chunk.grid, chunk.batch.continues
        values, log_jacobian = self._values(chunk, exponents)
        noise = matrices.noise.expand_as(values) if chunk.rows.noise is None else chunk.rows.noise
        noise = noise if chunk.stand_ins is None else noise + chunk.stand_ins.variance
        whiten = MaskedNoise(noise, ~values.isnan())
        flow, process, response = grid.transitions(matrices.dynamics)
        mean = self.usual[0][:, None].where(continues, matrices.initial_mean)
        covariance = self.usual[1].square()[..., None].where(continues, matrices.initial_covariance)
        chain = Chain(
            grid.along(flow[:, :, 0], 0.0),
            grid.shift(response, mean[:, None])[:, 0],
            grid.along(process[:, :, 0], covariance),
            grid.at_rows(whiten(matrices.slope[0, ..., None])),
            grid.at_rows(whiten(values.nan_to_num().mT[:, None] - self._offset(chunk, matrices.offsets))[:, 0]),
        )
        return Filtered(Kalman(chain), whiten, values, log_jacobian, noise)

    def _next_stand_ins(self, chunk: Chunk, own: Filtered, matrices: Matrices) -> StandIns:
        """Those for what all other rows predict of each censored value."""
        assert chunk.rows.censored is not None
        mean, covariance = (stacks.take(part, chunk.grid.row_step) for part in own.kalman.smooth()[:2])
        slope, old = matrices.slope[0], chunk.stand_ins or StandIns(*[torch.zeros_like(own.values)] * 3)
        error = own.values - (slope @ mean + self._offset(chunk, matrices.offsets)[:, 0]).mT
        variance = (stacks.apply(slope, covariance) * slope[..., None]).sum(1).mT
        share = (1 - variance / own.noise).clamp_min(1e-9)  # of the posterior precision, which the other rows give
        mean, variance = old.shift - error / share, variance / share + own.noise - old.variance
        side = chunk.rows.censored * ~own.values.isnan()
        return stand_ins(side, mean.nan_to_num(), variance, chunk.stand_ins)

    @torch.no_grad()
    def settle_stand_ins(self, position: Tensor) -> None:
        """Fit the stand-ins of censored values to these parameters.

        The likelihood with them is then the estimate of expectation propagation, and has its gradient.
        """
        values, before = self.coordinates.values(position[None]), math.inf
        matrices = self.matrices(values)
        for _ in range(_SWEEPS if self.censored else 0):
            total, filters = self.filtered(values)
            if abs(float(total) - before) < _SETTLED:
                return
            before = float(total)
            self.chunks = [
                chunk
                if chunk.rows.censored is None
                else chunk._replace(stand_ins=self._next_stand_ins(chunk, own, matrices))
                for chunk, own in zip(self.chunks, filters, strict=True)
            ]

    def adapted(self, point: AffinePoint) -> AffinePoint:
        if not self.censored:
            return point
        self.settle_stand_ins(point.position)
        return self.at(point.position)

    @torch.no_grad()
    def filtered(self, values: Values) -> tuple[Tensor, list[Filtered]]:
        """The log-likelihood of a batch of one model, and each chunk's filter."""
        matrices, filters = self.matrices(values), []

        def log_likelihood(chunk: Chunk) -> list[Tensor]:
            filters.append(own := self._filter(chunk, matrices, values["exponents"][0]))
            return [own.kalman.log_densities.sum() - own.whiten.log_normalizer.sum() + own.log_jacobian]

        return self.shard.total(log_likelihood, self.chunks)[0], filters

    @torch.no_grad()
    def at(self, position: Tensor) -> AffinePoint:
        values = self.coordinates.values(position[None])
        total, filters = self.filtered(values)
        residuals, rest = self.coordinates.prior(position[None], values)
        value = float(total - 0.5 * residuals.square().sum() - rest)
        if not math.isfinite(value):
            raise torch.linalg.LinAlgError("The likelihood is not finite.")
        return AffinePoint(position, filters, float(total), value)

    def _score(self, chunk: Chunk, own: Filtered, matrices: Matrices, values: Values, steps: Tensor) -> list[Tensor]:
        """One chunk's gradient and information, from matrices at the point and then a step along each coordinate."""
        grid, count, starts = chunk.grid, self.coordinates.covariance_count, ~chunk.batch.continues

        def slope(stack: Tensor, dim: int, leading: int | None = None) -> Tensor:
            moved = stack.narrow(dim, 1, len(steps) if leading is None else leading)
            return (moved - stack.narrow(dim, 0, 1)) / steps[: moved.size(dim)].view(-1, *[1] * (stack.dim() - dim - 1))

        flow, process, response = grid.transitions(matrices.dynamics)
        shift = grid.shift(slope(response, 2), slope(matrices.initial_mean[..., None], 1) * starts)
        process = grid.along(slope(process, 2, count), slope(matrices.initial_covariance[..., None], 2, count) * starts)
        emission = slope(stacks.from_batch(matrices.slope), 2, count)
        observed = -slope(self._offset(chunk, matrices.offsets), 1).expand(-1, -1, len(own.values)).clone()
        jacobian = torch.zeros_like(steps)
        for index in self.coordinates.indices("exponents"):
            moved, log_jacobian = self._values(chunk, values["exponents"][index + 1])
            observed[:, index] += (moved - own.values).nan_to_num().mT / steps[index]
            jacobian[index] = (log_jacobian - own.log_jacobian) / steps[index]
        noise = own.noise if own.noise.dim() == 2 else own.noise.diagonal(dim1=1, dim2=2)
        variance = slope(matrices.noise, 0, count).mT[..., None] * (~own.values.isnan() / noise).mT[:, None]
        tilt = None
        if emission.any():
            tilt = grid.at_rows(own.whiten(emission.flatten(1)[..., None]).unflatten(1, emission.shape[1:]))
        changes = Changes(
            grid.along(slope(flow, 2, count), 0.0),
            shift,
            process,
            tilt,
            grid.at_rows(own.whiten(observed)),
            grid.at_rows(variance),
        )
        gradient, information = own.kalman.score_and_information(changes)
        return [gradient + jacobian, information]

    @torch.no_grad()
    def quadratic(self, point: AffinePoint) -> Quadratic:
        radius = self.coordinates.radius(point.position)
        steps = _DIFFERENCE * radius
        positions = point.position + pad(steps.diag(), (0, 0, 1, 0))
        values = self.coordinates.values(positions)
        matrices = self.matrices(values)
        score, self.information = self.shard.total(
            lambda pair: self._score(*pair, matrices, values, steps), zip(self.chunks, point.filters, strict=True)
        )
        residuals, rest = self.coordinates.prior(positions, values)
        jacobian = (residuals[1:] - residuals[0]) / steps[:, None]
        gradient = jacobian @ residuals[0] + (rest[1:] - rest[0]) / steps - score
        hessian = self.information + jacobian @ jacobian.mT
        # The last term keeps a lone coordinate's step within its radius, and vanishes at the optimum.
        return Quadratic(hessian + torch.diag(gradient.abs() / (2 * radius)), gradient, hessian.diagonal().diag())

    def moved(self, point: AffinePoint, step: Tensor, attempt: int) -> AffinePoint:
        return self.at(point.position + step)

    @torch.no_grad()
    def terms(self, point: AffinePoint) -> dict[str, float]:
        """The likelihood as the terms of the bound, which at the exact posterior add up to it."""
        values = self.coordinates.values(point.position[None])
        matrices = self.matrices(values)

        def observation_and_initial(chunk: Chunk) -> list[Tensor]:
            own, first = self._filter(chunk, matrices, values["exponents"][0]), chunk.grid.first
            chain, (mean, covariance, _) = own.kalman.chain, own.kalman.smooth()
            squares = (chain.values - stacks.mv(chain.slope, mean)).square().sum()
            squares = squares + (stacks.mm(chain.slope, covariance) * chain.slope).sum()
            posterior, prior = stacks.to_batch(covariance[..., first]), stacks.to_batch(chain.noise[..., first])
            divergence = gaussian_kl(
                mean[:, first].mT, posterior + 1e-12 * prior, chain.shift[:, first].mT, torch.linalg.cholesky(prior)
            )
            return [own.log_jacobian - own.whiten.log_normalizer.sum() - 0.5 * squares, divergence.sum()]

        observation, initial = map(float, self.shard.total(observation_and_initial, self.chunks))
        return {
            "bound": point.value,
            "observation": observation,
            "initial_kl": initial,
            "dynamics_kl": observation - initial - point.log_likelihood,
            "inducing_kl": 0.0,
            "log_prior": point.value - point.log_likelihood,
        }
