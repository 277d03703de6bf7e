"""What ``smooth``, ``forecast`` and ``simulate`` return."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from ..data.dataframes import require_pandas
from ..data.labels import by_name
from ..data.tables import as_table
from ..data.time_axis import TimeAxis
from ..likelihoods.predictive import GaussianMixture, Law, LikelihoodMixture, Transformed, add_gaussian_noise
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal
from ..numerics.kalman import Smoothed
from . import doubt
from .gaussians import independent
from .simulation import require_room_for_paths
from .states import draw_chain

_FEW = 0.1  # of the paths
_STRAY = 8.0  # both robust standard deviations of the paths, and spreads of the data


class Setting(NamedTuple):
    """What a prediction is about, besides the states.

    :ivar times: ``T`` encoded times.
    :ivar regressors: The emission's inputs there (``W x T``).
    :ivar noise: The known noise there, standardised, or None.
    """

    axis: TimeAxis
    times: Tensor
    value_names: Sequence[str] | None
    regressors: Tensor | None
    noise: Tensor | None


class States(NamedTuple):
    """Standardised states at ``T`` times: paths, or Gaussian moments and paths, or a chain that paths are drawn from.

    :ivar diverged: Which of the ``N`` paths ran away.
    :ivar paths: ``S x T x N``.
    :ivar moments: ``S x T`` and ``S x S x T``.
    :ivar chain: A chain, and the step of each time in it.
    :ivar parameter_draws: The standard normal draws behind each path's parameters (``k x N``).
    """

    diverged: Tensor
    paths: Tensor | None = None
    moments: tuple[Tensor, Tensor] | None = None
    chain: tuple[Smoothed, Tensor] | None = None
    parameter_draws: Tensor | None = None


def _typical(system: System, paths: Tensor, diverged: Tensor) -> Tensor | None:
    """Which paths keep with the rest or with the data, if a few do not."""
    paths, (centre, spread, _) = paths.detach(), system.drift.region()
    far = (paths - centre[:, None, None]).abs() > _STRAY * spread[:, None, None]
    if not (far.any() or diverged.any()):
        return None
    distance = (paths - paths.median(-1, keepdim=True).values).abs()
    apart = distance > _STRAY * 1.48 * distance.median(-1, keepdim=True).values
    stray = (far & apart).flatten(0, 1).any(0) | diverged
    return ~stray if 0 < stray.sum() <= _FEW * len(stray) else None


def _with_copies(states: States, copies: Tensor | None) -> States:
    """The states with that of each channel which only repeats others made from those. A chain stays as it is."""
    if copies is None:
        return states
    size = len(states.paths if states.moments is None else states.moments[0])  # type: ignore[arg-type]
    slope = torch.block_diag(copies[:, :-1], torch.eye(size - len(copies)).to(copies))
    shift = torch.nn.functional.pad(copies[:, -1:], (0, 0, 0, size - len(copies)))
    if states.moments is not None:
        covariance = stacks.apply(slope, stacks.t(stacks.apply(slope, states.moments[1])))
        states = states._replace(moments=(slope @ states.moments[0] + shift, covariance))
    return (
        states if states.paths is None else states._replace(paths=stacks.apply(slope, states.paths) + shift[..., None])
    )


def values_frame(result: Any, parts: dict[str, Tensor]) -> Any:
    """A DataFrame indexed by a result's times, with a column for each channel and each suffix of ``parts``."""
    pandas = require_pandas()
    columns = {
        name + suffix: part[:, p].detach().cpu().numpy()
        for p, name in enumerate(result.value_names)
        for suffix, part in parts.items()
    }
    return pandas.DataFrame(columns, index=pandas.Index(result.times, name=result.time_name))


