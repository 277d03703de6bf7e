"""The states of records at any times within them, from whichever inference suits the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..data.timeline import Timeline, end_to_end, time_order
from ..likelihoods.surrogates import Surrogate
from ..marginals.base import Marginal
from ..marginals.exact import ExactPosterior, Grid
from ..marginals.gauss_markov import Estimate, GaussMarkov
from ..marginals.inference import ORDER, converge, settle
from ..marginals.knots import Knots
from ..marginals.search import infer, propagate_censoring
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.kalman import Smoothed
from ..numerics.linalg import inverse_root
from ..numerics.progress import progress_bar
from ..numerics.scans import Recursion
from .outliers import warn_of_outliers
from .simulation import require_reachable

_ROWS_AT_ONCE = 4096
_EXACT_ELEMENTS = 2**20  # rows times the square of the number of states, in one Kalman filter
_SHORTEST_TAIL = 48  # observations
_FORGOTTEN = 0.02  # posterior standard deviations


def thinned(chain: Smoothed, index: Tensor) -> Smoothed:
    """The chain at some of its steps, in rising order. A step may be named twice."""
    mean, covariance, gain = chain
    if len(index) < gain.size(-1) or (index.diff() != 1).any():
        lands = torch.zeros_like(mean[0]).index_fill(0, index, 1.0).roll(-1)
        gain = Recursion((gain * (1 - lands)).flip(-1)).vectors((gain * lands).flip(-1)).flip(-1)
        repeated = torch.nn.functional.pad(index.diff() == 0, (0, 1))
        gain = stacks.identity(gain).where(repeated, stacks.take(gain, index))
        mean, covariance = stacks.take(mean, index), stacks.take(covariance, index)
    return Smoothed(mean, covariance, gain)


def _windows(series: TimeSeries, length: int | None) -> list[tuple[int, int]]:
    """Overlapping row ranges that begin and end at observations, except that the first begins at row zero."""
    if length is None or len(series) <= length:
        return [(0, len(series))]
    observed = observed_rows(series.values)
    if series.controls is not None:  # rows that hold only controls count too
        length = max(round(length * len(observed) / (int(observed[-1]) + 1)), 4)
    if len(observed) <= length:
        return [(0, len(series))]
    overlap = min(length // 2, max(length // 8, 32))
    count = -((len(observed) - overlap) // -(length - overlap))
    if length > 256:  # equal windows, so that the last does not repeat most of another
        length = -((len(observed) - overlap) // -count) + overlap
    starts = [round(k * (len(observed) - length) / (count - 1)) for k in range(count)]
    return [(int(observed[start]) if start else 0, int(observed[start + length - 1]) + 1) for start in starts]


class _Piece(NamedTuple):
    series: TimeSeries
    times: Tensor  # encoded and rising


@dataclass(frozen=True)
class StateReader:
    """Infers the states of records under one system.

    :ivar refine: Whether a marginal other than the smoother only gives the smoother a start.
    :ivar quiet: Whether a rough answer will do, without warnings.
    """

    system: System
    marginal: Marginal
    refine: bool = True
    progress: bool = False
    quiet: bool = False

    @property
    def _smoother(self) -> SmoothingMarginal | None:
        if type(self.marginal).forward is SmoothingMarginal.forward:
            return self.marginal  # type: ignore[return-value]
        return SmoothingMarginal() if self.refine else None

    @property
    def window(self) -> int | None:
        """The most rows that are read as one. Record effects never fade, so they need the whole record."""
        if self.system.size > self.system.reader.state_dim:
            return None
        window = (self._smoother or self.marginal).window
        if window is not None and self._smoother is not None and self.system.exact:
            return max(window, _EXACT_ELEMENTS // self.system.size**2)
        return window

    def _groups(self, pieces: Sequence[_Piece]) -> Iterator[list[_Piece]]:
        most = _EXACT_ELEMENTS // self.system.size**2 if self.system.exact else _ROWS_AT_ONCE
        group: list[_Piece] = []
        rows = 0
        for piece in pieces:
            if group and rows + len(piece.series) > most:
                yield group
                group, rows = [], 0
            group.append(piece)
            rows += len(piece.series)
        yield group

    def _chains(self, pieces: Sequence[_Piece]) -> list[Smoothed]:
        chains: list[Smoothed] = []
        with progress_bar("smoothing", sum(len(piece.series) for piece in pieces), self.progress, unit=" rows") as bar:
            for group in self._groups(pieces):
                batch = self.system.reader.read([piece.series for piece in group])
                times, record = end_to_end([piece.times for piece in group], batch.inputs.start)
                chain = self.chain(batch, times / batch.inputs.unit, record)
                sizes = [len(piece.times) for piece in group]
                chains += [Smoothed(*parts) for parts in zip(*(part.split(sizes, -1) for part in chain), strict=True)]
                bar.update(len(batch.values))
        return chains

    def chain(self, batch: Batch, times: Tensor, record: Tensor) -> Smoothed:
        """The states at standardised times that rise within each record."""
        if (smoother := self._smoother) is None:
            return _marginal_chain(self.system, self.marginal, batch, times, record)
        if self.system.exact:
            return _exact_chain(self.system, batch, times, record, self.quiet)
        for series, known in zip(batch.series, batch.inputs.records, strict=True):
            require_reachable(self.system, known, series.times, in_closed_form=False)
        knots = Knots.of(batch, ORDER)
        if self.quiet:
            return _variational_chain(
                infer(self.system, knots, smoother.max_iterations, smoother.tolerance).path, times, record
            )
        path = smoother._smooth(self.system, knots, None if smoother is self.marginal else self._guess(knots))
        warn_of_outliers(self.system, batch, knots.rows, *path.at_rows)
        if knots.rows.censored is not None and self.system.observations.gaussian:
            path = _with_censored_moments(self.system, path, smoother)
        return _variational_chain(path, times, record)

    def _guess(self, knots: Knots) -> Estimate:
        """The marginal's own answer at the knots, with straight lines between."""
        batch, line = knots.batch, knots.timeline
        clock = (batch.inputs.start[line.record] + batch.inputs.unit * line.times).split(line.counts.tolist())
        chains = replace(self, refine=False, progress=False).smoothed(batch.series, clock)
        mean, covariance, _ = (torch.cat(parts, -1) for parts in zip(*chains, strict=True))
        nodes = knots.interpolate(covariance, knots.fractions).flatten(2)
        return Estimate(
            knots, knots.interpolate(mean, knots.lobatto), torch.zeros_like(knots.ends(mean)[0]), covariance, nodes
        )

    def smoothed(self, records: Sequence[TimeSeries], times: Sequence[Tensor]) -> list[Smoothed]:
        """Each record's standardised states at its rising encoded times, which lie within it."""
        pieces = []
        layouts: list[list[tuple[int, int, int]] | None] = []
        for series, own in zip(records, times, strict=True):
            windows = _windows(series, self.window)
            if len(windows) == 1:
                pieces.append(_Piece(series, own))
                layouts.append(None)
                continue
            # Neighbouring windows are joined at a time in the middle of their overlap, which both are asked for.
            first, stop = torch.tensor(windows, device=own.device).unbind(-1)
            borders = (series.times[first[1:]] + series.times[stop[:-1] - 1]) / 2
            parts = own.tensor_split(torch.searchsorted(own, borders).tolist())
            needed = [k for k, part in enumerate(parts) if len(part)]
            asked = []
            for k in needed:
                before, after = borders[k - 1 : k] if k - 1 in needed else own[:0], borders[k : k + (k + 1 in needed)]
                pieces.append(_Piece(series._piece(*windows[k]), torch.cat([before, parts[k], after])))
                asked.append((len(before), len(parts[k]), len(after)))
            layouts.append(asked)
        chains = iter(self._chains(pieces))
        return [next(chains) if asked is None else _joined([next(chains) for _ in asked], asked) for asked in layouts]

    def final(self, records: Sequence[TimeSeries]) -> tuple[Tensor, Tensor]:
        """The state at each record's last observation (``S x B`` and ``S x S x B``).

        The variational smoother reads back only until reading twice as far changes nothing.
        """
        observed = [observed_rows(series.values) for series in records]
        window, found = self.window or max(map(len, observed)), {}
        rows = window if self.system.exact or self._smoother is None else _SHORTEST_TAIL

        def tail(index: int, count: int) -> _Piece:
            series, own = records[index], observed[index]
            part = series if count >= len(own) else series._piece(int(own[-count]), len(series))
            return _Piece(part, series.times[own[-1:]])

        while pending := [index for index in range(len(records)) if index not in found]:
            long = [index for index in pending if 4 * rows < min(len(observed[index]), window)]
            whole = [index for index in pending if index not in long]
            pieces = [tail(index, window) for index in whole] + [
                tail(i, count) for i in long for count in (rows, 2 * rows)
            ]
            chains = iter(self._chains(pieces))
            found.update({index: next(chains) for index in whole})
            for index in long:
                if _agree(next(chains), longer := next(chains)):
                    found[index] = longer
            rows *= 4
        mean, covariance, _ = (
            torch.cat(parts, -1) for parts in zip(*(found[i] for i in range(len(records))), strict=True)
        )
        return mean, covariance


