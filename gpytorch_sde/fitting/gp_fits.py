"""From an affine candidate to those with a GP, and to those with the parts that the user gave."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..marginals.bound import dynamics_kl
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import settle
from ..marginals.sites import nodes_of
from ..models.gpsde import GPSDE
from ..models.scales import scale_drift, scale_likelihood, take_statistics
from ..numerics.failures import may_fail
from ..numerics.linalg import eye_like, inverse_root
from ..parts.diffusion import Diffusion
from .build import NO_GP, Builder
from .parameters import emission_is_redundant, read_values, write_values
from .problem import Fit, Problem, snapshot
from .ranks import Share
from .runs import TIGHT, affine_paths, copy_shared_values, inferred_paths, run_bound
from .screening import place_gp, screen_kernels
from .starts import states_are_hidden

GP_PRICE = 3.0  # nats, for choosing the kernel's parameters

_FAR_FROM_LINEAR = 0.5  # nats per observed value
_TETHER = 0.1  # of the size of a state's affine weights
_ANNEALING_FACTOR = 5.0
_RACING_STEPS = 15
_EVEN_DIFFUSION = 0.1  # of the mean variance
_LBFGS_ITERATIONS = 30
_EVENLY = 20, 200 * TIGHT  # the steps and the tolerance under it
_ROUGHLY = 30, 40 * TIGHT  # the steps and the tolerance of a fit whose diffusion is yet to be replaced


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
    model = builder.sharing(source := fit.open(), diffusion_module=builder.given_diffusion(source))
    return replace(fit, model=model, state=snapshot(model), final=True)


@torch.no_grad()
def rotate_states(model: GPSDE, means: Tensor) -> None:
    """Change to the basis in which the states (``n x D``) are white and their noises independent.

    The GP has an independent prior per state, so in this basis it can act just where the noise does.
    """
    centre, dim, values = means.mean(0), model.state_dim, read_values(model)
    whiten = inverse_root((means - centre).mT @ (means - centre) / len(means) + 1e-3 * eye_like(means))
    variances, vectors = torch.linalg.eigh(whiten @ model.diffusion_module() @ whiten.mT)
    forward = (vectors * vectors.sum(0).sign()).mT @ whiten
    back, weights = torch.linalg.inv(forward), values["weights"]
    weights[:, -1] += weights[:, :dim] @ centre
    weights[:, :dim] = weights[:, :dim] @ back
    values["bias"], values["emission"] = values["bias"] + values["emission"] @ centre, values["emission"] @ back
    root, mean = forward @ model.initial_module.root, forward @ (values["initial_mean"] - centre)
    write_values(model, values | {name: forward @ values[name] for name in ("weights", "impulse_gain", "loading")})
    model.diffusion_module.set(variances.sqrt())
    model.initial_module.set(mean, root @ root.mT)


def basis_is_free(model: GPSDE) -> bool:
    gain = model.extensions.learned("jump")
    assert model.form is not None
    pinned = model.form.components or model.form.min_decay or (gain is not None and not gain.all())
    return emission_is_redundant(model) and not pinned


def whitened(problem: Problem, stand_in: Fit) -> Fit:
    """A stand-in whose hidden states are white, if nothing that the user fixed pins their basis.

    The likelihood is blind to that basis, and may leave states that are nearly collinear and far from unit size. A
    kernel and an encoder are not.
    """
    model = stand_in.open()
    emission, gain = model.emission, model.extensions.learned("jump")
    if type(emission) is not torch.nn.Linear or emission.bias is None or stand_in.form.components:
        return stand_in
    learned = all(part.requires_grad for part in (emission.weight, emission.bias, model.initial_module.mean))
    if not learned or (gain is not None and not gain.all()):
        return stand_in
    rotate_states(model, problem.drift_inputs(model, affine_paths(problem, model))[:, : model.state_dim])
    return stand_in.edited(paths=None)


def without_gp(problem: Problem, affine: Fit) -> Fit:
    """An affine candidate with the paths of its records, and with inducing points that mark where they lie."""
    model = affine.open()
    paths = affine.paths or affine_paths(problem, model)
    place_gp(model, problem.drift_inputs(model, paths), None, NO_GP)
    return affine.edited(paths=paths)


@torch.no_grad()
def _tether_the_mean(model: GPSDE, rows: int) -> None:
    """Centre the prior of the affine mean on its present weights, with a part of each state's own as its spread.

    Where the data lie, a GP can cancel any mean. Elsewhere the drift is the mean alone, and one that the GP had let
    drift off could be unstable. This keeps it near the affine fit, unless the data insist.
    """
    mean = model.drift.mean_module
    standard_error = (model.diffusion_module().diagonal() / rows).sqrt()
    mean.weights_prior.loc.copy_(mean.weights)
    mean.weights_prior.scale.copy_((_TETHER * mean.weights.norm(dim=-1) + 3 * standard_error)[:, None])


def screened(problem: Problem, affine: Fit) -> tuple[Fit, float]:
    """An affine candidate with the most promising kernel, and the gain in nats which that promises."""
    model = affine.open()
    paths = affine.paths or affine_paths(problem, model)
    if basis_is_free(model):
        rotate_states(model, problem.drift_inputs(model, paths)[:, : model.state_dim])
        paths = affine_paths(problem, model, [path.knots for path in paths])
    _tether_the_mean(model, problem.share.rows)
    gain = screen_kernels(model, problem.share, paths, problem.drift_inputs(model, paths))
    model.form = replace(affine.form, gp=True)
    return affine.edited(paths=paths, occam=affine.occam + GP_PRICE), gain


@torch.no_grad()
def rebuilt(problem: Problem, model: GPSDE, paths: list[GaussMarkov], inflation: float = 0.0) -> list[GaussMarkov]:
    """The paths under a model whose diffusion has changed."""
    system = model.system()
    states = torch.arange(system.size, device=system.diffusion.device) < model.state_dim
    system = replace(system, diffusion=system.diffusion + inflation * states.diag())
    return problem.share.together(lambda: [settle(system, path, 2) for path in paths])


def anneal(problem: Problem, fit: Fit, inflation: float, **options: Any) -> Fit:
    """Train the opened model with a variance added to its diffusion, and lower that step by step to nothing.

    Until the drift is known, a small diffusion ties the states to it, and they cannot follow the data.
    """
    model = fit.model
    smallest = float(torch.linalg.eigvalsh(model.diffusion_module().detach())[0])
    assert fit.paths is not None
    while (inflation := inflation / _ANNEALING_FACTOR) > smallest:
        paths = rebuilt(problem, model, fit.paths, inflation)  # type: ignore[arg-type]
        fit = run_bound(problem, fit, paths, "annealing", 2, 0.0, inflation=inflation, first_step=0.1, **options)
    return fit.edited(paths=rebuilt(problem, model, fit.paths))  # type: ignore[arg-type]


@contextmanager
def _even_diffusion(model: GPSDE) -> Iterator[None]:
    """Give all states a like diffusion for a while, from which the model then goes on.

    A state whose own drift is linear has next to none after an affine fit, and would tie the others to paths that are
    still wrong.
    """
    module, floor = model.diffusion_module, model.diffusion_module.floor.clone()
    module.floor.fill_(_EVEN_DIFFUSION)
    try:
        yield
        covariance = module().detach()
    finally:
        module.floor.copy_(floor)
    root = torch.linalg.cholesky(covariance)
    module.set(root if module.raw_lower is not None else covariance.diagonal().sqrt()[: len(module.raw_scale)])


def train_gp(problem: Problem, start: Fit, gain: float, to_beat: float, to_the_end: bool) -> Fit:
    """Train a candidate that :func:`screened` returned with its promised gain, while its evidence may beat another."""
    model = start.open()
    far_from_linear = gain > _FAR_FROM_LINEAR * problem.count(model) and not states_are_hidden(model)
    if model.state_dim > 1 and (far_from_linear or start.form.coarse_noise):
        with _even_diffusion(model):
            if start.form.coarse_noise:  # Screening gives no GP to a state without diffusion.
                kernel, least = model.drift.covar_module, _EVEN_DIFFUSION * model.diffusion_module().diagonal()
                kernel.outputscale = kernel.outputscale.maximum(least).detach()
            paths = affine_paths(problem, model, [path.knots for path in start.paths or ()])
            start = run_bound(problem, start, paths, "gp, even diffusion", *_EVENLY)
    steps, tolerance = (problem.iterations, TIGHT) if to_the_end else _ROUGHLY
    assert start.paths is not None
    return problem.keep(run_bound(problem, start, start.paths, "gp", steps, tolerance, to_beat + start.occam))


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
    with _even_diffusion(source) if _starts_evenly(model) else nullcontext():
        paths = affine_paths(problem, source, knots)
    model.form = replace(start.form, gp=True)
    batches = problem.batches(model)
    paths = [path.with_rows(batch.select(batch.observed)) for path, batch in zip(paths, batches, strict=True)]
    points = problem.drift_inputs(model, paths)
    if model.scaling.user_drift:
        take_statistics(model.drift, points)
        scale_drift(model, problem.share.gather(torch.cat([path.node_rate[: model.state_dim].mT for path in paths])))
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
            with _even_diffusion(model) if _starts_evenly(start.open()) else nullcontext():
                start_posterior(model, problem.share, paths)
                steps = _EVENLY if _starts_evenly(model) else (_RACING_STEPS if len(candidates) > 1 else 0, TIGHT)
                first = run_bound(problem, start, paths, "first steps", *steps)
            tried.append(first.edited())
    if not tried:
        raise torch.linalg.LinAlgError("The drift gave no finite bound at its start.")
    best = max(tried, key=lambda fit: fit.bound)
    best.open()
    limits = () if best.final else _ROUGHLY
    return problem.keep(run_bound(problem, best, best.paths, "gp" if best.final else "free diffusion", *limits))  # type: ignore[arg-type]


def start_posterior(model: GPSDE, share: Share, paths: list[GaussMarkov]) -> None:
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

        parts = zip(share.total(dynamics, paths), with_gradient(system.drift.kl_divergence()), strict=True)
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
