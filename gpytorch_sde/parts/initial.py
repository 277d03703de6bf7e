"""The distribution of the state at a record's start."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.linalg import eye_like, gaussian_kl


class _Anchor(torch.nn.Module):
    """A conjugate prior worth one record that starts at N(0, I).

    Without it a fit to a single record would shrink the distribution to that record's first state.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        mean, root = value[0], value[1:]
        return -gaussian_kl(torch.zeros_like(mean), eye_like(root), mean, root)


class InitialState(gpytorch.Module):
    """A Gaussian with a full covariance, given the record effects. It starts as the standard normal.

    :ivar loading: How far each effect moves the mean (``D x K``), or None if there are no effects.
    """

    def __init__(self, state_dim: int, learn: bool, effects: int = 0) -> None:
        super().__init__()
        self.mean = torch.nn.Parameter(torch.zeros(state_dim), requires_grad=learn)
        self.raw_root = torch.nn.Parameter(torch.zeros(state_dim, state_dim), requires_grad=learn)
        self.loading = None
        if effects:  # At zero the bound is level in it.
            self.loading = torch.nn.Parameter(0.1 * learn * torch.eye(state_dim, effects), requires_grad=learn)
        self.register_prior("anchor", _Anchor(), InitialState._anchored)

    @property
    def root(self) -> Tensor:
        """The lower Cholesky factor of the covariance."""
        return self.raw_root.tril(-1) + torch.diag(self.raw_root.diagonal().exp())

    def joint(self) -> tuple[Tensor, Tensor]:
        """The mean and a lower Cholesky factor over the states and the effects, in float64."""
        mean, root = self.mean.double(), self.root.double()
        if self.loading is None:
            return mean, root
        count = self.loading.size(1)
        columns = torch.block_diag(root, torch.eye(count).to(root)) + pad(
            self.loading.double(), (len(root), 0, 0, count)
        )
        return pad(mean, (0, count)), torch.linalg.cholesky(columns @ columns.mT)

    def _anchored(self) -> Tensor:
        if not self.mean.requires_grad:  # a fixed distribution has no prior
            return torch.cat([torch.zeros_like(self.mean)[None], eye_like(self.raw_root)])
        return torch.cat([self.mean[None], self.root])

    @torch.no_grad()
    def set(self, mean: Tensor, covariance: Tensor) -> None:
        root = torch.linalg.cholesky(covariance)
        self.mean.copy_(mean)
        self.raw_root.copy_(root.tril(-1) + torch.diag(root.diagonal().log()))

    def maximize(self, moments: Tensor) -> None:
        """Set the best distribution, from the sum over records of ``E[v v']`` for ``v = [first state, effects, 1]``."""
        dim = len(self.mean)
        anchor = torch.ones_like(moments[0])
        anchor[dim:-1] = 1e-9
        moments = moments + anchor.diag()
        coefficients = torch.linalg.solve(moments[dim:, dim:], moments[dim:, :dim]).mT
        self.set(coefficients[:, -1], (moments[:dim, :dim] - coefficients @ moments[dim:, :dim]) / moments[-1, -1])
        if self.loading is not None:
            self.loading.data.copy_(coefficients[:, :-1])
