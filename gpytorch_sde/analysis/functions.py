"""The drift as plain functions, for use outside the model."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from ..drift.basis import DriftBasis
from ..drift.samples import DriftSamples
from ..models.arguments import drift_inputs
from ..models.gpsde import GPSDE
from .arguments import check_count, check_model, one_control


class DriftFunction:
    """One fixed drift in the user's units, as :func:`~gpytorch_sde.sample_drift` returns it."""

    def __init__(self, frozen: GPSDE, standardised: Callable[[Tensor, Tensor], Tensor]) -> None:
        self._model, self._standardised = frozen, standardised

    def __call__(self, states: Any, controls: Any = None) -> Tensor:
        """The drift (``... x D``), differentiable in both arguments.

        :param states: ``... x D``. The result is float64, or of their type if they are a tensor of floats.
        :param controls: ``... x U``, or anything that broadcasts against the states.
        """
        x, controls = drift_inputs(self._model, states, controls)
        drift = self._standardised(x[None], controls)[0] * self._model.scaling.drift_unit
        return drift.to(states) if isinstance(states, Tensor) and states.is_floating_point() else drift


def _frozen(model: GPSDE) -> tuple[GPSDE, DriftBasis]:
    """A copy of the model that no training reaches, and its drift."""
    check_model(model)
    with torch.inference_mode(False):
        frozen = copy.deepcopy(model).eval().requires_grad_(False)
        return frozen, DriftBasis(frozen.drift, frozen.scaling)


def sample_drift(model: GPSDE, num_samples: int = 1, seed: int | None = None) -> list[DriftFunction]:
    """Draw independent drift functions from the posterior.

    Each is a callable ``f(states, controls=None)`` that always gives the same value at the same point, also
    after the model has been trained further. Their mean and variance are those of ``model.predict_drift``.

    :param seed: Makes the draws reproducible without touching the global random state.

    Example:
        >>> curves = [f(grid) for f in sample_drift(model, 20, seed=0)]
    """
    check_count(num_samples, "num_samples")
    frozen, basis = _frozen(model)
    generator = frozen._generator(seed)
    return [DriftFunction(frozen, DriftSamples(basis, frozen.response, 1, generator)) for _ in range(num_samples)]


class TorchSDE(torch.nn.Module):
    """An SDE with additive noise in torchsde's form, as :func:`~gpytorch_sde.as_torchsde` returns it."""

    noise_type = "additive"

    def __init__(self, drift: Callable[..., Tensor], diffusion: Tensor, controls: Any, sde_type: str) -> None:
        super().__init__()
        self.drift, self.diffusion, self.controls, self.sde_type = drift, diffusion, controls, sde_type

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift (``B x D``) at the states ``y`` (``B x D``)."""
        return self.drift(y, self.controls(t) if callable(self.controls) else self.controls)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion (``B x D x D``)."""
        return self.diffusion.to(y).expand(len(y), -1, -1)


def as_torchsde(
    model: GPSDE,
    controls: Any = None,
    *,
    drift: DriftFunction | None = None,
    sde_type: Literal["ito", "stratonovich"] = "ito",
) -> TorchSDE:
    """The model's state equation, as it is now, as an object that ``torchsde.sdeint`` accepts.

    States and time are in the user's units. If the records had clock times, time is in seconds.

    :param controls: ``U`` constants, or a function from the time (a scalar tensor) to ``U`` or ``B x U``.
    :param drift: A draw from :func:`sample_drift`. The default is the posterior mean, whose paths leave out
        the uncertainty about the drift.
    :param sde_type: Decides which solvers torchsde offers. With additive noise both mean the same process.

    Example:
        >>> paths = torchsde.sdeint(as_torchsde(model, controls=torch.sin), starts, times, dt=0.01)
    """
    check_model(model)
    if sde_type not in ("ito", "stratonovich"):
        raise ValueError(f"sde_type={sde_type!r} is unknown. Use 'ito' or 'stratonovich'.")
    if drift is not None and not callable(drift):
        raise TypeError(f"drift is a {type(drift).__name__}. Give one function: sample_drift(model)[0].")
    if not callable(controls) or model.control_dim == 0:
        one_control(model, controls)
    if drift is None:
        frozen, basis = _frozen(model)
        drift = DriftFunction(frozen, basis.mean)
    return TorchSDE(drift, model.diffusion, controls, sde_type)
