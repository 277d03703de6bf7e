"""The package's surface and layering, and the snippets in its documentation."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import gpytorch_sde

ROOT = Path(__file__).parents[1]
LAYERS = [
    "numerics",
    "data",
    "equations",
    "drift",
    "likelihoods",
    "parts",
    "marginals",
    "prediction",
    "io",
    "models",
    "mlls",
    "fitting",
    "analysis",
    "plotting",
]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if SNIPPET.search(page.read_text("utf-8"))
]


def test_the_top_level_names():
    model = {"GPSDE", "GPDrift", "SDEMatchingELBO", "SmoothingMarginal", "TimeAwareMarginal", "fit_gpsde"}
    model |= {"Equations", "Parameter", "find_formula"}
    data = {"TimeSeries", "collate", "select_inducing_points"}
    analysis = {"as_torchsde", "backtest", "fixed_points", "sample_drift", "score"}
    assert set(gpytorch_sde.__all__) == model | data | analysis | {"initialize", "calibrate"}
    assert all(hasattr(gpytorch_sde, name) for name in gpytorch_sde.__all__)


def test_imports_run_one_way():
    found = [
        (path.parent.name, node.module.split(".")[0])
        for path in Path(gpytorch_sde.__file__).parent.glob("*/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == 2
    ]
    assert found
    assert [pair for pair in found if LAYERS.index(pair[0]) < LAYERS.index(pair[1])] == []


@pytest.mark.parametrize("package", ["data", "fitting"])
def test_no_modules_of_a_package_import_each_other_in_a_circle(package):
    root, imports = Path(gpytorch_sde.__file__).parent, {}
    for path in (root / package).rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if getattr(node, "level", 0)]
        imports[path.with_suffix("")] = {path.parents[n.level - 1].joinpath(*n.module.split(".")) for n in nodes}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(imports) > 10


def test_a_fit_needs_no_optional_package():
    script = """
import sys
sys.modules.update(pandas=None, matplotlib=None, torchsde=None)
from gpytorch_sde import TimeSeries, fit_gpsde
series = TimeSeries([0, 1, 2, 4], [0.1, 0.5, 0.2, 0.3])
assert fit_gpsde(series, max_iterations=1).forecast(series, [5]).mean.isfinite().all()
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SNIPPET.findall(page.read_text("utf-8"))), page.name, "exec"), {"__name__": "snippets"})
    pyplot.close("all")
