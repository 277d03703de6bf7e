"""Telling the user what a fitted model lacks, and which argument supplies it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.reader import DataWarning, describe_value
from ..data.series import TimeSeries
from ..marginals.inference import ORDER
from ..marginals.knots import Knots
from ..marginals.prediction_pass import anchored
from ..marginals.search import first_path
from ..models.gpsde import GPSDE
from ..models.units import spikes
from ..numerics.failures import may_fail
from ..prediction.outliers import gross_outlier
from .linear.fitter import AffineFitter
from .linear.residuals import Residuals, likely_lags, linearized_residuals
from .linear.runs import is_exact
from .linear.subspace import ridge, with_constant
from .parameters import mean_parameters, structure_of
from .problem import Fit
from .unmodelled import averages, jumps, unmodelled, wall

_LAGS = 8
_FEWEST_ERRORS = 40
_CERTAIN = 4.5  # standard errors
_CLEAR = 2.5  # standard errors, for one test on one side
_NOTICEABLE = 0.06  # the share of the errors' variance that could have been predicted
_COMPARABLE = 0.4  # of an outlier's error
_MOSTLY, _WHOLLY = 0.9, 0.995  # shares of a control's variance
_INSEPARABLE = 1e5  # a variance inflation factor
_UNEVEN = 1.8  # a ratio of standard deviations
_TURNS = {"360 degrees": 360.0, "2 pi": 2 * math.pi}


class MisfitWarning(UserWarning):
    """A fitted model's errors have a pattern that its form cannot follow. The message names the argument to try."""


class Complaint(NamedTuple):
    message: str
    category: type[Warning]


@torch.no_grad()
def one_step_errors(fitter: AffineFitter, fit: Fit) -> Residuals | None:
    """The one-step errors of a model that has Gaussian noise and a linear emission. They are the same on all ranks."""
    model = fit.open()
    system = model.system()
    if system.observations.gaussian and system.observations.linear:
        with may_fail("the residuals of a candidate"):
            if is_exact(model):
                return fitter.residuals(fit)
            if fit.paths and len(fit.paths) == 1 and not fitter.problem.shard.shared:
                return linearized_residuals(system, fit.paths[0])
            return linearized_residuals(
                system, anchored(system, first_path(system, Knots.of(fitter.grid(model)[0], ORDER)))
            )
    return None


def errors_have_memory(fitter: AffineFitter, fit: Fit) -> bool:
    """Whether a candidate's one-step errors can be predicted from those before them, which refutes it."""
    residuals = one_step_errors(fitter, fit)
    return residuals is not None and any(_memory(column, residuals.record) for column in residuals.scores.mT)


def diagnose(fitter: AffineFitter, fit: Fit, affine: Fit) -> list[Complaint]:
    """What is wrong with the data, or else the clearest fault of a candidate's form.

    :param affine: The best affine candidate, which unlike a GP cannot bend to an outlier.
    """
    copies = _copies(fitter.builder.records[0], fit.model.extensions.copies)
    trouble, misfit = _wrapped_angle(fitter.problem.records), None
    if trouble is None and (residuals := one_step_errors(fitter, fit)) is not None:
        misfit = unmodelled(fit.model, residuals, [jumps])
        trouble = None if misfit else _spike(fitter.residuals(affine))
        if not (misfit or trouble):
            misfit = unmodelled(fit.model, residuals, [wall, averages]) or _misfit(fitter, fit, residuals)
    open_question = _too_few_values(fitter, fit) or _feedback(fitter, fit)
    found = [(copies, DataWarning), (open_question, DataWarning), (trouble, DataWarning), (misfit, MisfitWarning)]
    return [Complaint(message, category) for message, category in found if message]


def inseparable_parameters(model: GPSDE) -> list[Complaint]:
    """Tell of a law's parameters of which the data fix only a combination, or which have no effect at all."""
    law = model.equations
    if law is None:
        return []
    learned = [name for name in law.parameter_names if getattr(law, f"raw_{name}").requires_grad]
    roots = {
        name: root for name in learned if (root := model.posterior.root(f"drift.mean_module.raw_{name}")) is not None
    }
    messages = [f"The records say nothing of the parameter {name!r}." for name in learned if name not in roots]
    if len(roots) > 1:
        rows = torch.nn.functional.normalize(torch.stack(list(roots.values())), dim=-1)
        # The precision's diagonal, in these units, is each variance over what it would be if the others were known.
        inflation = torch.linalg.inv(rows @ rows.mT + 1e-13 * torch.eye(len(rows)).to(rows)).diagonal()
        if tied := [name for name, own in zip(roots, inflation.tolist(), strict=True) if own > _INSEPARABLE]:
            messages.append(f"The data cannot separate the parameters {tied}: only a combination of them acts.")
    remedy = " Fix one with Parameter(value, fixed=True), give it a prior, or write the law with fewer."
    return [Complaint(" ".join(messages) + remedy, DataWarning)] if messages else []


