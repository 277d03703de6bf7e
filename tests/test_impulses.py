"""Impulses and censoring in a record, and what its slices keep."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_sde.data.impulses import read_impulses
from gpytorch_sde.data.series import TimeSeries, as_records
from gpytorch_sde.data.time_axis import TimeAxis

NAN = float("nan")


def doses(series):
    return dict(zip(series.impulse_times.tolist(), series.impulses.tolist(), strict=True))


def test_timed_impulses_are_sorted_and_added_with_their_graph():
    amounts = torch.tensor([[1.0, 0], [2, 5], [4, 1]], requires_grad=True)
    series = TimeSeries([0, 1], [1, 2], impulses=amounts, impulse_times=[3, -1, 3], impulse_names=["a", "b"])
    assert list(doses(series).items()) == [(-1, [2, 5]), (3, [5, 1])]
    assert (series.start, series.origin, series.end, series.impulse_dim) == (-1, -1, 1, 2)
    assert series.impulses.dtype == torch.float64
    (2 * series[1:].impulses.sum()).backward()
    assert amounts.grad.tolist() == [[2, 2], [0, 0], [2, 2]]
    assert not series._detached().impulses.requires_grad


def test_a_scalar_goes_with_any_number_of_times():
    days = pd.to_datetime(["2024-01-02", "2024-01-03"])
    series = TimeSeries(days, [1, 2], impulses=5, impulse_times=["2024-01-01", "2024-01-04"])
    assert doses(series) == {-86400: [5], 2 * 86400: [5]}
    assert TimeSeries(days, [1, 2], impulses=5, impulse_times=[]).impulses.shape == (0, 1)
    assert TimeSeries(days, [1, 2], impulses=[], impulse_times=[], impulse_names=["a", "b"]).impulses.shape == (0, 2)


def test_impulses_by_row():
    series = TimeSeries([2, 0, 1, 2, None], [5, NAN, 4, NAN, NAN], impulses=pd.Series([1, 7, 0, 2, NAN], name="mg"))
    assert doses(series) == {0: [7], 2: [3]}
    assert (len(series), series.start, series.impulse_names) == (4, 0, ("mg",))
    assert TimeSeries([0, 1], [1, 2], impulses=[[0, NAN], [NAN, NAN]]).impulses.shape == (0, 2)
    plain = TimeSeries([0], [1])
    assert (plain.impulses, plain.impulse_times, plain.impulse_dim, plain.censored) == (None, None, 0, None)


def test_a_dose_row_needs_no_controls_of_its_own():
    series = TimeSeries([0, 1, 2], [1, NAN, 3], [5, NAN, 6], impulses=[NAN, 9, NAN])
    assert (len(series), series.control_times.tolist(), doses(series)) == (3, [0, 2], {1: [9]})


@pytest.mark.parametrize(
    ("amounts", "expected"),
    [
        (pd.DataFrame({"b": [1, 2], "x": 0, "a": [3, 4]}), [[4, 2], [3, 1]]),
        ({"b": [1, 2], "a": 3}, [[3, 2], [3, 1]]),
        (pd.Series({"b": 1, "a": 3}), [[3, 1], [3, 1]]),
        ([[1, 2], [3, 4]], [[3, 4], [1, 2]]),
    ],
)
def test_the_reader_orders_kinds_by_name(amounts, expected):
    times, table = read_impulses(TimeAxis(), amounts, [9, 8], ("a", "b"))
    assert (times.tolist(), table.tolist()) == ([8, 9], expected)


def test_the_reader_wants_every_kind():
    assert read_impulses(TimeAxis(), [], [], ("a", "b"))[1].shape == (0, 2)
    with pytest.raises(ValueError, match="one column per kind"):
        read_impulses(TimeAxis(), 5, [1], ("a", "b"))
    with pytest.raises(ValueError, match="go together"):
        read_impulses(TimeAxis(), 5, None)


def test_sides_sort_with_their_rows():
    series = TimeSeries([2, 0, 1], [[1, NAN], [2, 3], [4, 5]], censored=[[-1, NAN], [0, 1], [0, 0]])
    assert series.censored.dtype == torch.int8
    assert series.censored.tolist() == [[0, 1], [0, 0], [-1, 0]]
    assert series[2:].censored.tolist() == [[-1, 0]]
    values, sides = pd.DataFrame({"a": [1], "b": [2]}), pd.DataFrame({"b": [1], "a": [0]})
    assert TimeSeries([0], values, censored=sides).censored.tolist() == [[0, 1]]


def test_limits_in_text_are_read_on_request():
    series = TimeSeries(range(4), ["<0.5", 2, ">= 9", "<NA>"], censored=True)
    np.testing.assert_array_equal(series.values[:, 0], [0.5, 2, 9, NAN])
    assert series.censored[:, 0].tolist() == [-1, 0, 1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"impulse_times": [0]}, "need impulses"),
        ({"impulses": 5}, "impulse_times="),
        ({"impulses": [1, 2, 3], "impulse_times": [0]}, "impulse_times has length 1"),
        ({"impulses": [1, NAN], "impulse_times": [0, 1]}, "row 1 column 0 is missing"),
        ({"impulses": [1, 2], "impulse_times": [0, NAN]}, "row 1 holds data but its time is missing"),
        ({"times": [0, NAN], "values": [1, NAN], "impulses": [0, 2]}, "row 1 holds data but its time is missing"),
        ({"impulses": [1, float("inf")]}, "infinite"),
        ({"impulses": 1, "impulse_times": ["2024-01-01"]}, "impulse_times are datetimes"),
        ({"impulses": 1, "impulse_times": [-1], "controls": [1, 2]}, "before the first impulse, at -1.0"),
        ({"impulses": [1, 2], "impulse_names": ["a", "b"]}, "once"),
        ({"censored": [True, 0]}, "booleans"),
        ({"censored": torch.tensor([True, False])}, "booleans"),
        ({"censored": pd.array([True, None], dtype="boolean")}, "booleans"),
        ({"censored": [0, 2]}, "row 1 is 2; give -1"),
        ({"censored": [0, NAN]}, "row 1 is nan"),
        ({"censored": [0, -1], "values": [1, NAN]}, "row 1 is -1.* give the limit as the value"),
        ({"censored": [0, 1], "values": [[1, 2], [3, 4]]}, "a side for every value"),
        ({"values": [1, "<0.5"]}, "'<0.5' in row 1 .*censored=True"),
        ({"values": [1, "BLQ"]}, "'BLQ' in row 1 .*write the limit"),
    ],
)
def test_bad_impulses_and_sides_name_the_record_and_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"Record 'rat': .*{message}"):
        TimeSeries(**{"times": [0, 1], "values": [1, 2], "name": "rat", **changes})


def test_records_with_impulses_agree_and_go_with_those_without():
    placebo, dosed = TimeSeries([0], [1], censored=[-1]), TimeSeries([0], [1], impulses=[1], impulse_names="a")
    assert as_records([placebo, dosed]) == [placebo, dosed]
    with pytest.raises(ValueError, match=r"Record 2 .* record 1 in the number of kinds"):
        as_records([placebo, dosed, TimeSeries([0], [1], impulses=[[1, 2]])])
    with pytest.raises(ValueError, match="impulse names"):
        as_records([dosed, TimeSeries([0], [1], impulses=[1], impulse_names="b")])


@pytest.fixture
def record():
    controls = {"controls": range(5), "control_times": [-2, -1, 1.5, 2, 3.5]}
    impulses = {"impulses": range(1, 6), "impulse_times": [-1, 1.5, 2, 4, 9]}
    return TimeSeries([0, 1, 2, 2, 3, 4], range(6), **controls, **impulses, censored=[0, -1, 0, 0, 1, 0])


def test_consecutive_slices_share_out_the_impulses(record):
    assert doses(record[:2]) == {-1: [1], 1.5: [2]}
    assert doses(record[2:5]) == {2: [3]}
    assert doses(record[5:]) == {4: [4], 9: [5]}
    for length in range(1, 7):
        assert torch.equal(torch.cat([window.impulses for window in record.windows(length)]), record.impulses)


def test_slices_know_their_origin_and_the_earlier_controls(record):
    assert record.earlier_controls is None and record[:3].earlier_controls is None
    part = record[1:]
    assert (part.start, part.origin, part.control_times[0]) == (1, -2, 1)
    for piece, count in ((part, 2), (part[:2], 2), (part[1:], 3), (part[1:][2:], 4)):
        times, controls = piece.earlier_controls
        assert times.tolist() == [-2, -1, 1.5, 2][:count]
        assert controls[:, 0].tolist() == list(range(count))
        assert controls.data_ptr() == record.controls.data_ptr() and piece.origin == -2


def test_only_windows_from_the_middle_continue(record):
    windows = record.windows(2)
    assert [window.continues for window in windows] == [False, True, True]
    assert [part.continues for part in (record, record[2:], windows[1][:1], windows[1][1:])] == [0, 0, 1, 0]
    assert windows[1].windows(1)[0].continues and record._piece(2, 4).continues and not record._piece(0, 4).continues
    assert TimeSeries(range(4), [NAN, NAN, 1, 2]).windows(2)[0].continues


def test_windows_share_one_history_when_pickled_or_moved(record):
    _, second, third = pickle.loads(pickle.dumps(record.windows(2)))
    assert second.earlier_controls[1].data_ptr() == third.earlier_controls[1].data_ptr()
    assert (third.continues, third.origin, doses(third)) == (True, -2, {4: [4], 9: [5]})
    moved = third.to("meta")
    assert all(part.is_meta for part in (moved.impulses, moved.impulse_times, moved.censored, *moved.earlier_controls))
    assert moved._history is second.to("meta")._history
    assert (moved.start, moved.end, moved.censored.dtype) == (3, 4, torch.int8)


def test_the_earlier_controls_keep_their_graph_until_detached():
    controls = torch.ones(3, requires_grad=True)
    part = TimeSeries(range(3), range(3), controls)[2:]
    assert not part._detached().earlier_controls[1].requires_grad
    part.earlier_controls[1].sum().backward()
    assert controls.grad.tolist() == [1, 1, 0]


def test_a_record_pickled_without_the_newer_attributes_loads():
    series = TimeSeries([1, 2], [3, 4], [5, 6])
    newer = ("start", "end", "origin", "_history", "impulses", "impulse_times", "impulse_names", "censored")
    for name in newer:
        del vars(series)[name]
    loaded = pickle.loads(pickle.dumps(series))
    assert (loaded.start, loaded.end, loaded.impulse_dim) == (1, 2, 0)
    assert loaded[1:].earlier_controls[1].tolist() == [[5]]


def test_repr_and_frame_show_the_impulses_and_sides(record):
    assert "impulses=1 at 5 times, 2 censored" in repr(record)
    frame = record.to_frame()
    assert list(frame) == ["y0", "y0_censored", "u0", "impulse0"]
    again = TimeSeries.from_frame(frame, values="y0", impulses="impulse0", censored="y0_censored")
    assert doses(again) == doses(record)
    assert again.censored[~again.values.isnan()].tolist() == [0, -1, 0, 0, 1, 0]
