"""Numerical kernels: pure functions of tensors, which know nothing of the model."""
