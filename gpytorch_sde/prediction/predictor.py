"""The questions that a model answers. All are put to its :class:`~gpytorch_sde.marginals.System`."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, overload

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.distributions import MultivariateNormal

from ..data.reader import DataWarning
from ..data.series import TimeSeries, as_records
from ..marginals.base import Marginal
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import seeded_generator
from ..numerics.modules import leave_inference_mode, without_caches
from . import field, queries
from .arguments import Plan, check_level, one_for_each
from .filtering import Filtered, filter_records
from .gaussians import PointwiseNormal, joint
from .result import Prediction
from .states import StateReader
from .tracker import Tracker


@contextmanager
def predicting(model: Predictor) -> Iterator[System]:
    """The model's system in evaluation mode, with its parameters held so that only arguments get gradients.

    Detached tensors stand in for the parameters meanwhile, since ``torch.func`` forbids changing ``requires_grad``.
    """
    wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wanted):
        leave_inference_mode(model)
        training = [module for module in model.modules() if module.training]
        learned: list[tuple[dict[str, Any], str, Tensor]] = [
            (module._parameters, name, parameter)
            for module in model.modules()
            for name, parameter in module._parameters.items()
            if parameter is not None and parameter.requires_grad
        ]
        try:
            for table, name, parameter in learned:
                table[name] = parameter.detach()
            for module in training:
                module.training = False
            yield model.system()
        finally:
            for table, name, parameter in learned:
                table[name] = parameter
            for module in training:
                module.training = True
            without_caches(model.drift)


def frozen_copy(model: Predictor) -> Predictor:
    """A copy of the model that no training reaches."""
    with torch.inference_mode(False):
        leave_inference_mode(model)
        return copy.deepcopy(model).eval().requires_grad_(False)


def _checked(system: System, series: TimeSeries | Sequence[TimeSeries]) -> list[TimeSeries]:
    if not isinstance(series, list | tuple) or not all(isinstance(record, TimeSeries) for record in series):
        system.check(series)  # type: ignore[arg-type]
    records = as_records(series)
    for index, record in enumerate(records):
        system.check(record, index)
        if (message := system.reader.departure_from_copies(record, index)) is not None:
            warnings.warn(message, DataWarning, stacklevel=3)
    device = system.reader.device
    return [record if record.values.device == device else record.to(device) for record in records]


def _like(series: TimeSeries | Sequence[TimeSeries], results: list[Any] | Tensor) -> Any:
    return results[0] if isinstance(series, TimeSeries) else results


class Predictor(gpytorch.models.GP):
    """The methods of :class:`~gpytorch_sde.GPSDE` that read the model and change nothing.

    Their docstrings write ``D`` for the number of states, ``P`` of channels, ``U`` of controls and ``T`` of times.
    """

    marginal: Marginal

    def system(self) -> System:
        raise NotImplementedError

    @overload
    def smooth(self, series: TimeSeries, times: Any = None, **options: Any) -> Prediction: ...

    @overload
    def smooth(self, series: Sequence[TimeSeries], times: Any = None, **options: Any) -> list[Prediction]: ...

    def smooth(  # type: ignore[misc]
        self,
        series: TimeSeries | Sequence[TimeSeries],
        times: Any = None,
        *,
        num_samples: int = 512,
        seed: int | None = 0,
        refine: bool = True,
        progress: bool = True,
    ) -> Prediction | list[Prediction]:
        """The states and values at any times, given all of a record, whether or not it was trained on.

        After the record's last observation the result has the moments of a forecast. Before its start, a linear
        model's initial distribution is taken to hold at the earliest time asked for, and the states of any other are
        taken to have been where the process settles.

        :param series: A record, or a list of them, which are read in one batch and give a list.
        :param times: Times of the record's kind, in any order; for a list of records, the same for all or a list with
            an entry for each. The default is each record's own.
        :param num_samples: The number of paths, where draws are needed or asked for.
        :param seed: Fixes those draws.
        :param refine: Whether the smoother improves on the answer of an encoder or another marginal.
        :param progress: Whether to show a progress bar once the work has taken three seconds.
        """
        with predicting(self) as system, torch.no_grad():
            records, generator = _checked(system, series), seeded_generator(seed, system.reader.device)
            times = [times] if isinstance(series, TimeSeries) else one_for_each(times, len(records), "times", 1)
            states = StateReader(system, self.marginal, refine, progress)
            return _like(series, queries.smooth(states, records, times, num_samples, generator))

    @overload
    def forecast(self, series: TimeSeries, times: Any, controls: Any = None, **options: Any) -> Prediction: ...

    @overload
    def forecast(
        self, series: Sequence[TimeSeries], times: Any, controls: Any = None, **options: Any
    ) -> list[Prediction]: ...

    def forecast(  # type: ignore[misc]
        self,
        series: TimeSeries | Sequence[TimeSeries],
        times: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        impulses: Any = None,
        impulse_times: Any = None,
        num_samples: int = 512,
        seed: int | None = None,
        refine: bool = True,
        progress: bool = True,
    ) -> Prediction | list[Prediction]:
        """Continue a record from its last observation.

        Each path draws one drift function, one starting state and its own process noise. The result is
        differentiable with respect to ``controls`` and ``impulses``. A ``DivergenceWarning`` tells of paths that run
        away. An affine drift reaches any time at once. Any other refuses a gap of more than 100,000 typical ones.

        :param series: A record, or a list of them, which are read in one batch and give a list. The next five
            arguments are then the same for all, or lists with an entry for each record.
        :param times: ``T`` times of the record's kind, none before its last observation.
        :param controls: ``T x U``, at ``times``. They may be left out if the record's own reach far enough.
        :param control_times: The times of ``controls``, if they have their own clock.
        :param impulses: The amounts of impulses to come, with a column for each kind, besides any in the record.
        :param impulse_times: Their times. The default is ``times``.
        :param num_samples: The number of paths.
        :param seed: Makes the result reproducible without touching the global random state.
        :param refine: Whether the smoother improves on the starting state of an encoder or another marginal.
        :param progress: Whether to show a progress bar once the work has taken three seconds.
        """
        with predicting(self) as system:
            records, generator = _checked(system, series), seeded_generator(seed, system.reader.device)
            plan, layout = Plan(controls, control_times, impulses, impulse_times), system.reader.layout
            if isinstance(series, TimeSeries):
                times, plans = [times], [plan]
            else:
                dims = 1 + (layout.control_dim > 1), 1, 1 + (layout.impulse_dim > 1), 1
                columns = [
                    one_for_each(part, len(records), name, dim)
                    for part, name, dim in zip(plan, Plan._fields, dims, strict=True)
                ]
                times, plans = one_for_each(times, len(records), "times", 1), list(map(Plan, *columns))
            states = StateReader(system, self.marginal, refine, progress)
            return _like(series, queries.forecast(states, records, times, plans, num_samples, generator))

    def simulate(
        self,
        state: Any,
        times: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        impulses: Any = None,
        impulse_times: Any = None,
        num_samples: int = 512,
        seed: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Paths that begin at a known state at the earliest of ``times``. Otherwise like :meth:`forecast`.

        Each path is a new record, with record effects of its own.

        :param state: ``D``, or ``num_samples x D`` for one per path. The result is differentiable in it.
        """
        with predicting(self) as system:
            plan, generator = (
                Plan(controls, control_times, impulses, impulse_times),
                seeded_generator(seed, system.reader.device),
            )
            return queries.simulate(system, state, times, plan, num_samples, generator, progress)

    @overload
    def filter(self, series: TimeSeries, **options: Any) -> Filtered: ...

    @overload
    def filter(self, series: Sequence[TimeSeries], **options: Any) -> list[Filtered]: ...

    def filter(  # type: ignore[misc]
        self, series: TimeSeries | Sequence[TimeSeries], *, seed: int | None = 0, progress: bool = True
    ) -> Filtered | list[Filtered]:
        """Each row of a record given the rows before it: predictions, residuals and the record's log-likelihood.

        For a linear Gaussian model this is the Kalman filter, and for any other a filter of 1,024 Gaussian kernels.

        :param series: A record, or a list of them, which are read in one batch and give a list.
        :param seed: Fixes the draws that a nonlinear model needs.
        :param progress: Whether to show a progress bar once the work has taken three seconds.
        """
        with predicting(self) as system:
            generator = seeded_generator(seed, system.reader.device)
            return _like(series, filter_records(system, _checked(system, series), generator, progress))

    def track(self, series: TimeSeries, *, seed: int | None = 0) -> Tracker:
        """A tracker at the record's last observation, which takes further rows one at a time and forecasts from them.

        :param seed: Fixes the draws that a nonlinear model needs.
        """
        frozen = frozen_copy(self)
        with predicting(frozen) as system:
            system.check(series)
            [record] = _checked(system, series)
            return Tracker(StateReader(system, frozen.marginal), record, seeded_generator(seed, system.reader.device))

    def record_effects(self, series: TimeSeries | Sequence[TimeSeries]) -> MultivariateNormal:
        """The posterior of a record's ``K`` unknown constants, which over all records are standard normal.

        :param series: A record, new or not, or a list of ``B`` records.
        :return: A distribution whose ``mean`` and ``stddev`` are ``K``, or ``B x K`` for a list.
        """
        with predicting(self) as system, torch.no_grad():
            if (dim := system.reader.state_dim) == system.size:
                raise ValueError("The model has no record effects. Fit it with record_effects=1.")
            mean, covariance = StateReader(system, self.marginal).final(_checked(system, series))
            mean, covariance = (
                mean[dim:].mT.to(system.reader.dtype),
                stacks.to_batch(covariance[dim:, dim:]).to(system.reader.dtype),
            )
            return MultivariateNormal(_like(series, mean), _like(series, covariance), validate_args=False)

    def predict_drift(
        self, states: Any, controls: Any = None, *, time: Any = None, elapsed: Any = None, effects: Any = None
    ) -> PointwiseNormal:
        """The posterior of the drift at ``... x D`` states, in the user's units of state per unit of time.

        Behind a transform this is the Itô drift of the states themselves.

        :param controls: ``... x U``, or anything that broadcasts against the states.
        :param time: For a model with ``periods``, a time or one per state. By default, the average over all phases.
        :param elapsed: For a model that reads it, the time since a record's start. By default, the data's average.
        :param effects: For a model with ``K`` record effects, ``... x K``. By default zero, the typical record.
        :return: A ``Normal`` for each state on its own, whose ``mean``, ``variance``, ``stddev`` and
            ``confidence_region()`` are ``... x D``. To draw functions, use :meth:`drift_distribution`.
        """
        with predicting(self) as system:
            states = field.read_states(system, states)
            x, inputs = field.standard_arguments(system, states, field.Conditions(controls, time, elapsed, effects))
            mean, stddev = (part.to(system.reader.dtype) for part in field.drift_moments(system, states, x, inputs))
            return PointwiseNormal(mean, stddev, validate_args=False)

    def drift_distribution(
        self, states: Any, controls: Any = None, *, time: Any = None, elapsed: Any = None, effects: Any = None
    ) -> MultitaskMultivariateNormal:
        """The drift's joint posterior at ``... x n x D`` states, in the user's units, as a GPyTorch model gives it.

        Its draws are functions. It has the moments and the arguments of :meth:`predict_drift`, which needs no
        ``nD x nD`` matrix.
        """
        with predicting(self) as system:
            states = torch.atleast_2d(field.read_states(system, states))
            x, inputs = field.standard_arguments(system, states, field.Conditions(controls, time, elapsed, effects))
            mean, stddev = field.drift_moments(system, states, x, inputs)
            return joint(mean.to(system.reader.dtype), stddev, field.joint_covariance(system, x, inputs))

    def predict_diffusion(self, states: Any, controls: Any = None) -> Tensor:
        """``G(x)`` (``... x D x D``) at ``... x D`` states, in the coordinates of :meth:`predict_drift`.

        It is the lower triangular root of ``G G'``. It depends on the state if the diffusion is a GP or a module, or if
        the model has a transform and its states are its channels.

        :param controls: ``... x U``, which a GP or a module reads too.
        """
        with predicting(self) as system:
            return field.diffusion_at(system, field.read_states(system, states), controls).to(system.reader.dtype)

    def diffusion_interval(self, states: Any, controls: Any = None, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and the upper end of an interval for the size of each state's noise (``... x D`` each).

        That size is the length of a row of :meth:`predict_diffusion`. Both ends equal it if the diffusion was given, or
        if the model has not been calibrated.

        :param level: The probability between the ends.
        """
        check_level(level)
        with predicting(self) as system, torch.no_grad():
            lower, upper = field.diffusion_interval(system, field.read_states(system, states), controls, level)
            return lower.to(system.reader.dtype), upper.to(system.reader.dtype)
