"""A law's outputs, diffusion and start as the modules that a model reads, and any module as a law.

The law belongs to the drift. These only borrow it, so that each parameter is saved once.
"""

from __future__ import annotations

import torch
from gpytorch.means import Mean
from torch import Tensor, nn

from ..data.scaling import ValueMap
from ..numerics.modules import call_with_controls
from .equations import Equations


class ModuleMean(Mean):
    """A module of ``(states, controls)`` that gives ``... x D``, as the mean of a drift with these inputs first."""

    def __init__(self, module: nn.Module, state_dim: int, control_dim: int) -> None:
        super().__init__()
        self.module, self.state_dim, self.control_dim = module, state_dim, control_dim

    def forward(self, x: Tensor) -> Tensor:
        rows, dim = x.reshape(-1, x.size(-1)), self.state_dim
        rates = call_with_controls(self.module, rows[:, :dim], rows[:, dim : dim + self.control_dim])
        if rates.shape != (len(rows), dim):
            raise ValueError(
                f"The module given as equations= returned {tuple(rates.shape)} for states of shape {(len(rows), dim)}. "
                "Return one rate of change for each state."
            )
        rates = rates.view(*x.shape[:-1], dim)
        return rates.mT if x.dim() == 2 else torch.stack([rates[..., d % x.size(-3), :, d] for d in range(dim)], -2)


class Borrower(nn.Module):
    """A module that reads one section of a law without owning it."""

    law: Equations
    section: str

    def attach(self, law: Equations, value_map: ValueMap | None = None) -> None:
        vars(self).update(_borrowed=(law, value_map))

    def __getattr__(self, name: str):  # type: ignore[no-untyped-def]
        return self._borrowed[0] if name == "law" else super().__getattr__(name)

    def borrowed(self) -> list[Tensor]:
        """Return the law's learned parameters that it reads."""
        if not isinstance(self.law, Equations):
            return []
        raw = [
            getattr(self.law, f"raw_{name}")
            for name in self.law.parameter_names
            if name in self.law.reads(self.section)
        ]
        return [parameter for parameter in raw if parameter.requires_grad]


class Outputs(Borrower):
    """The emission of a law: each channel's state or output, behind the model's transform.

    So the states stay on the user's scale. Outside the range of the data the transform goes on as a straight line,
    since a Gaussian state has tails where a logarithm is not defined.

    :param channels: For each channel, the index of its state or the name of its output.
    """

    section = "outputs"
    limits: Tensor

    def __init__(self, channels: list[int | str]) -> None:
        super().__init__()
        self.channels = tuple(channels)
        self.register_buffer("limits", torch.zeros(2, len(channels), dtype=torch.float64))

    def untransformed(self, states: Tensor) -> Tensor:
        found: dict[int | str, Tensor] = dict(enumerate(states.unbind(-1)))
        if isinstance(self.law, Equations):
            found |= self.law.values_of(
                "outputs", dict(zip(self.law.state_names, states.unbind(-1), strict=True)), states
            )  # type: ignore[arg-type]
        return torch.stack([found[channel].expand(states.shape[:-1]) for channel in self.channels], -1)

    def forward(self, states: Tensor) -> Tensor:
        values, value_map = self.untransformed(states), self._borrowed[1]
        if value_map is None:
            return values
        inside = values.double().clamp(*self.limits.double())
        transformed, log_slope, _ = value_map.derivatives(inside)
        return (transformed + log_slope.exp() * (values - inside)).to(values)


class LawDiffusion(Borrower):
    """The diffusion that a law's text gives for every state."""

    section = "diffusion"

    def forward(self, states: Tensor, controls: Tensor) -> Tensor:
        columns = zip(
            (*self.law.state_names, *self.law.control_names), torch.cat([states, controls], -1).unbind(-1), strict=True
        )
        found = self.law.values_of("diffusion", dict(columns), states)
        return torch.stack([found[name].expand(states.shape[:-1]) for name in self.law.state_names], -1)


def known_start(law: Equations, controls: Tensor) -> Tensor:
    """Return the states (``B x D``) that the law gives for these first controls, and NaN for the others."""
    found = law.values_of("initial", dict(zip(law.control_names, controls.unbind(-1), strict=True)), controls)
    unknown = controls.new_tensor(torch.nan)
    return torch.stack([found.get(name, unknown).expand(len(controls)) for name in law.state_names], -1).detach()


def borrowed(module: nn.Module | None) -> list[Tensor]:
    """Return the parameters of a law that a module, or any module in it, reads."""
    return [
        own for part in (module.modules() if module else ()) if isinstance(part, Borrower) for own in part.borrowed()
    ]
