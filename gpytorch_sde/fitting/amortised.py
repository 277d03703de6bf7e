"""Training by stochastic gradients, for the paper's marginal and for a user's own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from gpytorch.variational import NaturalVariationalDistribution
from torch import Tensor

from ..data.batch import collate
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..drift.basis import variational_module
from ..drift.gp_drift import without_caches
from ..marginals.inference import ORDER
from ..marginals.knots import Knots
from ..marginals.system import System
from ..marginals.time_aware import TimeAwareMarginal
from ..mlls.sde_matching_elbo import SDEMatchingELBO, log_prior
from ..models.gpsde import GPSDE
from .linear import linear_path
from .newton import FAILURES
from .progress import Progress
from .ranks import Share, rank_and_size, rows_to_infer
from .state import snapshot

_ROWS_PER_STEP = 768
_WINDOW = 24
_HIDDEN_SIZE = 64
_GP_RATE, _MARGINAL_RATE = 0.02, 0.005
_NATURAL_RATE = 0.1
_ANNEAL_FROM = 30.0
_ANNEAL_FRACTION = 0.6
_REPORT_EVERY = 50
_ROLLBACKS = 6
_CLIP = 1.0


def default_marginal(records: Sequence[TimeSeries], obs_dim: int, state_dim: int) -> TimeAwareMarginal:
    """The paper's marginal, on windows if any record is long."""
    long = any(rows_to_infer(record) > 4 * _WINDOW for record in records)
    return TimeAwareMarginal(obs_dim, state_dim, hidden_size=_HIDDEN_SIZE, window=_WINDOW if long else None)


class Windows:
    """Draws records, and from those longer than ``length`` rows a window at a random place."""

    def __init__(self, records: Sequence[TimeSeries], length: int | None) -> None:
        self.records, self.length = records, length or max(map(len, records))
        self.observed = [observed_rows(record.values) for record in records]
        self.weights = torch.tensor([max(len(record) / self.length, 1.0) for record in records])
        read = sum(map(rows_to_infer, records))
        self.count = float(self.weights.sum())
        self.batch_size = max(1, min(round(_ROWS_PER_STEP * self.count / read), math.ceil(2 * self.count)))

    def _cut(self, index: int) -> TimeSeries:
        record, observed = self.records[index], self.observed[index]
        if len(record) <= self.length:
            return record
        inside = int(observed[torch.randint(len(observed), ())])
        start = min(max(inside - int(torch.randint(self.length, ())), 0), len(record) - self.length)
        return record[start : start + self.length]

    def draw(self, count: int) -> list[TimeSeries]:
        return [self._cut(index) for index in torch.multinomial(self.weights, count, replacement=True).tolist()]


def teach_encoder(model: GPSDE, teacher: System, records: Sequence[TimeSeries], steps: int) -> None:
    """Train the marginal to return the states that an affine model infers.

    From a cold start the diagonal bound, which charges for any coupling of states, switches hidden ones off.
    """
    parameters = [parameter for parameter in model.marginal.parameters() if parameter.requires_grad]
    if not parameters:
        return
    windows, optimizer = Windows(records, model.marginal.window), torch.optim.Adam(parameters, foreach=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 2 * _MARGINAL_RATE * (1 - step / steps)
        paths = model(collate(windows.draw(windows.batch_size)))
        target = linear_path(teacher, Knots.of(paths.batch, ORDER))
        moments = paths.posterior.moments(target.knots.timeline.times, target.knots.timeline.record)
        variance, own = (
            part.diagonal(dim1=-2, dim2=-1) for part in (target.knot_covariance, moments.covariance_matrix)
        )
        loss = (moments.mean - target.knot_mean).square().mean() + 0.003 * (own / variance).log().square().mean()
        optimizer.zero_grad()
        loss.backward(inputs=parameters)
        optimizer.step()


def train_amortised(model: GPSDE, records: Sequence[TimeSeries], steps: int, progress: Progress, anneal: bool) -> None:
    """Adam with a cosine schedule. A step that fails goes back to the last report, at half the learning rate.

    :param anneal: Start a given diffusion at a multiple of itself. At first it would else pin the encoder to a
        drift that is still wrong.
    """
    windows, share = Windows(records, model.marginal.window), Share(records)
    rank, size = rank_and_size()
    share.shared = size > 1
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
        return torch.optim.Adam([{"params": encoder}, {"params": others}], foreach=True)

    optimizer, saved, rollbacks, recent = fresh_optimizer(), snapshot(model), 0, []
    model.train()
    try:
        for step in range(steps):
            pace = 0.5**rollbacks * min((step + 1) / 20, 1) * (0.51 + 0.49 * math.cos(math.pi * step / steps))
            for group, rate in zip(optimizer.param_groups, (_MARGINAL_RATE, _GP_RATE), strict=True):
                group["lr"] = pace * rate
            if lift:
                raw_scale.data = given + lift * max(1 - step / (_ANNEAL_FRACTION * steps), 0)
            optimizer.zero_grad()
            try:
                terms = share.together(gradients)
            except FAILURES:
                rollbacks += 1
                if rollbacks > min(_ROLLBACKS, steps - 1):
                    raise
                model.load_state_dict(saved)
                optimizer = fresh_optimizer()
                continue
            own = [p.grad for p in encoder + others if p.grad is not None]
            if share.shared:
                torch._foreach_copy_(own, share.reduce(own))
            natural_steps = [(p, pace * _NATURAL_RATE * rows * p.grad) for p in natural if p.grad is not None]
            for parameter in natural:
                parameter.grad = None
            torch.nn.utils.clip_grad_norm_(encoder + others, _CLIP)
            recent.append(torch.stack(list(terms.values())).detach())
            if len(recent) == _REPORT_EVERY or step == steps - 1:
                means = (share.reduce([torch.stack(recent).mean(0)])[0] / size).tolist()
                model.history.append(progress.entry("adam", dict(zip(terms, means, strict=True))))
                progress.draw("adam", step + 1, steps, means[0])
                saved, recent = snapshot(model), []
                if not lift or step >= _ANNEAL_FRACTION * steps:
                    progress.save()
            optimizer.step()
            for parameter, change in natural_steps:
                parameter.data -= change
    finally:
        if lift:
            raw_scale.data = given
        optimizer.zero_grad()
        without_caches(model)
