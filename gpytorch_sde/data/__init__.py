"""Records as users hold them, and batches as the model reads them."""

from .batch import Batch, collate
from .series import TimeSeries

__all__ = ["Batch", "TimeSeries", "collate"]
