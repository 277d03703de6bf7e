"""Which affine candidates are worth a GP or the user's parts."""

from __future__ import annotations

import math

from ..numerics.failures import may_fail
from .adoption import placed, with_given_diffusion, with_given_mean, with_given_parts
from .build import Builder
from .linear.fitter import AffineFitter
from .problem import Fit, Problem
from .variational.gp import screened, train_gp, whitened, without_gp
from .variational.runs import affine_paths, run_bound

_ADOPTING_STEPS = 20
_PLAINEST = 4
_PARENTS = 3  # affine forms whose GP is screened
_MOST_GP_STATES = 4  # with their record effects, where the number of states is open


def gp_parents(affine: list[Fit]) -> list[Fit]:
    """The best candidate of each size with free states alone. A GP would follow a trend only as far as it has seen."""
    plain = [fit for fit in affine if not fit.form.components]
    most = max(
        _MOST_GP_STATES,
        min((fit.form.free + fit.form.record_effects for fit in plain), default=0),
        affine[0].model.obs_dim,
    )
    free = [fit for fit in plain if fit.form.free + fit.form.record_effects <= most]
    by_size: dict[int, Fit] = {}
    for fit in free:
        by_size.setdefault(fit.form.free, fit)
    if not free:
        return []
    # Further linear states can imitate a nonlinearity, so smaller forms than the best are worth a GP too.
    channels = free[0].model.obs_dim
    sizes = dict.fromkeys([free[0].form.free, channels, channels + 1, *by_size])
    parents = [by_size[size] for size in sizes if size in by_size and size <= max(free[0].form.free, channels)]
    # A GP on the elapsed time gives records a mean curve of any shape, which a straight line in it may not hint at.
    timed = min((fit for fit in free if fit.form.elapsed_time), key=lambda fit: fit.form.free, default=None)
    return list(dict.fromkeys([*parents[:_PARENTS], *([] if timed is None else [timed])]))


def completed(fitter: AffineFitter, affine: list[Fit]) -> list[Fit]:
    """Affine candidates in order of their scores, and after them what the best become with the user's parts or a GP."""
    builder, problem, given = fitter.builder, fitter.problem, fitter.builder.given
    found: list[Fit] = []
    if given.drift is not None or given.linear_mean is not None:
        stand_in = whitened(problem, affine[0])
        found.append(with_given_mean(problem, placed(problem, with_given_parts(builder, stand_in), stand_in)))
    else:
        parents = gp_parents(affine)
        if not fitter.final:
            # Crude stand-ins, as for censored values, rank forms poorly. So the plainest get their turn too.
            plainest = [fit for fit in affine if fit.model.state_dim <= builder.channels][:_PLAINEST]
            adopted = {fit: _adopted(builder, problem, fit) for fit in dict.fromkeys([affine[0], *parents, *plainest])}
            found, parents = list(adopted.values()), [adopted[fit] for fit in parents]
        to_beat = -math.inf if given.gp else max(fit.score for fit in found or affine)
        found += with_gps(problem, parents, to_beat, given.diffusion is None)
    if given.diffusion is not None:
        best = max(found, key=lambda fit: (fit.form.gp or not given.gp, fit.score))
        found.append(
            with_given_diffusion(
                builder, problem, best if best.form.gp else without_gp(problem, best), mean_only=not best.form.gp
            )
        )
    return [*affine, *found]


def _adopted(builder: Builder, problem: Problem, stand_in: Fit) -> Fit:
    """An affine candidate under the user's likelihood, or with censored values taken as such."""
    start = with_given_parts(builder, stand_in)
    return problem.keep(
        run_bound(
            problem,
            start,
            affine_paths(problem, start.open()),
            "linear",
            max(problem.iterations, _ADOPTING_STEPS),
            mean_only=True,
        )
    )


def with_gps(problem: Problem, parents: list[Fit], to_beat: float, to_the_end: bool) -> list[Fit]:
    """Screen a GP on each parent, and train those that might beat the best score, the most promising first."""
    starts, found = [], []
    for parent in (fit for fit in parents if not fit.form.gp_ruled_out):
        with may_fail(f"screening a GP for {parent.form}"):
            starts.append((*screened(problem, parent), parent))
    for start, gain, parent in sorted(starts, key=lambda entry: -entry[2].score - entry[1]):
        # Screening holds the noises at the affine fit's, so a large gain comes out larger still.
        hope = gain * (1 + 10 * gain / problem.count(parent.model))
        if parent.evidence + 1.5 * hope + start.form.log_prior > to_beat:
            with may_fail(f"the GP of {parent.form}"):
                # Coarse noise hides most of a GP's gain, so slow progress under it says little.
                goal = -math.inf if parent.form.coarse_noise else to_beat
                found.append(train_gp(problem, start, goal, to_the_end))
                to_beat = max(to_beat, found[-1].score)
    return found
