"""Diffusions that depend on the states and the controls: a Gaussian process, or a module of the user's."""

from __future__ import annotations

from collections.abc import Callable

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor

from ..data.scaling import Scaling
from ..drift.inducing import cover, spread
from ..numerics import stacks
from ..numerics.linalg import eye_like, inverse_root
from ..numerics.modules import call_with_controls

_LENGTHSCALE, _AMPLITUDE = 1.5, 1.0  # until a fit chooses them; the first is in standard deviations of an input
_SHARPNESS = 4.0  # of the softplus
_JITTER = 1e-6
_FLOOR = 1e-4  # of the typical variance, since the bound divides by the diffusion


def variance_factor(g: Tensor) -> Tensor:
    """Return a positive factor that is close to ``1 + g`` unless that is small, and then falls exponentially."""
    return torch.nn.functional.softplus(1 + g, beta=_SHARPNESS) + _FLOOR


class DiffusionGP(gpytorch.Module):
    r"""The diffusion ``A(x) = S(x) A S(x)``, where ``S`` is diagonal and each of its entries comes from a sparse GP.

    .. math:: S_{dd}(x)^2 = \operatorname{softplus}\big(1 + a_d\, w_d^\top (\phi_d(x) - \phi_d(\bar x))\big), \qquad
        w_d \sim N(0, I)

    Here ``x`` holds the standardised states and controls, ``phi`` are the whitened features of a squared exponential
    kernel, and ``a`` is its amplitude. So ``A`` is the diffusion at the centre of the data, and the prior shrinks to
    it. The variance is the GP, and not its logarithm, since the laws of counts and mixtures make it a polynomial.
    Outside the data's range, the diffusion stays as it is at the edge.
    """

    inducing: Tensor
    lengthscale: Tensor
    amplitude: Tensor
    box: Tensor

    def __init__(self, state_dim: int, input_dim: int) -> None:
        super().__init__()
        size = min(12 * input_dim, 32)
        self.weights = torch.nn.Parameter(torch.zeros(state_dim, size))
        self.register_prior("weights_prior", NormalPrior(0.0, 1.0), _weights_of)
        self.register_buffer("inducing", torch.zeros(size, input_dim))
        self.register_buffer("lengthscale", torch.ones(state_dim, input_dim))
        self.register_buffer("amplitude", torch.full((state_dim,), _AMPLITUDE))
        self.register_buffer("box", torch.zeros(3, input_dim))  # the lowest inputs, their centre, and the highest

    @torch.no_grad()
    def place(self, points: Tensor) -> None:
        """Start afresh as a constant, with the inducing points spread over ``n x d`` standardised inputs."""
        centre, scale = points.mean(0), spread(points)
        self.inducing.copy_(centre + scale * cover((points - centre) / scale, len(self.inducing)))
        self.box.copy_(torch.stack([points.amin(0) - scale / 4, centre, points.amax(0) + scale / 4]))
        self.lengthscale.copy_(_LENGTHSCALE * scale)
        self.weights.zero_()

    def features(self, points: Tensor, lengthscale: Tensor) -> Tensor:
        """Return ``phi(x) - phi(centre)`` (``L x M x n``) at ``d x n`` points, for each of ``L x d`` lengthscales."""
        low, centre, high = self.box.double()[..., None]
        inducing = self.inducing.double() / lengthscale[:, None]
        points = torch.cat([inducing.mT, torch.cat([centre, points.clamp(low, high)], -1) / lengthscale[..., None]], -1)
        squares = inducing.square().sum(-1, keepdim=True) + points.square().sum(1, keepdim=True)
        among, middle, cross = (
            (inducing @ points - squares / 2).exp().tensor_split([(size := len(self.inducing)), size + 1], -1)
        )
        return inverse_root(among + _JITTER * eye_like(among)) @ (cross - middle)

    def at(self, points: Tensor, constant: Callable[[], Tensor], scaling: Scaling) -> Callable[[], Tensor]:
        """Return a function that gives ``A`` (``D x D x n``) at these points under the present parameters."""
        features = self.features(points, self.lengthscale.double())

        def covariance() -> Tensor:
            scale = variance_factor((self.amplitude[:, None] * self.weights).double()[:, None] @ features).sqrt()
            return constant()[..., None] * scale * stacks.t(scale)

        return covariance


def _weights_of(module: DiffusionGP) -> Tensor:
    return module.weights


class OwnDiffusion(gpytorch.Module):
    """A user's ``G(states, controls)`` in the user's units, which gives ``... x D`` values or ``... x D x D`` matrices.

    Where it is not finite, as is the root of a state below zero, there is next to no noise.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def _root(self, points: Tensor, scaling: Scaling) -> Tensor:
        """Return the standardised ``G`` (``n x D x D``) at ``n x d`` standardised points."""
        dim, like = len(scaling.states.scale), next(self.module.parameters(), points)
        states, controls = scaling.states.to_user(points[:, :dim]), scaling.controls.to_user(points[:, dim:])
        root = torch.as_tensor(call_with_controls(self.module, states.to(like), controls.to(like))).to(points)
        if root.shape not in ((len(points), dim), (len(points), dim, dim)):
            raise ValueError(
                f"The diffusion module returned {tuple(root.shape)} for states of shape {tuple(states.shape)}. "
                f"Return G in dx = f dt + G dW: {dim} values for each state, or a {dim} x {dim} matrix."
            )
        return (root if root.dim() == 3 else torch.diag_embed(root)) / scaling.diffusion_unit

    def at(self, points: Tensor, constant: Callable[[], Tensor], scaling: Scaling) -> Callable[[], Tensor]:
        """Return a function that gives ``A`` (``D x D x n``) at these points under the present parameters."""
        with torch.no_grad():
            finite = self._root(points.mT, scaling).isfinite().all(-1).all(-1)

        def covariance() -> Tensor:
            root = self._root(points.mT[finite], scaling)  # A NaN that was only masked would still spoil the gradient.
            squares = root.new_zeros(len(finite), *root.shape[1:]).index_put((finite,), root @ root.mT)
            floor = _FLOOR * squares.diagonal(dim1=1, dim2=2) + _FLOOR**2 * constant().detach().diagonal()
            return stacks.from_batch(squares + torch.diag_embed(floor))

        return covariance
