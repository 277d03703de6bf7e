import io

import numpy as np
import pandas as pd
import pytest

from gpytorch_sde.data.series import TimeSeries, as_records

NAN = float("nan")


def read(text, csv=None, **options):
    frame = pd.read_csv(io.StringIO(text), **(csv or {}))
    return TimeSeries.from_frame(frame, **{"time": "t", "values": "y", **options})


@pytest.mark.parametrize(
    ("text", "csv", "options"),
    [
        ("t,y,u\n0,1234.5,1\n1.5,-2,0\n", {}, {}),
        ("t,y,u\n0,1234.5,1\n1.5,-2,0\n", {"dtype": str}, {}),
        ("t,y,u\n0,1234.5,1\n1.5,-2,0\n", {"dtype_backend": "numpy_nullable"}, {}),
        ("t,y,u\n0,1234.5,1\n1.5,-2,0\n", {"index_col": "t"}, {}),
        ("t,y,u\n0,1234.5,1\n1.5,-2,0\n", {"index_col": "t"}, {"time": None, "values": None}),
        ("u,note,y,t\nFalse,b,-2,1.5\nTrue,a,1234.5,0\n", {}, {}),
        ("t,y,u\n,,\n0,1234.5,1\n , , \n1.5,-2,0\n,,\n", {}, {}),
        ("\ufefft , y, u\n0 ,\xa01234.5, 1\n1.5, \u22122, 0\n", {}, {}),
        ('t,y,u\n0,"1,234.5",1\n1.5,-2,0\n', {}, {"decimal": "."}),
        ("t;y;u\n0;1.234,5;1\n1,5;-2;0\n", {"sep": ";"}, {"decimal": ","}),
        ("t;y;u\n0;1\u202f234,5;1\n1,5;-2;0\n", {"sep": ";"}, {"decimal": ","}),
    ],
)
def test_files_as_people_save_them_give_the_clean_record(text, csv, options):
    expected = pd.DataFrame({"y": [1234.5, -2], "u": [1.0, 0]}, index=pd.Index([0, 1.5], name="t"))
    pd.testing.assert_frame_equal(read(text, csv, controls="u", **options).to_frame(), expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('t,y\n0,"1,234"\n', {}, "column 'y': '1,234' in row 0 .* decimal=',' or decimal='.'"),
        ('t,y\n"0,5",1\n', {}, "column 't': '0,5' in row 0 .* decimal=','"),
        ('t,y\n0,"1,5"\n1,2.5\n', {"decimal": ","}, "'2.5' in row 1 is not a number under"),
        ("t,y\n0,1\n1,<0.1\n", {}, "'<0.1' in row 1 is not a number"),
        ("t,y\n0,1\n1,inf\n", {}, "column 'y': inf in row 1"),
        ("t,y\n0,1\nTotal,1\n", {}, "'Total' in row 1"),
        ("t,y\n01/02/2024,1\n01/03/2024,2\n", {}, "day or the month may come first"),
        ("t,y\n13/02/2024,1\n02/14/2024,2\n", {}, "write all dates one way"),
        ("t,y\n13/02/24,1\n", {}, "time_format="),
        ("t,y\n2023-02-29,1\n", {}, "'2023-02-29' in row 0"),
        ("t,y\n23:59:00,1\n00:01:00,2\n", {}, "time_format="),
        ("t,y\n20240131,1\n20240201,2\n", {}, "time_format='%Y%m%d'"),
        ("t,y\n2024-01-31,1\n", {"time_format": "%d/%m/%Y"}, "does not match"),
        ("t;y\n0;1\n", {}, "unknown column 't'.* sep="),
        ("t,Y\n0,1\n", {}, "Did you mean 'Y'"),
        ("t,y ,y  \n0,1,2\n", {}, "2 columns called 'y'"),
        ("t,y,z\n0.5,1,2,\n1.5,3,4,\n", {}, "index_col=False"),
        ("t,y,z\n10,3,2,\n20,1,4,\n", {}, "index_col=False"),
        ("t,y\n0,1\n", {"controls": "y"}, "another role"),
        ("t,y\n0,1\n", {"noise": "var"}, "noise: unknown column 'var'"),
        ("t,y\n0,1\n", {"decimal": ";"}, "decimal must be"),
        ("t,y\n", {}, "no observation"),
    ],
)
def test_doubtful_files_are_refused(text, options, message):
    with pytest.raises(ValueError, match=f"Record 'log': .*{message}"):
        read(text, name="log", **options)


@pytest.mark.parametrize(
    ("first", "second", "time_format", "elapsed"),
    [
        ("01/02/2024", "01/03/2024", "%d/%m/%Y", 29 * 86400),
        ("01/02/2024", "01/03/2024", "%m/%d/%Y", 86400),
        ("20240131", "20240201", "%Y%m%d", 86400),
        ("20240131", "20240201", "number", 70),
        ("20240131", "20240132", None, 1),
    ],
)
def test_time_format_settles_the_reading(first, second, time_format, elapsed):
    series = read(f"t,y\n{first},1\n,\n{second},2\n", time_format=time_format)
    assert series.end - series.start == elapsed
    assert series.axis.name == "t"


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([-1.5, 0, 1.7e9]),
        pd.DatetimeIndex(["1969-12-31", "2024-01-01 00:00:00.001", "2024-06-01"]),
        pd.date_range("2024-10-27 00:00", periods=3, freq="2h", tz="Europe/Berlin"),
        pd.to_timedelta([-1, 5, 10**12], unit="ns"),
    ],
)
def test_frames_round_trip(index):
    columns = {"a": [1, NAN, 3], "b": [4.0, 5, 6], "a_noise": [2, NAN, 2], "b_noise": 3.0, "u": [7.0, 8, 9]}
    frame = pd.DataFrame(columns, index=index.rename("when"))
    for source, time in ((frame, None), (frame.reset_index(), "when")):
        series = TimeSeries.from_frame(source, time, ["a", "b"], "u", ["a_noise", "b_noise"])
        pd.testing.assert_frame_equal(series.to_frame(), frame, check_freq=False)


