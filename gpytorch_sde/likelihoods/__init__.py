"""Likelihoods that GPyTorch lacks, and the link from states to observations."""

from .poisson import PoissonLikelihood

__all__ = ["PoissonLikelihood"]
