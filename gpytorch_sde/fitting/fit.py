"""``fit_gpsde``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ApproximateGP
from torch.distributions import MultivariateNormal

from ..data.controls import Interpolation
from ..data.series import TimeSeries, as_records
from ..marginals import Marginal, SmoothingMarginal
from ..models.arguments import check_record
from ..models.gpsde import GPSDE
from ..models.rollback import restored_on_failure
from .amortised import default_marginal, teach_encoder, train_amortised
from .newton import FAILURES
from .progress import Progress
from .ranks import check_same_everywhere
from .setup import Given, build_model
from .stages import Stages

_NEWTON_STEPS, _ADAM_STEPS = 60, 3000


class FitError(RuntimeError):
    """Every attempt at a fit failed. The modules that were passed in are as they were."""


def fit_gpsde(
    series: TimeSeries | Sequence[TimeSeries],
    state_dim: int | None = None,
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
) -> GPSDE:
    """Fit a GP-SDE to one record or several, and return it in evaluation mode.

    Whatever is not given is learned, and whatever is given is in the user's units. Modules that are passed
    in are converted to float64 and trained in place, except for parameters with ``requires_grad=False``.
    Ctrl-C returns the best model so far. Under ``torch.distributed`` every rank must make the same call.

    :param series: The records.
    :param state_dim: The number of states. By default the state is the observed vector.
    :param drift: Any ``ApproximateGP`` with one output per state. The default is an affine mean plus a GP.
    :param likelihood: Any GPyTorch likelihood. The default is Gaussian with a variance per channel.
    :param emission: A fixed ``P x D`` matrix, or a module or function from states to the likelihood's input.
        The default is the identity if there are as many states as channels, and else a learned linear map.
    :param diffusion: A fixed ``G``: a scalar, ``D`` values or a matrix.
    :param noise: A fixed variance of the observation noise, or one per channel.
    :param initial_distribution: A fixed distribution of the state at each record's start.
    :param linear_mean: A fixed ``D x (D + U)`` matrix under the GP, with an optional last column of constants.
    :param num_inducing: The number of inducing points of the default drift, 32 if not given.
    :param interpolation: How controls run between samples: ``"hold"`` (the default), ``"linear"`` or ``"cubic"``.
    :param stable: Take the system to forget its past, even if the data suggest an integrator or growth, as
        data recorded under feedback do. The damping is chosen by long forecasts within the training records.
    :param marginal: ``"smoothing"`` (the default), ``"time_aware"`` for the paper's method, or a marginal.
    :param model: Go on training this model, in place and in its units, instead of building one.
    :param max_iterations: The most steps per stage: 60 for the smoother, and 3,000 of Adam for other marginals.
    :param checkpoint: A file to save the model to every half minute. Resume with ``model=GPSDE.load(file)``.
    :param seed: The same seed gives the same model. The global random state is left alone.
    :param progress: Whether to show a progress bar on standard error.
    :raises FitError: if no start leads to a finite bound.

    Example:
        >>> model = fit_gpsde(TimeSeries(times, values, controls=inputs), state_dim=4)
    """
    records = as_records(series)
    given = Given(
        state_dim,
        drift,
        likelihood,
        emission,
        diffusion,
        noise,
        initial_distribution,
        linear_mean,
        num_inducing,
        interpolation,
    )
    _check_options(given, stable, marginal, model, max_iterations)
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None and (not path.parent.is_dir() or path.is_dir()):
        raise ValueError(f"checkpoint={str(path)!r} cannot be written. Name a file in a folder that exists.")
    check_same_everywhere(records, seed)
    device = records[0].values.device

    def make_marginal(obs_dim: int, dim: int) -> Marginal:
        if isinstance(marginal, Marginal):
            return marginal
        return default_marginal(records, obs_dim, dim) if marginal == "time_aware" else SmoothingMarginal(obs_dim, dim)

    with (
        torch.random.fork_rng(devices=[] if device.type == "cpu" else [device]),
        torch.enable_grad(),
        restored_on_failure([drift, likelihood, emission, marginal, model]),
    ):
        torch.default_generator.manual_seed(seed) if device.type == "cpu" else torch.manual_seed(seed)
        records = [record._detached() for record in records]
        fitted = build_model(records, given, make_marginal) if model is None else model.double()
        for index, record in enumerate(records):
            check_record(fitted, record, index)
        bar = Progress(fitted, progress, path)
        try:
            _train(
                fitted.train(),
                records,
                model is None,
                stable,
                max_iterations,
                bar,
                torch.Generator(device).manual_seed(seed),
            )
        except FAILURES as error:
            bar.close("failed")
            raise FitError(
                f"Every attempt to fit ended in a numerical failure, the last with: {error} Check that your own "
                "drift, emission and likelihood are finite over the range of the data; lower state_dim; or give a "
                "larger diffusion or noise."
            ) from error
    bar.close(str(fitted.stop_reason))
    fitted.zero_grad()
    bar.save(always=True)
    return fitted.eval()


def _train(
    model: GPSDE,
    records: list[TimeSeries],
    fresh: bool,
    stable: bool,
    steps: int | None,
    bar: Progress,
    generator: torch.Generator,
) -> None:
    stages, unfinished = None, model.stop_reason in (None, "interrupted")
    model.response, model.stop_reason = model.response.new_zeros(0, 0, 0), None
    try:
        if isinstance(model.marginal, SmoothingMarginal):
            stages = Stages(model, records, bar, steps or _NEWTON_STEPS)
            model.stop_reason = stages.fit(generator, stable) if fresh else stages.resume(unfinished)
        else:
            steps = steps or _ADAM_STEPS
            if fresh:
                teach_encoder(model, Stages(model, records, bar, 1).start(generator), records, steps // 15)
            train_amortised(model, records, steps, bar, anneal=fresh)
            model.stop_reason = "max_iterations"
    except KeyboardInterrupt:
        if stages is not None:
            stages.salvage()
        model.stop_reason = "interrupted"
        warnings.warn(
            "The fit was interrupted. This is the best model so far; go on with fit_gpsde(series, model=model).",
            stacklevel=3,
        )


def _check_options(given: Given, stable: bool, marginal: Any, model: GPSDE | None, max_iterations: int | None) -> None:
    if not isinstance(marginal, Marginal) and marginal not in (None, "smoothing", "time_aware"):
        raise ValueError(f"marginal={marginal!r} is unknown. Use 'smoothing', 'time_aware' or a Marginal.")
    counts = {"state_dim": given.state_dim, "num_inducing": given.num_inducing, "max_iterations": max_iterations}
    for name, count in counts.items():
        if count is not None and (isinstance(count, bool) or not hasattr(count, "__index__") or count < 1):
            raise ValueError(f"{name}={count!r} is not a positive whole number. Use one, or leave it out.")
    chosen = [field.name for field in fields(given) if getattr(given, field.name) is not None]
    if model is not None:
        if not isinstance(model, GPSDE):
            raise TypeError(f"model is a {type(model).__name__}, not a GPSDE. Pass a GP as drift=.")
        if extra := chosen + ["marginal"] * (marginal is not None) + ["stable"] * stable:
            raise ValueError(f"A given model keeps its own parts, so {extra} would have no effect. Leave them out.")
    smoothing = marginal in (None, "smoothing") or isinstance(marginal, SmoothingMarginal)
    if stable and ("drift" in chosen or "linear_mean" in chosen or not smoothing):
        raise ValueError(
            "stable=True damps the default drift's affine mean. Leave out drift=, linear_mean= and marginal=."
        )
