"""The distribution of the state at a record's start."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor

from ..numerics.linalg import eye_like, gaussian_kl


class _Anchor(torch.nn.Module):
    """A conjugate prior worth one record that starts at N(0, I).

    Without it a fit to a single record would shrink the distribution to that record's first state.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        mean, root = value[0], value[1:]
        return -gaussian_kl(torch.zeros_like(mean), eye_like(root), mean, root)


class InitialState(gpytorch.Module):
    """A Gaussian with a full covariance. It starts as the standard normal."""

    def __init__(self, state_dim: int, learn: bool) -> None:
        super().__init__()
        self.mean = torch.nn.Parameter(torch.zeros(state_dim), requires_grad=learn)
        self.raw_root = torch.nn.Parameter(torch.zeros(state_dim, state_dim), requires_grad=learn)
        self.register_prior("anchor", _Anchor(), InitialState._anchored)

    @property
    def root(self) -> Tensor:
        """The lower Cholesky factor of the covariance."""
        return self.raw_root.tril(-1) + torch.diag(self.raw_root.diagonal().exp())

    def _anchored(self) -> Tensor:
        if not self.mean.requires_grad:  # a fixed distribution has no prior
            return torch.cat([torch.zeros_like(self.mean)[None], eye_like(self.raw_root)])
        return torch.cat([self.mean[None], self.root])

    @torch.no_grad()
    def set(self, mean: Tensor, covariance: Tensor) -> None:
        root = torch.linalg.cholesky(covariance)
        self.mean.copy_(mean)
        self.raw_root.copy_(root.tril(-1) + torch.diag(root.diagonal().log()))

    def maximize(self, count: Tensor, total: Tensor, second_moment: Tensor) -> None:
        """Set the best distribution for ``count`` records, from the sums of their first states' moments."""
        mean = total / (count + 1)
        self.set(mean, (second_moment + eye_like(second_moment)) / (count + 1) - mean.outer(mean))
