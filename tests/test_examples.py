"""The quickstart and the tutorials run, shortened, and their pages show the code that they run."""

import json
import re
import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib import pyplot

import gpytorch_sde

maker = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_tutorials.py")))

SMALLER = {
    "(0.25, 1600)": "(0.25, 240)",
    "num_origins=30": "num_origins=2",
    "(0.4, 200)": "(0.4, 40)",
    "state_dim in (1, 2, 3)": "state_dim in (2,)",
    "num_origins=3)": "num_origins=1)",
    "epochs, num_rows = 100,": "epochs, num_rows = 1,",
    "(-2.6, 2.6, 8)": "(-2.6, 2.6, 2)",
    "records)), 25": "records)), 1",
    "60_000": "4_000",
    "(0, 30, 120)": "(0, 8, 16)",
    "0.35, 400)": "0.35, 60)",
    "train, test = [record for k": "records = records[:9]\ntrain, test = [record for k",
}


def smaller(code):
    for full, short in SMALLER.items():
        code = code.replace(full, short)
    return code


@pytest.fixture
def shortened(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(maker.SHORTEN, "1")
    yield
    pyplot.close("all")


def without_output(page):
    return re.sub(r"```text\n.*?\n```\n\n", "", page, flags=re.S)


def test_the_quickstart_prints_its_errors_and_draws(shortened, capsys):
    runpy.run_path(str(maker.EXAMPLES / "quickstart.py"))
    error, size = re.search(r"drift RMSE ([\d.]+).* RMS ([\d.]+)", capsys.readouterr().out).groups()
    assert float(error) < 0.5 * float(size)
    assert pyplot.imread("quickstart.png").std() > 0


@pytest.mark.parametrize("script", maker.TUTORIALS, ids=lambda script: script.stem)
def test_a_tutorial_runs_and_gives_the_text_code_and_figures_of_its_page(script, shortened, monkeypatch):
    monkeypatch.setattr(gpytorch_sde, "fit_gpsde", partial(gpytorch_sde.fit_gpsde, max_iterations=1))
    (figures := Path("figures")).mkdir()
    page = maker.page_of(script).read_text(encoding="utf-8")
    remedy = f"Run: python docs/make_tutorials.py examples/{script.name}"
    assert without_output(maker.render(script, figures, smaller)) == without_output(page), remedy
    assert all((maker.DOCS / "figures" / path.name).exists() for path in figures.iterdir()), remedy


@pytest.mark.parametrize("script", maker.TUTORIALS, ids=lambda script: script.stem)
def test_a_notebook_holds_the_cells_of_its_script(script):
    cells = json.loads(maker.notebook_of(script).read_text(encoding="utf-8"))["cells"]
    assert ["".join(cell["source"]) for cell in cells] == [content for _, content in maker.cells(script)]
