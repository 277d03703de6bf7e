"""``fit_gpsde``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, Literal

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ApproximateGP
from torch.distributions import MultivariateNormal

from ..data.controls import Interpolation
from ..data.reader import DataWarning
from ..data.series import TimeSeries, as_records
from ..data.tables import check_count
from ..equations.equations import Equations
from ..marginals import ConvergenceWarning, Marginal, SmoothingMarginal
from ..models.gpsde import GPSDE
from ..numerics.draws import global_seed
from ..numerics.failures import FAILURES
from ..numerics.modules import leave_inference_mode, restored_on_failure, statistics_held
from ..parts.diffusion import check_kind
from ..parts.extensions import with_defaults
from .amortised import fit_amortised
from .data_checks import data_warnings, without_repeated_rows
from .diagnosis import MisfitWarning
from .options import FitArguments
from .problem import fingerprint
from .procedure import FitProcedure
from .progress import Progress
from .ranks import check_same_everywhere

_STILL_RISING = 2.0  # nats per step


class FitError(RuntimeError):
    """Every attempt at a fit failed. The modules that were passed in are as they were."""


def fit_gpsde(
    series: TimeSeries | Sequence[TimeSeries],
    state_dim: int | Literal["auto"] | None = None,
    *,
    drift: ApproximateGP | None = None,
    likelihood: Likelihood | None = None,
    emission: Any = None,
    diffusion: Any = None,
    noise: Any = None,
    initial_distribution: MultivariateNormal | None = None,
    linear_mean: Any = None,
    num_inducing: int | None = None,
    interpolation: Interpolation | None = None,
    stable: bool = False,
    marginal: Literal["smoothing", "time_aware"] | Marginal | None = None,
    model: GPSDE | None = None,
    max_iterations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
    horizon: Any = None,
    transform: Any = None,
    impulse_gain: Any = None,
    feedthrough: Any = None,
    delay: Any = None,
    periods: Any = None,
    elapsed_time: bool | None = None,
    record_effects: int | None = None,
    gp: bool | None = None,
    equations: torch.nn.Module | None = None,
    time_unit: Any = None,
    **further_parts: Any,
) -> GPSDE:
    """Fit a GP-SDE to one record or several, and return it in evaluation mode.

    Whatever is not given is learned, and whatever is given is in the user's units. Modules that are passed
    in are converted to float64 and trained in place, except for parameters with ``requires_grad=False``.
    Ctrl-C returns the best model so far. Under ``torch.distributed`` every rank must make the same call.
    Below, ``D`` is the number of states, ``P`` of channels, ``U`` of controls and ``J`` of kinds of impulse.

    :param series: The records.
    :param state_dim: ``D``. By default the state is the observed vector. ``"auto"`` chooses the number and the kinds
        of states, and also whichever of the transform, delay, feedthrough, elapsed time and record effects is not
        given. ``model.candidates`` tells what was tried.
    :param drift: Any ``ApproximateGP`` with one output per state. The default is an affine mean, plus a GP if the
        evidence is higher with one.
    :param likelihood: Any GPyTorch likelihood. The default is Gaussian with a variance per channel.
    :param emission: A fixed ``P x D`` matrix, or a module or function from states to the likelihood's input.
        The default is the identity if there are as many states as channels, and else a learned linear map.
    :param diffusion: ``G`` in ``dx = f dt + G dW``, where ``f`` is the drift and ``W`` a Wiener process. ``"constant"``
        learns a diagonal, ``"full"`` also the correlation of the shocks, and ``"gp"`` how each state's noise depends on
        the states and controls. By default the last two are tried if the residuals ask for them. A scalar, ``D`` values
        or a matrix stay fixed. A module of ``(states, controls)`` gives ``G`` as ``... x D`` or ``... x D x D``.
    :param noise: A fixed variance of the observation noise, or one per channel.
    :param initial_distribution: A fixed distribution of the state at each record's start.
    :param linear_mean: A fixed ``D x (D + U)`` matrix under the GP, with an optional last column of constants.
    :param num_inducing: The number of inducing points of the default drift, 32 if not given.
    :param interpolation: How controls run between samples: ``"hold"`` (the default), ``"linear"`` or ``"cubic"``.
    :param stable: Insist that the system forgets its past, even if the data suggest an integrator or growth. Without
        it, such a model is chosen only if it forecasts clearly better.
    :param marginal: ``"smoothing"`` (the default), ``"time_aware"`` for the paper's method, or a marginal.
    :param model: Go on training this model, in place and in its units and form, instead of building one. One that
        has converged on these very records is left as it is.
    :param max_iterations: The most steps of one run after the affine fits: 60 for the smoother, and 3,000 of
        Adam for other marginals.
    :param checkpoint: A file to save the model to every half minute. Resume with ``model=GPSDE.load(file)``.
    :param seed: The same seed gives the same model. The global random state is left alone.
    :param progress: Whether to show a progress bar on standard error.
    :param horizon: The lead time that matters to you, in the unit of the times or as a timedelta. A model of lower
        evidence is chosen if it forecasts held-out blocks better up to there. Without a horizon that is tested only if
        there are controls, up to a record's length.
    :param transform: ``"log"``, ``"logit"`` or ``"learn"``, or a list or a dictionary with one for each channel, for
        noise that depends on the level. The parts above then describe the transformed values.
    :param impulse_gain: How far one unit of each kind of impulse moves each state (``D x J``), with NaN where that is
        to be learned. By default all of it is.
    :param feedthrough: True if the controls act on the output at once, or that ``P x U`` gain, with NaN where learned.
    :param delay: The time that the controls take to act, or ``"learn"``; or a list or a dictionary with one for each.
    :param periods: The lengths of known cycles: numbers, or for dates timedeltas or text such as ``"year"``.
    :param elapsed_time: Whether the drift reads the time since a record's start.
    :param record_effects: The number of unknown constants that each record has, such as a subject's own level.
    :param gp: Whether the drift has a GP on top of its mean. By default the evidence decides, and a drift without one
        keeps the doubt about its form that the data leave. False says that the mean is the whole law, for certain.
    :param equations: The law as :class:`~gpytorch_sde.Equations`, whose fitted copy is ``model.equations``; or any
        module of ``(states, controls)`` that gives ``... x D``, whose first states are the channels.
    :param time_unit: For dates and timedeltas, the time that rates are given and reported per, such as ``"day"``. The
        default is the second.
    :param further_parts: The arguments of any further parts.
    :raises FitError: if no start leads to a finite bound.

    Example:
        >>> model = fit_gpsde(TimeSeries(times, values, controls=inputs), state_dim="auto")
    """
    records = as_records(series)
    parts = {
        "transform": transform,
        "impulse_gain": impulse_gain,
        "feedthrough": feedthrough,
        "delay": delay,
        "periods": periods,
        "elapsed_time": elapsed_time,
        "record_effects": record_effects,
        **further_parts,
    }
    with_defaults(parts, "fit_gpsde")
    check_kind(diffusion)
    given = FitArguments(
        state_dim=state_dim,
        drift=drift,
        likelihood=likelihood,
        emission=emission,
        diffusion=None if isinstance(diffusion, str) else diffusion,
        diffusion_kind=diffusion if isinstance(diffusion, str) else None,
        noise=noise,
        initial_distribution=initial_distribution,
        linear_mean=linear_mean,
        num_inducing=num_inducing,
        interpolation=interpolation,
        stable=stable or None,
        marginal=marginal,
        horizon=horizon,
        gp=gp,
        equations=equations,
        time_unit=time_unit,
        parts={name: value for name, value in parts.items() if value is not None},
    )
    given.check(records)
    _check_run(given, model, max_iterations, path := None if checkpoint is None else Path(checkpoint))
    check_same_everywhere(records, seed)
    own_law = None if isinstance(equations, Equations) else equations
    parts_given = (own_law, drift, likelihood, emission, diffusion, marginal, model)
    modules = [part for part in parts_given if isinstance(part, torch.nn.Module)]
    smoothing = given.smoothing if model is None else isinstance(model.marginal, SmoothingMarginal)
    device = records[0].values.device
    # The smoother draws nothing from the global state, so fits in threads need not take turns.
    with torch.inference_mode(False), torch.enable_grad(), nullcontext() if smoothing else global_seed(seed, device):
        for module in modules:
            leave_inference_mode(module)
        records, repeats = without_repeated_rows([record._detached() for record in records])
        bar, generator = Progress(progress, path), torch.Generator(device).manual_seed(seed)
        procedure = FitProcedure(records, bar, max_iterations)
        try:
            with restored_on_failure(modules), ExitStack() as held:
                for module in modules if smoothing else ():
                    held.enter_context(statistics_held(module.train()))
                if model is not None:
                    _check_records(model.double(), records)
                if not smoothing:
                    fitted = fit_amortised(records, given, bar, max_iterations, generator, model)
                elif equations is not None:
                    fitted = procedure.fit_equations(given, generator)
                elif model is None:
                    fitted = procedure.fit(given, generator)
                else:
                    fitted = model if model.fitted_to == fingerprint(model, records) else procedure.resume(model)
        except FAILURES as error:
            bar.close("failed")
            raise FitError(
                f"Every attempt to fit ended in a numerical failure, the last with: {error} Check that your own "
                "drift, emission and likelihood are finite over the range of the data; lower state_dim; or give a "
                "larger diffusion or noise."
            ) from error
        bar.close(str(fitted.stop_reason))
        fitted.zero_grad()
        fitted.fitted_to = fingerprint(fitted, records) if fitted.stop_reason == "converged" else None
        bar.save(fitted)
    _tell_trouble(fitted, smoothing)
    doubts = [*repeats, *data_warnings(given.task(records), fitted, resumed=model is not None)]
    for message in doubts:
        warnings.warn(message, DataWarning, stacklevel=2)
    if given.horizon is not None and not given.weighs_long_run:
        warnings.warn(
            "horizon= has no effect beside drift=, linear_mean= or an encoder, since it chooses among forms of the "
            "default drift. Leave it out.",
            stacklevel=2,
        )
    for message, category in procedure.complaints:
        if category is MisfitWarning and doubts:  # Its advice would be for a fault that the model does not have.
            continue
        warnings.warn(message, category, stacklevel=2)
    return fitted.eval()


def _check_run(given: FitArguments, model: GPSDE | None, max_iterations: int | None, checkpoint: Path | None) -> None:
    if max_iterations is not None:
        check_count(max_iterations, "max_iterations")
    if checkpoint is not None and (not checkpoint.parent.is_dir() or checkpoint.is_dir()):
        raise ValueError(f"checkpoint={str(checkpoint)!r} cannot be written. Name a file in a folder that exists.")
    if model is not None and not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}, not a GPSDE. Pass a GP as drift=.")
    if model is not None and given.names:
        raise ValueError(f"A given model keeps its own parts, so {given.names} would have no effect. Leave them out.")


def _check_records(model: GPSDE, records: Sequence[TimeSeries]) -> None:
    system = model.system()
    for index, record in enumerate(records):
        system.check(record, index)
        if (message := system.reader.departure_from_copies(record, index)) is not None:
            raise ValueError(message)


def _tell_trouble(model: GPSDE, smoothing: bool) -> None:
    steps = [entry for entry in model.history[-5:] if entry["stage"] != "final"]
    last = [entry["bound"] for entry in steps[-4:] if entry["stage"] == steps[-1]["stage"]]
    if model.stop_reason == "interrupted":
        warnings.warn(
            "The fit was interrupted. This is the best model so far; go on with fit_gpsde(series, model=model).",
            stacklevel=3,
        )
    elif model.stop_reason == "stalled":
        warnings.warn(
            "The fit stalled: no step raised the bound, although its gradient promised a gain. Try fewer states, "
            "state_dim='auto' or a transform, and check that modules of your own are smooth.",
            ConvergenceWarning,
            stacklevel=3,
        )
    elif (
        model.stop_reason == "max_iterations"
        and smoothing
        and (len(last) < 2 or last[-1] - last[0] > _STILL_RISING * (len(last) - 1))
    ):
        warnings.warn(
            "The fit ran out of steps while its bound was still rising fast. Raise max_iterations, or go on with "
            "fit_gpsde(series, model=model).",
            ConvergenceWarning,
            stacklevel=3,
        )
