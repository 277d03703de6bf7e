"""The diffusion: a constant matrix, and any variation of it with the states."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..numerics.linalg import eye_like
from .variation import DiffusionGP, OwnDiffusion

DEFAULT_DIFFUSION = 0.3
KINDS = ("constant", "full", "gp")
_CONDITION_FLOOR = 1e-6  # a learned full matrix often tends to a singular one


def check_kind(value: Any) -> None:
    """Refuse text that names no kind of diffusion, and a function that is no module."""
    if isinstance(value, str) and value not in KINDS:
        raise ValueError(f"diffusion={value!r} is unknown. Use one of {KINDS}, numbers, or a module.")
    if callable(value) and not isinstance(value, torch.nn.Module):
        raise TypeError(f"diffusion is a {type(value).__name__}. Make it the forward method of a torch.nn.Module.")


def as_diffusion(value: Any, state_dim: int) -> Tensor:
    """Check a user's ``G``: a scalar, ``D`` values or a ``D x D`` matrix. A matrix comes back triangular."""
    given = torch.as_tensor(value, dtype=torch.float64).detach()
    if given.shape not in ((), (1,), (state_dim,), (state_dim, state_dim)):
        raise ValueError(
            f"diffusion has shape {tuple(given.shape)}, but there are {state_dim} states. Give a scalar, "
            f"{state_dim} values or a {state_dim} x {state_dim} matrix."
        )
    matrix = given if given.dim() == 2 else torch.diag(given.reshape(-1))
    if matrix.isfinite().all() and (torch.linalg.eigvals(matrix).real > 0).all():
        root, failed = torch.linalg.cholesky_ex(matrix @ matrix.mT)
        if not failed and (root.diagonal() > 1e-7 * matrix.norm(dim=-1)).all():
            return root if given.dim() == 2 else given.reshape(-1)
    raise ValueError(
        f"diffusion={given.tolist()} is not positive definite. Give G in dx = f dt + G dW, with some noise in "
        "every direction: use a small positive value for a state that has none, or the Cholesky factor of G G'. "
        "To learn only some entries, give the others in Equations(diffusion=)."
    )


class Diffusion(gpytorch.Module):
    """``G`` as a multiple of the identity, a diagonal or a lower triangular matrix, like its first ``value``.

    :ivar variation: How it depends on the states and the controls, or None.
    """

    variation: DiffusionGP | OwnDiffusion | None

    def __init__(self, value: Tensor, state_dim: int, learn: bool, variation: gpytorch.Module | None = None) -> None:
        super().__init__()
        self.register_module("variation", variation)
        self.state_dim = state_dim
        self.raw_scale = torch.nn.Parameter(value.new_zeros(len(value)), requires_grad=learn)
        self.raw_lower = None
        if value.dim() == 2:
            self.raw_lower = torch.nn.Parameter(value.new_zeros(state_dim * (state_dim - 1) // 2), requires_grad=learn)
        self.register_buffer("floor", value.new_tensor(_CONDITION_FLOOR if learn and value.dim() == 2 else 0.0))
        self.set(value)

    @property
    def lower_index(self) -> tuple[Tensor, ...]:
        return torch.tril_indices(self.state_dim, self.state_dim, -1, device=self.raw_scale.device).unbind()

    @torch.no_grad()
    def set(self, value: Tensor) -> None:
        """Take a value from :func:`as_diffusion`, which must have no more freedom than this module."""
        matrix = (value if value.dim() == 2 else torch.diag(value.expand(self.state_dim))).to(self.raw_scale.device)
        scale, lower = matrix.diagonal(), matrix[self.lower_index]
        if (self.raw_lower is None and lower.any()) or (len(self.raw_scale) == 1 and (scale != scale[0]).any()):
            raise ValueError(
                f"The diffusion {value.tolist()} has more free entries than the model's. Build the model with a "
                "diffusion of that shape."
            )
        self.raw_scale.copy_(scale[: len(self.raw_scale)].log())
        if self.raw_lower is not None:
            self.raw_lower.copy_(lower)

    def _root(self) -> Tensor:
        root = torch.diag(self.raw_scale.double().exp().expand(self.state_dim))
        return root if self.raw_lower is None else root.index_put(self.lower_index, self.raw_lower.double())

    @torch.no_grad()
    def slopes(self) -> Tensor:
        """The derivative of :meth:`forward` in each entry of the parameters (``k x D x D``)."""
        root = self._root()
        unit = eye_like(root)
        changes = root.diagonal().diag()[None] if len(self.raw_scale) == 1 else torch.diag_embed(unit * root)
        if self.raw_lower is not None:
            rows, columns = self.lower_index
            changes = torch.cat([changes, unit[rows, :, None] * unit[columns, None]])
        slopes = changes @ root.mT + root @ changes.mT
        return slopes + self.floor * slopes.diagonal(dim1=1, dim2=2).mean(-1)[:, None, None] * unit

    def forward(self) -> Tensor:
        """``A = G G'``, in float64."""
        root = self._root()
        covariance = root @ root.mT
        return covariance + self.floor * covariance.diagonal().mean() * eye_like(covariance)


def read_diffusion(value: Any, state_dim: int, control_dim: int, learn: bool) -> Diffusion:
    """Build the module that ``GPSDE``'s argument asks for. Numbers stay fixed unless ``learn`` is set."""
    check_kind(value)
    default = torch.full((state_dim,), DEFAULT_DIFFUSION, dtype=torch.float64)
    if isinstance(value, torch.nn.Module):
        return Diffusion(default, state_dim, False, OwnDiffusion(value))
    if value is not None and not isinstance(value, str):
        return Diffusion(as_diffusion(value, state_dim), state_dim, learn)
    variation = DiffusionGP(state_dim, state_dim + control_dim) if value == "gp" else None
    return Diffusion(default.diag() if value == "full" else default, state_dim, True, variation)
