"""Training by stochastic gradients, for the paper's marginal and for a user's own."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.variational import NaturalVariationalDistribution
from torch import Tensor

from ..data.batch import collate
from ..data.series import TimeSeries
from ..drift.strategies import variational_module
from ..marginals.base import Marginal
from ..marginals.smoothing import ConvergenceWarning
from ..mlls.sde_matching_elbo import SDEMatchingELBO, log_prior
from ..models.gpsde import GPSDE
from ..numerics.failures import FAILURES, logger
from ..numerics.modules import without_caches
from .build import Builder
from .encoders import MARGINAL_RATE, Windows, default_marginal, install, teach_encoder
from .loop import FINISHING_STEPS, affine_start, calibrate
from .options import FitArguments
from .problem import Problem, snapshot, subsets
from .progress import Progress
from .ranks import Shard, rank_and_size

_STEPS = 3000
_GP_RATE = 0.02
_NATURAL_RATE = 0.1
_ANNEAL_FROM = 30.0
_ANNEAL_FRACTION = 0.6
_REPORT_EVERY = 50
_STEPS_PER_FINISHING_STEP = 50  # so that a short run has a short finish
_ROLLBACKS = 6
_CLIP = 1.0


def fit_amortised(
    records: Sequence[TimeSeries],
    given: FitArguments,
    progress: Progress,
    steps: int | None,
    generator: torch.Generator,
    model: GPSDE | None,
) -> GPSDE:
    """Start a model from an affine fit unless one is given, train it with Adam, and calibrate its drift."""
    steps, teacher = steps or _STEPS, None
    if model is None:
        builder = Builder(records, given).check()
        start, teacher = affine_start(builder, Problem(subsets(records)[0], progress, _STEPS), generator)
        model = start.model
        if given.diffusion is not None:
            model.diffusion_module = builder.given_diffusion(model)
        own = given.marginal
        install(model, own if isinstance(own, Marginal) else default_marginal(records, model.obs_dim, model.state_dim))
    model._forget_posterior()
    model.stop_reason = None
    try:
        if teacher is not None:
            teach_encoder(model, teacher, records, steps // 15)
        train_amortised(model, records, steps, progress, anneal=teacher is not None)
        _calibrate_or_warn(model, records, min(steps // _STEPS_PER_FINISHING_STEP, FINISHING_STEPS))
        model.stop_reason = "max_iterations"
    except KeyboardInterrupt:
        model.stop_reason = "interrupted"
    return model


def _calibrate_or_warn(model: GPSDE, records: Sequence[TimeSeries], steps: int) -> None:
    try:
        calibrate(model, records, steps=steps)
    except FAILURES as error:
        warnings.warn(
            f"The model is trained, but the smoother failed on it ({error}), so the drift's error bars are too narrow. "
            "Train it further, and then call calibrate(model, series).",
            ConvergenceWarning,
            stacklevel=4,
        )


def train_amortised(model: GPSDE, records: Sequence[TimeSeries], steps: int, progress: Progress, anneal: bool) -> None:
    """Adam with a cosine schedule. A step that fails goes back to the last report, at half the learning rate.

    :param anneal: Start a given diffusion at a multiple of itself. At first it would else pin the encoder to a
        drift that is still wrong.
    """
    windows, shard = Windows(records, model.marginal.window), Shard(records)
    rank, size = rank_and_size()
    shard.shared = size > 1
    torch.manual_seed(int(torch.randint(2**62, ())) + rank)
    rows = sum(map(len, records))
    mll = SDEMatchingELBO(model.likelihood, model, rows, num_records=round(windows.count))
    encoder = [p for p in model.marginal.parameters() if p.requires_grad]
    others = [p for name, p in model.named_parameters() if p.requires_grad and not name.startswith("marginal.")]
    # Adam would take a natural matrix out of the negative definite ones.
    posterior = variational_module(model.drift)
    natural = list(posterior.parameters()) if isinstance(posterior, NaturalVariationalDistribution) else []
    raw_scale = model.diffusion_module.raw_scale
    given = raw_scale.detach().clone()
    lift = math.log(_ANNEAL_FROM) if anneal and not raw_scale.requires_grad else 0.0
    lift = min(lift, max(math.log(0.3) - float(given.max()), 0.0))

    def gradients() -> dict[str, Tensor]:
        batch = collate(windows.draw(math.ceil(windows.batch_size / size)))
        terms = mll.terms(model(batch), batch.values)
        prior = log_prior(model) - rows * sum(term.loss() for term in model.added_loss_terms())
        bound = terms.observation - sum(terms[1:]) + prior
        (-bound / rows / size).backward()
        if not all(
            part.isfinite().all() for part in [bound, *(p.grad for p in encoder + others if p.grad is not None)]
        ):
            raise torch.linalg.LinAlgError("The bound or its gradient is not finite.")
        return {"bound": bound, **terms._asdict(), "log_prior": prior + 0 * bound}

    def fresh_optimizer() -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [{"params": encoder}, {"params": others, "standardize": False}]
        return torch.optim.Adam(groups, foreach=True)

    optimizer, saved, rollbacks, recent = fresh_optimizer(), snapshot(model), 0, []
    model.train()
    try:
        for step in range(steps):
            pace = 0.5**rollbacks * min((step + 1) / 20, 1) * (0.51 + 0.49 * math.cos(math.pi * step / steps))
            for group, rate in zip(optimizer.param_groups, (MARGINAL_RATE, _GP_RATE), strict=True):
                group["lr"] = pace * rate
            if lift:
                raw_scale.data = given + lift * max(1 - step / (_ANNEAL_FRACTION * steps), 0)
            optimizer.zero_grad()
            try:
                terms = shard.together(gradients)
            except FAILURES as error:
                logger.info("Went back to the last report after a numerical failure: %s", error)
                rollbacks += 1
                if rollbacks > min(_ROLLBACKS, steps - 1):
                    raise
                model.load_state_dict(saved)
                optimizer = fresh_optimizer()
                continue
            own = [p.grad for p in encoder + others if p.grad is not None]
            if shard.shared:
                torch._foreach_copy_(own, shard.reduce(own))
            natural_steps = [(p, pace * _NATURAL_RATE * rows * p.grad) for p in natural if p.grad is not None]
            for parameter in natural:
                parameter.grad = None
            torch.nn.utils.clip_grad_norm_(encoder + others, _CLIP)
            recent.append(torch.stack(list(terms.values())).detach())
            if len(recent) == _REPORT_EVERY or step == steps - 1:
                means = (shard.reduce([torch.stack(recent).mean(0)])[0] / size).tolist()
                model.history.append(progress.entry("adam", dict(zip(terms, means, strict=True))))
                progress.draw("adam", means[0], len(recent))
                saved, recent = snapshot(model), []
                if progress.checkpoint_is_due and (not lift or step >= _ANNEAL_FRACTION * steps):
                    progress.save(model)
            optimizer.step()
            for parameter, change in natural_steps:
                parameter.data -= change
    finally:
        if lift:
            raw_scale.data = given
        optimizer.zero_grad()
        without_caches(model)
