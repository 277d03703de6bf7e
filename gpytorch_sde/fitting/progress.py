"""What a fit shows and keeps while it runs: a progress bar, the history and checkpoints."""

from __future__ import annotations

import sys
import time
from pathlib import Path

from ..models.gpsde import GPSDE
from .ranks import rank_and_size

_CHECKPOINT_SECONDS = 30.0
_BAR_WIDTH = 20


class Progress:
    """Appends to ``model.history``, draws a bar on standard error, and saves the model now and then."""

    def __init__(self, model: GPSDE, show: bool, checkpoint: Path | None) -> None:
        leader = rank_and_size()[0] == 0
        self.model, self.show, self.checkpoint = model, show and leader, checkpoint if leader else None
        self.began = time.perf_counter()
        self._drawn = self._saved = -float("inf")
        # A log file should not fill up with redrawn lines.
        self._pause = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def entry(self, stage: str, terms: dict[str, float]) -> dict[str, float | str]:
        return {"stage": stage, "seconds": self.seconds, **terms}

    def draw(self, stage: str, done: int, most: int, bound: float) -> None:
        if self.show and self.seconds - self._drawn >= self._pause:
            self._drawn = self.seconds
            self._write(done / max(most, 1), f"{stage} {done}/{most}, bound {bound:.6g}", "")

    def _write(self, fraction: float, text: str, end: str) -> None:
        bar = ("#" * round(_BAR_WIDTH * min(fraction, 1))).ljust(_BAR_WIDTH)
        print(f"\rfit_gpsde [{bar}] {self.seconds:.1f} s, {text}".ljust(79), end=end, file=sys.stderr, flush=True)

    def save(self, always: bool = False) -> None:
        if self.checkpoint is not None and (always or self.seconds - self._saved >= _CHECKPOINT_SECONDS):
            self.model.save(self.checkpoint)
            self._saved = self.seconds

    def close(self, outcome: str) -> None:
        if self.show:
            self._write(1.0, outcome, "\n")
