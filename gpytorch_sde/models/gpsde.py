"""The GP-SDE model."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ApproximateGP
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from ..data.batch import Batch, collate
from ..data.controls import Interpolation, check_interpolation
from ..data.noise import mean_variance
from ..data.scaling import Scaling
from ..data.series import TimeSeries
from ..data.stamps import read_stamps
from ..data.time_axis import TimeAxis, axis_for
from ..drift.basis import DriftBasis, inducing_points
from ..drift.gp_drift import without_caches
from ..drift.samples import drift_moments
from ..likelihoods.observations import ObservationModel
from ..marginals.base import Marginal, StatePosterior
from ..marginals.system import System
from . import queries, storage
from .arguments import check_record, describe, drift_inputs, future_controls, read_points, read_times, show
from .diffusion import Diffusion, as_diffusion
from .initial import InitialState
from .parts import as_emission, check_likelihood, drift_shape, emission_size, linear_emission
from .prediction import Prediction
from .summary import summarize

_DEFAULT_DIFFUSION = 0.3


class LatentPaths(Distribution):
    """What ``model(batch)`` returns: the posterior over the batch's paths, for the objective to score."""

    def __init__(self, batch: Batch, system: System, posterior: StatePosterior) -> None:
        super().__init__(torch.Size([len(batch)]), validate_args=False)
        self.batch, self.system, self.posterior = batch, system, posterior

    def __repr__(self) -> str:
        return f"LatentPaths({len(self.batch)} records)"