def _too_few_values(fitter: AffineFitter, fit: Fit) -> str | None:
    """Tell if the drift's mean has so many parameters that the few values left over cannot measure the noise."""
    model, count = fit.open(), fitter.problem.count(fit.model)
    sizes = [parameter.numel() for parameter in mean_parameters(model) if parameter.requires_grad]
    if not model.scaling.user_drift and sizes:  # Hidden states' choice of basis takes no parameters.
        sizes = [len(structure_of(model).weights.directions()), -fit.form.free * max(fit.form.free - model.obs_dim, 0)]
    if count >= 2 * sum(sizes):
        return None
    return (
        f"The records have {count} values, which is too few rows for the {sum(sizes)} parameters of the drift. It can "
        "follow them by chance, so do not trust the law or its error bars. Give more rows or fewer states, or what you "
        "know: noise=, linear_mean= or equations=."
    )


def _feedback(fitter: AffineFitter, fit: Fit) -> str | None:
    """Tell of a control that the values predict, so that its effect cannot be told from the states' own."""
    model = fit.model
    if not model.control_dim:
        return None
    batch = fitter.grid(model)[0]
    rows = batch.observed[~batch.values[batch.observed].isnan().any(-1)]
    values, controls = (
        batch.values[rows],
        batch.controls(batch.rows.times[rows], batch.rows.record[rows]).to(batch.values),
    )
    design = with_constant(values, values**2, values**3)
    if len(rows) < _FEWEST_ERRORS + design.size(-1):
        return None
    shares = 1 - (controls - design @ ridge(design, controls)).var(0) / controls.var(0)
    for control, share in enumerate(shares.nan_to_num(0.0, 0.0, 0.0).tolist()):
        if share > (_MOSTLY if control in fit.form.idle_controls else _WHOLLY):
            name = repr(model.control_names[control]) if model.control_names else str(control)
            return (
                f"The control {name} only repeats the state, as under feedback: the values predict {share:.1%} of its "
                "variance. So its effect is unknown, and the drift is that of the closed loop, whatever it says of the "
                "control. Record with a disturbance or a changing set point added to the control."
            )
    return None


def _spike(residuals: Residuals) -> str | None:
    """A value that is far both from its prediction and from its neighbours, as a fast but real change is not.

    Where such changes are missed nearly as badly, the affine model is at fault and not the value.
    """
    batch, sizes = residuals.batch, residuals.scores.abs()
    alone = spikes(batch.values[batch.observed], residuals.record)
    worst = sizes.where(alone, 0.0).nan_to_num().amax(0)
    suspect = (alone & (sizes > _COMPARABLE * worst)).any(-1)
    # An outlier also spoils the predictions that follow it.
    spoiled = torch.stack([suspect.roll(lag) for lag in range(_LAGS)]).any(0)
    others = sizes.masked_fill(spoiled[:, None], 0.0).nan_to_num().amax(0)
    alone = alone & (others < _COMPARABLE * worst)
    return gross_outlier(batch, sizes.where(alone, sizes.minimum(sizes.nanquantile(0.9, 0))), rescale=True)


def _copies(series: TimeSeries, copies: Tensor | None) -> str | None:
    if copies is None:
        return None
    names = series.value_names or range(series.obs_dim)
    repeated = [names[index] for index, row in enumerate(copies) if row[index] == 0 and row[:-1].any()]
    if not repeated:
        return None
    return (
        f"The channels {repeated[:8]} only repeat others, noise included, so the fit reads those and predicts these "
        "from them. Leave them out to silence this."
    )


def _wrapped_angle(records: list[TimeSeries]) -> str | None:
    """A channel that stays within one turn, and jumps by nearly all of it far more than it otherwise moves."""
    for index, record in enumerate(records):
        for channel, column in enumerate(record.values.mT):
            rows = (~column.isnan()).nonzero()[:, 0]
            steps = column[rows].diff().abs()
            if len(steps) < 8:
                continue
            low, high = column[rows].aminmax()
            for name, turn in _TURNS.items():
                inside = (low >= 0 and high <= turn) or max(-low, high) <= turn / 2 * (1 + 1e-6)
                jumps = steps > 0.85 * turn
                if inside and jumps.any() and ((steps > 0.3 * turn) == jumps).all() and not jumps.all():
                    where = describe_value(record, index, int(rows[1:][jumps][0]), channel)
                    return (
                        f"{where}, nearly a full turn of {name} from the value before. If this is an angle that wraps "
                        "around, unwrap it with numpy.unwrap, or observe its sine and cosine."
                    )
    return None


