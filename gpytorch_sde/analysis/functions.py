"""The drift as plain functions, for use outside the model."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..data.tables import check_count
from ..drift.samples import DriftSamples
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..numerics.draws import seeded_generator
from ..prediction.field import (
    Conditions,
    diffusion_at,
    drift_to_user,
    read_states,
    standard_arguments,
    stratonovich_shift,
)
from ..prediction.predictor import frozen_copy
from .arguments import check_model, check_one_setting


class DriftFunction:
    """One fixed drift in the user's units, from :func:`~gpytorch_sde.sample_drift`. Call ``f(states, controls)``."""

    def __init__(
        self,
        system: System | GPSDE | None = None,
        standardised: Callable[[Tensor, Tensor], Tensor] | None = None,
        ito: bool = True,
        *,
        frozen: GPSDE | None = None,
    ) -> None:
        """:param system: The model, or its ``system()``. ``frozen`` is another name for a model.
        :param standardised: The drift in standardised units, of states and controls. With a model they have their own
            dimension last, and with a system first.
        """
        source = frozen if system is None else system
        if source is None or standardised is None:
            raise TypeError("A DriftFunction needs a model and a function. sample_drift(model) builds them.")
        if isinstance(source, GPSDE):
            source, standardised = _frozen_system(source), partial(_with_dimensions_last, standardised)
        self._system, self._standardised, self._ito = source, standardised, ito

    def __call__(
        self, states: Any, controls: Any = None, *, time: Any = None, elapsed: Any = None, effects: Any = None
    ) -> Tensor:
        """The drift of ``D`` states (``... x D``), differentiable in the states and the controls.

        The arguments are those of ``GPSDE.predict_drift``. The result is float64, or of the states' type if they are a
        tensor of floats.
        """
        points = read_states(self._system, states)
        arguments = standard_arguments(self._system, points, Conditions(controls, time, elapsed, effects))
        drift = self._standardised(*arguments) - (0.0 if self._ito else stratonovich_shift(self._system, *arguments))
        drift = drift_to_user(self._system, points, drift, arguments if self._ito else None)
        return drift.to(states) if isinstance(states, Tensor) and states.is_floating_point() else drift


def _with_dimensions_last(function: Callable[[Tensor, Tensor], Tensor], states: Tensor, inputs: Tensor) -> Tensor:
    """Call a function of ``1 x ... x D`` states and ``... x U`` controls on ``D x ... x 1`` and ``U x ... x 1``."""
    return function(states.transpose(0, -1), inputs.transpose(0, -1)[0]).transpose(0, -1)


def _frozen_system(model: GPSDE) -> System:
    check_model(model)
    with torch.inference_mode(False):
        return frozen_copy(model).system()


def function_draws(system: System, count: int, generator: torch.Generator) -> DriftSamples:
    """Draws of a typical record's drift."""
    drift = system.drift.mean_only() if system.affine and not system.curvature.numel() else system.drift
    return DriftSamples(
        drift, system.response, count, generator, system.effect_error, system.sensitivity.size, system.curvature
    )


def sample_drift(model: GPSDE, num_samples: int = 1, seed: int | None = None) -> list[DriftFunction]:
    """Draw independent drift functions from the posterior.

    Each is a callable ``f(states, controls=None)`` that always gives the same value at the same point, also
    after the model has been trained further. Their mean and variance are those of ``model.predict_drift``,
    except that a draw which would grow by chance alone is moved toward the mean.

    :param seed: Makes the draws reproducible without touching the global random state.

    Example:
        >>> curves = [f(grid) for f in sample_drift(model, 20, seed=0)]
    """
    check_count(num_samples, "num_samples")
    system = _frozen_system(model)
    with torch.inference_mode(False):
        generator = seeded_generator(seed, system.reader.device)
        return [DriftFunction(system, function_draws(system, 1, generator)) for _ in range(num_samples)]


class _Equation(NamedTuple):
    drift: Callable[..., Tensor]
    diffusion: Tensor
    controls: Any
    sde_type: str