class Prediction:
    """The distribution of ``P`` observed channels and of ``D`` states at ``T`` times, in the user's units.

    ``mean``, ``stddev``, ``quantile``, ``log_prob`` and ``samples`` are about the values, noise included. If at most
    a tenth of the ``S`` paths stray far from both the others and the data, means and variances leave them out.
    Quantiles, densities and draws keep them. Models build these objects; users read them.

    :ivar times: The times that were asked for, in their order and kind.
    :ivar mean: ``T x P``.
    :ivar variance: ``T x P``.
    :ivar state_mean: ``T x D``.
    :ivar state_covariance: ``T x D x D``.
    :ivar diverged: Which of the ``S`` paths ran away and were stopped.
    :ivar value_names: A name per channel.
    :ivar time_name: The name of the time column.
    """

    def __init__(self, system: System, setting: Setting, states: States, seed: int) -> None:
        reader, observations = system.reader, system.observations
        self.times, self.time_name, self.diverged = (
            setting.axis.decode(setting.times),
            setting.axis.name,
            states.diverged,
        )
        self.value_names = tuple(setting.value_names or (f"y{p}" for p in range(observations.obs_dim)))
        states = _with_copies(states, reader.state_copies)
        self._given_names, self._seed, self._dtype, self._states = setting.value_names, seed, reader.dtype, states
        # Copies, so that further training cannot change what is computed later.
        self._transform = copy.deepcopy(reader.value_map)
        self._copies = reader.state_copies
        self._state_transform = self._transform if reader.states_are_values else None
        self._state_units = reader.scaling.states.shift.clone(), reader.scaling.states.scale.clone()
        typical = None if states.moments is not None else _typical(system, self._paths, states.diverged)
        self.state_mean, self.state_covariance = (part.to(self._dtype) for part in self._state_moments(typical))

        law: Law
        units, offset = reader.scaling.values, observations.offset(setting.regressors).mT
        if states.parameter_draws is not None:
            offset = offset + doubt.output_changes(system, self._paths, setting.regressors, states.parameter_draws)
        if not observations.gaussian:
            outputs = observations.emit(self._paths).permute(2, 1, 0) + offset
            self._mixture = law = LikelihoodMixture(observations.snapshot(), outputs, seed, typical)
        else:
            noise = observations.noise(setting.noise, len(setting.times))
            learned = setting.noise is None and doubt.noise_root(system) is not None
            scale = units.scale * (doubt.inflation(system) ** 0.5 if learned else 1.0)
            self._noise = noise * (scale.square() if noise.dim() == 2 else scale.outer(scale))
            variance = self._noise if noise.dim() == 2 else self._noise.diagonal(dim1=1, dim2=2)
            if observations.linear and states.moments is not None:
                slope, intercept = observations.affine()
                self._emission = units.scale[:, None] * slope, units.to_user(intercept.mT + offset)
                slope, (mean, covariance) = self._emission[0], states.moments
                spread = (stacks.apply(slope, covariance) * slope[..., None]).sum(1).mT
                law = GaussianMixture(((slope @ mean).mT + self._emission[1])[None], variance + spread)
            else:
                self.__dict__["_outputs"] = units.to_user(observations.emit(self._paths).permute(2, 1, 0) + offset)
                law = GaussianMixture(self._outputs, variance, typical)
        self._gaussian = observations.gaussian
        self._law = law if self._transform is None else Transformed(law, self._transform)
        self.mean, self.variance = self._law.mean.to(self._dtype), self._law.variance.to(self._dtype)

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self.diverged.device).manual_seed(self._seed + stream)

    @cached_property
    def _paths(self) -> Tensor:
        if self._states.chain is None:
            return self._states.paths  # type: ignore[return-value]
        (chain, place), count = self._states.chain, len(self.diverged)
        require_room_for_paths(count, chain.mean.size(-1), len(chain.mean) + len(self.value_names))
        paths = draw_chain(chain, mirrored_normal(chain.mean.shape, count, self._generator(1)).transpose(1, 2))[
            :, place
        ]
        return _with_copies(States(self.diverged, paths), self._copies).paths  # type: ignore[return-value]

    @cached_property
    def _outputs(self) -> Tensor:
        return stacks.apply(self._emission[0], self._paths).permute(2, 1, 0) + self._emission[1]

    def _in_user_units(self, paths: Tensor) -> Tensor:
        shift, scale = self._state_units
        states = shift + scale * paths[: len(scale)].permute(2, 1, 0)
        return states if self._state_transform is None else self._state_transform.inverse(states)

    def _state_moments(self, typical: Tensor | None) -> tuple[Tensor, Tensor]:
        if self._states.moments is None:
            states = self._in_user_units(self._paths if typical is None else self._paths[..., typical])
            deviations = (states - states.mean(0)).transpose(0, 1)
            return states.mean(0), deviations.mT @ deviations / len(states)
        (shift, scale), (mean, covariance) = self._state_units, self._states.moments
        dim = len(scale)
        mean, covariance = shift + scale * mean[:dim].mT, stacks.to_batch(covariance[:dim, :dim]) * scale.outer(scale)
        if self._state_transform is None:
            return mean, covariance
        variance = covariance.diagonal(dim1=1, dim2=2)
        law = Transformed(GaussianMixture(mean[None], variance), self._state_transform)
        stretch = (law.variance / variance.clamp_min(1e-300)).sqrt()
        return law.mean, covariance * stretch[:, :, None] * stretch[:, None]

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each value, with the observation noise (``T x P``)."""
        return self.variance.sqrt()

    @property
    def state_stddev(self) -> Tensor:
        """``T x D``."""
        return self.state_covariance.diagonal(dim1=-2, dim2=-1).sqrt()

    @property
    def states(self) -> Tensor:
        """Draws of the states (``S x T x D``). Each is one whole path."""
        return self._in_user_units(self._paths).to(self._dtype)

    @cached_property
    def samples(self) -> Tensor:
        """Draws of the values (``S x T x P``), one for each draw of the states."""
        samples = (
            add_gaussian_noise(self._outputs, self._noise, self._generator(2))
            if self._gaussian
            else self._mixture.samples
        )
        return (samples if self._transform is None else self._transform.inverse(samples)).to(self._dtype)

    def quantile(self, q: Any) -> Tensor:
        """The value below which a fraction ``q`` lies: ``T x P``, or ``len(q) x T x P`` for several."""
        levels = torch.as_tensor(q, dtype=torch.float64)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q={levels.tolist()} is not strictly between 0 and 1. For 5%, give 0.05.")
        quantiles = torch.stack([self._law.quantile(level) for level in levels.reshape(-1).tolist()])
        return quantiles.reshape(*levels.shape, *self.mean.shape).to(self._dtype)

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """The mean less and plus two standard deviations, as in GPyTorch. For skewed values, use :meth:`quantile`."""
        return self.mean - 2 * self.stddev, self.mean + 2 * self.stddev

    def to_gaussian(self) -> MultitaskMultivariateNormal:
        """Independent Gaussians with the values' means and variances (``T x P``), for ``gpytorch.metrics``.

        So its ``log_prob`` scores each value on its own. Whole paths are in :attr:`samples`.
        """
        return independent(self.mean, self.variance)

    def _read(self, values: Any) -> Tensor:
        table = as_table(by_name(values, self._given_names, "values"), "values", allow_missing=True)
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
        if not 0 < level < 1:
            raise ValueError(f"level={level} is not strictly between 0 and 1. For 95%, give 0.95.")
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return values_frame(self, {"": self.mean, "_stddev": self.stddev, "_lower": lower, "_upper": upper})

    def __repr__(self) -> str:
        return f"Prediction({len(self.mean)} times, values={self.value_names}, {len(self.diverged)} samples)"
