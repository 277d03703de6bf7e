"""Each row of a record, given the rows before it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..data.series import TimeSeries
from ..data.steps import Steps
from ..likelihoods.predictive import GaussianMixture, Law, LikelihoodMixture, Transformed
from ..marginals.exact import ExactPosterior, Grid
from ..marginals.search import output_moments
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal, next_seed
from ..numerics.progress import progress_bar
from .ensemble import PARTICLES, Cloud, Mixture, matched_noise, nonlinear_part
from .integrator import Integrator
from .past import has_linear_drift
from .queries import noise_at
from .result import values_frame
from .simulation import DivergenceWarning, even_steps, require_reachable

_RECORDS_AT_ONCE = 32
_ROWS_PER_SUMMARY = 512
_LOST = 1e3  # times a particle's last size plus the usual range
_LOOSENESS = 4.0  # of the integrator, whose errors each row corrects


@dataclass(frozen=True, eq=False)
class Filtered:
    """The one-step predictions of a record of ``N`` rows and ``P`` channels, in the user's units.

    They are made with the posterior mean of the drift.

    :ivar times: The rows' times, in the record's kind.
    :ivar mean: Of each row's values given all earlier rows, noise included (``N x P``).
    :ivar variance: ``N x P``.
    :ivar residuals: Each value as the standard normal number with the same quantile in its prediction (``N x P``), or
        NaN where it is missing. For a Gaussian prediction that is ``(value - mean) / stddev``. A count or a censored
        value stands for a range of quantiles, of which one is drawn. Under the model, rows are independent.
    :ivar log_likelihood: The log density of all the record's values (a scalar).
    :ivar log_densities: Its terms: the log density of each row given the earlier ones (``N``).
    :ivar value_names: A name per channel.
    :ivar time_name: The name of the time column.
    """

    times: Any
    mean: Tensor
    variance: Tensor
    residuals: Tensor
    log_densities: Tensor
    value_names: tuple[str, ...]
    time_name: str

    @property
    def stddev(self) -> Tensor:
        """``N x P``."""
        return self.variance.sqrt()

    @property
    def log_likelihood(self) -> Tensor:
        return self.log_densities.sum()

    def to_frame(self) -> Any:
        """A DataFrame indexed by time: each channel's mean under its name, then ``_stddev`` and ``_residual``."""
        return values_frame(self, {"": self.mean, "_stddev": self.stddev, "_residual": self.residuals})

    def __repr__(self) -> str:
        return f"Filtered({len(self.mean)} rows, values={self.value_names}, log_likelihood={self.log_likelihood:.6g})"


class Outputs(NamedTuple):
    """The emission at ``R`` rows before their values are seen, as kernels (``N x R x P`` and ``R x P``)."""

    centres: Tensor
    variance: Tensor


def summarize(system: System, outputs: Outputs, rows: Rows, generator: torch.Generator) -> Tensor:
    """The mean, the variance and the residual of each value (``3 x R x P``)."""
    observations, units, transform = system.observations, system.reader.scaling.values, system.reader.value_map
    values, uniform = (
        units.to_user(rows.values),
        torch.rand(rows.values.shape, generator=generator, device=generator.device),
    )
    law: Law
    if observations.gaussian:
        noise = observations.noise(rows.noise, len(values))
        variance = outputs.variance + (noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2))
        law = GaussianMixture(units.to_user(outputs.centres), variance * units.scale.square())
        residuals = law.normal_score(values)
        below = above = torch.special.ndtr(residuals)
    else:
        law = LikelihoodMixture(observations, outputs.centres, next_seed(generator), None)
        count = len(law.samples) + 1
        below, above = (law.samples < values).sum(0) / count, ((law.samples <= values).sum(0) + 1) / count
        residuals = torch.special.ndtri(below.double().lerp(above.double(), uniform.double()))
    if rows.censored is not None:
        level = (uniform * above).where(rows.censored < 0, 1 - uniform * (1 - below))
        residuals = residuals.where(rows.censored == 0, torch.special.ndtri(level.double().clamp(1e-15, 1 - 1e-15)))
    law = law if transform is None else Transformed(law, transform)
    return torch.stack([law.mean, law.variance, residuals.masked_fill(values.isnan(), torch.nan)])


