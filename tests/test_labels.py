"""Labelled input is put in the order of a model's names."""

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_sde.data.labels import by_name

NAMES = ("heat", "vent")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (pd.DataFrame({"vent": [1, 2], "note": "x", " heat": [3, 4]}), [[3, 1], [4, 2]]),
        (pd.DataFrame([[1, 2]]), [[1, 2]]),
        (pd.Series({"vent": 1, "temp": 9, "heat": 3}), [3, 1]),
        ({"vent": 1, "heat": 3, "note": "x"}, [3, 1]),
        ({"vent": [1, 2], "heat": 3}, [[3, 1], [3, 2]]),
    ],
)
def test_labels_decide_the_order(data, expected):
    assert np.asarray(by_name(data, NAMES, "controls")).tolist() == expected


def test_numbered_columns_are_found_when_the_names_are_those_numbers():
    assert by_name(pd.DataFrame([[5, 6, 7]]), ("2", "0"), "values").to_numpy().tolist() == [[7, 5]]


def test_a_dict_keeps_the_graph_of_its_tensors():
    heat = torch.tensor(2.0, requires_grad=True)
    by_name({"vent": [0, 1], "heat": heat}, NAMES, "controls").sum().backward()
    assert heat.grad == 2


@pytest.mark.parametrize(
    ("data", "names"),
    [
        ([1, 2], NAMES),
        (pd.DataFrame({"vent": [1]}), None),
        (pd.Series([1, 2], name="planned"), ("heat",)),
        (pd.Series([1, 2], index=["a", "b"], name="heat"), ("heat",)),
        (pd.Series([1, 2], index=["2024-01-01", "2024-01-02"]), ("heat",)),
    ],
)
def test_columns_and_unlabelled_data_pass_through(data, names):
    assert by_name(data, names, "controls", others=["temp"]) is data


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (pd.DataFrame({"vent": [1], "temp": [2]}), NAMES, r"lacks the columns \['heat'\]"),
        (pd.DataFrame([[1, 2, 3]], columns=["heat", "heat", "vent"]), NAMES, "2 columns called 'heat'"),
        (pd.Series({"a": 1, "b": 2}), NAMES, r"lacks the entries \['heat', 'vent'\]"),
        ({"heat": 1}, NAMES, r"lacks the entries \['vent'\]"),
        ({"heat": [1], "vent": [1, 2]}, NAMES, "same length"),
        (pd.Series([1, 2], name="temp"), ("heat",), "is the column 'temp', but should be 'heat'"),
    ],
)
def test_wrong_labels_are_refused(data, names, message):
    with pytest.raises(ValueError, match=f"controls .*{message}"):
        by_name(data, names, "controls", others=["temp"])
