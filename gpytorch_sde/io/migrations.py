"""From what earlier releases wrote to what this one reads."""

from __future__ import annotations

from typing import Any

from ..parts.extensions import Extensions

# The tensors of format 2, by where they are now. Feedthrough and cycles shared the matrix "offsets".
_MOVED = {
    "layout.delay": "delay.times",
    "layout.impulse_scale": "impulses.scale",
    "layout.elapsed.": "elapsed_time.units.",
    "impulse_gain.": "impulses.gain.",
    "levels.": "record_effects.gain.",
    "effect_error": "record_effects.error",
}
_SETTINGS_OF_FORMAT_2 = {"feedthrough": {"centred": True, "delayed": True}, "cycles": {"all_by_the_clock": True}}


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """The same model in format 2, which only adds parts that such a model does not use."""
    if (marginal := contents["layout"]["marginal"].get("marginal", {})).get("kind") == "time_aware_marginal":
        marginal["options"]["covariance"] = "diagonal"
    contents["settings"] |= {"impulse_names": None, "fitted_to": None}
    extensions = {"control_dim": contents["sizes"]["control_dim"], "periods": []}
    return {**contents, "extensions": extensions, "form": None, "candidates": [], "jitter": {}}


def _from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """The same model in format 3, where each part holds its own tensors."""
    for entry in contents["layout"]["marginal"].values():
        if entry["kind"] == "time_aware_marginal":
            entry["options"]["refine"] = False
    options = contents["extensions"]
    options["periods"] = [{"length": length, "months": months} for length, months in options["periods"]]
    controls = options["control_dim"] if options.get("feedthrough") else 0
    _move_tensors(contents["state"], "", controls)
    frozen = [_new_name(name, "") for name in contents["frozen"]]
    if "extensions.offsets.weights" in frozen:
        frozen += ["extensions.feedthrough.gain.weights", "extensions.cycles.gain.weights"]
    return {**contents, "frozen": frozen, "parts": _SETTINGS_OF_FORMAT_2}


def upgraded(contents: dict[str, Any]) -> dict[str, Any]:
    """The contents of a file of any format, in the present one."""
    for migrate in (_from_format_1, _from_format_2)[contents["version"] - 1 :]:
        contents = migrate(contents)
    return contents


def upgrade_state(state: dict[str, Any], prefix: str, extensions: Extensions) -> None:
    """Rename the tensors of an earlier release's ``state_dict``, and give the parts the settings that it implies."""
    _move_tensors(state, prefix, extensions.control_dim if extensions.arguments().get("feedthrough") else 0)
    if f"{prefix}scaling.user_drift" in state:
        for part in extensions:
            part.settings |= _SETTINGS_OF_FORMAT_2.get(part.name, {})


def _new_name(name: str, prefix: str) -> str:
    for old, new in _MOVED.items():
        if name.startswith(f"{prefix}extensions.{old}"):
            return name.replace(f"extensions.{old}", f"extensions.{new}")
    return name


def _move_tensors(state: dict[str, Any], prefix: str, fed_through: int) -> None:
    for name in [name for name in state if _new_name(name, prefix) != name]:
        state[_new_name(name, prefix)] = state.pop(name)
    for tensor in ("weights", "learned"):
        if (offsets := state.pop(f"{prefix}extensions.offsets.{tensor}", None)) is not None:
            for part, columns in (("feedthrough", offsets[:, :fed_through]), ("cycles", offsets[:, fed_through:])):
                if columns.numel():
                    state[f"{prefix}extensions.{part}.gain.{tensor}"] = columns.contiguous()
