"""Records as users hold them, and batches as the model reads them."""

from .batch import Batch, collate
from .series import TimeSeries
from .time_axis import TimeAxis

__all__ = ["Batch", "TimeAxis", "TimeSeries", "collate"]
