"""The table of a model's parameters, with their standard errors and intervals."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.dataframes import require_pandas
from ..marginals.system import System
from ..numerics.constraints import is_scale
from ..numerics.quadrature import gauss_hermite
from ..parts.posterior import skewed_factor
from ..parts.variation import OwnDiffusion
from ..prediction.arguments import check_level
from ..prediction.doubt import inflation
from ..prediction.predictor import predicting

if TYPE_CHECKING:
    from .gpsde import GPSDE


@dataclass(frozen=True, eq=False)
class Estimate:
    """One parameter, as tensors of its own shape and in the user's units. An entry that is fixed has no error.

    :ivar value: The estimate.
    :ivar stddev: Its standard error: the root of its mean squared error under the posterior.
    :ivar lower: The lower end of its interval, as ``upper`` is the upper. That of a positive value is skewed.
    """

    value: Tensor
    stddev: Tensor
    lower: Tensor
    upper: Tensor


class _Quantity(NamedTuple):
    """A value, a root (``... x k``) of its covariance, and the labels of each of its dimensions.

    :ivar shifted: From a change of each entry to first order, to the value after it.
    :ivar floor: For a variance, zero, which its interval reaches if a Gaussian one would. Else minus infinity, or None.
    """

    value: Tensor
    root: Tensor
    axes: Sequence[Sequence[str]]
    shifted: Callable[[Tensor], Tensor]
    floor: Tensor | None = None


class Estimates(Mapping[str, Estimate]):
    """An :class:`Estimate` for each parameter's name. It prints as a table, with a row for each learned entry.

    :ivar labels: The name of each row.
    :ivar covariance: That of the rows.
    :ivar level: The probability inside each interval.
    """

    def __init__(self, quantities: dict[str, _Quantity], level: float) -> None:
        self.level, self.labels, self._entries, roots = level, list[str](), dict[str, Estimate](), []
        width = max((own.root.size(-1) for own in quantities.values()), default=0)
        for name, (value, root, axes, shifted, floor) in quantities.items():
            linear = root.norm(dim=-1)
            reach = torch.special.ndtri(value.new_tensor((1 + level) / 2)) * linear
            points, weights = gauss_hermite(12, value)
            errors = torch.stack([shifted(point * linear) - value for point in points], -1)
            stddev = (errors.square() @ weights).sqrt() * (linear > 0)
            ends = torch.stack([shifted(-reach), shifted(reach)])
            lower = ends.amin(0) if floor is None else ends.amin(0).minimum((value - reach).maximum(floor))
            self._entries[name] = Estimate(value, stddev, lower, ends.amax(0))
            labels = [f"{name}[{', '.join(own)}]" if value.numel() > 1 else name for own in itertools.product(*axes)]
            self.labels += itertools.compress(labels, (linear > 0).flatten().tolist())
            roots.append(pad((root * (stddev / linear)[..., None])[linear > 0], (0, width - root.size(-1))))
        root = torch.cat(roots) if roots else torch.zeros(0, 0, dtype=torch.float64)
        self.covariance = root @ root.mT

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._entries:
            raise KeyError(f"There is no estimate of {name!r}. The model has {list(self._entries)}.")
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def _rows(self) -> list[list[float]]:
        tables = [torch.stack(list(vars(own).values()), -1)[own.stddev > 0] for own in self._entries.values()]
        return [row for table in tables for row in table.tolist()]

    def to_frame(self) -> Any:
        """A DataFrame indexed by :attr:`labels`, with the columns ``value``, ``stddev``, ``lower`` and ``upper``."""
        pandas = require_pandas()
        index = pandas.Index(self.labels, name="parameter")
        return pandas.DataFrame(self._rows(), index=index, columns=["value", "stddev", "lower", "upper"])

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.labels]))
        lines = [f"{'parameter':{width}}  {'value':>10}  {'stddev':>9}  {f'{100 * self.level:g}% interval':>24}"]
        for label, (value, stddev, lower, upper) in zip(self.labels, self._rows(), strict=True):
            lines.append(f"{label:{width}}  {value:10.4g}  {stddev:9.2g}  {lower:10.4g} to {upper:10.4g}")
        return "\n".join(lines)


def _quantity(
    system: System,
    prefix: str | tuple[str, ...],
    function: Callable[[], Tensor],
    axes: Sequence[Sequence[str]],
    power: Tensor | int = 0,
) -> _Quantity:
    """Return a function of the parameters under a prefix.

    :param power: For each entry that is positive, the power of it that the likelihood is linear in near zero. Else 0.
    """
    value, root = function().double(), system.sensitivity(prefix, lambda: function().double())
    powers = torch.as_tensor(power).to(value)

    def shifted(change: Tensor) -> Tensor:
        skewed = value * (inflation(system) * skewed_factor(powers * change / value)) ** (1 / powers)
        return skewed.where((powers > 0) & (value > 0) & (change != 0), value + change)

    floor = torch.zeros_like(value).where(powers > 0, -torch.inf)
    return _Quantity(value, value.new_zeros(*value.shape, 0) if root is None else root, axes, shifted, floor)


def _own_parameters(system: System, model: GPSDE, path: str, label: str) -> Iterator[tuple[str, _Quantity]]:
    """Yield the uncertain parameters of a user's module, with ``foo`` in place of a constrained ``raw_foo``."""
    constraints = {name: constraint for name, _, constraint in model.named_parameters_and_constraints()}
    is_law = path.startswith("drift") and model.equations is not None
    for name, parameter in model.named_parameters():
        root = model.posterior.root(name)
        if not name.startswith(path) or (root is None and not is_law):
            continue
        root = parameter.new_zeros(*parameter.shape, 0) if root is None else root
        constraint, raw = constraints[name], parameter.detach().double()
        module, dot, short = name.removeprefix(path).removeprefix("module.").rpartition(".")
        short = module + dot + (short.removeprefix("raw_") if constraint is not None or is_law else short)
        axes = [list(map(str, range(size))) for size in raw.shape]
        yield label + short, _constrained(raw, root.double(), axes, constraint)