def test_own_clock_controls_add_rows_to_the_frame():
    frame = TimeSeries([0, 1, 1], [1, 2, 3], [7, 8], control_times=[0, 0.5]).to_frame().reset_index()
    assert list(frame) == ["time", "y0", "u0"]
    np.testing.assert_array_equal(frame, [[0, 1, 7], [0.5, NAN, 8], [1, 2, NAN], [1, 3, NAN]])


def test_groups_become_records_even_with_an_absent_channel():
    frame = pd.DataFrame({"id": list("aabb"), "t": [0, 1, 1, 0], "y": [1, 2, 3, 4], "z": [5, 6, None, None]})
    groups = frame.groupby("id")
    a, b = as_records(TimeSeries.from_frame(g, "t", ["y", "z"], noise=0.5, name=key) for key, g in groups)
    assert (a.name, b.name, b.value_names) == ("a", "b", ("y", "z"))
    np.testing.assert_array_equal(b.values, [[4, NAN], [3, NAN]])
    np.testing.assert_array_equal(b.noise, [[0.5, 1], [0.5, 1]])


def test_names_come_from_pandas_objects():
    frame = pd.DataFrame({"t": [0, 1], "a": [1, 2], "b": ["3", "4"], "u": [0, 1]})
    series = TimeSeries(frame["t"], frame[["a", "b"]], frame["u"])
    assert (series.axis.name, series.value_names, series.control_names) == ("t", ("a", "b"), ("u",))
    assert TimeSeries([0, 1], pd.DataFrame(np.eye(2))).value_names is None


def test_a_multi_level_index_needs_a_choice():
    frame = pd.DataFrame({"id": [1, 1], "t": [3, 4], "y": [1, 2]}).set_index(["id", "t"])
    assert TimeSeries.from_frame(frame, "t").times.tolist() == [3, 4]
    with pytest.raises(ValueError, match="name one with time="):
        TimeSeries.from_frame(frame)


@pytest.mark.parametrize(
    ("cell", "decimal", "value", "side"),
    [
        ("<0.5", None, 0.5, -1),
        (" < 0.5", None, 0.5, -1),
        ("<=0.5", None, 0.5, -1),
        ("\u22640.5", None, 0.5, -1),
        ("<-2e-1", None, -0.2, -1),
        (">100", None, 100, 1),
        ("\u2265 1.000,5", ",", 1000.5, 1),
        ("<0,5", ",", 0.5, -1),
        ("7", None, 7, 0),
    ],
)
def test_limits_in_text_are_censored_values_on_request(cell, decimal, value, side):
    series = read(f"t;y\n1;{cell}\n0;3\n", {"sep": ";"}, censored=True, decimal=decimal)
    assert (series.values[:, 0].tolist(), series.censored[:, 0].tolist()) == ([3, value], [0, side])


@pytest.mark.parametrize(
    ("cell", "censored", "advice"),
    [
        ("<0.5", None, "censored=True"),
        (">0,5", False, "censored=True"),
        ("<0,5", True, "decimal=','"),
        *[(cell, on, "as in '<0.5'") for cell in ("BLQ", "<LOQ", "ND", "n.d.", "below LOD") for on in (None, True)],
    ],
)
def test_a_limit_is_never_advised_to_become_nan(cell, censored, advice):
    with pytest.raises(ValueError, match=f"column 'y': '{cell}' in row 1 .*{advice}") as caught:
        read(f"t;y\n0;3\n1;{cell}\n", {"sep": ";"}, censored=censored)
    assert "NaN" not in str(caught.value)


@pytest.mark.parametrize("sides", [[None, -1, 0, 1], [None, "<", "", ">="]])
def test_columns_of_doses_and_sides_are_not_values(sides):
    frame = pd.DataFrame({"y": [NAN, 1, 2, 3], "z": [NAN, 4, 5, 6], "side": sides, "mg": [10, NAN, 0, 5]})
    series = TimeSeries.from_frame(frame, impulses="mg", censored=[None, "side"])
    assert (series.value_names, series.impulse_names) == (("y", "z"), ("mg",))
    assert series.censored.tolist() == [[0, 0], [0, -1], [0, 0], [0, 1]]
    assert (series.impulse_times.tolist(), series.impulses.tolist()) == ([0, 3], [[10], [5]])
    with pytest.raises(ValueError, match="list one per value"):
        TimeSeries.from_frame(frame, impulses="mg", censored="side")


def test_a_column_of_booleans_does_not_give_a_side():
    with pytest.raises(TypeError, match="column 'low' holds booleans"):
        read("t,y,low\n0,1,True\n1,2,False\n", censored="low")
