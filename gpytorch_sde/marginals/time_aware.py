"""The paper's amortised marginal."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..data.batch import Batch
from ..data.timeline import Timeline
from ..numerics import stacks
from ..numerics.failures import may_fail
from ..numerics.linalg import ragged_range, sum_by
from . import refinement
from .base import Marginal, StateMoments, StatePosterior
from .knots import Knots
from .search import first_path
from .smoothing import SmoothedPaths

SPREAD_WEIGHT = 0.003  # in teaching a network: of a squared error in the log variance, against one in the mean

_BLOCK = 4096  # rows or times at once, so that the cost of each does not grow with the batch
_FEWEST_RECORDS = 64
_NEGLIGIBLE = 30.0  # a temporal weight below exp(-30) of the largest is left out
_FARTHEST = 5.0  # spreads of the inducing points from their centre, beyond which a proposal is not believed


class _TimeScales(NamedTuple):
    """The typical gap between rows, the typical length of a record, and how far in time a row reaches."""

    gap: Tensor
    span: Tensor
    bandwidth: Tensor


class TimeAwareMarginal(Marginal):
    r"""Gaussian marginals from a GRU that reads the observations and the time between them.

    .. math::

        \alpha_n(t) \propto e^{-(t - t_n)^2 / \ell^2}, \qquad
        (m, \log s) = H\big(h_g + \textstyle\sum_n \alpha_n(t) h_n,\; t\big)

    Here :math:`t_n` are the times of the rows, :math:`h_n` the GRU's hidden states, :math:`h_g` its last one,
    :math:`H` a small network, and :math:`m` and :math:`s` the state's mean and standard deviation at time :math:`t`.

    This is the irregular-time-aware posterior of Lin et al., *Simulation-Free Learning of GP-SDEs from
    Irregular Observations*. The GRU also reads the controls and which values are missing; in the place of a
    missing value it reads the line between that channel's neighbouring observations.

    :param obs_dim: The number of observed channels.
    :param state_dim: The number of states.
    :param hidden_size: The width of the GRU and of the head.
    :param bandwidth: :math:`\ell`, in the unit of the records' times. The default is the mean gap between rows in the
        first batch. The attribute is in the model's standardised unit, ``model.scaling.time_unit``.
    :param learn_bandwidth: Whether :math:`\ell` is trained.
    :param encoder: ``"uniform"`` gives the encoder of SDE Matching (Bartosh et al. 2025), which reads no
        times and spreads the observations evenly over the record.
    :param window: The number of rows that it was trained on, if those were windows of longer records.
    :param covariance: ``"diagonal"`` is the paper's form. With ``"full"`` the network also gives the correlations
        between states, and the objective becomes the tight bound, which does not charge for coupling them.
    :param refine: If True, the network only proposes the path. A few Gauss-Newton passes under the model's own
        dynamics correct it, and the network is taught the result. This is the form with which the standard loop learns
        the drift from scratch. It has the same ``state_dict``, and it also takes impulses and record effects.
    """

    typical_gap: Tensor
    typical_span: Tensor
    refine = False  # of a marginal that was pickled without it

    def __init__(
        self,
        obs_dim: int,
        state_dim: int,
        *,
        hidden_size: int = 100,
        bandwidth: float | None = None,
        learn_bandwidth: bool = False,
        encoder: Literal["time_aware", "uniform"] = "time_aware",
        window: int | None = None,
        covariance: Literal["diagonal", "full"] = "diagonal",
        refine: bool = False,
    ) -> None:
        super().__init__(obs_dim, state_dim, window)
        if encoder not in ("time_aware", "uniform"):
            raise ValueError(f"encoder={encoder!r} is unknown. Use 'time_aware' or 'uniform'.")
        if covariance not in ("diagonal", "full"):
            raise ValueError(f"covariance={covariance!r} is unknown. Use 'diagonal' or 'full'.")
        if bandwidth is not None and not 0 < bandwidth < float("inf"):
            raise ValueError(f"bandwidth={bandwidth} is not a positive time. Leave it out to take it from the data.")
        self.encoder, self.hidden_size, self.covariance = encoder, hidden_size, covariance
        self.refine, self._time_unit = bool(refine), 1.0
        self._row_size = 2 * obs_dim + (encoder == "time_aware")
        self.gru = nn.GRU(self._row_size, hidden_size)
        correlations = state_dim * (state_dim - 1) // 2 if covariance == "full" else 0
        sizes = [
            (hidden_size + 1, hidden_size),
            (hidden_size, hidden_size),
            (hidden_size, 2 * state_dim + correlations),
        ]
        self.head = nn.ModuleList(nn.Linear(*size) for size in sizes)
        log_bandwidth = torch.tensor(float("nan") if bandwidth is None else float(bandwidth)).log()
        self.raw_bandwidth = nn.Parameter(log_bandwidth, requires_grad=learn_bandwidth)
        # Times enter the networks relative to these, so that the unit of time does not matter.
        self.register_buffer("typical_gap", torch.tensor(0.0))
        self.register_buffer("typical_span", torch.tensor(0.0))

    @property
    def bandwidth(self) -> Tensor:
        """How far in time a row reaches, in the unit ``model.scaling.time_unit``."""
        return self.raw_bandwidth.exp()

    @bandwidth.setter
    def bandwidth(self, value: float) -> None:
        self.raw_bandwidth.data.fill_(value).log_()

    def attach(self, control_dim: int) -> None:
        if self.gru.input_size != self._row_size + control_dim:
            self.gru = nn.GRU(self._row_size + control_dim, self.hidden_size).to(self.raw_bandwidth)

    @torch.no_grad()
    def _use_time_unit(self, unit: float) -> None:
        """Keep the bandwidth and the typical times what they are to the user, in a model with this unit of time."""
        factor, self._time_unit = self._time_unit / unit, unit
        self.raw_bandwidth.add_(math.log(factor))
        self.typical_gap *= factor
        self.typical_span *= factor

    def _time_scales(self, rows: Timeline, span: Tensor) -> _TimeScales:
        """Those of the first batch that was trained on. Until there is one, each batch is read by its own."""
        if self.typical_gap != 0:
            return _TimeScales(self.typical_gap, self.typical_span, self.bandwidth)
        trains = self.training and torch.is_grad_enabled()
        totals = torch.stack([span.sum(), (rows.counts - 1).sum(), span.new_tensor(len(span))]).detach()
        if trains and torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(totals)  # every rank must start from the same encoder
        gap = self.typical_gap.new_tensor(float(totals[0] / totals[1].clamp_min(1)) or 1.0)
        length = self.typical_span.new_tensor(float(totals[0] / totals[2]) or 1.0)
        if not trains:
            return _TimeScales(gap, length, gap.log().exp() if self.raw_bandwidth.isnan() else self.bandwidth)
        with torch.no_grad():
            self.typical_gap.copy_(gap)
            self.typical_span.copy_(length)
            self.raw_bandwidth.copy_(self.raw_bandwidth.where(~self.raw_bandwidth.isnan(), gap.log()))
        return _TimeScales(self.typical_gap, self.typical_span, self.bandwidth)

    def forward(self, batch: Batch, system: Any = None) -> StatePosterior:
        if not self.refine:
            return self._read(batch)
        if system is None:
            raise ValueError("With refine=True the marginal needs the model's dynamics. Call marginal(batch, system).")
        with torch.no_grad():
            knots = Knots.of(batch, refinement.ORDER)
        proposal = self._read(batch).moments(knots.timeline.times, knots.timeline.record)
        with torch.no_grad():
            centre, spread, _ = system.drift.region()
            mean = nn.functional.pad(proposal.mean.double(), (0, system.size - proposal.mean.size(-1)))
            mean = mean.clamp(centre - _FARTHEST * spread, centre + _FARTHEST * spread)
            path = None
            with may_fail("the correction of a proposed path"):
                path = refinement.corrected(system, refinement.along_lines(system, knots, mean.mT))
                target = path.knot_mean, path.knot_covariance
            if path is None:  # The smoother's own start may have further knots.
                path = first_path(system, knots)
                target = path.moments(knots.timeline.times, knots.timeline.record)[:2]
        return SmoothedPaths(path, _teaching_term(proposal, *target, spread))

    def _read(self, batch: Batch) -> StatePosterior:
        """The network's own marginals. As a proposal they are no function of the data that the bound could feel."""
        times, record = batch.rows.times, batch.rows.record
        present = ~batch.values.isnan()
        keep = present.any(-1) if batch.control_path is None else times <= batch.span[record]
        rows = Timeline(times[keep], record[keep])
        scales = self._time_scales(rows, batch.span)
        values = batch.values[keep]
        inputs = [(~present[keep]).to(values), batch.controls(rows.times, rows.record)]
        if self.encoder == "time_aware":
            elapsed = rows.times.diff(prepend=rows.times[:1])
            elapsed[rows.first] = rows.times[rows.first]
            inputs.append((elapsed / scales.gap).to(values)[:, None])
        else:
            place = ragged_range(rows.counts)[1]
            rows = Timeline(place * (batch.span / (rows.counts - 1).clamp_min(1))[rows.record], rows.record)
        table = torch.cat([_fill(values, rows), *inputs], -1)
        return _Encoded(self, scales, rows, self._encode(table.detach() if self.refine else table, rows))

    def _encode(self, inputs: Tensor, rows: Timeline) -> Tensor:
        """Run the GRU on groups of similar length, so that padding at most doubles the work."""
        group = (rows.counts.max() / rows.counts).log2().floor()
        outputs, places = [], []
        for members in ((group == value).nonzero()[:, 0] for value in group.unique()):
            steps = torch.arange(int(rows.counts[members].max()), device=inputs.device)[:, None]
            for member in members.split(max(_BLOCK // len(steps), _FEWEST_RECORDS)):
                real = steps < rows.counts[member]
                index, state = torch.minimum(rows.first[member] + steps, rows.last[member]), None
                for part, wanted in zip(index.split(_BLOCK // 8), real.split(_BLOCK // 8), strict=True):
                    output, state = self.gru(inputs[part], state)
                    outputs.append(output[wanted])
                    places.append(part[wanted])
        return torch.cat(outputs)[torch.cat(places).argsort()]


def _teaching_term(proposal: StateMoments, mean: Tensor, covariance: Tensor, spread: Tensor) -> Tensor:
    """Zero, with the gradient of the proposal's squared error against the corrected path's moments at the knots."""
    dim = proposal.mean.size(-1)
    variance = proposal.covariance_matrix.diagonal(dim1=1, dim2=2)
    error = ((proposal.mean - mean[:dim].mT) / spread[:dim]).square().sum()
    log_ratio = variance.clamp(1e-30, 1e30).log() - stacks.diagonal(covariance)[:dim].mT.log()
    error = error + SPREAD_WEIGHT * log_ratio.square().sum()
    return error - error.detach()


def _fill(values: Tensor, rows: Timeline) -> Tensor:
    """Interpolate each channel within its record. Its ends are held, and an absent channel is zero."""
    missing, size = values.isnan(), len(values)
    if not missing.any():
        return values
    index = torch.arange(size, device=values.device)[:, None]
    before = index.where(~missing, -1).cummax(0).values
    after = index.where(~missing, size).flip(0).cummin(0).values.flip(0)
    has_before, has_after = before >= rows.first[rows.record, None], after <= rows.last[rows.record, None]
    before = before.where(has_before, after.where(has_after, index))
    after = after.where(has_after, before)
    gap = rows.times[after] - rows.times[before]
    fraction = (rows.times[:, None] - rows.times[before]) / gap.where(gap > 0, torch.inf)
    known = values.nan_to_num()
    return known.gather(0, before).lerp(known.gather(0, after), fraction.to(values))


class _Encoded(StatePosterior):
    def __init__(self, marginal: TimeAwareMarginal, scales: _TimeScales, rows: Timeline, hidden: Tensor) -> None:
        self.marginal, self.scales, self.rows = marginal, scales, rows
        self.summary, self.blocks = hidden[rows.last], hidden.split(_BLOCK)

    def _context(self, times: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted hidden states and their time derivative, from the rows near each time alone."""
        rows, bandwidth = self.rows, self.scales.bandwidth.double()
        before = rows.locate(times, record)
        after = torch.minimum(before + 1, rows.last[record])
        nearest = torch.minimum((times - rows.times[before]).square(), (times - rows.times[after]).square())
        reach = (nearest + _NEGLIGIBLE * bandwidth.detach().square()).sqrt()
        low = rows.locate(times - reach, record)
        counts = torch.maximum(rows.locate(times + reach, record), after) - low + 1
        query, place = ragged_range(counts)
        row = low[query] + place
        distance = times[query] - rows.times[row]
        weights = ((nearest[query] - distance.square()) / bandwidth.square()).exp()
        weights = weights / sum_by(query, weights, len(times))[query]
        slopes = -2 * distance / bandwidth.square()
        rates = weights * (slopes - sum_by(query, weights * slopes, len(times))[query])
        offsets = counts.cumsum(0) - counts
        first, last = int(row.min()) // _BLOCK, int(row.max()) // _BLOCK
        hidden, row = torch.cat(self.blocks[first : last + 1]), row - first * _BLOCK
        context, rate = (
            nn.functional.embedding_bag(row, hidden, offsets, mode="sum", per_sample_weights=w.to(hidden))
            for w in (weights, rates)
        )
        return self.summary[record] + context, rate

    def moments(self, times: Tensor, record: Tensor) -> StateMoments:
        parts = map(self._moments, times.split(_BLOCK), record.split(_BLOCK))
        return StateMoments(*map(torch.cat, zip(*parts, strict=True)))

    def _moments(self, times: Tensor, record: Tensor) -> StateMoments:
        context, rate = self._context(times, record)
        span = self.scales.span
        value = torch.cat([context, (times / span).to(context)[:, None]], -1)
        rate = torch.cat([rate, (1 / span).expand(len(times), 1)], -1)
        for depth, layer in enumerate(self.marginal.head):
            if depth:  # SiLU, and its derivative for the chain rule
                gate = value.sigmoid()
                value = value * gate
                rate = rate * (gate + value * (1 - gate))
            value, rate = layer(value), rate @ layer.weight.mT  # type: ignore[operator]
        dim = self.marginal.state_dim
        assert dim is not None
        sizes = [dim, dim, value.size(-1) - 2 * dim]
        (mean, log_scale, lower), (mean_rate, log_scale_rate, lower_rate) = (
            value.split(sizes, -1),
            rate.split(sizes, -1),
        )
        if self.marginal.covariance == "diagonal":
            variance = (2 * log_scale).exp()
            return StateMoments(mean, variance, mean_rate, 2 * variance * log_scale_rate)
        # The covariance is L L', where L is diag(s) times a lower triangular matrix with a unit diagonal.
        scale = log_scale.double().exp()[..., None]
        root = scale * (_strictly_lower(lower.double(), dim) + torch.eye(dim).to(scale))
        growth = (log_scale_rate[..., None] * root + scale * _strictly_lower(lower_rate.double(), dim)) @ root.mT
        return StateMoments(mean, root @ root.mT, mean_rate, growth + growth.mT)


def _strictly_lower(entries: Tensor, dim: int) -> Tensor:
    rows, columns = torch.tril_indices(dim, dim, -1, device=entries.device)
    return entries.new_zeros(len(entries), dim * dim).index_copy(1, rows * dim + columns, entries).view(-1, dim, dim)
