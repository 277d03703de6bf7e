"""The linear part of a drift."""

from __future__ import annotations

import torch
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior
from torch import Tensor


class AffineMean(Mean):
    r"""The mean :math:`W [x, c, 1]`, of states :math:`x` and controls :math:`c`, with a normal prior on :math:`W`.

    Unlike GPyTorch's ``LinearMean`` it starts at zero, ``fit_gpsde`` solves for it together with the
    inducing values, and forecasts carry its uncertainty.

    :param input_dim: The number of states plus the number of controls.
    :param state_dim: The number of outputs.
    :param prior_scale: The prior standard deviation of each weight.
    """

    weights_prior: NormalPrior

    def __init__(self, input_dim: int, state_dim: int, prior_scale: float = 1.0) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(state_dim, input_dim + 1))
        zeros = torch.zeros_like(self.weights)
        self.register_prior("weights_prior", NormalPrior(zeros, zeros + prior_scale), AffineMean._weights)

    def _weights(self) -> Tensor:
        return self.weights

    def forward(self, x: Tensor) -> Tensor:
        weights = self.weights.to(x)
        return (x @ weights[:, :-1, None])[..., 0] + weights[:, -1:]
