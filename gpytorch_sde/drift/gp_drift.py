"""The default drift."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ApproximateGP
from gpytorch.variational import (
    CholeskyVariationalDistribution,
    IndependentMultitaskVariationalStrategy,
    VariationalStrategy,
)
from torch import Tensor

from ..numerics.modules import without_caches
from .inducing import spread

_JITTER = {torch.float64: 1e-10, torch.float32: 1e-5}


def log_scale() -> Positive:
    """A constraint whose raw parameter is the logarithm, so that a step means the same at every scale."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def default_lengthscale(inducing_points: Tensor) -> Tensor:
    """Two standard deviations of each input."""
    return 2 * spread(inducing_points.detach())


def squared_exponential(inducing_points: Tensor, state_dim: int, shared: bool = False) -> ScaleKernel:
    """An ARD kernel with one output scale per state, and lengthscales that are per state unless ``shared``."""
    batch_shape = torch.Size([state_dim])
    base = RBFKernel(
        ard_num_dims=inducing_points.size(-1),
        batch_shape=torch.Size() if shared else batch_shape,
        lengthscale_constraint=log_scale(),
    )
    kernel = ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=log_scale()).to(inducing_points)
    base.lengthscale = default_lengthscale(inducing_points)
    return kernel


class _Jittered(Kernel):
    """A kernel with relative jitter. GPyTorch's is absolute: it fails at large scales and swamps small ones."""

    def __init__(self, kernel: Kernel, jitter: float) -> None:
        super().__init__()
        self.kernel, self.jitter = kernel, jitter

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        covariance = self.kernel(x1, x2, diag=diag).to_dense()
        if diag or not torch.equal(x1, x2):
            return covariance
        return covariance + torch.diag_embed(self.jitter * covariance.diagonal(dim1=-2, dim2=-1))


class GPDrift(ApproximateGP):
    r"""A sparse variational GP from states and controls to the drift of each state.

    .. math:: f_d \sim \mathcal{GP}(m_d, k_d), \qquad q(u_d) = \mathcal N(m_{u_d}, S_{u_d})

    The drift :math:`f_d` of state :math:`d` has the mean function :math:`m_d` and the kernel :math:`k_d`. Its values
    :math:`u_d` at the ``M`` inducing points have a Gaussian posterior with mean :math:`m_{u_d}` and covariance
    :math:`S_{u_d}`. There are ``D`` states and ``U`` controls, and ``n`` is a number of inputs.

    Any other ``ApproximateGP`` with one output per state can take its place.

    :param inducing_points: ``M x (D + U)``, states first, or ``D x M x (D + U)`` for a set per output.
    :param num_tasks: The number of states ``D``. By default all inputs are states.
    :param mean_module: A GPyTorch mean with batch shape ``D``, which maps ``... x n x (D + U)`` to
        ``D x n``. The default is zero.
    :param covar_module: A GPyTorch kernel. The default is an ARD squared exponential per output.
    :param learn_inducing_locations: Whether the inducing points are parameters.

    Example:
        >>> drift = GPDrift(select_inducing_points(records, 32), num_tasks=3)
        >>> drift(x).mean  # ... x 3
    """

    jitter: Tensor

    def __init__(
        self,
        inducing_points: Tensor,
        num_tasks: int | None = None,
        *,
        mean_module: Mean | None = None,
        covar_module: Kernel | None = None,
        learn_inducing_locations: bool = True,
    ) -> None:
        points = torch.as_tensor(inducing_points).detach()
        points = points if points.dtype in _JITTER else points.to(torch.get_default_dtype())
        points = points[:, None] if points.dim() == 1 else points
        num_tasks = points.size(-1) if num_tasks is None else num_tasks
        if points.dim() < 2 or points.shape[:-2] not in ((), (num_tasks,)) or not 0 < num_tasks <= points.size(-1):
            raise ValueError(
                f"inducing_points has shape {tuple(points.shape)}, which does not fit num_tasks={num_tasks}. "
                "Give M x (D + U) points, states first, and num_tasks=D."
            )
        if not points.isfinite().all():
            raise ValueError("inducing_points holds NaN or infinity. Use select_inducing_points on gappy data.")
        batch_shape = torch.Size([num_tasks])
        distribution = CholeskyVariationalDistribution(points.size(-2), batch_shape=batch_shape)
        strategy = VariationalStrategy(self, points, distribution, learn_inducing_locations, jitter_val=0.0)
        strategy.variational_params_initialized.fill_(1)
        super().__init__(IndependentMultitaskVariationalStrategy(strategy, num_tasks=num_tasks))
        self.num_tasks = num_tasks
        self.mean_module = ZeroMean(batch_shape=batch_shape) if mean_module is None else mean_module
        self.covar_module = squared_exponential(points, num_tasks) if covar_module is None else covar_module
        self.register_buffer("jitter", torch.tensor(_JITTER[points.dtype], dtype=torch.float64))
        self.to(points)

    def forward(self, x: Tensor) -> MultivariateNormal:
        kernel = _Jittered(self.covar_module, max(float(self.jitter), _JITTER[x.dtype]))
        return MultivariateNormal(self.mean_module(x), kernel(x))

    def __call__(self, x: Tensor, prior: bool = False, **kwargs: Any) -> MultitaskMultivariateNormal:
        # Leading dimensions of x must not be mistaken for the batch of outputs.
        return super().__call__(x.unsqueeze(-3) if x.dim() > 2 else x, prior=prior, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)
