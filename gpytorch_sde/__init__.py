"""Gaussian-process stochastic differential equations for GPyTorch."""

__version__ = "0.1.0"
