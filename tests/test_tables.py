"""Tables of Polars and Arrow are read as those of pandas are."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_sde import TimeSeries, fit_gpsde

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
LIBRARIES = {"polars": pl.from_pandas, "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False)}
CLOCK = pd.date_range("2024-03-30", periods=4, freq="D", tz="Europe/Berlin")
TIMES = {
    "zoned": CLOCK,
    "naive": CLOCK.tz_localize(None),
    "dates": [dt.date(2024, 1, day) for day in (1, 2, 3, 5)],
    "durations": pd.to_timedelta([0, 1, 2, 4], "h"),
    "text": ["13/01/2024", "14/01/2024", "01/02/2024", "02/02/2024"],
    "numbers": [0, 1, 2, 4],
}


def assert_same(found, expected):
    for name, value in vars(expected).items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(getattr(found, name), value, equal_nan=True)
    for name in ("value_names", "control_names", "impulse_names", "name"):
        assert getattr(found, name) == getattr(expected, name)
    assert list(found.axis.decode(found.times)) == list(expected.axis.decode(expected.times))
    assert str(found.axis.zone) == str(expected.axis.zone)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("kind", TIMES)
def test_a_table_gives_the_record_that_pandas_does(library, kind):
    frame = pd.DataFrame(
        {
            "t": TIMES[kind],
            "count": pd.array([1, None, 3, 4], "Int64"),
            "assay": ["<0,5", "1,5", None, "2"],
            "lamp": [True, False, True, True],
            "dose": [None, 5.0, None, None],
        }
    )
    roles = {"time": "t", "controls": "lamp", "impulses": "dose", "censored": True, "decimal": ","}
    assert_same(TimeSeries.from_frame(LIBRARIES[library](frame), **roles), TimeSeries.from_frame(frame, **roles))


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_long_table_gives_the_records_that_pandas_does(library):
    frame = pd.DataFrame({"id": ["b", "a", "b", "a"], "t": CLOCK, "y": [1.0, 2, 3, None], "sex": ["f", "m", None, "m"]})
    found, expected = (
        TimeSeries.from_long_frame(own, "id", "t", covariates="sex") for own in (LIBRARIES[library](frame), frame)
    )
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


@pytest.mark.parametrize("library", LIBRARIES)
def test_columns_are_taken_by_name_wherever_a_table_is(library):
    rng, convert = np.random.default_rng(0), LIBRARIES[library]
    values, controls = (
        pd.DataFrame(rng.normal(size=(20, 2)), columns=names) for names in (["a", "b"], ["heat", "vent"])
    )
    series = TimeSeries(np.arange(20), convert(values), convert(controls))
    assert (series.value_names, series.control_names) == (("a", "b"), ("heat", "vent"))
    model = fit_gpsde(series, max_iterations=1, num_inducing=4, progress=False)

    def answers(states, plan):
        ahead, tracked = model.forecast(series, [20], plan, seed=0), model.track(series).update(20, states, plan)
        return model.predict_drift(states, plan).mean, ahead.log_prob(states), tracked.residuals

    swapped = (convert(table.iloc[:1, ::-1]) for table in (values, controls))
    torch.testing.assert_close(answers(*swapped), answers(values.to_numpy()[:1], controls.to_numpy()[:1]))


def test_what_cannot_be_read_names_the_remedy():
    table = pl.DataFrame({"t": [0, 1], "y": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"no index.*time="):
        TimeSeries.from_frame(table)
    with pytest.raises(TypeError, match=r"collect\(\)"):
        TimeSeries.from_frame(table.lazy(), "t")


def test_polars_and_numpy_dates_need_no_pandas():
    script = """
import sys
sys.modules.update(pandas=None, pyarrow=None)
import numpy as np, polars as pl
from gpytorch_sde import TimeSeries
days = np.datetime64("2024-01-01") + np.arange(2)
table = pl.DataFrame({"id": [1, 1], "t": days, "y": [1.0, 2.0]})
for series in (TimeSeries(days, [1, 2]), *TimeSeries.from_long_frame(table, "id", "t")):
    assert series.times.tolist() == [0, 86400]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
