"""From a user's equations and the records to an untrained model."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..data.series import TimeSeries, names_of
from ..drift.gp_drift import GPDrift, squared_exponential
from ..equations.adapters import LawDiffusion, ModuleMean, Outputs, known_start
from ..equations.equations import Equations
from ..equations.parameter import Parameter
from ..equations.parser import as_name, suggestion
from ..models.gpsde import GPSDE
from ..models.units import DataScales
from ..parts.extensions import count_inputs
from .build import Builder
from .options import FitArguments

_NOT_BESIDE_EQUATIONS = ("drift", "linear_mean", "emission", "marginal", "stable", "horizon")


def names_in_text(records: Sequence[TimeSeries], kind: str) -> tuple[str, ...] | None:
    """Return the names by which equations refer to the records' values, controls or impulses, if those have labels."""
    if (labels := names_of(records, kind)) is None:
        return None
    if len(set(names := tuple(map(as_name, labels)))) < len(labels):
        raise ValueError(f"Equations cannot tell the columns {list(labels)} apart, as {list(names)}. Rename one.")
    return names


def _channels(law: Equations, records: Sequence[TimeSeries]) -> list[int | str]:
    """Return each channel's output, or the index of its state. Channels without names take them in order."""
    outputs, names, count = list(law.texts["outputs"]), names_in_text(records, "value"), records[0].obs_dim
    if names is None:
        names = tuple(outputs or law.state_names)[:count]
        if len(names) < count:
            raise ValueError(
                f"The records have {count} channels without names, and the equations give {names}. Name them."
            )
    for name in names:
        if name not in (*outputs, *law.state_names):
            hint = (
                suggestion(name, (*outputs, *law.state_names)) or f" Rename a state, or give outputs={{{name!r}: ...}}."
            )
            raise ValueError(f"The channel {name!r} is no state or output of the equations.{hint}")
    return [name if name in outputs else law.state_names.index(name) for name in names]


def _check_reads(law: Equations) -> None:
    """Refuse names in the sections that cannot read them, and parameters that nothing reads."""
    learned = {name for name in law.parameter_names if getattr(law, f"raw_{name}").requires_grad}
    time = {"t"} - {*law.state_names, *law.parameter_names, *law.control_names, *law.texts["parts"]}
    for section, barred, remedy in (
        ("outputs", {*law.control_names, *law.varying_names, *time}, "Make the output a state, or use feedthrough=."),
        ("diffusion", {*law.varying_names, *time}, "Give the time as a control, and a parameter that does not vary."),
        ("initial", {*law.state_names, *learned, *time}, "Leave the start out to have it estimated."),
    ):
        if found := sorted(law.reads(section) & barred):
            raise ValueError(f"{section}= cannot depend on {found[0]!r}. {remedy}")
    spreads = {f"{name}_spread" for name in law.varying_names}
    if unused := sorted(learned - spreads - law.reads("drift", "outputs", "diffusion")):
        raise ValueError(f"No equation reads the parameter {unused[0]!r}. Check its spelling, or leave it out.")


def _bound_law(given: FitArguments, records: Sequence[TimeSeries]) -> Equations:
    """Return a copy of the user's equations that reads the records' controls."""
    law, names = copy.deepcopy(given.equations), names_in_text(records, "control")
    count = records[0].control_dim
    if names is None and count and len(law.control_names) != count:
        raise ValueError(
            f"The records have {count} controls without names, and the equations leave {list(law.control_names)} to be "
            "controls. Name the records' controls, or give Equations(controls=[...])."
        )
    law.read_controls(names or law.control_names[:count])
    _check_reads(law)
    if law.texts["diffusion"] and (given.diffusion is not None or given.diffusion_kind):
        raise ValueError("The diffusion is given both in the equations and as diffusion=. Leave one out.")
    return law