def _constrained(raw: Tensor, root: Tensor, axes: Sequence[Sequence[str]], constraint: Any) -> _Quantity:
    if constraint is None or not constraint.enforced:
        return _Quantity(raw, root, axes, lambda change: raw + change)
    with torch.enable_grad():
        value = constraint.transform(free := raw.clone().requires_grad_())
        (slope,) = torch.autograd.grad(value.sum(), free)
    value = value.detach()
    if not is_scale(constraint):
        return _Quantity(
            value, slope[..., None] * root, axes, lambda change: constraint.transform(raw + change / slope)
        )
    floor = constraint.lower_bound.to(value)
    excess = value - floor
    return _Quantity(
        value, slope[..., None] * root, axes, lambda change: floor + excess * skewed_factor(change / excess)
    )


def _affine_law(system: System, model: GPSDE) -> Iterator[tuple[str, _Quantity]]:
    """Yield the slope and the intercept of an affine drift, on the states and the controls."""
    scaling, dim, names = model.scaling, model.state_dim, system.reader.state_names
    count, width = dim + model.control_dim, model.drift.mean_module.weights.size(-1)
    shift, scale = (torch.cat([getattr(scaling.states, k), getattr(scaling.controls, k)]) for k in ("shift", "scale"))
    response = system.response[:, -width:] if system.response.numel() else scale.new_zeros(dim, width, 0)
    both = torch.cat([model.drift.mean_module.weights[..., None], response], -1).double()
    both = both * scaling.drift_unit[:, None, None]
    slope = both[:, :count] / scale[:, None]
    intercept, inputs = both[:, -1] - (slope * shift[:, None]).sum(1), [*names, *system.reader.input_names][:count]
    for name, own, axes in (("slope", slope, [names, inputs]), ("intercept", intercept, [names])):
        yield name, _Quantity(own[..., 0], own[..., 1:], axes, own[..., 0].add)


def _quantities(system: System, model: GPSDE) -> Iterator[tuple[str, _Quantity]]:
    reader, states = system.reader, system.reader.state_names
    channels = reader.value_names or [f"y{channel}" for channel in range(model.obs_dim)]
    controls = reader.input_names[: model.control_dim]
    if system.affine and system.drift.affine is not None and not model.scaling.user_drift:
        yield from _affine_law(system, model)
    yield from _own_parameters(system, model, "drift.mean_module.", "")
    if isinstance(model.diffusion_module.variation, OwnDiffusion):
        yield from _own_parameters(system, model, "diffusion_module.variation.module.", "diffusion.")
    square = 2 * torch.eye(model.state_dim, device=reader.device)
    yield (
        "diffusion",
        _quantity(system, ("diffusion_module", "drift.mean_module"), lambda: model.diffusion, [states, states], square),
    )
    if system.observations.gaussian:
        yield "noise", _quantity(system, "likelihood", lambda: model.noise, [channels], 1)
    else:
        yield from _own_parameters(system, model, "likelihood.", "likelihood.")
    yield from _own_parameters(system, model, "emission.", "emission.")
    kinds = reader.impulse_names or [str(kind) for kind in range(model.impulse_gain.size(-1))]
    if kinds:
        yield "impulse_gain", _quantity(system, "extensions", lambda: model.impulse_gain, [states, kinds])
    if model.feedthrough.any():
        yield "feedthrough", _quantity(system, "extensions", lambda: model.feedthrough, [channels, controls])
    if model.extensions.lags is not None:
        delay, errors = model.delay, model.posterior.get("delay")
        root = delay.new_zeros(len(delay), 0) if errors is None else errors.double().diag()
        root = pad(root, (max(system.sensitivity.size, system.response.size(-1)), 0))  # independent of the others
        yield "delay", _Quantity(delay, root, [controls], lambda change: (delay + change).clamp_min(0))


def estimates_of(model: GPSDE, level: float) -> Estimates:
    """Return the table of a model that has been calibrated."""
    check_level(level)
    if not (model.posterior.size or model.response.numel()) and any(own.requires_grad for own in model.parameters()):
        raise ValueError("The model's parameters have no error bars yet. Call calibrate(model, records) first.")
    with predicting(model) as system, torch.no_grad():
        quantities: dict[str, _Quantity] = {}
        for name, quantity in _quantities(system, model):
            quantities[f"model.{name}" if name in quantities else name] = quantity  # The user's names come first.
        return Estimates(quantities, level)
