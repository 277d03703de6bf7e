"""Laws as text."""

from .equations import Equations
from .parameter import Parameter

__all__ = ["Equations", "Parameter"]