def _predictable(design: Tensor, scores: Tensor) -> float:
    """The share of the errors' variance that a regression explains, or 0 if that may be chance or does not matter."""
    count, size = design.shape
    design = with_constant(design)
    share = 1 - float((scores[:, None] - design @ ridge(design, scores[:, None])).var() / scores.var())
    # Wilson and Hilferty's normal approximation to the chi-squared distribution
    z = ((max(share, 0.0) * count / size) ** (1 / 3) - 1 + 2 / (9 * size)) / math.sqrt(2 / (9 * size))
    return share if z > _CERTAIN and share - size / count > _NOTICEABLE else 0.0


def _memory(scores: Tensor, record: Tensor) -> float:
    """What :func:`_predictable` finds in the errors of one channel, given those before them."""
    scores, record = scores[~scores.isnan()].clamp(-4, 4), record[~scores.isnan()]
    past = [scores.roll(lag) * (record.roll(lag) == record) for lag in range(1, _LAGS + 1)]
    return _predictable(torch.stack(past, -1), scores) if len(scores) >= _FEWEST_ERRORS else 0.0


def _unevenness(scores: Tensor, level: Tensor) -> float:
    """How much larger the errors are in the top third of the levels than in the bottom third, or 1 if not clearly."""
    scores, level = scores[~scores.isnan()], level[~scores.isnan()]
    if len(scores) < _FEWEST_ERRORS:
        return 1.0
    third, ordered = len(scores) // 3, scores[level.argsort()].abs().clamp_max(4)
    ratio = float(ordered[-third:].mean() / ordered[:third].mean().clamp_min(1e-12))
    return ratio if ratio > _UNEVEN and math.log(ratio) > _CERTAIN * 1.07 / math.sqrt(third) else 1.0


def _understated_noise(fitter: AffineFitter, residuals: Residuals) -> str | None:
    """Noise that was stated too small passes for diffusion, so each error is partly undone by the next."""
    given, batch = fitter.builder.given, residuals.batch
    if (batch.noise is None and given.noise is None) or getattr(
        given.likelihood, "second_noise_covar", None
    ) is not None:
        return None
    scores = residuals.scores.clamp(-4, 4)
    products = (scores[1:] * scores[:-1])[residuals.record.diff() == 0]
    products = products[~products.isnan()]
    if len(products) < _FEWEST_ERRORS or products.sum() > -_CLEAR * products.square().sum().sqrt():
        return None
    remedy = "Leave out noise=, so that it is learned."
    if batch.noise is not None:
        remedy = (
            "To learn a further noise on top of it, pass likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood("
            "variances, learn_additional_noise=True)."
        )
    return (
        "The values scatter more than their stated noise allows. The fit takes the excess for motion, so its time "
        f"scales are too short and the states' error bars too narrow. {remedy}"
    )


def _misfit(fitter: AffineFitter, fit: Fit, residuals: Residuals) -> str | None:
    given, model = fitter.builder.given, fit.model
    if (message := _understated_noise(fitter, residuals)) is not None:
        return message
    if given.auto:  # All that could be advised has been tried.
        return None
    memory, growth = (0.0, ""), (1.0, "")
    for channel, column in enumerate(residuals.scores.mT):
        name = repr(model.value_names[channel]) if model.value_names else f"channel {channel}"
        memory = max(memory, (_memory(column, residuals.record), name))
        growth = max(growth, (_unevenness(column, residuals.mean[:, channel]), name))
    if model.control_dim and "delay" not in given.parts and (delay := _missed_delay(fitter, fit, residuals)):
        return f"The controls seem to act about {delay:.3g} later than the model lets them. Try delay='learn'."
    if growth[0] > 1 and "transform" not in given.parts:
        return (
            f"The errors of {growth[1]} are {growth[0]:.2g} times as large at high levels as at low ones, and the "
            "model's noise is the same everywhere. Try transform='log' or transform='learn'."
        )
    if memory[0] and model.state_dim >= model.obs_dim:
        return (
            f"Earlier errors of {memory[1]} predict {memory[0]:.0%} of the variance of the next, so the model lacks a "
            f"state. Try state_dim={model.state_dim + 1} or state_dim='auto'."
        )
    return None


def _missed_delay(fitter: AffineFitter, fit: Fit, residuals: Residuals) -> float:
    """A dead time, in the user's unit, around which the controls still predict the errors; or 0."""
    grid, batch = fitter.grid(fit.model)[1], residuals.batch
    for control, (lag, gain) in enumerate(likely_lags(grid, fit.model.control_dim)):
        if lag < 1.5 * grid.step or gain < 10:
            continue
        times = residuals.times[:, None] - lag - grid.step * torch.arange(-1, 4).to(residuals.times)
        records = residuals.record[:, None].expand_as(times)
        design = batch.controls(times.flatten().clamp_min(0), records.flatten())[:, control].view_as(times)
        if any(_predictable(design, column.nan_to_num().clamp(-4, 4)) for column in residuals.scores.mT):
            return lag * fit.model.scaling.time_unit
    return 0.0
