import datetime as dt
import pickle
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_sde.data.series import TimeSeries, as_records, as_table

NAN, INF = float("nan"), float("inf")


def same(tensor, expected):
    assert tensor.dtype == torch.float64
    np.testing.assert_array_equal(tensor.detach().numpy(), np.array(expected, dtype=float), strict=True)


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        (1.0, NAN, 3.0),
        ["1", " n/a", "3e0 "],
        [torch.tensor(1.0), None, 3],
        np.array([3.0, NAN, 1.0], dtype=">f4")[::-1],
        np.ma.array([1, -999, 3], mask=[False, True, False]),
        [np.ma.array([v], mask=[v < 0]) for v in (1, -999, 3)],
        torch.tensor([[1.0], [NAN], [3.0]]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series(["1", None, "3"], dtype="string"),
        pd.Categorical([1, None, 3]),
        pd.DataFrame({"y": pd.array([1, None, 3], dtype="Float32")}),
    ],
)
def test_every_spelling_of_values_gives_the_same_table(values):
    same(TimeSeries(range(3), values).values, [[1], [NAN], [3]])


def test_rows_sort_stably_with_their_controls_and_noise():
    series = TimeSeries([2, 1, 2, -1], [10, 20, 30, 40], [5, 6, 5, 7], noise=[1, 2, 3, 4])
    same(series.times, [-1, 1, 2, 2])
    same(series.values, [[40], [20], [10], [30]])
    same(series.noise, [[4], [2], [1], [3]])
    same(series.control_times, [-1, 1, 2])
    same(series.controls, [[7], [6], [5]])


def test_only_rows_that_carry_nothing_are_left_out():
    series = TimeSeries([0, None, 1, 2, 3, 4], [NAN, NAN, 5, NAN, 6, NAN], [1, NAN, 2, NAN, 3, 4])
    same(series.times, [0, 1, 3, 4])
    assert (series.start, series.end) == (0, 3)
    series = TimeSeries([0, None, 1, 2], [NAN, NAN, 5, NAN])
    assert (len(series), series.start, series.end, series.control_dim) == (3, 1, 1, 0)


def test_inputs_are_copied_and_keep_their_graph():
    times, values = np.arange(3.0), torch.ones(3, dtype=torch.float64)
    gain = torch.tensor(2.0, requires_grad=True)
    series = TimeSeries(times, values, gain * torch.arange(3.0))
    table = as_table(values, "targets", allow_missing=False)
    times[:], values[:] = 7, 7
    same(series.times, [0, 1, 2])
    same(torch.cat([series.values, table]), np.ones((6, 1)))
    (series[1:].controls.sum() + as_table([gain, 4 * gain], "u", allow_missing=False).sum()).backward()
    assert gain.grad == 3 + 5


def test_numbers_keep_double_precision():
    stamps = [1.7e9 + 0.001, 1.7e9 + 0.002]
    assert TimeSeries(stamps, [0.1, 0.2]).times.tolist() == stamps
    assert len(TimeSeries(torch.tensor([0.0, 0.5, 0.5]), [1, 2, 3])) == 3
    assert TimeSeries([2**60, 2**61], [1, 2]).end == 2**61


def test_own_clock_controls():
    day = np.datetime64("2024-03-01")
    series = TimeSeries([day, day + 1], [1, 2], [8, 7, None], control_times=[day + 1, day - 1, None])
    same(series.control_times, [-86400, 86400])
    same(series.controls, [[7], [8]])
    assert series.start == -86400


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (2, [[2, 2], [2, 1], [2, 2]]),
        ([2, 3], [[2, 3], [2, 1], [2, 3]]),
        ([2, 3, 4], [[2, 2], [3, 1], [4, 4]]),
        ([[2, 3], [4, NAN], [6, 7]], [[2, 3], [4, 1], [6, 7]]),
        ([[[2, 1], [1, 3]]], [[[2, 1], [1, 3]], [[2, 0], [0, 1]], [[2, 1], [1, 3]]]),
    ],
)
def test_noise_forms(noise, expected):
    same(TimeSeries([0, 1, 2], [[0, 0], [0, NAN], [0, 0]], noise=noise).noise, expected)


