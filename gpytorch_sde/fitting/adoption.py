"""Putting the user's modules in the place of a stand-in's, and training them from there."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..marginals.bound import dynamics_kl
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import nodes_of
from ..models.gpsde import GPSDE
from ..models.scales import scale_drift, scale_likelihood, take_statistics
from ..numerics.failures import may_fail
from ..parts.diffusion import Diffusion
from .build import Builder
from .optimise import TIGHT
from .parameters import states_are_hidden
from .problem import Fit, Problem, Snapshot, snapshot
from .ranks import Shard
from .variational.gp import EVENLY, ROUGHLY, even_diffusion, rebuilt
from .variational.runs import affine_paths, inferred_paths, run_bound
from .variational.screening import place_gp

_ANNEALING_FACTOR = 5.0
_RACING_STEPS = 15
_LBFGS_ITERATIONS = 30


def copy_shared_values(source: Snapshot, target: GPSDE, prefixes: tuple[str, ...]) -> None:
    """Give the target's learned parameters under these prefixes the source's values, where both have them alike."""
    for name, parameter in target.named_parameters():
        if (
            name.startswith(prefixes)
            and parameter.requires_grad
            and name in source
            and source[name].shape == parameter.shape
        ):
            parameter.data.copy_(source[name])


def with_given_parts(builder: Builder, stand_in: Fit) -> Fit:
    """The stand-in's values in a model with the user's modules. A given diffusion is still learned here."""
    source, model = stand_in.open(), builder.build(stand_in.form)
    model.diffusion_module = Diffusion(torch.linalg.cholesky(source.diffusion_module().detach()), model.state_dim, True)
    if source.diffusion_module.raw_lower is None:
        model.diffusion_module = Diffusion(source.diffusion_module.raw_scale.detach().exp(), model.state_dim, True)
    shared = ("emission", "initial_module", "extensions", *(() if model.scaling.user_drift else ("drift",)))
    copy_shared_values(stand_in.state, model, shared if model.scaling.user_likelihood else (*shared, "likelihood"))
    model.scaling.states.load_state_dict(source.scaling.states.state_dict())
    if model.scaling.user_likelihood and builder.in_data_units:
        scale_likelihood(model, source.likelihood.task_noises.detach().clamp_min(1e-6))
    return replace(stand_in, model=model, state=snapshot(model), paths=None, final=builder.given.diffusion is None)


def carried_over(builder: Builder, fit: Fit) -> Fit:
    """A candidate with all the parts that the user gave put in, and no training for them."""
    if builder.given.drift is not fit.model.drift and not fit.form.gp:
        fit = with_given_parts(builder, fit)
    return fit if builder.given.diffusion is None else _under_given_diffusion(builder, fit)


def _under_given_diffusion(builder: Builder, fit: Fit) -> Fit:
    """Return the candidate with the user's diffusion in the place of the learned one."""
    model = builder.sharing(source := fit.open(), diffusion_module=builder.given_diffusion(source))
    return replace(fit, model=model, state=snapshot(model), final=True)


def anneal(problem: Problem, fit: Fit, inflation: float, **options: Any) -> Fit:
    """Train the opened model with a variance added to its diffusion, and lower that step by step to nothing.

    Until the drift is known, a small diffusion ties the states to it, and they cannot follow the data.
    """
    model = fit.model
    smallest = float(torch.linalg.eigvalsh(model.system().diffusion.detach()[: model.state_dim, : model.state_dim])[0])
    assert fit.paths is not None
    while (inflation := inflation / _ANNEALING_FACTOR) > smallest:
        paths = rebuilt(problem, model, fit.paths, inflation)  # type: ignore[arg-type]
        fit = run_bound(problem, fit, paths, "annealing", 2, 0.0, inflation=inflation, first_step=0.1, **options)
    return fit.edited(paths=rebuilt(problem, model, fit.paths))  # type: ignore[arg-type]


def with_given_diffusion(builder: Builder, problem: Problem, fit: Fit, **options: Any) -> Fit:
    """A candidate whose diffusion was learned so far, trained on with the one that the user gave."""
    inflation = float(fit.open().diffusion_module().detach().diagonal().max())
    fit = anneal(problem, _under_given_diffusion(builder, fit), inflation, **options)
    assert fit.paths is not None
    return problem.keep(
        run_bound(problem, fit, fit.paths, "gp" if fit.form.gp else "linear", first_step=0.1, **options)
    )


