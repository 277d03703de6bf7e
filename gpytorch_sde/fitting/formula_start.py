"""The fit from which the search for a formula starts: the user's model, with the paths of its states."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from ..data.series import TimeSeries
from ..models.gpsde import GPSDE
from ..numerics.failures import may_fail
from ..numerics.linalg import eye_like
from ..parts.diffusion import Diffusion
from ..parts.form import CHOICE_PRICE
from .build import NO_GP, Builder
from .optimise import LOOSE
from .parameters import mean_parameters
from .problem import Fit, Problem
from .procedure import STEPS
from .progress import Progress
from .proportional import weighted
from .ranks import cut
from .variational.runs import inferred_paths, run_bound
from .variational.screening import place_gp

_FIRST_STEPS = 6
_RESTING = 0.01  # the diffusion that states at rest start with, in standardised units


def _trained(model: GPSDE, records: Sequence[TimeSeries], progress: Progress) -> tuple[Problem, Fit]:
    """Take a few steps in all but the kernel, to bring the paths and the model into agreement."""
    problem, gp = Problem(cut(records), progress, STEPS), model.system().learns_gp
    solved = {id(own) for own in (*model.drift.variational_parameters(), *mean_parameters(model))}
    held = [own for own in model.drift.parameters() if id(own) not in solved]
    start, paths = Fit.of(model, (), 0.0), inferred_paths(problem, model)
    return problem, run_bound(problem, start, paths, "start", _FIRST_STEPS, LOOSE, mean_only=not gp, held=held)


def _without_gp(model: GPSDE, problem: Problem, fit: Fit) -> GPSDE:
    assert fit.paths is not None and model.form is not None
    place_gp(model, problem.drift_inputs(fit.model, fit.paths), None, NO_GP)
    model.form = replace(model.form, gp=False)
    return model


def _is_white_noise(problem: Problem, fit: Fit) -> bool:
    """Tell whether independent values around their mean have more evidence than the fit."""
    count = sum(int((~record.values.isnan()).sum()) for record in problem.records)
    white = problem.log_jacobian(fit.model) - count * math.log(2 * math.pi * math.e) / 2
    return white > fit.bound - fit.model.state_dim**2 * math.log(count) / 2


@torch.no_grad()
def _at_rest(model: GPSDE) -> GPSDE:
    """Give all the values' variance to the observation noise."""
    model.drift.mean_module.weights.zero_()
    model.likelihood.task_noises = torch.ones_like(model.likelihood.task_noises)
    model.diffusion_module = Diffusion(_RESTING * eye_like(model.diffusion), model.state_dim, learn=True)
    model.initial_module.mean.zero_()
    return model


def first_fit(model: GPSDE, records: Sequence[TimeSeries], progress: Progress) -> tuple[Problem, Fit]:
    """Return the user's model with its paths, or a model that shows the states better. The user's is changed.

    - A GP that took noise for dynamics may leave the smoother no way back to the paths that it was fitted with. If the
      bound has lost more than a nat for each value, the drift's mean serves alone.
    - White noise can be fitted by a drift that forgets at once, which any terms could imitate. The search then
      starts from constant states.
    - The values get weights if their noise grows with the level.
    """
    spare = copy.deepcopy(model)
    problem, plain = _trained(model, records, progress)
    if model.form is None:
        return problem, plain
    if model.form.gp and model.history and plain.bound < model.history[-1]["bound"] - problem.count(model):
        return first_fit(_without_gp(spare, problem, plain), records, progress)
    if model.scaling.user_likelihood or not model.likelihood.raw_task_noises.requires_grad:
        return problem, plain
    if not model.scaling.user_drift and _is_white_noise(problem, plain):
        return _trained(_at_rest(_without_gp(spare, problem, plain)), records, progress)
    if model.extensions.value_map is None and (found := weighted(model, records)) is not None:
        with may_fail("weights for a noise that grows with the level"):
            other = _trained(Builder.sharing(copy.deepcopy(model), likelihood=found[1]), found[0], progress)
            if other[1].bound > plain.bound + CHOICE_PRICE:
                return other
    return problem, plain
