"""Laplace's approximation to the posterior of a model's parameters, other than the drift's weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_PREFIX = "root/"


def skewed_factor(change: Tensor) -> Tensor:
    """Return the factor by which a positive value moves, for a Gaussian ``change`` relative to it.

    It is ``exp(asinh(change))``. For a well-known value that is log-normal. For one that may be zero it is linear above
    the estimate, as the likelihood of a variance is, so that the upper end of an interval stays finite.
    """
    return change.asinh().exp()


class Posterior(nn.Module):
    """A root of the parameters' covariance, with ``k`` columns. It is empty until the model has been calibrated.

    The columns go with the first ``k`` of ``model.response``, so one standard normal vector draws from both. Its
    buffers are named after the model's parameters, beside these:

    - ``inflation``: the factor by which variances exceed their estimates, since the mean was fitted to the same values;
    - ``curvature``: a root (``L x F x c``) of the covariance that an affine drift's weights would have under a GP;
    - any standard errors that a part has found by a search, under the part's name.
    """

    def clear(self) -> None:
        self._buffers.clear()

    def set_root(self, parameter: str, root: Tensor) -> None:
        self.register_buffer(_PREFIX + parameter.replace(".", "/"), root)

    def root(self, parameter: str) -> Tensor | None:
        """Return the rows (``... x k``) of the parameter of this name, or None if it counts as known."""
        return self._buffers.get(_PREFIX + parameter.replace(".", "/"))

    def get(self, name: str) -> Tensor | None:
        return self._buffers.get(name)

    @property
    def size(self) -> int:
        """``k``."""
        return next((own.size(-1) for name, own in self.named_buffers() if name.startswith(_PREFIX)), 0)

    def shaped_like(self, state: dict[str, Any], prefix: str, like: Tensor) -> None:
        """Make room for the entries of a ``state_dict``."""
        self._buffers = {
            key.removeprefix(prefix): like.new_empty(own.shape) for key, own in state.items() if key.startswith(prefix)
        }


class Sensitivity:
    """Carries a :class:`Posterior` over to any function of a model's parameters, to first order."""

    def __init__(self, model: nn.Module, posterior: Posterior) -> None:
        self.model: Any = model
        self.posterior, self.size = posterior, posterior.size

    def __call__(self, prefix: str | tuple[str, ...], function: Callable[[], Tensor]) -> Tensor | None:
        """Return a root (``... x k``) of a function's covariance, or None if it is certain.

        :param prefix: The start of the names of the parameters that it reads.
        """
        total, base = None, None
        for name, parameter in list(self.model.named_parameters()) if self.size else ():
            if not name.startswith(prefix) or (root := self.posterior.root(name)) is None:
                continue
            path, _, own = name.rpartition(".")
            table, rows = self.model.get_submodule(path)._parameters, root.reshape(-1, self.size).double()
            base = function() if base is None else base
            for index in rows.any(-1).nonzero()[:, 0].tolist():
                moved = parameter.detach().clone()
                step = torch.finfo(moved.dtype).eps ** (1 / 3) * min(float(rows[index].norm()), 1.0)
                moved.view(-1)[index] += step
                try:
                    table[own] = moved  # type: ignore[assignment]
                    change = (function() - base)[..., None] * (rows[index] / step)
                finally:
                    table[own] = parameter
                total = change if total is None else total + change
        return total

    def along(self, path: str, function: Callable[[], Tensor], draws: Tensor) -> Tensor:
        """Return a function's first-order change (``... x n``) under each of ``k x n`` standard normal draws.

        This takes two calls, however many parameters there are. Those of the module at ``path`` must be scalars that it
        broadcasts against its ``n`` inputs.
        """
        table, base = self.model.get_submodule(path)._parameters, function()
        kept = dict(table)
        roots = {name: root for name in kept if (root := self.posterior.root(f"{path}.{name}")) is not None}
        largest = max([1.0, *(float(root.norm()) for root in roots.values())])
        step = torch.finfo(self.model.response.dtype).eps ** (1 / 3) / largest
        try:
            for name, root in roots.items():
                table[name] = kept[name].detach() + step * root @ draws.to(root)
            return (function() - base) / step
        finally:
            table.update(kept)
