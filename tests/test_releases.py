"""Programs that were written against a release keep working."""

import json
from pathlib import Path

import pytest
import torch
from known_models import double_well, known_model
from public_surface import surface

from gpytorch_sde import TimeSeries, analysis, collate

FIXTURES = Path(__file__).parent / "fixtures"
BUILT_BY_THE_LIBRARY = {"models.LatentPaths", "models.Prediction"}  # as the manual of each release says
IN_TWO_FORMS = {"analysis.DriftFunction", "analysis.TorchSDE"}  # which the tests below call in both


def breaks(old, new):
    """Why some call that the old arguments took fails or means something else with the new ones, or None."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [entry[1] for entry in new]:
                return f"*{name} is gone"
        elif name not in by_name:
            return f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and by_name[name][:2] != (place, kind):
            return f"{name} has moved"
        elif default is not None and by_name[name][2] is None:
            return f"{name} has lost its default"
    names = [entry[0] for entry in old]
    required = [name for name, kind, default in new if default is None and name not in names and "VAR_" not in kind]
    return f"{required} must now be given" if required else None


@pytest.mark.parametrize("release", ["a6c1107", "8059bb1"])
def test_every_released_name_takes_its_released_arguments(release):
    released, present = json.loads((FIXTURES / f"surface_{release}.json").read_text()), surface()
    assert [path for path in released if path not in present] == []
    checked = [path for path, old in released.items() if old and path not in BUILT_BY_THE_LIBRARY | IN_TWO_FORMS]
    assert {path: reason for path in checked if (reason := breaks(released[path], present[path]))} == {}


def test_a_drift_function_is_built_from_a_model_or_from_its_system():
    model, x = known_model(lambda z: double_well(z[..., :1]), 1, controls=1), torch.tensor([[0.5], [2.0]]).double()
    scaling = model.scaling
    expected = (scaling.states.to_standard(x) + scaling.controls.to_standard(x.new_ones(1))) * scaling.drift_unit
    first = analysis.DriftFunction(frozen=model, standardised=lambda states, controls: states[..., :1] + controls)
    second = analysis.DriftFunction(system=model.system(), standardised=lambda states, inputs: states[:1] + inputs[:1])
    for drift in (first, second, analysis.DriftFunction(model, lambda states, controls: states + controls)):
        torch.testing.assert_close(drift(x, [1.0]), expected)


def test_a_torchsde_is_built_with_or_without_a_system():
    system, y = known_model(double_well, 1).system(), torch.tensor([[2.0], [3.0]])
    parts = {"drift": torch.mul, "diffusion": torch.tensor([[0.3]]), "controls": torch.sin, "sde_type": "ito"}
    for sde in (
        analysis.TorchSDE(*parts.values()),
        analysis.TorchSDE(**parts),
        analysis.TorchSDE(system, *parts.values()),
        analysis.TorchSDE(system=system, **parts),
    ):
        torch.testing.assert_close(sde.f(torch.tensor(1.0), y), y * torch.tensor(1.0).sin())
        assert sde.noise_type == "additive" and torch.equal(sde.g(0.0, y), torch.full((2, 1, 1), 0.3))


def test_a_batch_standardises_itself_and_starts_earlier():
    model = known_model(lambda z: double_well(z[..., :1]), 1, controls=1)
    batch = collate(TimeSeries([1.0, 2.0, 4.0], [0.1, 0.2, 0.4], controls=[1.0, 3.0, 2.0], noise=0.04))
    found, scaling = batch.standardize(model.scaling, "linear", torch.float32), model.scaling
    assert found.values.dtype == torch.float32 and found.rows.times.tolist() == [0, 4, 12]
    torch.testing.assert_close(scaling.values.to_user(found.values.double()), batch.values)
    assert found.noise.flatten().tolist() == pytest.approx([0.01] * 3)
    halfway = found.controls(torch.tensor([2.0]).double(), torch.tensor([0]))
    assert float(scaling.controls.to_user(halfway)) == pytest.approx(2.0)
    earlier = collate(TimeSeries([1.0, 2.0], [0.1, 0.2])).starting_earlier(0.5)
    assert earlier.rows.times.tolist() == [0.5, 1.5] and earlier.span.tolist() == [1.5]