def _agree(first: Smoothed, second: Smoothed) -> bool:
    whiten = inverse_root(second.covariance[..., 0])
    changes = whiten @ (first.mean - second.mean), whiten @ (first.covariance - second.covariance)[..., 0] @ whiten.mT
    return all(change.abs().max() < _FORGOTTEN for change in changes)


def _joined(chains: Sequence[Smoothed], asked: Sequence[tuple[int, int, int]]) -> Smoothed:
    """One chain from those of several windows, without the times at which they were joined."""
    index, offset = [], 0
    for chain, (before, count, after) in zip(chains, asked, strict=True):
        if after:
            chain.gain[..., -1:] = stacks.identity(chain.gain)
        index.append(torch.arange(offset + before, offset + before + count, device=chain.gain.device))
        offset += before + count + after
    return thinned(Smoothed(*(torch.cat(parts, -1) for parts in zip(*chains, strict=True))), torch.cat(index))


def _exact_chain(system: System, batch: Batch, times: Tensor, record: Tensor, quiet: bool) -> Smoothed:
    grid, rows = Grid(batch, batch.observed, times, record), batch.select(batch.observed)
    chains: list[Smoothed] = []

    def smooth(surrogate: Surrogate | None, rows: Rows) -> tuple[Tensor, Tensor]:
        observations = None if surrogate is None else surrogate.observations
        chains[:] = [ExactPosterior(system, batch, grid, rows, observations).kalman.smooth()]
        return stacks.take(chains[0].mean, grid.row_step), stacks.take(chains[0].covariance, grid.row_step)

    if rows.censored is None:
        moments = smooth(None, rows)
        if not quiet:
            warn_of_outliers(system, batch, rows, *moments)
    else:
        propagate_censoring(system, rows, batch.rows.record[batch.observed], smooth)
    return thinned(chains[0], grid.time_step)