TWO = [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": [1, INF]}, "inf in row 1 .* infinite"),
        ({"times": [0, -INF]}, "infinite"),
        ({"times": [0, NAN]}, "row 1 holds data but its time is missing"),
        ({"times": [0, NAN], "values": [1, NAN], "controls": [1, 2]}, "time is missing"),
        ({"values": [NAN, None]}, "no observation"),
        ({"times": [], "values": []}, "no observation"),
        ({"values": [[1, 2]]}, "transposed"),
        ({"values": [[1, 2], [3]]}, "different lengths"),
        ({"values": np.ones((2, 2, 2))}, "shape n or n x d"),
        ({"times": TWO}, "one-dimensional"),
        ({"values": ["1", "1_000"]}, "'1_000' in row 1 is not a number"),
        ({"values": ["1,5", "2"]}, "decimal=','"),
        ({"values": [1j, 2]}, "real numbers"),
        ({"values": {"y": [1, 2]}}, "not a dict"),
        ({"times": [True, False]}, "booleans"),
        ({"times": [0, dt.date(2024, 1, 1)]}, "mixes kinds"),
        ({"times": ["2024-01-01 00:00Z", "2024-01-02 00:00"]}, "mixes kinds"),
        ({"times": np.array([0, 1], dtype="m8[M]")}, "no fixed length"),
        ({"times": torch.tensor([1.7e9, 1.7e9 + 1])}, "float32 cannot tell"),
        ({"times": [2**60, 2**60 + 1]}, "would merge"),
        ({"times": np.array([0, 10**18, 10**18 + 1], dtype="M8[ns]"), "values": [1, 2, 3]}, "too close"),
        ({"controls": [1, NAN]}, "row 1 column 0, at time 1.0, is missing"),
        ({"controls": [1, 2, 3]}, "control_times="),
        ({"times": [1, 1], "controls": [1, 2]}, "conflicting"),
        ({"controls": [1], "control_times": [0.5]}, "start at or before"),
        ({"controls": [1], "control_times": ["2024-01-01"]}, "control_times are datetimes"),
        ({"control_times": [0]}, "need controls"),
        ({"noise": [1, 0]}, "row 1 column 0 is 0.0"),
        ({"noise": [1, 2, 3]}, "noise has shape"),
        ({"values": TWO, "noise": [1, 2]}, "ambiguous"),
        ({"values": TWO, "noise": [[[1, 2], [2, 1]]]}, "positive definite"),
        ({"values": TWO, "noise": [[[1e-12, 0], [5e-13, 1e-12]]]}, "symmetric"),
        ({"values": TWO, "value_names": ["a", "a"]}, "once"),
        ({"times": pd.Series([0, 1]), "values": pd.Series([1, 2], index=[1, 0])}, "different orders"),
    ],
)
def test_bad_input_names_the_record_and_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"Record 'run 7': .*{message}"):
        TimeSeries(**{"times": [0, 1], "values": [1, 2], "name": "run 7", **changes})


def test_as_table_refuses_missing_entries_on_request():
    same(as_table([1, None], "targets", allow_missing=True), [[1], [NAN]])
    with pytest.raises(ValueError, match=r"future controls: .* row 1 .* missing"):
        as_table([1, None], "future controls", allow_missing=False)


@pytest.mark.parametrize(
    ("rows", "control_times", "controls"),
    [
        (slice(0, 2), [-2, -1, 1.5], [0, 1, 2]),
        (slice(1, 3), [1, 1.5, 2], [1, 2, 3]),
        (slice(2, 3), [2], [3]),
        (slice(-2, None), [3, 3.5], [3, 4]),
    ],
)
def test_slices_carry_the_controls_that_span_them(rows, control_times, controls):
    series = TimeSeries(range(5), range(10, 15), range(5), control_times=[-2, -1, 1.5, 2, 3.5], noise=2)
    part = series[rows]
    same(part.values[:, 0], range(10, 15)[rows])
    same(part.control_times, control_times)
    same(part.controls[:, 0], controls)
    assert part.noise.shape == part.values.shape
    assert part.axis == series.axis and part.key != series.key


def test_windows_cover_every_row_and_skip_empty_ones():
    series = TimeSeries(range(7), [0, 1, NAN, NAN, 4, 5, 6])
    assert [w.times.tolist() for w in series.windows(2)] == [[0, 1], [4, 5], [6]]
    assert [w.times.tolist() for w in series.windows(5, 2)] == [[0, 1, 2, 3, 4], [2, 3, 4, 5, 6]]
    assert [len(w) for w in series.windows(100)] == [7]
    with pytest.raises(ValueError, match="stride"):
        series.windows(2, 3)
    with pytest.raises(ValueError, match="no observation"):
        series[2:4]
    with pytest.raises(TypeError, match="consecutive"):
        series[::2]


