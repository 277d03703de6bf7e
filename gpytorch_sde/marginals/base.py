"""What a marginal must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch
from ..numerics.linalg import ragged_range

_MIN_TIMES = 4


class StateMoments(NamedTuple):
    """Gaussian marginals of ``D`` states at ``n`` times, and their time derivatives.

    ``covariance`` and ``covariance_rate`` are ``n x D x D``, or ``n x D`` variances for a diagonal marginal.
    """

    mean: Tensor
    covariance: Tensor
    mean_rate: Tensor
    covariance_rate: Tensor

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance as ``n x D x D``, whichever way it is held."""
        return self.covariance if self.covariance.dim() == 3 else torch.diag_embed(self.covariance)


class Quadrature(NamedTuple):
    """A rule for the integral over each record's span: ``n`` times, their records and their weights.

    ``remainder`` is the part of the dynamics term that is known in closed form and that the rule misses.
    """

    times: Tensor
    record: Tensor
    weights: Tensor
    remainder: Tensor | float = 0.0


class StatePosterior(ABC):
    """The posterior over the state paths of one batch."""

    @abstractmethod
    def moments(self, times: Tensor, record: Tensor) -> StateMoments:
        """The state of record ``record[i]`` at ``times[i]``, which lies between 0 and that record's span."""

    def quadrature(self, batch: Batch, num_times: int | None) -> Quadrature:
        """Where the objective evaluates its integral. The default is one random time in each of equal strata.

        :param num_times: Times per record; by default as many as it has rows, and at least four.
        """
        counts = batch.rows.counts
        counts = counts.clamp_min(_MIN_TIMES) if num_times is None else torch.full_like(counts, num_times)
        record, stratum = ragged_range(counts)
        width = (batch.span / counts)[record]
        return Quadrature((stratum + torch.rand_like(width)) * width, record, width)


class Marginal(torch.nn.Module, ABC):
    """Maps a batch of records to a :class:`StatePosterior`. Subclass it and implement :meth:`forward`.

    :param obs_dim: The number of observed channels, if the marginal needs to know it.
    :param state_dim: The number of states, likewise.
    :param window: ``smooth`` reads a record with more rows than this in overlapping windows, and
        ``forecast`` reads only the last window. None reads every record whole.
    """

    def __init__(self, obs_dim: int | None = None, state_dim: int | None = None, window: int | None = None) -> None:
        super().__init__()
        for name, value, least in (("obs_dim", obs_dim, 1), ("state_dim", state_dim, 1), ("window", window, 4)):
            if value is not None and value < least:
                raise ValueError(f"{name}={value} is too small. Use at least {least}.")
        self.obs_dim, self.state_dim, self.window = obs_dim, state_dim, window

    def attach(self, control_dim: int) -> None:
        """Called once by the model that takes this marginal, with the number of controls that its drift reads."""

    @abstractmethod
    def forward(self, batch: Batch, system: Any) -> StatePosterior:
        """Infer the states of a batch, which is in the model's standardised units.

        :param system: The model's parts, for the built-in smoother. Pass it on or ignore it.
        """
