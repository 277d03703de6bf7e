"""Sign-based steps for the parameters that take no second-order ones."""

from __future__ import annotations

import torch
from torch import Tensor

_GROW, _SHRINK = 1.3, 0.5


def typical_size(name: str, parameter: Tensor) -> Tensor:
    """How far each entry can move before the model is a different one."""
    if name.rpartition(".")[2].startswith("raw_"):  # a logarithm, or a softplus that is linear when large
        return (parameter.detach() / 3).clamp_min(1.0)
    if name.endswith("inducing_points") and parameter.size(-2) > 1:
        return 0.3 * parameter.detach().std(-2, keepdim=True).expand_as(parameter)
    return torch.full_like(parameter, 0.1 * (float(parameter.detach().square().mean().sqrt()) or 1.0))


class Rprop:
    """Resilient propagation, with steps scaled to each parameter and a way to take one back.

    It needs only the gradient's sign, which survives states that have not quite converged.
    """

    def __init__(self, parameters: dict[str, Tensor], first_step: float) -> None:
        self.parameters = list(parameters.values())
        self.limits = [0.7 * typical_size(name, parameter) for name, parameter in parameters.items()]
        self.steps = [first_step * limit for limit in self.limits]
        self.signs = [torch.zeros_like(parameter) for parameter in self.parameters]

    def observe(self, gradients: list[Tensor]) -> None:
        """Take in the gradient of the cost at an accepted point."""
        for index, gradient in enumerate(gradients):
            agreement = gradient.sign() * self.signs[index]
            factor = torch.where(agreement > 0, _GROW, torch.where(agreement < 0, _SHRINK, 1.0))
            self.steps[index] = torch.minimum(self.steps[index] * factor, self.limits[index])
            self.signs[index] = gradient.sign().where(agreement >= 0, 0.0)

    def step(self) -> None:
        for parameter, step, sign in zip(self.parameters, self.steps, self.signs, strict=True):
            parameter.data -= step * sign

    def shrink(self) -> None:
        self.steps = [_SHRINK * step for step in self.steps]
