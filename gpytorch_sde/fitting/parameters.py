"""An affine model's parameters as plain tensors: which may move, and their priors."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..drift.features import has_plain_forward
from ..drift.strategies import inducing_points
from ..models.gpsde import GPSDE
from ..numerics.linalg import eye_like, invert_lower
from ..parts.base import Slot
from ..parts.transform import exponent_residuals
from .build import LINEAR_PRIOR_SCALE
from .components import Structure, Ties, structure

Values = dict[str, Tensor]

# The mean and the standard deviation of each entry's normal prior, in standardised units.
_PRIORS = {
    "weights": (0.0, LINEAR_PRIOR_SCALE),
    "log_diffusion": (math.log(0.1), 3.0),
    "log_noise": (math.log(0.01), 6.0),
    "log_initial": (-1.0, 2.0),
    "exponents": (0.0, 10.0),
}
_SLOTS: dict[str, Slot] = {"levels": "level", "offsets": "output", "impulse_gain": "jump"}
_BROAD = 0.0, 3.0
_TOLERATED_GROWTH = 2.0  # e-foldings over the longest record, per standard deviation of the prior
_MOVE_COVARIANCES = (
    "log_diffusion",
    "lower_diffusion",
    "emission",
    "levels",
    "log_noise",
    "log_initial",
    "lower_initial",
    "loading",
)


def read_values(model: GPSDE) -> Values:
    """The parameters of a model with the default drift and a linear emission, standardised."""
    system, dim, extensions = model.system(), model.state_dim, model.extensions
    diffusion, initial, observations = model.diffusion_module, model.initial_module, system.observations
    observations.copies = None
    slope, intercept = observations.affine()
    lower = slope.new_zeros(dim, dim)
    if diffusion.raw_lower is not None:
        lower = lower.index_put(diffusion.lower_index, diffusion.raw_lower)
    values = {
        "weights": model.drift.mean_module.weights,
        "log_diffusion": diffusion.raw_scale.expand(dim),
        "lower_diffusion": lower,
        "emission": slope[:, :dim],
        "levels": slope[:, dim:],
        "bias": intercept[:, 0],
        "offsets": slope[:, :0] if observations.offsets is None else observations.offsets,
        "impulse_gain": system.impulse_gain[:dim],
        "log_noise": lower[0, :0] if model.scaling.user_likelihood else model.likelihood.raw_task_noises,
        "initial_mean": initial.mean,
        "log_initial": initial.raw_root.diagonal(),
        "lower_initial": initial.raw_root.tril(-1),
        "loading": lower[:, :0] if initial.loading is None else initial.loading,
        "exponents": lower[:0] if extensions.value_map is None else extensions.value_map.exponents,
    }
    return {name: value.detach().clone() for name, value in values.items()}


@torch.no_grad()
def write_emission(model: GPSDE, slope: Tensor, intercept: Tensor) -> None:
    """Give the learned parts of a linear emission these standardised values."""
    emission, scaling = model.emission, model.scaling
    if not isinstance(emission, torch.nn.Linear):
        return
    if scaling.user_emission:
        slope = scaling.values.scale[:, None] * slope / scaling.states.scale
        intercept = scaling.values.to_user(intercept) - slope @ scaling.states.shift
    for parameter, value in ((emission.weight, slope), (emission.bias, intercept)):
        if parameter is not None and parameter.requires_grad:
            parameter.copy_(value)


@torch.no_grad()
def write_values(model: GPSDE, values: Values) -> None:
    """The inverse of :func:`read_values`."""
    diffusion, initial, extensions = model.diffusion_module, model.initial_module, model.extensions
    write_emission(model, values["emission"], values["bias"])
    diffusion.raw_scale.copy_(values["log_diffusion"][: len(diffusion.raw_scale)])
    initial.raw_root.copy_(values["lower_initial"] + values["log_initial"].diag())
    for parameter, value in (
        (model.drift.mean_module.weights, values["weights"]),
        (diffusion.raw_lower, values["lower_diffusion"][diffusion.lower_index]),
        (None if model.scaling.user_likelihood else model.likelihood.raw_task_noises, values["log_noise"]),
        (initial.mean, values["initial_mean"]),
        (initial.loading, values["loading"]),
        (extensions.value_map and extensions.value_map.exponents, values["exponents"]),
    ):
        if isinstance(parameter, Tensor):
            parameter.copy_(value)
    for name, slot in _SLOTS.items():
        extensions.write(slot, values[name])


def copied_channels(model: GPSDE) -> Tensor:
    copies = model.extensions.copies
    return torch.zeros_like(model.scaling.values.scale, dtype=torch.bool) if copies is None else copies.diagonal() == 0


def structure_of(model: GPSDE, idle_controls: bool = True) -> Structure:
    """What the model's form leaves free in its affine mean and its diffusion.

    :param idle_controls: Whether the gains of idle controls count as fixed.
    """
    idle = copied_channels(model)
    if type(model.emission) is not torch.nn.Identity:
        idle = idle.new_zeros(model.state_dim)
    assert model.form is not None
    form = model.form if idle_controls else replace(model.form, idle_controls=())
    return structure(form, model.obs_dim, model.drift.mean_module.weights, idle)


def emission_is_redundant(model: GPSDE) -> bool:
    """Whether the default emission stays as it is: the form fixes it, or a change of basis can stand in for it."""
    assert model.form is not None
    if model.scaling.user_emission or model.scaling.user_drift:
        return False
    free_basis = model.diffusion_module.raw_lower is not None and model.diffusion_module.raw_scale.requires_grad
    fixed_parts = not (model.drift.mean_module.weights.requires_grad and model.initial_module.mean.requires_grad)
    return bool(model.form.components) or (free_basis and not fixed_parts and model.obs_dim < model.state_dim)


def mean_parameters(model: GPSDE) -> list[Tensor]:
    """The drift's parameters that its prior mean depends on, wherever ``forward`` keeps them."""
    drift = model.drift
    if has_plain_forward(drift):
        return list(drift.mean_module.parameters())
    learned = [parameter for parameter in drift.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        mean = drift.forward(inducing_points(drift).detach()).mean
        if not mean.requires_grad:
            return []
        gradients = torch.autograd.grad(mean.sum(), learned, allow_unused=True)
    return [parameter for parameter, gradient in zip(learned, gradients, strict=True) if gradient is not None]


def free_weights(model: GPSDE) -> Tensor | None:
    """Which of the default affine mean's weights its form lets move on their own, or None for all."""
    if model.form is None or model.scaling.user_drift:
        return None
    group = structure_of(model).weights.group
    free = (group >= 0) & (group.flatten().add(1).bincount()[group + 1] == 1)
    if model.form.min_decay:
        free[:, : model.state_dim] = False
    return None if free.all() else free


class Coordinates:
    """The ``k`` directions in which a model's :func:`read_values` may move. Those that move a covariance come first.

    :param span: The longest record's length.
    :param several: Whether there are several records, to learn the initial distribution from.
    """

    def __init__(self, model: GPSDE, span: float, several: bool) -> None:
        assert model.form is not None
        self.start, self.span, self.dim = read_values(model), span, model.state_dim
        self.min_decay, self.free = model.form.min_decay, model.form.free
        self.noise_floor = model.likelihood.raw_task_noises_constraint.lower_bound
        self.anchored = several and model.initial_module.mean.requires_grad
        self._sizes = [value.numel() for value in self.start.values()]
        self._origin = torch.cat([value.flatten() for value in self.start.values()])
        ties, rows, first = self._ties(model), [], 0
        inputs = model.control_dim + len(model.extensions.input_names)
        for (name, value), size in zip(self.start.items(), self._sizes, strict=True):
            for direction in ties[name].directions() if name in ties else ():
                moves = name in _MOVE_COVARIANCES
                if name == "weights":
                    moves = bool(direction[:, : self.dim].any() or direction[:, self.dim + inputs : -1].any())
                rows.append((not moves, name, first, direction.flatten().to(value)))
            first += size
        rows.sort(key=lambda row: row[0])
        self.names, self.covariance_count = [row[1] for row in rows], sum(not row[0] for row in rows)
        self._directions = self._origin.new_zeros(len(rows), len(self._origin))
        for index, (_, _, first, direction) in enumerate(rows):
            self._directions[index, first : first + len(direction)] = direction
        # A coordinate is the value of the first entry that it moves.
        self.position = self._origin[(self._directions != 0).long().argmax(-1)] if rows else self._origin[:0]
        priors = self._origin.new_tensor([_PRIORS.get(name, _BROAD) for name in self.names]).view(-1, 2)
        self.prior_mean, self.prior_scale = priors.unbind(-1)
        self._is_rate = self._origin.new_tensor([name == "weights" for name in self.names]).bool()

    def _ties(self, model: GPSDE) -> dict[str, Ties]:
        start, extensions, shape = self.start, model.extensions, structure_of(model)
        live, moving = ~copied_channels(model), shape.diffusion.group >= 0
        below = (moving[:, None] & moving).tril(-1)

        def every(name: str, mask: Tensor | bool = True) -> Ties:
            return Ties.where(torch.ones_like(start[name], dtype=torch.bool) & mask)

        ties = {"exponents": every("exponents")}
        if model.drift.mean_module.weights.requires_grad:
            ties["weights"] = shape.weights
        if model.diffusion_module.raw_scale.requires_grad:
            ties["log_diffusion"] = shape.diffusion
            if model.diffusion_module.raw_lower is not None:
                free = torch.arange(self.dim, device=below.device) < model.form.free  # type: ignore[union-attr]
                ties["lower_diffusion"] = every("lower_diffusion", below & free[:, None])
        if isinstance(model.emission, torch.nn.Linear) and not emission_is_redundant(model):
            ties["emission"] = every("emission", live[:, None] & model.emission.weight.requires_grad)
            ties["bias"] = every("bias", live & (model.emission.bias is not None and model.emission.bias.requires_grad))
        if model.likelihood.raw_task_noises.requires_grad:
            ties["log_noise"] = every("log_noise", live)
        for name, slot in _SLOTS.items():
            if (learned := extensions.learned(slot)) is not None:
                ties[name] = every(name, learned & (shape.driven if slot == "jump" else live)[:, None])
        if self.anchored:
            ties |= {name: every(name, moving) for name in ("initial_mean", "log_initial")}
            ties |= {"lower_initial": every("lower_initial", below), "loading": every("loading", moving[:, None])}
        elif model.initial_module.mean.requires_grad:
            ties["log_initial"] = shape.initial
        return ties

    def learns(self, name: str) -> bool:
        return name in self.names

    def indices(self, name: str) -> list[int]:
        return [index for index, own in enumerate(self.names) if own == name]

    def values(self, positions: Tensor) -> Values:
        """The values at ``b x k`` positions, each with the batch first."""
        parts = torch.addmm(self._origin, positions - self.position, self._directions).split(self._sizes, -1)
        return {
            name: part.view(len(part), *start.shape)
            for (name, start), part in zip(self.start.items(), parts, strict=True)
        }

    def radius(self, position: Tensor) -> Tensor:
        """How far each coordinate can move before the model is a different one."""
        radius, values = position.abs().clamp_min(1.0).where(self._is_rate, 1.0), self.values(position[None])
        for name in ("diffusion", "initial"):
            if index := self.indices(f"lower_{name}"):
                rows = (values[f"log_{name}"].exp().square() + values[f"lower_{name}"].square().sum(-1)).sqrt()[0]
                moved = (
                    self.values(self.position + eye_like(position[None])[index])[f"lower_{name}"]
                    - self.start[f"lower_{name}"]
                )
                radius[index] = moved.sum(-1) @ rows
        return radius

    def prior(self, positions: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The negative log prior at ``b`` positions: residuals whose half squares add to it (``b x m``), and a rest."""
        scores, rest = (positions - self.prior_mean) / self.prior_scale, torch.zeros_like(positions.sum(-1))
        # Rates can lie orders of magnitude apart, so beyond its scale their prior is normal in the logarithm.
        residuals = [scores.asinh().where(self._is_rate, scores)]
        if self.learns("weights"):
            growth = (
                torch.linalg.eigvals(values["weights"][..., : self.dim].nan_to_num()).real.sort(-1).values
                + self.min_decay
            )
            tolerated = 0.01 * self.min_decay if self.min_decay else _TOLERATED_GROWTH / max(self.span, 1.0)
            residuals.append(growth.clamp_min(0) / tolerated)
        if self.learns("exponents"):
            residuals.append(exponent_residuals(values["exponents"]).flatten(1))
        if self.anchored:  # the prior of models.initial, worth one record that starts at N(0, I)
            whiten = invert_lower(torch.diag_embed(values["log_initial"].exp()) + values["lower_initial"])
            residuals += [whiten.flatten(1), (whiten @ values["initial_mean"][..., None])[..., 0]]
            rest = values["log_initial"].sum(-1)
        return torch.cat(residuals, -1), rest

    def occam_factor(self, position: Tensor, information: Tensor, count: float) -> float:
        """What the evidence is below the likelihood's peak, in Laplace's approximation.

        No direction's prior counts as broader than the information in one of the ``count`` values. A free state rests
        within about a standard deviation of the data's mean, so its constant is known to be no larger than its rates.
        """
        weights = self.values(position[None])["weights"][0, : self.free]
        reach = weights[:, : self.dim].norm(dim=-1).maximum(2 * weights[:, -1].abs())
        moved = self.values(self.position + eye_like(position[None]))["weights"] - self.start["weights"]
        constants = moved[:, : self.free, -1]
        scale = self.prior_scale.minimum((constants @ reach).where(constants.any(-1), torch.inf))
        ratios = torch.linalg.eigvalsh(information * scale.outer(scale)).clamp(0, count)
        return 0.5 * float(ratios.log1p().sum())


def states_are_hidden(model: GPSDE) -> bool:
    """Whether one observation leaves some direction of the state open."""
    observations = model.system().observations
    if type(model.emission) is torch.nn.Identity or not observations.linear:
        return model.state_dim > model.obs_dim
    return (
        int(torch.linalg.matrix_rank(observations.affine()[0][:, : model.state_dim].detach(), rtol=1e-6))
        < model.state_dim
    )


def basis_is_free(model: GPSDE) -> bool:
    """Whether the states are hidden, and nothing that is fixed would notice a linear change of them."""
    emission, gain, form = model.emission, model.extensions.learned("jump"), model.form
    if type(emission) is not torch.nn.Linear or emission.bias is None or form is None or form.components:
        return False
    learned = all(part.requires_grad for part in (emission.weight, emission.bias, model.initial_module.mean))
    return learned and not form.min_decay and (gain is None or bool(gain.all()))
