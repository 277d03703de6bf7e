"""The fit from which the search for a formula starts: the user's model, with the paths of its states."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from ..data.series import TimeSeries
from ..models.gpsde import GPSDE
from ..numerics.failures import may_fail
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


def _trained(model: GPSDE, records: Sequence[TimeSeries], progress: Progress) -> tuple[Problem, Fit]:
    """Take a few steps in all but the kernel, to bring the paths and the model into agreement."""
    problem, gp = Problem(cut(records), progress, STEPS), model.system().learns_gp
    solved = {id(own) for own in (*model.drift.variational_parameters(), *mean_parameters(model))}
    held = [own for own in model.drift.parameters() if id(own) not in solved]
    start, paths = Fit.of(model, (), 0.0), inferred_paths(problem, model)
    return problem, run_bound(problem, start, paths, "start", _FIRST_STEPS, LOOSE, mean_only=not gp, held=held)


def first_fit(model: GPSDE, records: Sequence[TimeSeries], progress: Progress) -> tuple[Problem, Fit]:
    """Return the user's model with its paths, under weights for the values if that raises its bound. It is changed.

    A GP that took noise for dynamics may leave the smoother no way back to the paths that it was fitted with. If the
    bound has lost more than a nat for each value, the search starts from the drift's mean alone.
    """
    untouched = copy.deepcopy(model)
    problem, plain = _trained(model, records, progress)
    if model.form is None:
        return problem, plain
    if model.form.gp and model.history and plain.bound < model.history[-1]["bound"] - problem.count(model):
        assert plain.paths is not None
        place_gp(untouched, problem.drift_inputs(model, plain.paths), None, NO_GP)
        untouched.form = replace(model.form, gp=False)
        return first_fit(untouched, records, progress)
    default = not model.scaling.user_likelihood and model.extensions.value_map is None
    if default and model.likelihood.raw_task_noises.requires_grad and (found := weighted(model, records)) is not None:
        with may_fail("weights for a noise that grows with the level"):
            other = _trained(Builder.sharing(copy.deepcopy(model), likelihood=found[1]), found[0], progress)
            if other[1].bound > plain.bound + CHOICE_PRICE:
                return other
    return problem, plain