def _starts_evenly(model: GPSDE) -> bool:
    """Whether a user's drift, which knows nothing of the affine fit, has several states that the data all show."""
    return bool(model.scaling.user_drift) and model.state_dim > 1 and not states_are_hidden(model)


def placed(problem: Problem, start: Fit, stand_in: Fit) -> Fit:
    """A candidate from :func:`with_given_parts` with the stand-in's paths, and its GP started at their scale."""
    knots = None if stand_in.paths is None else [path.knots for path in stand_in.paths]
    source, model = stand_in.open(), start.open()
    with even_diffusion(source) if _starts_evenly(model) else nullcontext():
        paths = affine_paths(problem, source, knots)
    model.form = replace(start.form, gp=True)
    batches = problem.batches(model)
    paths = [path.with_rows(batch.select(batch.observed)) for path, batch in zip(paths, batches, strict=True)]
    points = problem.drift_inputs(model, paths)
    if model.scaling.user_drift:
        take_statistics(model.drift, points)
        scale_drift(model, problem.shard.gather(torch.cat([path.node_rate[: model.state_dim].mT for path in paths])))
    else:
        place_gp(model, points, None, model.diffusion_module().detach().diagonal())
    return start.edited(paths=paths)


def with_given_mean(problem: Problem, start: Fit) -> Fit:
    """Train a :func:`placed` drift whose mean the user gave: from its paths, or from those that this mean implies."""
    model, affine = start.model, start.paths
    assert affine is not None

    def starts() -> Iterator[list[GaussMarkov]]:
        yield affine
        if states_are_hidden(model) and not isinstance(
            getattr(model.drift, "mean_module", None), ZeroMean | ConstantMean
        ):
            with may_fail("the states that the given mean implies"):
                yield inferred_paths(problem, start.open())

    candidates, tried = list(starts()), []
    for paths in candidates:
        with may_fail("a start of the given drift"):
            with even_diffusion(model) if _starts_evenly(start.open()) else nullcontext():
                start_posterior(model, problem.shard, paths)
                steps = EVENLY if _starts_evenly(model) else (_RACING_STEPS if len(candidates) > 1 else 0, TIGHT)
                first = run_bound(problem, start, paths, "first steps", *steps)
            tried.append(first.edited())
    if not tried:
        raise torch.linalg.LinAlgError("The drift gave no finite bound at its start.")
    best = max(tried, key=lambda fit: fit.bound)
    best.open()
    limits = () if best.final else ROUGHLY
    return problem.keep(run_bound(problem, best, best.paths, "gp" if best.final else "free diffusion", *limits))  # type: ignore[arg-type]


def start_posterior(model: GPSDE, shard: Shard, paths: list[GaussMarkov]) -> None:
    """Fit the variational parameters of a strategy that is not understood to the paths, by L-BFGS.

    Under a q(u) that is still the prior, the quickest way to raise the bound is to switch the GP off.
    """
    parameters = [parameter for parameter in model.drift.variational_parameters() if parameter.requires_grad]
    if not parameters or model.system().drift.distribution is not None:
        return

    def with_gradient(value: Tensor) -> list[Tensor]:
        return [value.detach(), *torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)]

    def cost() -> Tensor:
        system = model.system()

        def dynamics(path: GaussMarkov) -> list[Tensor]:
            nodes = nodes_of(system, path)
            return with_gradient(dynamics_kl(system, nodes, system.precision, nodes.prior(system))[0].sum())

        parts = zip(shard.total(dynamics, paths), with_gradient(system.drift.kl_divergence()), strict=True)
        value, *gradients = (first + second for first, second in parts)
        if not value.isfinite():
            raise torch.linalg.LinAlgError("The bound is not finite.")
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.contiguous()
        return value

    values = [parameter.detach().clone() for parameter in parameters]
    with may_fail("the first fit of the variational parameters"):
        torch.optim.LBFGS(parameters, max_iter=_LBFGS_ITERATIONS, line_search_fn="strong_wolfe").step(cost)
        values = [parameter.detach() for parameter in parameters]
    for parameter, value in zip(parameters, values, strict=True):
        parameter.data.copy_(value)
