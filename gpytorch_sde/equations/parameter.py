"""One constant of a law."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.priors import Prior


@dataclass(frozen=True)
class Parameter:
    """A parameter of :class:`~gpytorch_sde.Equations`, in the user's units.

    :param value: Where a fit starts, or the value if it is fixed.
    :param lower: A bound that it stays above. Such a parameter is moved by factors, which suits a rate of unknown size.
    :param upper: A bound that it stays below.
    :param fixed: Whether it is known.
    :param prior: A GPyTorch prior on its value.
    :param varies: Whether each record has a value of its own. ``value`` is then that of the typical record, and the fit
        estimates the standard deviation between records as ``<name>_spread``. With one bound, that is the standard
        deviation of the logarithm of the distance from it.

    Example:
        >>> Parameter(0.3, lower=0, prior=gpytorch.priors.LogNormalPrior(-1.0, 0.5))
    """

    value: float
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False
    prior: Prior | None = None
    varies: bool = False

    def __post_init__(self) -> None:
        value = self.value.item() if isinstance(self.value, torch.Tensor) and self.value.numel() == 1 else self.value
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"A parameter's value is {self.value!r}. Give one finite number.")
        object.__setattr__(self, "value", float(value))
        lower, upper = self._bounds
        if not (lower <= self.value <= upper if self.fixed else lower < self.value < upper):
            raise ValueError(
                f"A parameter starts at {value}, which is not inside ({lower}, {upper}). Start it between."
            )
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise TypeError(f"prior is a {type(self.prior).__name__}. Use one of gpytorch.priors.")

    @property
    def _bounds(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def constraint(self) -> Interval | None:
        """Return GPyTorch's constraint for its bounds, in float64."""
        lower, upper = self._bounds
        if self.fixed or (math.isinf(lower) and math.isinf(upper)):
            return None
        if math.isinf(upper):
            constraint = GreaterThan(lower, torch.exp, torch.log)
        else:
            constraint = LessThan(upper, torch.exp, torch.log) if math.isinf(lower) else Interval(lower, upper)
        constraint.double().lower_bound.fill_(lower)
        constraint.upper_bound.fill_(upper)
        return constraint
