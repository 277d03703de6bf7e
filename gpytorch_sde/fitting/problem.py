"""The records that a fit is working on, and the candidates that it makes of them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.batch import Batch
from ..data.series import TimeSeries
from ..marginals.gauss_markov import GaussMarkov
from ..models.gpsde import GPSDE
from ..numerics.modules import without_caches
from ..parts.form import Form
from .progress import Progress
from .ranks import Shard, cut, digest_of, informative_values, rows_to_infer

Snapshot = dict[str, Tensor]

_FIRST_ROWS = 2000  # a larger data set is first fitted on a subset of about this size
_GROWTH = 6
_SUBSET_WINDOW = 512


def snapshot(module: torch.nn.Module) -> Snapshot:
    return {name: value.clone() for name, value in module.state_dict().items()}


def fingerprint(model: GPSDE, records: Sequence[TimeSeries]) -> str:
    """A digest of a model's parameters, of which of them are learned, and of some records."""
    digest = hashlib.sha256(bytes(parameter.requires_grad for parameter in model.parameters()) + digest_of(records))
    for tensor in model.parameters():
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Fit:
    """A candidate: a form and its parameters. Steps of a fit map these to new ones, and never change one.

    :ivar model: The modules that the parameters belong in. Several candidates may share them, so :meth:`open` is the
        only way to a candidate's values.
    :ivar bound: The log-likelihood, or its lower bound, without the priors of point estimates.
    :ivar occam: What those estimates cost in evidence.
    :ivar history: The steps that led here.
    :ivar reason: Why the last of them was the last.
    :ivar paths: The states' variational posterior, if one was needed.
    :ivar final: Whether it has all the parts that the user gave, and so may be returned.
    """

    form: Form
    model: GPSDE
    state: Snapshot
    bound: float
    occam: float
    history: tuple[Any, ...]
    reason: str
    paths: list[GaussMarkov] | None = None
    final: bool = True

    @classmethod
    def of(cls, model: GPSDE, history: tuple[Any, ...], occam: float) -> Fit:
        """A model as it is, before its bound is known. One that was built by hand counts as having a GP."""
        form = model.form or Form(free=model.state_dim, gp=True)
        return cls(form, model, snapshot(model), -math.inf, occam, history, "")

    @property
    def evidence(self) -> float:
        return self.bound - self.occam

    @property
    def score(self) -> float:
        """The evidence plus the log prior of the form."""
        return self.evidence + self.form.log_prior

    def open(self) -> GPSDE:
        """The model, with this candidate's values in it."""
        self.model.load_state_dict(self.state)
        if self.model.form is not None:
            self.model.form = self.form
        without_caches(self.model.drift)
        return self.model

    def edited(self, **changes: Any) -> Fit:
        """The candidate that the opened model has since been made into."""
        return replace(self, form=self.model.form or self.form, state=snapshot(self.model), **changes)


def _named(record: TimeSeries, index: int) -> TimeSeries:
    """The record under a name that messages can still use once it has been cut or left among fewer."""
    twin = record._twin()
    twin.name = index if record.name is None else record.name  # type: ignore[assignment]
    return twin


def subsets(records: Sequence[TimeSeries]) -> list[list[TimeSeries]]:
    """Ever larger, evenly spread parts of the data, and last the whole."""
    records = [_named(record, index) for index, record in enumerate(records)]
    whole = cut(records)
    rows = sum(map(rows_to_infer, whole))
    parts, size = [], _FIRST_ROWS
    while 2 * size < rows:
        pieces = cut(records, min(_SUBSET_WINDOW * size // _FIRST_ROWS, max(map(len, whole))))
        count = max(round(len(pieces) * size / rows), 1)
        parts.append([pieces[int((i + 0.5) * len(pieces) / count)] for i in range(count)])
        size *= _GROWTH
    return [*parts, whole]


class Problem:
    """Records, shared among the ranks in chunks, and the limits of a fit to them.

    :ivar iterations: The most steps of one run of the optimiser.
    :ivar latest: The best candidate so far that may be returned, for an interruption.
    :ivar stand_in: The best of those that still lack some part that the user gave.
    """

    def __init__(self, records: list[TimeSeries], progress: Progress, iterations: int) -> None:
        self.records, self.shard, self.progress, self.iterations = records, Shard(records), progress, iterations
        self.positions = {record: position for position, record in enumerate(records)}
        self.several = sum(not record.continues for record in records) > 1
        self.span = max(record.end - record.start for record in records)
        self.latest: Fit | None = None
        self.stand_in: Fit | None = None
        self._batches: dict[Any, list[Batch]] = {}
        self._counts: dict[int, int] = {}

    def count(self, model: GPSDE) -> int:
        """The number of observed values, at most one per state in a row. Tolerances are relative to it."""
        if model.state_dim not in self._counts:
            self._counts[model.state_dim] = sum(
                informative_values(record.values, model.state_dim) for record in self.records
            )
        return self._counts[model.state_dim]

    def tolerance(self, model: GPSDE, per_value: float) -> float:
        """The gain in nats under which a step counts as none. A hundredth of a nat matters to no data set."""
        return per_value * max(self.count(model), 200)

    def batches(self, model: GPSDE) -> list[Batch]:
        """This rank's chunks as the model reads them."""
        key = model.extensions.reading_key() + repr(model.scaling.values.shift.tolist())
        if key not in self._batches:
            with torch.no_grad():
                reader = model.system().reader
                self._batches[key] = [reader.read(chunk) for chunk in self.shard.chunks]
        return self._batches[key]

    @torch.no_grad()
    def log_jacobian(self, model: GPSDE) -> float:
        """What turns the log density of all standardised values into one of the user's."""
        reader = model.system().reader

        def own(batch: Batch) -> list[Tensor]:
            return [reader.log_jacobian(torch.cat([record.values for record in batch.series]), batch.censored).sum()]

        return float(self.shard.total(own, self.batches(model))[0])

    def drift_inputs(self, model: GPSDE, paths: list[GaussMarkov]) -> Tensor:
        """The drift's inputs along the paths of all ranks (``n x d``), with each pulse counted by its area."""
        basis, points = model.system().drift, []
        for path in paths:
            count, width = len(path.knots.width), path.knots.width
            columns = basis.columns(path.node_mean[:, :count], path.knots.inputs[:, :count])
            points.append(columns[:, width >= 0.02 * width.mean()].mT)
        return self.shard.gather(torch.cat(points))

    def stage(self, form: Form) -> str:
        """What the history calls a run on these records."""
        return f"{'gp' if form.gp else 'linear'}, {self.shard.rows:,} rows"

    def keep(self, fit: Fit) -> Fit:
        """Note a candidate, in case the fit is interrupted."""
        if fit.final and (self.latest is None or fit.score > self.latest.score):
            self.latest = fit
        elif not fit.final and (self.stand_in is None or fit.score > self.stand_in.score):
            self.stand_in = fit
        return fit


def written_out(history: Sequence[Any]) -> list[dict[str, Any]]:
    """Return a candidate's history as the model keeps it.

    Steps on the exact likelihood compute their entries only now.
    """
    return [step if isinstance(step, dict) else step.entry() for step in history]