class GPSDE(gpytorch.models.GP):
    r"""A stochastic differential equation whose drift is a Gaussian process.

    .. math:: dx = f(x, c)\,dt + G\,dW, \qquad y_n \sim p\big(y \mid g(x_{t_n})\big)

    The model owns all its parts, so one ``state_dict`` holds everything that it has learned. The parts
    are moved to the device of the drift and to the wider of its type and the marginal's.

    :param drift: A :class:`~gpytorch_sde.GPDrift`, or any ``ApproximateGP`` with one output per state whose
        inputs are the states followed by the controls.
    :param marginal: The posterior over states.
    :param likelihood: A GPyTorch likelihood.
    :param diffusion: ``G``, as a scalar, ``D`` values or a ``D x D`` matrix. By default a diagonal is learned.
    :param learn_diffusion: Treat a given ``diffusion`` as a start instead of keeping it fixed.
    :param emission: ``g``, as a fixed ``P x D`` matrix, or a module or function from ``n x D`` to ``n x P``.
        The default is the identity if there are as many channels as states, and else a learned linear map.
    :param initial_distribution: A fixed ``MultivariateNormal`` for the state at each record's start. By default
        it is learned.
    :param interpolation: How controls run between their samples: ``"hold"``, ``"linear"`` or ``"cubic"``.

    :ivar history: One dictionary per iteration of ``fit_gpsde``.
    :ivar stop_reason: Why ``fit_gpsde`` stopped, or None.

    Example:
        >>> model = GPSDE(GPDrift(inducing_points), TimeAwareMarginal(3, 3), likelihood, diffusion=0.2)
    """

    response: Tensor

    def __init__(
        self,
        drift: ApproximateGP,
        marginal: Marginal,
        likelihood: Likelihood,
        diffusion: Any = None,
        *,
        learn_diffusion: bool = False,
        emission: Any = None,
        initial_distribution: MultivariateNormal | None = None,
        interpolation: Interpolation = "hold",
    ) -> None:
        super().__init__()
        if not isinstance(marginal, Marginal):
            raise TypeError(f"marginal is a {type(marginal).__name__}. Give a SmoothingMarginal or another Marginal.")
        if not isinstance(likelihood, gpytorch.Module):
            raise TypeError(f"likelihood is a {type(likelihood).__name__}. Give a GPyTorch likelihood.")
        check_interpolation(interpolation)
        self.state_dim, self.control_dim = dim, _ = drift_shape(drift)
        if marginal.state_dim not in (None, dim):
            raise ValueError(
                f"The marginal has {marginal.state_dim} states, but the drift has {dim} outputs. With controls, "
                "tell GPDrift the number of states with num_tasks=."
            )
        marginal.attach(self.control_dim)
        points = inducing_points(drift)
        dtype = torch.promote_types(points.dtype, next(marginal.parameters(), points).dtype)
        channels = marginal.obs_dim or getattr(likelihood, "num_tasks", dim)
        if emission is None:
            start = torch.eye(dim).repeat(channels, 1)[:channels]
            emission = torch.nn.Identity() if channels == dim else linear_emission(start, learn=True)

        self.drift, self.marginal, self.likelihood = drift, marginal, likelihood
        self.emission, self.interpolation = as_emission(emission, dim), interpolation
        start = as_diffusion([_DEFAULT_DIFFUSION] * dim if diffusion is None else diffusion, dim)
        self.diffusion_module = Diffusion(start, dim, learn=learn_diffusion or diffusion is None)
        self.initial_module = InitialState(dim, learn=initial_distribution is None)
        # A root of the covariance that the states' uncertainty adds to the drift's weights.
        self.register_buffer("response", torch.zeros(0, 0, 0))
        self.to(points.device, dtype)
        probe = points.new_zeros(dim + 2, dim, dtype=dtype)
        self.obs_dim = emission_size(self.emission, probe)
        if marginal.obs_dim not in (None, self.obs_dim):
            raise ValueError(f"The marginal reads {marginal.obs_dim} channels, but the emission gives {self.obs_dim}.")
        check_likelihood(likelihood, probe.new_ones(self.obs_dim + 1, self.obs_dim))
        self.scaling = Scaling(self.obs_dim, dim, self.control_dim).to(points.device)
        if initial_distribution is not None:
            self.initial_distribution = initial_distribution
        self.value_names: tuple[str, ...] | None = None
        self.control_names: tuple[str, ...] | None = None
        self.clock_time: bool | None = None  # whether the training times were datetimes or timedeltas
        self.history: list[dict[str, Any]] = []
        self.stop_reason: str | None = None

    @property
    def diffusion(self) -> Tensor:
        """``G`` in the user's units, as the lower triangular ``D x D`` root of ``G G'``."""
        root = self.scaling.diffusion_unit * torch.linalg.cholesky(self.diffusion_module())
        return root.detach().to(self.response)

    @diffusion.setter
    def diffusion(self, value: Any) -> None:
        root, unit = as_diffusion(value, self.state_dim).to(self.response.device), self.scaling.diffusion_unit
        self.diffusion_module.set(root / (unit if root.dim() == 2 else unit[:, 0]))

    @property
    def noise(self) -> Tensor:
        """The variance of each channel's Gaussian observation noise (``P``), in the user's units."""
        observations = self._observations()
        if not observations.gaussian:
            raise AttributeError(f"A {type(self.likelihood).__name__} has no Gaussian noise. Read model.likelihood.")
        noise = observations.noise(None, 1)[0].detach()
        return ((noise if noise.dim() == 1 else noise.diagonal()) * self.scaling.values.scale.square()).to(
            self.response
        )

    @property
    def initial_distribution(self) -> MultivariateNormal:
        """The distribution of the state at a record's start, in the user's units."""
        states, initial = self.scaling.states, self.initial_module
        root = states.scale[:, None].to(initial.root) * initial.root
        return MultivariateNormal(states.to_user(initial.mean).detach(), scale_tril=root.detach())

    @initial_distribution.setter
    def initial_distribution(self, value: MultivariateNormal) -> None:
        if not isinstance(value, MultivariateNormal) or value.mean.shape != (self.state_dim,):
            raise ValueError(
                f"initial_distribution={value!r} is not a Gaussian over {self.state_dim} states. Give "
                "torch.distributions.MultivariateNormal(mean, covariance)."
            )
        states = self.scaling.states
        covariance = value.covariance_matrix.to(states.scale) / states.scale.outer(states.scale)
        self.initial_module.set(states.to_standard(value.mean.to(states.scale)), covariance)

    def _observations(self) -> ObservationModel:
        return ObservationModel(self.emission, self.likelihood, self.scaling, self.response.dtype)

    def _system(self, mean_only: bool = False) -> System:
        initial, drift = self.initial_module, DriftBasis(self.drift, self.scaling, mean_only)
        return System(
            drift, self.diffusion_module(), initial.mean.double(), initial.root.double(), self._observations()
        )

    def _standardize(self, data: Batch | TimeSeries | Sequence[TimeSeries]) -> Batch:
        batch = data if isinstance(data, Batch) else collate(data)
        for index, series in enumerate(batch.series[:1] if self._observations().gaussian else batch.series):
            check_record(self, series, index)
        batch = batch if batch.values.device == self.response.device else batch.to(self.response.device)
        return batch.standardize(self.scaling, self.interpolation, self.response.dtype)

    def forward(self, batch: Batch) -> LatentPaths:
        """Infer the states of a batch from :func:`~gpytorch_sde.collate`, for the objective."""
        batch, system = self._standardize(batch), self._system()
        return LatentPaths(batch, system, self.marginal(batch, system))

    @contextmanager
    def _predicting(self) -> Iterator[System]:
        """Evaluation mode with parameters held constant, so that gradients reach a call's arguments alone."""
        modes = [(module, module.training) for module in self.modules()]
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        wanted = torch.is_grad_enabled()
        try:
            for parameter in learned:
                parameter.requires_grad_(False)
            for module, _ in modes:
                module.training = False
            with torch.inference_mode(False), torch.set_grad_enabled(wanted):
                yield self._system()
        finally:
            for parameter in learned:
                parameter.requires_grad_(True)
            for module, mode in modes:
                module.training = mode
            without_caches(self.drift)

    def _generator(self, seed: int | None) -> torch.Generator:
        return torch.Generator(self.response.device).manual_seed(
            int(torch.randint(2**62, ())) if seed is None else seed
        )

    def _predict(
        self,
        system: System,
        series: TimeSeries | None,
        axis: TimeAxis,
        times: Tensor,
        states: Any,
        lost: Tensor,
        generator: torch.Generator,
    ) -> Prediction:
        names, noise = self.value_names or (series and series.value_names) or None, None
        if series is not None and series.noise is not None:  # the noise to come is taken to be the record's average
            scale = self.scaling.values.scale
            noise = mean_variance(series.noise, series.values)[None].to(scale) / scale.square()
            noise = noise.where(~noise.isnan(), noise.nanmean())
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        return Prediction(system.observations, noise, axis, times, names, states, lost, seed)

    def smooth(
        self, series: TimeSeries, times: Any = None, *, num_samples: int = 512, seed: int | None = 0
    ) -> Prediction:
        """The states and values at any times, given all of one record, whether or not it was trained on.

        After the record's last observation the result has the moments of a forecast. Before its start, the
        initial distribution is taken to hold at the earliest time asked for.

        :param times: Times of the record's kind, in any order. The default is the record's own.
        :param num_samples: The number of draws, where draws are needed or asked for.
        :param seed: Fixes those draws.
        """
        check_record(self, series)
        series, generator = series.to(self.response.device), self._generator(seed)
        query = series.times if times is None else read_times(self, series.axis, times, num_samples)
        mean, covariance = (
            query.new_empty(len(query), self.state_dim),
            query.new_empty(len(query), *self.diffusion.shape),
        )
        early, late = query < series.start, query > series.end
        lost = query.new_zeros(num_samples, dtype=torch.bool)
        with self._predicting() as system, torch.no_grad():
            for part, moments in ((early, queries.earlier_moments), (~early & ~late, queries.smoothed_moments)):
                if part.any():
                    mean[part], covariance[part] = moments(self, system, series, query[part])
            if late.any():
                controls = future_controls(self, series.axis, query[late], None, None, series)
                paths, lost = queries.continue_record(
                    self, system, series, query[late], controls, num_samples, generator
                )
                mean[late] = paths.mean(0)
                covariance[late] = torch.einsum("sti,stj->tij", *[paths - mean[late]] * 2) / num_samples
            return self._predict(system, series, series.axis, query, (mean, covariance), lost, generator)

    def forecast(
        self,
        series: TimeSeries,
        times: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        num_samples: int = 512,
        seed: int | None = None,
    ) -> Prediction:
        """Continue a record from its last observation.

        Each path draws one drift function, one starting state and its own process noise. The result is
        differentiable with respect to ``controls``. A ``DivergenceWarning`` tells of paths that run away.

        :param times: ``T`` times of the record's kind, none before its last observation.
        :param controls: ``T x U``, at ``times``. They may be left out if the record's own reach far enough.
        :param control_times: The times of ``controls``, if they have their own clock.
        :param num_samples: The number of paths.
        :param seed: Makes the result reproducible without touching the global random state.
        """
        check_record(self, series)
        series, generator = series.to(self.response.device), self._generator(seed)
        query = read_times(self, series.axis, times, num_samples)
        if query.min() < series.end:
            raise ValueError(
                f"The forecast time {show(series.axis, query.min())} is before the end of {describe(series)}, "
                f"{show(series.axis, series.end)}. Use smooth for the past, or cut the record: series[:n]."
            )
        inputs = future_controls(self, series.axis, query, controls, control_times, series)
        with self._predicting() as system:
            paths, lost = queries.continue_record(self, system, series, query, inputs, num_samples, generator)
            return self._predict(system, series, series.axis, query, paths, lost, generator)

    def simulate(
        self,
        state: Any,
        times: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        num_samples: int = 512,
        seed: int | None = None,
    ) -> Prediction:
        """Paths that begin at a known state at the earliest of ``times``. Otherwise like :meth:`forecast`.

        :param state: ``D``, or ``num_samples x D`` for one per path. The result is differentiable in it.
        """
        axis, generator = axis_for(read_stamps(times, "times")), self._generator(seed)
        if self.clock_time is False and axis.kind != "number":
            raise ValueError(f"times are {axis.kind}s, but the model was fitted to plain numbers. Give numbers.")
        query = read_times(self, axis, times, num_samples)
        states = self.scaling.states.to_standard(read_points(self, state, self.state_dim, "state"))
        if states.shape[:-1] not in ((), (1,), (num_samples,)):
            raise ValueError(
                f"state has shape {tuple(states.shape)}. Give one state, or one for each of num_samples={num_samples}."
            )
        inputs = future_controls(self, axis, query, controls, control_times, None)
        with self._predicting() as system:
            states = states.expand(num_samples, -1)
            paths, lost = queries.simulate_paths(
                self, system, states, float(query.min()), query, axis, inputs, generator
            )
            return self._predict(system, None, axis, query, paths, lost, generator)

    def predict_drift(self, states: Any, controls: Any = None) -> Normal:
        """The posterior of the drift at ``... x D`` states, in the user's units of state per unit of time.

        :param controls: ``... x U``, or anything that broadcasts against the states.
        :return: A distribution whose ``mean``, ``variance`` and ``stddev`` are ``... x D``.
        """
        x, controls = drift_inputs(self, states, controls)
        with self._predicting() as system:
            mean, variance = (part[0] for part in drift_moments(system.drift, self.response, x[None], controls))
        unit = self.scaling.drift_unit
        return Normal((mean * unit).to(self.response), (variance.sqrt() * unit).to(self.response), validate_args=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file. If that fails, a file that was there stays as it was."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, into: GPSDE | None = None) -> GPSDE:
        """Read a model that :meth:`save` wrote, in evaluation mode. No code in the file is run.

        :param into: For a model with modules of your own, a ``GPSDE`` that holds such modules. It is filled in
            place and returned, or left as it was if that fails. Its built-in parts need not match the file's.
        """
        return storage.load(cls, path, into)

    def __repr__(self) -> str:
        return summarize(self)

    def _apply(self, fn, recurse=True):  # type: ignore[no-untyped-def]
        without_caches(self)  # they would keep their old type and device
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (response := state_dict.get(prefix + "response")) is not None:
            self.response = self.response.new_empty(response.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
