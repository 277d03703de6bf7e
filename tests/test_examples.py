"""The quickstart and the tutorials run, shortened, and their pages show the code that they run."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib import pyplot

maker = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_tutorials.py")))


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
def test_a_tutorial_runs_and_gives_the_text_code_and_figures_of_its_page(script, shortened):
    (figures := Path("figures")).mkdir()
    page = maker.page_of(script).read_text(encoding="utf-8")
    remedy = f"Run: python docs/make_tutorials.py examples/{script.name}"
    assert without_output(maker.render(script, figures)) == without_output(page), remedy
    assert all((maker.DOCS / "figures" / path.name).exists() for path in figures.iterdir()), remedy
