"""Run the tutorials in examples/, and write their pages, figures and notebooks.

A tutorial is a script in percent format: ``# %%`` begins a cell of code, and ``# %% [markdown]`` a cell of
text in comments. Its page shows each cell, followed by what the cell printed and the PNG files that it wrote.
"""

import argparse
import contextlib
import io
import json
import os
import re
import runpy
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
TUTORIALS = sorted(EXAMPLES.glob("tutorial_*.py"))
SHORTEN = "GPYTORCH_SDE_SHORT"


def cells(script: Path) -> list[tuple[str, str]]:
    """The kind (``"text"`` or ``"code"``) and the content of each cell."""
    _, *parts = re.split(r"^# %%( \[markdown\])?\n", script.read_text(encoding="utf-8"), flags=re.M)
    return [
        ("text", re.sub(r"^# ?", "", body, flags=re.M).strip()) if marker else ("code", body.strip())
        for marker, body in zip(parts[::2], parts[1::2], strict=True)
    ]


def page_of(script: Path) -> Path:
    return DOCS / "tutorials" / f"{script.stem.split('_', 2)[2]}.md"


def notebook_of(script: Path) -> Path:
    return DOCS / "notebooks" / f"{page_of(script).stem}.ipynb"


def as_notebook(script: Path) -> str:
    """The tutorial as a Jupyter notebook that has not been run."""
    entries = []
    for number, (kind, content) in enumerate(cells(script)):
        entry = {"cell_type": "markdown", "id": f"cell-{number}", "metadata": {}, "source": content.splitlines(True)}
        entries.append(
            entry if kind == "text" else entry | {"cell_type": "code", "execution_count": None, "outputs": []}
        )
    metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    return json.dumps({"cells": entries, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}, indent=1) + "\n"


def collect_figures(folder: Path) -> list[str]:
    """Move the working folder's pictures to ``folder``, with a palette that makes them smaller."""
    from PIL import Image

    found = sorted(Path().glob("*.png"))
    for path in found:
        with Image.open(path) as image:
            image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(folder / path.name, optimize=True)
        path.unlink()
    return [path.name for path in found]


def render(script: Path, figures: Path, shorten: Callable[[str], str] = str) -> str:
    """Run a tutorial in the working folder and return its page.

    :param shorten: Changes the code that is run, and not the code that is shown.
    """
    blocks, namespace = [], {"__name__": "__main__"}
    for kind, content in cells(script):
        if kind == "text":
            blocks.append(content)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(shorten(content), f"<a cell of {script.name}>", "exec"), namespace)
        blocks.append(f"```python\n{content}\n```")
        if output := printed.getvalue().rstrip():
            blocks.append(f"```text\n{output}\n```")
        for name in collect_figures(figures):
            blocks.append(f"![{Path(name).stem.replace('_', ' ').capitalize()}](../figures/{name})")
    notebook = f"../notebooks/{notebook_of(script).name}"
    blocks.append(f"This page is generated from the script `examples/{script.name}`, as is [a notebook]({notebook}).")
    return "\n\n".join(blocks) + "\n"


def main() -> None:
    scripts = {script.stem: script for script in [EXAMPLES / "quickstart.py", *TUTORIALS]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", type=Path, help="scripts in examples/; by default all of them")
    names = [path.stem for path in parser.parse_args().scripts] or list(scripts)
    if unknown := set(names) - set(scripts):
        parser.error(f"{sorted(unknown)} are not among {list(scripts)}")
    os.environ.pop(SHORTEN, None)
    os.environ["MPLBACKEND"] = "Agg"
    for script in map(scripts.__getitem__, names):
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                if script in TUTORIALS:
                    page_of(script).write_text(render(script, DOCS / "figures"), encoding="utf-8")
                    notebook_of(script).write_text(as_notebook(script), encoding="utf-8")
                else:
                    runpy.run_path(str(script), run_name="__main__")
                    collect_figures(DOCS / "figures")
            finally:
                os.chdir(DOCS)
        print(f"{script.name}: {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