class TorchSDE(torch.nn.Module):
    """An SDE in torchsde's form, as :func:`~gpytorch_sde.as_torchsde` returns it."""

    noise_type: str

    def __init__(self, *arguments: Any, system: System | None = None, **named: Any) -> None:
        """Takes ``drift``, ``diffusion``, ``controls`` and ``sde_type``, after a model's ``system()`` or none.

        Without a system, the drift is a function of the states and the controls alone, and the noise is additive.
        """
        super().__init__()
        if arguments and isinstance(arguments[0], System):
            system, arguments = arguments[0], arguments[1:]
        self.drift, self.diffusion, self.controls, self.sde_type = _Equation(*arguments, **named)
        self._system = system
        self.origin: float | None = None
        constant = system is None or (system.reader.state_transform is None and system.variation is None)
        self.noise_type = "additive" if constant else "general"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift (``B x D``) at the ``D`` states of ``B`` paths."""
        controls = self.controls(t) if callable(self.controls) else self.controls
        return self.drift(y, controls, **self._clock(t))

    def _clock(self, t: Tensor) -> dict[str, Any]:
        """The arguments of the drift that are functions of time."""
        if self._system is None:
            return {}
        reader = self._system.reader
        t = t * reader.scaling.rate_unit
        read = {part.condition for part in reader.layout if part.input_names}
        settings = {name: value for part in reader.layout for name, value in part.settings.items()}
        clock: dict[str, Any] = dict.fromkeys(read, t)
        if "time" in read and reader.clock_time:
            instant = datetime(1970, 1, 1) + timedelta(seconds=float(t))
            clock["time"] = instant if settings.get("zone") is None else instant.replace(tzinfo=timezone.utc)
        if read >= {"time", "elapsed"}:
            origin = settings.get("origin") if self.origin is None else self.origin
            if origin is None and reader.clock_time:
                raise ValueError(
                    "The model does not know when its records began. Give as_torchsde that time as origin=."
                )
            clock["elapsed"] = t - (origin or 0.0)
        return clock

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion (``B x D x D``)."""
        if self._system is None or self.noise_type == "additive":
            return self.diffusion.to(y).expand(len(y), -1, -1)
        return diffusion_at(
            self._system, y.double(), self.controls(t) if callable(self.controls) else self.controls
        ).to(y)


def as_torchsde(
    model: GPSDE,
    controls: Any = None,
    *,
    drift: DriftFunction | None = None,
    sde_type: Literal["ito", "stratonovich"] = "ito",
    origin: float | None = None,
) -> TorchSDE:
    """The model's state equation, as it is now, as an object that ``torchsde.sdeint`` accepts.

    States and time are in the user's units. If the records had clock times, time is in the model's ``time_unit`` or in
    seconds, and for periods it counts from 1970. Impulses, dead times and record effects are left out.

    :param controls: A constant for each control, or a function from the time (a scalar tensor) to such values,
        or to a row of them for each path.
    :param drift: A draw from :func:`sample_drift`. The default is the posterior mean, whose paths leave out
        the uncertainty about the drift.
    :param sde_type: Decides which solvers torchsde offers. The drift is that of the same process under either.
    :param origin: For a model with both periods and elapsed time, the time from which that counts. The default is the
        start of the first training record. Without periods, time itself is the elapsed time.

    Example:
        >>> paths = torchsde.sdeint(as_torchsde(model, controls=torch.sin), starts, times, dt=0.01)
    """
    check_model(model)
    if sde_type not in ("ito", "stratonovich"):
        raise ValueError(f"sde_type={sde_type!r} is unknown. Use 'ito' or 'stratonovich'.")
    if drift is not None and not callable(drift):
        raise TypeError(f"drift is a {type(drift).__name__}. Give one function: sample_drift(model)[0].")
    system = _frozen_system(model)
    if not callable(controls) or model.control_dim == 0:
        check_one_setting(system, Conditions(controls))
    if drift is None:
        drift = DriftFunction(system, system.drift.mean, sde_type == "ito")
    elif isinstance(drift, DriftFunction) and sde_type != "ito":
        drift = DriftFunction(drift._system, drift._standardised, ito=False)
    sde = TorchSDE(system, drift, model.diffusion, controls, sde_type)
    sde.origin = origin
    return sde
