"""What ``smooth``, ``forecast`` and ``simulate`` return."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.frame import require_pandas
from ..data.tables import as_table, is_pandas
from ..data.time_axis import TimeAxis
from ..drift.samples import mirrored_normal
from ..likelihoods.observations import ObservationModel
from ..likelihoods.predictive import GaussianMixture, LikelihoodMixture
from ..numerics.linalg import matvec
from ..numerics.memory import require_memory


def named_columns(data: Any, names: Sequence[str] | None, what: str) -> Any:
    """A DataFrame's columns in the order of ``names``. Anything else is returned as it is."""
    if names is None or not is_pandas(data, "DataFrame"):
        return data
    columns = {str(label): label for label in data.columns}
    if missing := [name for name in names if name not in columns]:
        raise ValueError(f"{what} lacks the columns {missing}; it has {list(columns)}. Rename them, or pass an array.")
    return data[[columns[name] for name in names]]


def require_room_for_paths(paths: int, times: int, width: int) -> None:
    require_memory(
        8 * 4 * paths * times * width,
        f"{paths:,} paths at {times:,} times",
        "Lower num_samples, or ask for fewer times.",
    )


class Prediction:
    """The distribution of the observed values and of the states at ``T`` times, in the user's units.

    ``mean``, ``stddev``, ``quantile``, ``log_prob`` and ``samples`` are about the values, noise included.
    Models build these objects; users read them.

    :ivar times: The times that were asked for, in their order and kind.
    :ivar mean: ``T x P``.
    :ivar variance: ``T x P``.
    :ivar state_mean: ``T x D``.
    :ivar state_covariance: ``T x D x D``.
    :ivar diverged: Which of the ``S`` paths ran away and were stopped. They stay in all statistics.
    :ivar value_names: A name per channel.
    :ivar time_name: The name of the time column.
    """

    def __init__(
        self,
        observations: ObservationModel,
        known_noise: Tensor | None,
        axis: TimeAxis,
        times: Tensor,
        value_names: Sequence[str] | None,
        states: Tensor | tuple[Tensor, Tensor],
        diverged: Tensor,
        seed: int,
    ) -> None:
        # states: standardised paths (S x T x D), or the mean and covariance at each time.
        self.times, self.time_name, self.diverged = axis.decode(times), axis.name, diverged
        self._given_names, self._seed, self._dtype = value_names, seed, observations.dtype
        self.value_names = tuple(value_names or (f"y{p}" for p in range(observations.obs_dim)))
        units, values = observations.scaling.states, observations.scaling.values
        self._state_shift, self._state_scale = units.shift.clone(), units.scale.clone()
        if isinstance(states, Tensor):
            self.__dict__["_paths"], mean = states, states.mean(0)
            covariance = torch.einsum("sti,stj->tij", states - mean, states - mean) / len(states)
        else:
            self._moments = mean, covariance = states
        self.state_mean = units.to_user(mean).to(self._dtype)
        self.state_covariance = (covariance * units.scale.outer(units.scale)).to(self._dtype)

        self._law: GaussianMixture | LikelihoodMixture
        self._linear: tuple[Tensor, Tensor] | None = None
        if observations.gaussian:
            noise = observations.noise(known_noise, 1)[0]
            noise = noise * (values.scale.square() if noise.dim() == 1 else values.scale.outer(values.scale))
            if observations.linear and not isinstance(states, Tensor):
                matrix, centre = (values.scale[:, None] * observations.matrix, values.to_user(observations.emit(mean)))
                self._law = GaussianMixture(centre[None], noise, (matrix @ covariance * matrix).sum(-1))
                self._linear = matrix, mean
            else:
                self._outputs = values.to_user(observations.emit(self._paths))
                self._law = GaussianMixture(self._outputs, noise)
        else:
            self._law = LikelihoodMixture(observations.conditional(observations.emit(self._paths)), seed)
        self.mean, self.variance = self._law.mean.to(self._dtype), self._law.variance.to(self._dtype)

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self.diverged.device).manual_seed(self._seed + stream)

    @cached_property
    def _paths(self) -> Tensor:
        mean, covariance = self._moments
        require_room_for_paths(len(self.diverged), len(mean), mean.size(-1) + len(self.value_names))
        values, vectors = torch.linalg.eigh(covariance)  # a simulated covariance may be singular
        unit = mirrored_normal(len(self.diverged), mean.shape, self._generator(1))
        return mean + torch.einsum("tij,stj->sti", vectors, values.clamp_min(0).sqrt() * unit)

    @property
    def stddev(self) -> Tensor:
        """``T x P``."""
        return self.variance.sqrt()

    @property
    def state_stddev(self) -> Tensor:
        """``T x D``."""
        return self.state_covariance.diagonal(dim1=-2, dim2=-1).sqrt()

    @property
    def states(self) -> Tensor:
        """Draws of the states (``S x T x D``): whole paths, except that ``smooth`` draws each time on its own."""
        return (self._state_shift + self._state_scale * self._paths).to(self._dtype)

    @cached_property
    def samples(self) -> Tensor:
        """Draws of the values (``S x T x P``), one for each draw of the states."""
        if isinstance(self._law, LikelihoodMixture):
            return self._law.samples.to(self._dtype)
        if self._linear is None:
            outputs = self._outputs
        else:
            outputs = self._law.mean + matvec(self._linear[0], self._paths - self._linear[1])
        return self._law.add_noise(outputs, self._generator(2)).to(self._dtype)

    def quantile(self, q: Any) -> Tensor:
        """The value below which a fraction ``q`` lies: ``T x P``, or ``len(q) x T x P`` for several."""
        levels = torch.as_tensor(q, dtype=torch.float64)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q={levels.tolist()} is not strictly between 0 and 1. For 5%, give 0.05.")
        quantiles = torch.stack([self._law.quantile(level) for level in levels.reshape(-1).tolist()])
        return quantiles.reshape(*levels.shape, *self.mean.shape).to(self._dtype)

    def _read(self, values: Any) -> Tensor:
        table = as_table(named_columns(values, self._given_names, "values"), "values", allow_missing=True)
        if table.shape != self.mean.shape:
            raise ValueError(
                f"values has shape {tuple(table.shape)}, but the prediction has {tuple(self.mean.shape)}. Give "
                "one row per time and one column per channel."
            )
        return table.to(self.mean.device)

    def log_prob(self, values: Any) -> Tensor:
        """The log density of each of ``T x P`` values on its own, and NaN where a value is missing."""
        return self._law.log_prob(self._read(values)).to(self._dtype)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame indexed by time: each channel's mean under its name, then ``_stddev``, ``_lower``, ``_upper``.

        :param level: The probability between the lower and the upper bound.
        """
        pandas = require_pandas()
        if not 0 < level < 1:
            raise ValueError(f"level={level} is not strictly between 0 and 1. For 95%, give 0.95.")
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        parts = {"": self.mean, "_stddev": self.stddev, "_lower": lower, "_upper": upper}
        columns = {
            name + suffix: part[:, p].detach().cpu().numpy()
            for p, name in enumerate(self.value_names)
            for suffix, part in parts.items()
        }
        return pandas.DataFrame(columns, index=pandas.Index(self.times, name=self.time_name))

    def __repr__(self) -> str:
        return f"Prediction({len(self.mean)} times, values={self.value_names}, {len(self.diverged)} samples)"
