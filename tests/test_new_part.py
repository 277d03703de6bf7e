"""A part is one class and one entry of a list. With those it is fitted, chosen, printed and saved."""

import numpy as np
import pytest
import torch

from gpytorch_sde import GPSDE, TimeSeries, fit_gpsde
from gpytorch_sde.parts.base import Part, listed
from gpytorch_sde.parts.gains import Gain
from gpytorch_sde.parts.listing import PARTS


class Settling(Part):
    """A sensor that starts each record with an offset, which fades within about one unit of time."""

    name, arguments = "settling", {"settling": False}

    def __init__(self, channels):
        super().__init__()
        self.gain, self.regressor_names = Gain(torch.full((channels, 1), torch.nan)), ["settling"]

    @classmethod
    def read(cls, sizes, options):
        return cls(sizes.channels) if options["settling"] else None

    def regressors(self, known, times, record):
        return [torch.exp(-(known.start - known.origin)[record] - known.unit * times)]

    def summary(self, reader):
        return f"settling: {listed(self.gain() * reader.scaling.values.scale[:, None])}"


@pytest.fixture
def listed_part():
    PARTS.append(Settling)
    yield
    PARTS.remove(Settling)


def records():
    rng, times = np.random.default_rng(0), np.arange(0, 6, 0.5)
    return [
        TimeSeries(times, rng.normal(0, 3, 12).cumsum() + 40 * np.exp(-times) + rng.normal(0, 0.1, 12))
        for _ in range(8)
    ]


def test_a_new_part_is_fitted_printed_and_saved(listed_part, tmp_path):
    fit_gpsde(records(), settling=True, max_iterations=2, progress=False).save(tmp_path / "model.pt")
    model = GPSDE.load(tmp_path / "model.pt")
    assert "settling" in str(model.form)
    assert float(str(model).split("settling: ")[1].split()[0]) == pytest.approx(40, rel=0.1)
    assert float(model.forecast(records()[0][:2], [5.0], seed=0).mean) == pytest.approx(0, abs=10)


def test_the_search_tries_a_new_part(listed_part):
    model = fit_gpsde(records(), "auto", diffusion=[4.0], record_effects=0, max_iterations=1, progress=False)
    assert {"settling" in str(candidate.form) for candidate in model.candidates} == {False, True}


def test_an_argument_that_no_part_takes_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'settling'"):
        fit_gpsde(records(), settling=True)