class EnsembleFilter:
    """Carries the particles of some records through their steps and rows.

    :ivar particles: ``S x B x N``.
    :ivar mixture: The states just after the last update, for the records that it was of.
    """

    def __init__(self, system: System, start: Mixture, generator: torch.Generator) -> None:
        self.system, self.generator, self.mixture = system, generator, start
        observations = system.observations
        self._linear, self._usual = has_linear_drift(system), system.usual_range()
        gaussian = self._linear and observations.linear and observations.gaussian
        self._count = 8 * (system.size + 1) if gaussian else PARTICLES
        self.particles = start.particles(self._count, generator)
        self._bend, self._elapsed = (torch.zeros_like(start.weights[:, 0]) for _ in range(2))

    def run(self, steps: Steps, rows: Rows) -> Iterator[tuple[Tensor, Outputs, Tensor]]:
        """Go through steps whose ``place`` are the rows'. Yields some rows, their outputs and their log densities."""
        system = self.system
        integrator = Integrator(
            system, system.drift.mean, steps, lambda x: matched_noise(x, self.generator), _LOOSENESS
        )
        row_at = torch.full_like(steps.timeline.record, -1).index_copy(
            0, steps.place, torch.arange(len(steps.place)).to(steps.place)
        )
        for records, index in steps.in_lockstep():
            before = self.particles[:, records]
            self.particles[:, records] = self._without_lost(before, integrator.advance(before, index))
            self._elapsed[records] += steps.width[index]
            if (seen := row_at[index] >= 0).any():
                records, index = records[seen], index[seen]
                own = rows.select(row_at[index])
                bend = self._nonlinearity(records, steps.polynomial[..., index].sum(0), integrator.radian)
                yield row_at[index], *self._update(records, own, bend)

    def _without_lost(self, before: Tensor, moved: Tensor) -> Tensor:
        """Particles that have run away, replaced by their record's median, or by a fresh start if most have."""
        bound = math.inf if self._linear else _LOST * (self._usual[1].diagonal()[:, None, None] + before.abs())
        lost = ~(moved.abs() < bound).all(0)
        if not lost.any():
            return moved
        moved = moved.masked_fill(lost, torch.nan).nanmedian(-1, keepdim=True).values.where(lost, moved)
        if not (hopeless := 2 * lost.sum(-1, keepdim=True) > self._count).any():
            return moved
        warnings.warn(
            "The state ran away between two rows, so the filter starts again from the states' usual range. Look for "
            "an outlier in the residuals, and set it to NaN or use a StudentTLikelihood.",
            DivergenceWarning,
            stacklevel=2,
        )
        centre, root = self._usual
        fresh = centre[:, None] + root @ mirrored_normal((len(centre),), self._count, self.generator)
        return fresh[:, None].where(hopeless, moved)

    def _nonlinearity(self, records: Tensor, inputs: Tensor, radian: float) -> Tensor:
        """The share of each cloud's variance by which the drift has bent it, since the last row and before."""
        states = self.particles[:, records]
        drift = self.system.drift.mean(states, inputs[..., None]).transpose(0, 1)
        states = states.transpose(0, 1)
        deviations = states - states.mean(-1, keepdim=True)
        shift = nonlinear_part(states, drift) * 0.5 * self._elapsed[records, None, None].clamp_max(4 * radian)
        ratio = torch.linalg.solve(deviations @ deviations.mT, shift @ shift.mT).diagonal(dim1=1, dim2=2).sum(-1)
        return (self._bend[records].sqrt() + ratio.clamp_min(0).sqrt()).square()

    def _update(self, records: Tensor, rows: Rows, bend: Tensor) -> tuple[Outputs, Tensor]:
        reader, size = self.system.reader, self.system.size
        cloud = Cloud(
            self.system, self.particles[:, records], bend, rows._replace(values=reader.without_copies(rows.values))
        )
        self.mixture, log_density = cloud.updated()
        self.particles[:, records] = self.mixture.particles(self._count, self.generator)
        unseen = rows.values.isnan().all(-1)
        self._bend[records], self._elapsed[records] = (
            bend.where(unseen, 0.25 * (1 - cloud.share) * bend.clamp_max(1)),
            0.0,
        )
        centres, covariance = cloud.kernels(cloud.share)
        centres = centres[:, size:] if self.system.observations.gaussian else cloud.outputs
        centres = centres.expand(-1, -1, self._count).permute(2, 0, 1)
        return Outputs(centres, covariance.diagonal(dim1=1, dim2=2)[:, size:]), log_density


