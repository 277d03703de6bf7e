"""Progress bars that suit terminals, notebooks and log files."""

from __future__ import annotations

import sys
import warnings
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # that a notebook lacks ipywidgets
    from tqdm.auto import tqdm


def progress_bar(description: str, total: float | None, show: bool, delay: float = 3.0, **options: Any) -> Any:
    """A bar on standard error that appears once the work has taken ``delay`` seconds. A log file gets few lines."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pause = 0.1 if interactive else 10.0
    options = {"leave": False, "mininterval": pause, "maxinterval": 10 * pause, "miniters": 0, **options}
    return tqdm(desc=description, total=total, disable=not show, delay=delay, **options)
