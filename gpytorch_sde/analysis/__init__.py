"""Understanding a fitted model: its drift as functions, its equilibria, and how well it forecasts."""

from .backtesting import Backtest, backtest
from .equilibria import FixedPoint, fixed_points
from .functions import DriftFunction, TorchSDE, as_torchsde, sample_drift
from .scores import Scores, score

__all__ = [
    "Backtest",
    "DriftFunction",
    "FixedPoint",
    "Scores",
    "TorchSDE",
    "as_torchsde",
    "backtest",
    "fixed_points",
    "sample_drift",
    "score",
]