def _first_states(law: nn.Module, channels: list[int | str], dim: int, scales: DataScales) -> Tensor:
    """Return a guess at each state's centre and spread (``2 x D``).

    A hidden one is as large as its start or the data.
    """
    values = scales.values
    centre, spread = (
        values.nanmean(0).nan_to_num(),
        (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(1.0),
    )
    size = (centre.square() + spread.square()).sqrt().max().clamp_min(1e-12)
    guess = torch.stack([0.5 * size, size])[:, None].repeat(1, dim)
    if isinstance(law, Equations) and law.texts["initial"]:
        batch = scales.batch
        controls = batch.controls(batch.rows.times[batch.rows.first], torch.arange(len(batch), device=values.device))
        start = known_start(law, controls.to(values)).abs().amax(0)
        guess = (start * guess.new_tensor([[0.5], [0.5]])).where(start > size, guess)
    for channel, state in enumerate(channels):
        if isinstance(state, int):
            guess[0, state], guess[1, state] = centre[channel], spread[channel].clamp_min(1e-6 * size)
    return guess


def law_model(given: FitArguments, records: Sequence[TimeSeries]) -> tuple[Builder, GPSDE]:
    """Return a builder that knows the law's arguments, and a model of the law under a GP that is switched off."""
    if clash := [name for name in _NOT_BESIDE_EQUATIONS if name in given.names]:
        raise ValueError(
            f"fit_gpsde was given both equations= and {clash[0]}=. The equations say all that; leave it out."
        )
    if given.auto or any("learn" in repr(given.parts.get(name)) for name in ("transform", "delay")):
        raise ValueError(
            "Beside equations=, the states, a transform and a delay are given. Do not use 'auto' or 'learn'."
        )
    scales, parts, controls = DataScales(records), dict(given.parts), records[0].control_dim
    if isinstance(given.equations, Equations):
        law: nn.Module = (text := _bound_law(given, records))
        channels, dim = _channels(text, records), len(text.state_names)
        if parts.get("record_effects", len(text.varying_names)) != len(text.varying_names):
            raise ValueError(
                "Beside equations=, record effects come from Parameter(..., varies=True). Leave record_effects= out."
            )
        parts |= {"record_effects": len(text.varying_names)} | ({"elapsed_time": True} if text.reads_time else {})
        text.time_unit.fill_(given.rate_unit(records))
        if (kinds := names_in_text(records, "impulse")) and set(kinds) <= set(text.state_names):
            parts.setdefault("impulse_gain", [[float(kind == name) for kind in kinds] for name in text.state_names])
    else:
        dim = given.states(records) or records[0].obs_dim
        law, channels = ModuleMean(given.equations, dim, controls), list(range(records[0].obs_dim))
    if given.state_dim not in (None, dim) or (dim < len(channels) and not isinstance(law, Equations)):
        raise ValueError(f"state_dim={given.state_dim} does not suit the equations or the channels. Leave it out.")
    centre, spread = _first_states(law, channels, dim, scales)
    # Cycles shift the output, unless the drift has further inputs anyway. It then reads theirs too.
    extra = count_inputs({name: own for name, own in parts.items() if name != "periods"})
    inputs = dim + controls + (extra and count_inputs(parts))
    points = 2 * torch.quasirandom.SobolEngine(inputs).draw(given.num_inducing or 32).to(centre) - 1
    points[:, :dim] = centre + 1.7 * spread * points[:, :dim]
    drift = GPDrift(points, dim, mean_module=law, covar_module=squared_exponential(points, dim, shared=dim > 2))
    emission = _emission(law, channels, dim, "transform" in parts)
    builder = Builder(records, replace(given, drift=drift, emission=emission, num_inducing=None, parts=parts))
    if isinstance(law, Equations) and given.diffusion is None and not given.diffusion_kind:
        _add_diffusion(builder, law, channels, spread)
    model = builder.build(builder.given.form(records))
    _finish(model, scales)
    return builder, model


def _add_diffusion(builder: Builder, law: Equations, channels: list[int | str], spread: Tensor) -> None:
    """Let the law's text give the diffusion, if it has any, or if a state under a logarithm calls for one."""
    given, records = builder.given, builder.records
    kinds = zip(channels, given.form(records).transform, strict=False)
    proportional = {state for state, kind in kinds if kind == "log" and isinstance(state, int)}
    if law.texts["diffusion"] or proportional:
        pace = 0.1 * (given.rate_unit(records) / builder.scales.time_unit) ** 0.5
        for state, (name, size) in enumerate(zip(law.state_names, spread.tolist(), strict=True)):
            law.complete_diffusion(
                name, Parameter(pace * (1 if state in proportional else size), lower=0), state in proportional
            )
        builder.given = replace(given, diffusion=(module := LawDiffusion()))
        module.attach(law)


def _emission(law: nn.Module, channels: list[int | str], dim: int, transformed: bool) -> Tensor | Outputs | None:
    if not transformed and all(isinstance(channel, int) for channel in channels):
        return None if channels == list(range(dim)) else torch.eye(dim, dtype=torch.float64)[channels]  # type: ignore[index]
    outputs = Outputs(channels)
    outputs.attach(law)  # type: ignore[arg-type]
    return outputs


@torch.no_grad()
def _finish(model: GPSDE, scales: DataScales) -> None:
    """Tell the emission of the transform, and let ``t`` be the records' own time if that is a number."""
    law, value_map = model.drift.mean_module, model.extensions.value_map
    if isinstance(model.emission, Outputs) and value_map is not None:
        low, high = scales.values.nan_to_num(torch.inf).amin(0), scales.values.nan_to_num(-torch.inf).amax(0)
        lower, upper = value_map.inverse(value_map(torch.stack([low, high])) + low.new_tensor([[-1.0], [3.0]]))
        model.emission.limits.copy_(torch.stack([lower, upper]))
        model.emission.attach(law, value_map)
    if isinstance(law, Equations) and law.reads_time and not model.clock_time:
        clock: Any = model.extensions.elapsed_time
        clock.settings["absolute"] = True
        clock.measure(scales.records)
