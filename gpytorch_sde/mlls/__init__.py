"""The training objective."""

from .sde_matching_elbo import SDEMatchingELBO, Terms

__all__ = ["SDEMatchingELBO", "Terms"]
