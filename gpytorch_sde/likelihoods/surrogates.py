"""Gaussian observations that stand in for others, by expectation propagation (Minka 2001).

For each value, the cavity is what all other values say of the emission there. The stand-in is the Gaussian
observation that would move the cavity to the same mean and variance as the true likelihood does.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ..data.batch import Rows
from ..numerics.tilting import Peak, find_peak, tilted_rule
from .observations import ObservationModel

_VAGUE = 1e6  # times the cavity's variance: a stand-in this noisy says nothing
_ROWS_AT_ONCE = 2048
_NEIGHBOURS = 2


def running_median(values: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
    """For each of ``R x P`` values: the median of five around it in its record, and each channel's roughness.

    The roughness is a robust standard deviation of the change from one value to the next.
    """
    medians, roughness = torch.full_like(values, torch.nan), []
    for channel, column in enumerate(values.unbind(-1)):
        rows = (~column.isnan()).nonzero()[:, 0]
        y, owner = column[rows], record[rows]
        first, stop = (torch.searchsorted(owner, owner, right=right)[:, None] for right in (False, True))
        start = (
            (torch.arange(len(y)).to(rows)[:, None] - _NEIGHBOURS).minimum(stop - 2 * _NEIGHBOURS - 1).maximum(first)
        )
        window = start + torch.arange(2 * _NEIGHBOURS + 1).to(rows)
        if len(y):
            medians[rows, channel] = y[window.minimum(stop - 1)].where(window < stop, torch.nan).nanmedian(-1).values
        changes = y.diff()[owner.diff() == 0].abs()
        changes = changes[changes > 0].sort().values
        roughness.append(changes[int(0.75 * (len(changes) - 1))] / 1.15 if len(changes) else y.new_ones(()))
    return medians, torch.stack(roughness)


class Surrogate:
    """Stand-ins for the values of some rows whose likelihood is not Gaussian, or which are censored.

    :ivar observations: The observation model that reads them: the same emission, with Gaussian noise that is known.
    :ivar replaced: Which values get a stand-in (``R x P``).
    """

    def __init__(self, true: ObservationModel, rows: Rows) -> None:
        self._true, self._rows = true, rows
        self.replaced = ~rows.values.isnan()
        self._noise = torch.ones_like(rows.values)
        if true.gaussian and rows.censored is not None:
            self.replaced, self._noise = rows.censored != 0, true.noise(rows.noise, len(rows.values))
        self.observations = copy.copy(true)
        self.observations.gaussian, self.observations.likelihood = True, None
        self._peaks: dict[int, Peak] = {}

    def _tilted(self, first: int, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The change of the cavity's mean, and the share by which its variance falls."""
        rows, scale = self._rows.select(slice(first, first + _ROWS_AT_ONCE)), variance.sqrt()
        if self._true.gaussian:
            assert rows.censored is not None
            total = (variance + self._noise[first : first + _ROWS_AT_ONCE]).sqrt()
            score = rows.censored * (mean - rows.values.nan_to_num()) / total
            hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score / math.sqrt(2))
            return rows.censored * variance * hazard / total, variance * hazard * (score + hazard) / total.square()

        def log_likelihood(points: Tensor) -> Tensor:
            return self._true.log_densities_anywhere(rows, points)

        def log_prior(points: Tensor) -> Tensor:
            return -0.5 * ((points - mean) / scale).square()

        if first not in self._peaks:
            self._peaks[first] = find_peak(log_likelihood, mean, scale)
        points, log_weights = tilted_rule(log_likelihood, log_prior, self._peaks[first], mean, scale)
        weights = (log_likelihood(points) + log_prior(points) + log_weights).nan_to_num(-torch.inf).softmax(0)
        centre = (weights * points).sum(0)
        return centre - mean, 1 - (weights * (points - centre).square()).sum(0) / variance

    @torch.no_grad()
    def given(self, mean: Tensor, variance: Tensor) -> Rows:
        """The rows with stand-ins for these cavities (``R x P`` each)."""
        starts = range(0, len(mean), _ROWS_AT_ONCE)
        parts = map(self._tilted, starts, mean.split(_ROWS_AT_ONCE), variance.split(_ROWS_AT_ONCE))
        shift, share = (torch.cat(part) for part in zip(*parts, strict=True))
        # A value that widens its cavity, as an outlier may, has no Gaussian stand-in. It is left out.
        informative = share > 1 / _VAGUE
        share = share.clamp(1 / _VAGUE, 1 - 1e-12)
        values = (mean + shift / share).where(informative, mean).where(self.replaced, self._rows.values)
        return Rows(values, (variance * (1 / share - 1)).where(self.replaced, self._noise), self._rows.regressors)

    def updated(self, current: Rows, mean: Tensor, variance: Tensor, damping: float = 0.0) -> Rows:
        """New stand-ins, from the emission's posterior moments (``R x P``) under the ``current`` ones."""
        assert current.noise is not None
        precision, values = self.replaced / current.noise, current.values.nan_to_num()
        cavity = 1 / (1 / variance - precision).clamp_min(1e-6 / variance)
        new = self.given(mean + cavity * precision * (mean - values), cavity)
        assert new.noise is not None
        old_weight, new_weight = damping / current.noise, (1 - damping) / new.noise
        noise = 1 / (old_weight + new_weight)
        return new._replace(values=noise * (old_weight * values + new_weight * new.values), noise=noise)