def test_pickle_device_and_repr():
    series = TimeSeries(pd.date_range("2024", periods=2, tz="Asia/Tokyo"), [1, 2], [3, 4], noise=1, name="a")
    twin = pickle.loads(pickle.dumps(series))
    assert (twin.key, twin.axis) == (series.key, series.axis)
    moved = series.to("meta")
    assert all(t.is_meta for t in (moved.times, moved.values, moved.controls, moved.control_times, moved.noise))
    assert "'a', 2 rows from 2024-01-01 00:00:00+09:00" in repr(series)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": [[1]], "value_names": None}, "observed channels"),
        ({"controls": [1]}, "number of controls"),
        ({"value_names": ["b", "a"]}, "same order"),
        ({"noise": 1}, "known noise"),
        ({"times": ["2024-01-01"]}, "kind of time"),
    ],
)
def test_records_must_agree(changes, message):
    usual = {"times": [0], "values": [[1, 2]], "value_names": ["a", "b"]}
    with pytest.raises(ValueError, match=rf"Record 1 \('odd'\) disagrees with record 0 .*{message}"):
        as_records([TimeSeries(**usual), TimeSeries(**{**usual, **changes}, name="odd")])


def test_as_records_takes_any_iterable_of_records_only():
    a, b = TimeSeries(["2024-01-01"], [1], value_names=["y"]), TimeSeries([dt.timedelta(1)], [1])
    assert as_records(a) == [a]
    assert as_records(iter((a, b))) == [a, b]
    with pytest.raises(ValueError, match="no records"):
        as_records([])
    for wrong in (None, np.ones(3), pd.DataFrame({"y": [1]}), [a, [1]], {"a": a}):
        with pytest.raises(TypeError, match="TimeSeries"):
            as_records(wrong)


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
@pytest.mark.parametrize(
    ("unit", "first", "span"),
    [("ns", 17 * 10**17, 10**15), ("us", -(10**15), 3 * 10**15), ("ms", 10**12, 10**12), ("s", 0, 10**10)],
)
def test_datetimes_round_trip_exactly(zone, unit, first, span):
    ticks = np.sort(first + np.random.default_rng(0).integers(span, size=500))
    index = pd.DatetimeIndex(ticks.astype(f"M8[{unit}]"), name="when")
    index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    series = TimeSeries(index, np.ones(500))
    np.testing.assert_allclose(series.times, (index - index[0]) / pd.Timedelta(1, "s").as_unit("s"), rtol=1e-15)
    pd.testing.assert_index_equal(series.axis.decode(series.times), index)
    same(series.axis.encode(list(index[::-1])), series.times.tolist()[::-1])


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ([dt.date(1500, 3, 1), dt.date(1500, 3, 2)], [0, 86400]),
        (np.array(["2024-02", "2024-03"], dtype="M8[M]"), [0, 29 * 86400]),
        (pd.period_range("2023-02", periods=2, freq="M"), [0, 28 * 86400]),
        ([dt.datetime(2024, 3, 31, h, tzinfo=ZoneInfo("Europe/Paris")) for h in (1, 4)], [0, 7200]),
        (["2024-03-31T01:00+01:00", "2024-03-31T04:00:00.25+02:00"], [0, 7200.25]),
        (["12 Feb 2024", "February 13, 2024 1:30 PM"], [0, 86400 + 13.5 * 3600]),
        (["01/02/2024", "13/02/2024"], [0, 12 * 86400]),
        (["02/01/2024", "02/13/2024 12:30 am"], [0, 12 * 86400 + 1800]),
        ([dt.timedelta(hours=-1), dt.timedelta(milliseconds=250)], [-3600, 0.25]),
        (pd.to_timedelta([-90, 30], unit="min").astype(str), [-5400, 1800]),
    ],
)
def test_clock_times_become_seconds(times, seconds):
    series = TimeSeries(times, [1, 2])
    same(series.times, seconds)
    same(series.axis.encode(series.axis.decode(series.times)), seconds)


def test_encode_takes_only_the_records_kind_of_time():
    axis = TimeSeries(["2024-01-01T00:00Z"], [1]).axis
    same(axis.encode(pd.Timestamp("2024-01-01 10:00", tz="Asia/Tokyo")), [3600])
    assert axis.decode(torch.tensor([0.5]))[0] == pd.Timestamp("2024-01-01 00:00:00.5", tz="UTC")
    for times, message in ((3.0, "are numbers"), ("2024-01-02", "no time zone"), ([pd.NaT], "missing")):
        with pytest.raises(ValueError, match=message):
            axis.encode(times)


def test_numpy_datetimes_need_no_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    times = np.array(["2024-01-01T00:00:00.001", "2025-01-01"], dtype="M8[ms]")
    series = TimeSeries(times, [1, None])
    np.testing.assert_array_equal(series.axis.decode(series.times), times, strict=True)
    with pytest.raises(ImportError, match="pip install pandas"):
        series.to_frame()
