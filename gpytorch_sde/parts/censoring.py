"""Values that are only limits. The records say which they are, so this part has no argument and no parameter."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.reader import Reader, label
from ..data.series import TimeSeries
from ..likelihoods.observations import ObservationModel
from .base import Part

_DAMPING = 0.25
_VAGUE = 1e6  # the most that a stand-in's variance exceeds the prediction's


class Censoring(Part):
    """A censored value counts as the probability of lying beyond its limit."""

    name = "censoring"

    @classmethod
    def check_record(cls, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        if series.censored is None or not series.censored.any():
            return
        if observations.gaussian:
            if observations.noise(series.noise, 1).dim() == 3:
                raise ValueError(
                    f"{label(series, index)} has censored values, and the noise is correlated. Give it a variance "
                    "per channel."
                )
            return
        conditional = observations.conditional(reader.scaling.values.scale.new_ones(1, observations.obs_dim))
        if type(conditional.distribution).cdf is torch.distributions.Distribution.cdf:
            raise ValueError(
                f"{label(series, index)} has censored values, but the distribution of a "
                f"{type(observations.likelihood).__name__} has no cdf. Use Gaussian noise, perhaps with transform=, or "
                "a LaplaceLikelihood."
            )


class StandIns(NamedTuple):
    """Gaussian observations that stand in for limits, as in expectation propagation (Minka 2001). All are ``R x P``.

    :ivar shift: What each adds to its limit, and zero for a value that was measured.
    :ivar variance: What it adds to the noise.
    :ivar log_weight: The log probability of lying beyond the limit, less the log density of the stand-in.
    """

    shift: Tensor
    variance: Tensor
    log_weight: Tensor


def stand_ins(side: Tensor, mean: Tensor, variance: Tensor, before: StandIns | None = None) -> StandIns:
    """Those that give a noisy value the moments of a Gaussian that is cut off at the limit.

    :param side: -1 where the truth is at most the limit, +1 where it is at least the limit, and else 0.
    :param mean: What all other rows predict for the noisy value, less its limit, with ``variance`` the doubt of that.
    :param before: The last stand-ins, of which a part is kept, since all are updated at once.
    """
    score = side * mean / variance.sqrt()
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score / math.sqrt(2))
    narrowing = (hazard * (score + hazard)).clamp(1 / _VAGUE, 1 - 1 / _VAGUE)
    distance, total = side * variance.sqrt() * hazard / narrowing, variance / narrowing
    shift, extra = mean + distance, total - variance
    if before is not None:
        old, new = _DAMPING / (before.variance + variance), (1 - _DAMPING) / total
        shift, extra = (old * before.shift + new * shift) / (old + new), 1 / (old + new) - variance
    log_density = -0.5 * ((shift - mean).square() / (variance + extra) + (2 * math.pi * (variance + extra)).log())
    parts = shift, extra, torch.special.log_ndtr(score) - log_density
    return StandIns(*(part.where(side != 0, 0.0) for part in parts))
