"""A start and a finish for training in GPyTorch's standard loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from ..data.series import TimeSeries, as_records
from ..data.tables import check_count
from ..drift.inducing import cover, spread
from ..drift.strategies import inducing_points
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import ORDER
from ..marginals.knots import Knots
from ..marginals.search import infer
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.system import System
from ..models.checks import obeys_dynamics
from ..models.gpsde import GPSDE
from ..models.scales import follow_inducing_points
from ..numerics.draws import global_seed
from ..numerics.linalg import eye_like
from ..numerics.modules import leave_inference_mode, restored_on_failure, statistics_held, without_caches
from ..prediction.predictor import predicting
from .adoption import placed, with_given_mean, with_given_parts
from .build import Builder
from .calibration import set_posterior
from .encoders import install, teach_encoder
from .linear.fitter import AffineFitter
from .linear.forms import FormSearch
from .options import FitArguments
from .parameters import mean_parameters
from .problem import Fit, Problem, snapshot, subsets
from .progress import Progress
from .ranks import cut
from .variational.bound import MOST_COLUMNS
from .variational.gp import whitened
from .variational.runs import affine_paths, run_bound

_ENCODER_DIFFUSION = 0.1**2  # an encoder cannot follow a drift more closely than about this
_SMOOTHER_STEPS, FINISHING_STEPS = 30, 15
_SMOOTHING = 30, 1e-3  # the steps and the tolerance


@torch.no_grad()
def _loosen(model: GPSDE) -> None:
    """Raise a learned diffusion to what an encoder can follow."""
    module = model.diffusion_module
    module.set(torch.linalg.cholesky(module() + _ENCODER_DIFFUSION * eye_like(module())))


def affine_start(builder: Builder, problem: Problem, generator: torch.Generator) -> tuple[Fit, System]:
    """A model with the user's parts and an untrained GP, and the best affine fit as it would read the records."""
    stand_in = whitened(problem, FormSearch(AffineFitter(builder, problem, generator)).run()[0])
    model = stand_in.open()
    _loosen(model)
    stand_in = stand_in.edited(paths=None)
    start = placed(problem, with_given_parts(builder, stand_in), stand_in)
    with torch.no_grad():
        return start, replace(start.model.system(), drift=model.system().drift.mean_only())


def _parts(model: GPSDE) -> FitArguments:
    """A hand-built model as the arguments of a fit."""
    return FitArguments(
        drift=model.drift,
        likelihood=model.likelihood,
        emission=None if type(model.emission) is torch.nn.Identity else model.emission,
        diffusion=None if model.diffusion_module.raw_scale.requires_grad else model.diffusion,
        initial_distribution=None if model.initial_module.mean.requires_grad else model.initial_distribution,
        interpolation=model.interpolation,
        parts={name: own for part in model.extensions for name, own in part.as_given(model.scaling).items()},
    )


@torch.no_grad()
def _cover_the_data(problem: Problem, model: GPSDE, paths: list[GaussMarkov]) -> None:
    """Spread the drift's inducing points over the states that the data visit, unless they are fixed.

    Lengthscales that ``GPDrift`` took from the old points go with them.
    """
    inducing, points = inducing_points(model.drift), problem.drift_inputs(model, paths)
    if inducing.requires_grad and len(points) >= inducing.size(-2):
        centre, scale = points.mean(0), spread(points)
        with follow_inducing_points(model.drift):
            inducing.copy_(centre + scale * cover((points - centre) / scale, inducing.size(-2)))


def initialize(
    model: GPSDE, series: TimeSeries | Sequence[TimeSeries], *, encoder_steps: int = 400, seed: int = 0
) -> GPSDE:
    """Give a hand-built model a better start than its first batch would, above all for hidden states.

    It sets the units in which the model computes, finds hidden states with an affine fit, spreads learnable inducing
    points over those states, takes a few second-order steps with the smoother, and teaches an encoder the states that
    result. Your modules still work in your own units, and whatever is fixed stays as it is.

    Call it before you make the optimiser, since it converts the model to float64 and replaces some of its parameters.

    :param model: A ``GPSDE`` from its constructor, which is changed in place and returned.
    :param series: The records that it is to be trained on.
    :param encoder_steps: The steps of Adam in which an encoder is taught.
    :param seed: The same seed gives the same start. The global random state is left alone.

    Example:
        >>> initialize(model, records)
        >>> optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    """
    if not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}, not a GPSDE. Call initialize(model, records).")
    if model.form is not None and not model.scaling.user_drift:
        raise ValueError("This model comes from fit_gpsde, and needs no start. Train it on as it is.")
    check_count(encoder_steps, "encoder_steps", 0)
    records, device = as_records(series), model.response.device
    with torch.inference_mode(False), torch.enable_grad(), global_seed(seed, device), restored_on_failure([model]):
        leave_inference_mode(model)
        records, training = [record._detached() for record in records], model.training
        given, system = _parts(model.double()), model.system()
        for index, record in enumerate(records):
            system.check(record, index)
        builder, problem = Builder(records, given), Problem(subsets(records)[0], Progress(False, None), _SMOOTHER_STEPS)
        with statistics_held(model.train()):
            started = _trained_start(builder, problem, model, torch.Generator(device).manual_seed(seed))
        if given.diffusion is None and not obeys_dynamics(model.marginal):
            _loosen(started)
        with torch.no_grad():
            teacher = started.system()
        if given.diffusion is not None:
            started.diffusion_module = builder.given_diffusion(started)
        for name in ("scaling", "extensions", "initial_module", "diffusion_module"):
            setattr(model, name, getattr(started, name))
        for name in ("value_names", "control_names", "impulse_names", "clock_time"):
            setattr(model, name, getattr(started, name))
        install(model, model.marginal)
        teach_encoder(model, teacher, records, encoder_steps)
        model.zero_grad()
    return model.train(training)


