"""The training objective."""

from .sde_matching_elbo import SDEMatchingELBO

__all__ = ["SDEMatchingELBO"]