def _with_censored_moments(system: System, path: GaussMarkov, smoother: SmoothingMarginal) -> GaussMarkov:
    paths = [path]

    def smooth(surrogate: Surrogate, rows: Rows) -> tuple[Tensor, Tensor]:
        gaussian = replace(system, observations=surrogate.observations)
        start = settle(gaussian, paths[0].with_rows(rows))
        paths[0] = converge(gaussian, start, smoother.max_iterations, smoother.tolerance).path
        return paths[0].at_rows

    propagate_censoring(system, path.knots.rows, path.knots.row_record, smooth, path.at_rows)
    return paths[0]


def _variational_chain(path: GaussMarkov, times: Tensor, record: Tensor) -> Smoothed:
    line = path.knots.timeline
    index = path.knots.nearest(times, record)
    between = (times - line.times[index]).abs() > 1e-12 * line.times[line.last[record]]
    if between.any():
        clock, owner = torch.cat([line.times, times[between]]), torch.cat([line.record, record[between]])
        order = time_order(clock, owner)
        place = order.argsort()
        index = place[index].masked_scatter(between, place[len(line) :])
        line = Timeline(clock[order], owner[order])
    mean, covariance, cross = path.chain(line.times, line.record)
    whiten, whitened_cross = stacks.whitened(covariance.roll(-1, -1), stacks.t(cross))
    return thinned(Smoothed(mean, covariance, stacks.mm(stacks.t(whitened_cross), whiten)), index)


def _marginal_chain(system: System, marginal: Marginal, batch: Batch, times: Tensor, record: Tensor) -> Smoothed:
    """Any marginal's own moments, linked by the reversible SDE that has them and the model's diffusion."""
    moments = marginal(batch, system).moments(times, record)
    covariance = moments.covariance_matrix.double()
    root = torch.linalg.cholesky(covariance)
    whiten = torch.linalg.inv(root)
    rate = whiten @ system.diffusion @ whiten.mT
    correlation = torch.linalg.matrix_exp(
        -0.25 * (rate + rate.roll(-1, 0)) * (times.roll(-1) - times).abs()[:, None, None]
    )
    within = torch.nn.functional.pad(record.diff() == 0, (0, 1))
    gain = root @ correlation @ whiten.roll(-1, 0) * within[:, None, None]
    return Smoothed(moments.mean.double().mT, stacks.from_batch(covariance), stacks.from_batch(gain))


def draw_chain(chain: Smoothed, noise: Tensor) -> Tensor:
    """Paths (``S x T x N``) of one record's chain, from ``S x N x T`` standard normal draws."""
    mean, covariance, gain = chain
    gain = torch.cat([gain[..., :-1], torch.zeros_like(gain[..., -1:])], -1)
    root = stacks.semidefinite_root(covariance - stacks.sandwich(gain, covariance.roll(-1, -1)))
    deviations = Recursion(gain.flip(-1)).vectors(stacks.mm(root, noise).flip(-1)).flip(-1)
    return mean[..., None] + deviations.transpose(1, 2)
