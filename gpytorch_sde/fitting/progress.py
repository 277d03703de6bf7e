"""What a fit shows and keeps while it runs: a progress bar and checkpoints."""

from __future__ import annotations

import time
from functools import cached_property
from pathlib import Path

from tqdm import tqdm

from ..models.gpsde import GPSDE
from ..numerics.progress import progress_bar
from .ranks import rank_and_size

_CHECKPOINT_SECONDS = 30.0


class Progress:
    """Counts a fit's steps on standard error, and saves the model now and then. Only the first rank does either."""

    def __init__(self, show: bool, checkpoint: Path | None, title: str = "fit_gpsde") -> None:
        leader = rank_and_size()[0] == 0
        self.checkpoint, self.began, self._saved = checkpoint if leader else None, time.perf_counter(), -float("inf")
        self._show, self._title = show and leader, title

    @cached_property
    def _bar(self) -> tqdm:
        layout = "{desc}: {n} steps in {elapsed}{postfix}"
        return progress_bar(self._title, None, self._show, 0.0, leave=True, bar_format=layout)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def entry(self, stage: str, terms: dict[str, float]) -> dict[str, float | str]:
        """An entry of ``model.history``."""
        return {"stage": stage, "seconds": self.seconds, **terms}

    def draw(self, stage: str, bound: float, steps: int = 1) -> None:
        self._bar.set_postfix_str(f"{stage}, bound {bound:.6g}", refresh=False)
        self._bar.update(steps)

    @property
    def checkpoint_is_due(self) -> bool:
        return self.checkpoint is not None and self.seconds - self._saved >= _CHECKPOINT_SECONDS

    def save(self, model: GPSDE) -> None:
        if self.checkpoint is not None:
            model.save(self.checkpoint)
            self._saved = self.seconds

    def close(self, outcome: str) -> None:
        self._bar.set_postfix_str(outcome, refresh=False)
        self._bar.close()
