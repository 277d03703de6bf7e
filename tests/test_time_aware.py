"""The amortised marginal, against finite differences and the paper's formulas written out densely."""

import numpy as np
import pytest
import torch
from torch.nn.functional import silu
from torch.testing import assert_close

from gpytorch_sde import TimeAwareMarginal, TimeSeries, collate

ENCODERS = ["time_aware", "uniform"]


def record(rows, controls=False, missing=False):
    times = 5 + (0.02 + torch.rand(rows, dtype=torch.float64) ** 3).cumsum(0)
    values = torch.randn(rows, 2, dtype=torch.float64)
    if missing and rows > 3:
        values[torch.rand(rows, 2) < 0.3] = torch.nan
        values[0], values[2], values[-1, 1] = torch.tensor([torch.nan, 1.0]), torch.nan, -1.0
    return TimeSeries(times, values, torch.randn(rows, 1) if controls else None)


def make(encoder="time_aware", controls=False, **options):
    marginal = TimeAwareMarginal(2, 3, hidden_size=8, encoder=encoder, **options)
    marginal.attach(int(controls))
    return marginal.double()


def queries(batch, count=20):
    owner = torch.arange(len(batch)).repeat_interleave(count)
    return torch.rand(len(owner), dtype=torch.float64) * batch.span[owner], owner


def alone(marginal, series, times):
    return marginal(collate(series)).moments(times, torch.zeros(len(times), dtype=torch.long))


def dense_moments(marginal, series, query):
    """The paper's equations for one record, with every temporal weight."""
    times, values = series.times - series.times[0], series.values
    elapsed = [(times.diff(prepend=times[:1]) / marginal.typical_gap)[:, None]]
    if marginal.encoder == "uniform":
        times, elapsed = torch.linspace(0, times[-1], len(times), dtype=torch.float64), []
    filled = np.stack([np.interp(times, times[~y.isnan()], y[~y.isnan()]) for y in values.T], -1)
    inputs = torch.cat([torch.tensor(filled), values.isnan(), series.controls, *elapsed], -1)
    hidden, summary = marginal.gru(inputs)
    weights = torch.softmax(-((query[:, None] - times) ** 2) / marginal.bandwidth**2, -1)
    features = torch.cat([summary + weights @ hidden, query[:, None] / marginal.typical_span], -1)
    first, second, last = marginal.head
    mean, log_scale = last(silu(second(silu(first(features))))).chunk(2, -1)
    return mean, log_scale.exp().square()


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("controls", [False, True])
@pytest.mark.parametrize("missing", [False, True])
def test_time_derivatives_equal_finite_differences(encoder, controls, missing):
    batch = collate([record(rows, controls, missing) for rows in (12, 2, 30)])
    posterior, step = make(encoder, controls)(batch), 1e-6
    times, owner = queries(batch)
    at, before, after = (posterior.moments(times + shift, owner) for shift in (0, -step, step))
    assert min(at.mean_rate.abs().max(), at.covariance_rate.abs().max()) > 1e-3
    assert_close(at.mean_rate, (after.mean - before.mean) / (2 * step), rtol=1e-5, atol=1e-8)
    assert_close(at.covariance_rate, (after.covariance - before.covariance) / (2 * step), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("bandwidth", [0.003, 0.3, 30.0])
def test_sparse_weights_equal_the_dense_softmax(encoder, bandwidth):
    series = record(60, controls=True, missing=True)
    marginal = make(encoder, controls=True, bandwidth=bandwidth, learn_bandwidth=True)
    times = torch.linspace(-2, series.end - series.start + 2, 300, dtype=torch.float64)
    sparse, dense = alone(marginal, series, times)[:2], dense_moments(marginal, series, times)
    assert_close(sparse, dense, rtol=0, atol=1e-10)
    gradients = (torch.autograd.grad(sum(parts).sum(), [*marginal.parameters()]) for parts in (sparse, dense))
    assert_close(*gradients, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("lengths", [(9, 9, 9), (40, 1, 7), (5, 33, 18, 2)], ids=str)
def test_a_batch_equals_its_records_one_at_a_time(encoder, lengths):
    records = [record(rows, controls=True, missing=True) for rows in lengths]
    records[-1].values[:, 0] = torch.nan  # an absent channel must not be filled from a neighbour
    marginal, batch = make(encoder, controls=True), collate(records)
    times, owner = queries(batch)
    together = marginal(batch).moments(times, owner)
    for index, series in enumerate(records):
        own = [part[owner == index] for part in together]
        assert_close(own, list(alone(marginal, series, times[owner == index])))


def test_only_the_time_aware_encoder_reads_the_gaps():
    values, times = torch.randn(4, 2), torch.linspace(0, 3, 7, dtype=torch.float64)
    early, late = TimeSeries([0, 0.1, 0.2, 3], values), TimeSeries([0, 2.8, 2.9, 3], values)
    uniform, aware = make("uniform"), make("time_aware")
    assert_close(alone(uniform, early, times), alone(uniform, late, times))
    assert (alone(aware, early, times).mean - alone(aware, late, times).mean).abs().max() > 1e-3


def test_the_unit_and_origin_of_time_do_not_matter():
    series, first, second = record(10), make(), make()
    second.load_state_dict(first.state_dict())
    times = torch.rand(5, dtype=torch.float64)
    expected = alone(first, series, times)
    found = alone(second, TimeSeries(60 * series.times - 1000, series.values), 60 * times)
    assert_close(found[:2], expected[:2])
    assert_close(60 * found.mean_rate, expected.mean_rate)


def test_the_bandwidth_is_the_first_mean_gap_unless_given():
    batch = collate([TimeSeries([0, 1, 4], torch.randn(3, 2)), TimeSeries([7, 9], torch.randn(2, 2))])
    default, given = make(), make(bandwidth=0.25)
    for marginal, expected in ((default, 2.0), (given, 0.25)):
        marginal(batch)
        marginal(collate(record(20)))
        assert marginal.bandwidth.item() == pytest.approx(expected)
        assert not marginal.bandwidth.requires_grad


@pytest.mark.parametrize(
    ("option", "value"), [("encoder", "gru"), ("bandwidth", 0.0), ("bandwidth", np.nan), ("window", 2)]
)
def test_bad_options_are_named(option, value):
    with pytest.raises(ValueError, match=f"{option}={value!r}"):
        TimeAwareMarginal(2, 3, **{option: value})


def test_working_in_blocks_changes_nothing(monkeypatch):
    clocks = [torch.rand(rows).cumsum(0) for rows in (40, 3, 25, 33)]
    batch, marginal = collate([TimeSeries(t, t.sin()) for t in clocks]), TimeAwareMarginal(1, 2, hidden_size=4).double()
    times, record = 0.9 * batch.rows.times, batch.rows.record
    whole = marginal(batch).moments(times, record)
    monkeypatch.setattr("gpytorch_sde.marginals.time_aware._BLOCK", 16)
    monkeypatch.setattr("gpytorch_sde.marginals.time_aware._FEWEST_RECORDS", 1)
    torch.testing.assert_close(marginal(batch).moments(times, record), whole)