def calibrate(model: GPSDE, series: TimeSeries | Sequence[TimeSeries], *, steps: int = FINISHING_STEPS) -> GPSDE:
    """Finish a model that was trained in your own loop, so that its error bars can be trusted.

    An encoder's errors pass into the drift, the diffusion and the noise, and no error bar knows of that. So this
    smooths the records, and moves those parts to their optimum by a few second-order steps. The kernel, the inducing
    points, the emission, the encoder and whatever is fixed stay as they are. The drift's posterior, which treats the
    states as known, is then widened by the uncertainty that they pass on to it. ``fit_gpsde`` does all this itself.

    :param model: Any ``GPSDE``, which is changed in place and returned.
    :param series: All the records that it was trained on.
    :param steps: The most second-order steps. With 0 no parameter changes, and the drift is only widened.

    Example:
        >>> calibrate(model, records).predict_drift(states).stddev
    """
    if not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}, not a GPSDE. Call calibrate(model, records).")
    check_count(steps, "steps", 0)
    training = model.training
    with torch.inference_mode(False), restored_on_failure([model]), _in_float64(model):
        records = [record._detached() for record in as_records(series)]
        problem = Problem(cut(records), Progress(False, None), steps)
        with predicting(model) as system, torch.no_grad():
            for index, record in enumerate(records):
                system.check(record, index)
            grids = [Knots.of(batch, ORDER) for batch in problem.batches(model)]
            paths = problem.shard.together(lambda: [infer(system, knots, *_SMOOTHING).path for knots in grids])
        if steps and not (model.form is not None and isinstance(model.marginal, SmoothingMarginal)):
            with torch.enable_grad(), statistics_held(model.train()):
                start = Fit.of(model, (), 0.0)
                fit = run_bound(problem, start, paths, "finish", held=_kept_as_trained(model), first_step=0.1)
            paths = fit.paths or paths
        set_posterior(problem, model, paths)
    return model.train(training)


@contextmanager
def _in_float64(model: GPSDE) -> Iterator[None]:
    """Convert the model for a while, and then give each of its tensors the type that it had."""
    leave_inference_mode(model)
    types = {name: tensor.dtype for name, tensor in (*model.named_parameters(), *model.named_buffers())}
    model.double()
    yield
    model.zero_grad()
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        tensor.data = tensor.data.to(types.get(name, types["response"]))
    without_caches(model)


def _kept_as_trained(model: GPSDE) -> list[Tensor]:
    """The emission, and all of the drift but its variational posterior and a mean of few parameters."""
    mean = mean_parameters(model)
    small = sum(parameter.numel() for parameter in mean) <= MOST_COLUMNS or model.system().drift.affine is not None
    moving = {id(parameter) for parameter in (*model.drift.variational_parameters(), *(mean if small else ()))}
    return [p for part in (model.drift, model.emission) for p in part.parameters() if id(p) not in moving]


def _trained_start(builder: Builder, problem: Problem, model: GPSDE, generator: torch.Generator) -> GPSDE:
    """A model that shares the user's modules, after a few steps with the smoother and a learned diffusion."""
    stand_in = FormSearch(AffineFitter(builder, problem, generator)).run()[0]
    stand_in = whitened(problem, stand_in)
    start = with_given_parts(builder, stand_in)
    if model.diffusion_module.raw_scale.requires_grad:  # It keeps the shape that the user gave it.
        learned, own = start.model.diffusion_module().detach(), model.diffusion_module
        scale = learned.diagonal().sqrt()
        own.set(
            torch.linalg.cholesky(learned)
            if own.raw_lower is not None
            else scale
            if len(own.raw_scale) > 1
            else scale.mean()[None]
        )
        start.model.diffusion_module = own
        start = replace(start, state=snapshot(start.model))
    _cover_the_data(problem, start.model, affine_paths(problem, stand_in.open()))
    return with_given_mean(problem, placed(problem, start.edited(), stand_in)).open()