def _all_rows(system: System, batch: Batch, records: Sequence[TimeSeries]) -> Rows:
    """Every row, with or without values, and with those that only repeat others."""
    rows = batch.select(torch.arange(len(batch.values), device=batch.span.device))
    values = system.reader.standardize(torch.cat([series.values for series in records]))[0]
    noises = [noise for series in records if (noise := noise_at(system, series, series.times)) is not None]
    return rows._replace(values=values, noise=torch.cat(noises) if noises else None)


def _exact(system: System, batch: Batch, rows: Rows, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    grid = Grid(batch, torch.arange(len(rows.values), device=batch.span.device))
    posterior = ExactPosterior(system, batch, grid, rows._replace(values=system.reader.without_copies(rows.values)))
    mean, covariance = (
        stacks.take(part, grid.row_step)
        for part in (posterior.kalman.predicted_mean, posterior.kalman.predicted_covariance)
    )
    centre, variance = output_moments(system, rows, mean, covariance)
    outputs = Outputs(centre[None], variance)
    return summarize(system, outputs, rows, generator), posterior.log_densities


def _sequential(
    system: System, batch: Batch, rows: Rows, generator: torch.Generator, bar: Any
) -> tuple[Tensor, Tensor]:
    steps = even_steps(
        batch.inputs, torch.zeros_like(batch.span), batch.rows.times.clamp_min(0), batch.rows.record, len(rows.values)
    )
    mean, root = system.initial(batch)
    ensemble = EnsembleFilter(system, Mixture.gaussian(mean, stacks.mm(root, stacks.t(root))), generator)
    table, log_densities = rows.values.new_empty(3, *rows.values.shape), torch.empty_like(rows.values[:, 0])
    pending: list[tuple[Tensor, Outputs]] = []

    def flush() -> None:
        index = torch.cat([index for index, _ in pending])
        outputs = Outputs(
            torch.cat([own.centres for _, own in pending], 1), torch.cat([own.variance for _, own in pending])
        )
        table[:, index] = summarize(system, outputs, rows.select(index), generator)
        pending.clear()

    for index, outputs, log_density in ensemble.run(steps, rows):
        if sum(len(own) for own, _ in pending) >= _ROWS_PER_SUMMARY:
            flush()
        log_densities[index] = log_density
        pending.append((index, outputs))
        bar.update(len(index))
    flush()
    return table, log_densities


def as_filtered(system: System, series: TimeSeries, table: Tensor, log_densities: Tensor) -> Filtered:
    """A record's result, from its summaries and the log densities of its standardised rows."""
    reader = system.reader
    names = reader.value_names or series.value_names or tuple(f"y{p}" for p in range(series.obs_dim))
    log_densities = log_densities + reader.log_jacobian(series.values, series.censored)
    mean, variance, residuals = table.to(reader.dtype)
    return Filtered(
        series.axis.decode(series.times),
        mean,
        variance,
        residuals,
        log_densities.to(reader.dtype),
        names,
        series.axis.name,
    )


@torch.no_grad()
def filter_records(
    system: System, records: Sequence[TimeSeries], generator: torch.Generator, progress: bool
) -> list[Filtered]:
    results, size = [], len(records) if system.exact else _RECORDS_AT_ONCE
    with progress_bar("filtering", sum(map(len, records)), progress, unit=" rows") as bar:
        for first in range(0, len(records), size):
            group = records[first : first + size]
            batch = system.reader.read(group)
            for series, known in zip(group, batch.inputs.records, strict=True):
                require_reachable(system, known, series.times)
            rows = _all_rows(system, batch, group)
            if system.exact and rows.censored is None:
                table, log_densities = _exact(system, batch, rows, generator)
            else:
                table, log_densities = _sequential(system, batch, rows, generator, bar)
            sizes = batch.rows.counts.tolist()
            results += [
                as_filtered(system, *parts)
                for parts in zip(group, table.split(sizes, 1), log_densities.split(sizes), strict=True)
            ]
    return results
