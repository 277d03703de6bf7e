"""Starting an encoder: the windows that it reads, and the smoothed states that it learns to return."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, collate
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..marginals.base import Marginal, StatePosterior
from ..marginals.inference import ORDER
from ..marginals.knots import Knots
from ..marginals.search import infer
from ..marginals.system import System
from ..marginals.time_aware import SPREAD_WEIGHT, TimeAwareMarginal
from ..models.checks import check_marginal, check_marginal_takes
from ..models.gpsde import GPSDE
from ..numerics import stacks
from ..numerics.linalg import symmetrize
from .ranks import rows_to_infer

MARGINAL_RATE = 0.005

_ROWS_PER_STEP = 768
_WINDOW = 24
_HIDDEN_SIZE = 64
_TEACHING_BATCHES = 8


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
        return record._piece(start, start + self.length)

    def draw(self, count: int) -> list[TimeSeries]:
        return [self._cut(index) for index in torch.multinomial(self.weights, count, replacement=True).tolist()]


def install(model: GPSDE, marginal: Marginal) -> None:
    """Give a marginal to a model whose units have been set."""
    check_marginal(marginal, model.likelihood, model.state_dim)
    check_marginal_takes(marginal, model.extensions)
    if marginal.obs_dim not in (None, model.obs_dim):
        raise ValueError(f"The marginal reads {marginal.obs_dim} channels, but the records have {model.obs_dim}.")
    marginal.attach(model.control_dim)
    model.marginal = marginal.to(model.response)
    if isinstance(marginal, TimeAwareMarginal):
        marginal._use_time_unit(model.scaling.time_unit)


class SmoothedWindows(NamedTuple):
    """Some windows, and their smoothed states at ``n`` times (``n x D`` and ``n x D x D``)."""

    batch: Batch
    times: Tensor
    record: Tensor
    mean: Tensor
    covariance: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, teacher: System, windows: list[TimeSeries]) -> SmoothedWindows:
        path = infer(teacher, Knots.of(teacher.reader.read(windows), ORDER), 10, 0.01).path
        line = path.knots.timeline
        times, record = torch.cat([line.times, path.knots.node_times]), torch.cat([line.record, path.knots.node_record])
        keep = (torch.arange(len(times), device=times.device) < len(line.times)) | (torch.rand_like(times) < 0.4)
        mean, covariance = path.moments(times[keep], record[keep])[:2]
        dim = teacher.reader.state_dim  # A network proposes no record effects.
        return cls(collate(windows), times[keep], record[keep], mean[:dim].mT, stacks.to_batch(covariance[:dim, :dim]))


def _correlations(covariance: Tensor) -> tuple[Tensor, Tensor]:
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    return variance.log(), symmetrize(covariance) * (variance[:, None] * variance[..., None]).rsqrt()


def _own_answer(model: GPSDE, batch: Batch) -> StatePosterior:
    """The marginal's posterior before any correction by the dynamics."""
    if isinstance(model.marginal, TimeAwareMarginal) and model.marginal.refine:
        return model.marginal._read(model.system().read(batch))
    return model(batch).posterior


def teach_encoder(model: GPSDE, teacher: System, records: Sequence[TimeSeries], steps: int) -> None:
    """Train the marginal to return the states that the smoother infers under the teacher.

    From a cold start the diagonal bound, which charges for any coupling of states, switches hidden ones off.
    """
    parameters = [parameter for parameter in model.marginal.parameters() if parameter.requires_grad]
    if not parameters or not steps:
        return
    windows, optimizer = Windows(records, model.marginal.window), torch.optim.Adam(parameters, foreach=True)
    targets = [
        SmoothedWindows.of(teacher, windows.draw(windows.batch_size)) for _ in range(min(_TEACHING_BATCHES, steps))
    ]
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 2 * MARGINAL_RATE * (1 - step / steps)
        target = targets[step % len(targets)]
        moments = _own_answer(model, target.batch).moments(target.times, target.record)
        pairs = zip(_correlations(moments.covariance_matrix), _correlations(target.covariance), strict=True)
        loss = (moments.mean - target.mean).square().mean()
        loss = loss + SPREAD_WEIGHT * sum((own - wanted).square().mean() for own, wanted in pairs)
        optimizer.zero_grad()
        loss.backward(inputs=parameters)
        optimizer.step()
    optimizer.zero_grad()
