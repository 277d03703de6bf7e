"""Writing a model to one file, and reading it back. ``docs/saving.md`` specifies the format."""

from __future__ import annotations

import io
import os
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..data.scaling import Scaling
from ..drift.strategies import chosen_jitter, inducing_points, jittered
from ..equations.adapters import Borrower
from ..marginals.smoothing import SmoothingMarginal
from ..numerics.modules import restored_on_failure, without_caches
from ..parts.base import Sizes
from ..parts.extensions import Extensions
from ..parts.form import Candidate, Candidates, form_from
from ..parts.initial import InitialState
from . import checkpoint
from .architecture import build, describe, obstacle
from .migrations import upgraded

Model = Any  # a GPSDE, whose methods call this module

_FORMAT, _VERSION = "gpytorch_sde.GPSDE", 3
_PARTS = ("drift", "marginal", "likelihood", "emission", "diffusion_module")
_FIXED = (
    "initial_module",
    "scaling",
    "extensions",
    "response",
    "posterior",
    checkpoint.KEY,
)  # which the sizes and the extensions decide
_SIZES = ("state_dim", "control_dim", "obs_dim")
_SETTINGS = (
    "interpolation",
    "value_names",
    "control_names",
    "impulse_names",
    "clock_time",
    "history",
    "stop_reason",
    "fitted_to",
)
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def _plain(value: Any) -> Any:
    """NumPy's strings and numbers as Python's, since ``weights_only`` refuses them."""
    if isinstance(value, dict):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    return value.tolist() if hasattr(value, "tolist") else value


def _tensors(model: Model, keep_vars: bool = False) -> dict[str, Any]:
    """The ``state_dict`` without the entry whose contents a file holds as plain values."""
    return {name: value for name, value in model.state_dict(keep_vars=keep_vars).items() if name != checkpoint.KEY}


def _contents(model: Model) -> dict[str, Any]:
    parts = {name: getattr(model, name) for name in _PARTS}
    own = {name: reason for name, part in parts.items() if (reason := obstacle(part, name))}
    if type(model).__module__ != "gpytorch_sde.models.gpsde":
        own["model"] = f"the model is a {type(model).__name__}"
    elif extra := {name.split(".")[0] for name in model.state_dict()} - {*_PARTS, *_FIXED}:
        own["model"] = f"the model has the further parts {sorted(extra)}"
    return _plain(
        {
            "format": _FORMAT,
            "version": _VERSION,
            "dtype": str(model.response.dtype).removeprefix("torch."),
            "sizes": {name: getattr(model, name) for name in _SIZES},
            "rate_unit": model.scaling.rate_unit,
            "settings": {name: getattr(model, name) for name in _SETTINGS},
            "extensions": model.extensions.arguments(),
            "parts": {part.name: part.settings for part in model.extensions},
            "form": None if model.form is None else asdict(model.form),
            "candidates": [asdict(candidate) for candidate in model.candidates],
            "jitter": {name: chosen_jitter(strategy) for name, strategy in jittered(model.drift).items()},
            "layout": {name: describe(part, name) for name, part in parts.items()},
            "own": own,
            "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
            "state": _tensors(model),
        }
    )


def save(model: Model, path: str | os.PathLike[str]) -> None:
    target, buffer = Path(os.path.realpath(path)), io.BytesIO()
    if target.is_dir() or not target.parent.is_dir():
        error = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise error(f"The model cannot be saved to {str(path)!r}. Name a file in a folder that exists.")
    torch.save(_contents(model), buffer)
    try:
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception as error:
        raise ValueError(
            "The model's history, names or state_dict hold an object that could not be loaded safely. "
            "Keep only tensors, numbers, strings, lists and dictionaries in them."
        ) from error
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    data, label = Path(path).read_bytes(), repr(str(path))
    foreign = f"{label} is not a saved GPSDE. Give a file that model.save wrote."
    if not b"PK\x03\x04".startswith(data[:4]):
        raise ValueError(foreign)
    try:  # torch does not look at the archive's checksums
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{member} fails its checksum")
    except Exception as error:
        raise ValueError(f"{label} is truncated or damaged. Copy it again, or save the model again.") from error
    try:
        contents = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(foreign) from error
    if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
        raise ValueError(foreign)
    if contents.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{label} has format version {contents.get('version')}, and this gpytorch_sde reads versions up "
            f"to {_VERSION}. Upgrade gpytorch_sde."
        )
    return contents


def _shapes(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {k: tuple(getattr(v, "shape", ())) for k, v in state.items() if k.startswith(prefix)}


def _difference(part: nn.Module, name: str, contents: dict[str, Any]) -> str | None:
    """The first way in which a part differs from the saved one, other than in its values."""
    for saved, own in (
        (contents["layout"][name], describe(part, name)),
        (_shapes(contents["state"], f"{name}."), _shapes(part.state_dict(prefix=f"{name}."), "")),
    ):
        for key in {**saved, **own}:
            if saved.get(key) != own.get(key):
                other = "absent or of a user's class"
                return f"{key} is {saved.get(key, other)} in the file, but {own.get(key, other)} in into="
    return None


def _assemble(cls: Callable[..., Model], contents: dict[str, Any]) -> Model:
    parts = {name: build(contents["layout"][name], name) for name in _PARTS}
    for name, part in parts.items():
        _adopt(part, contents["state"], f"{name}.")
    _attach(parts["drift"], [parts["emission"]], None)
    # The constructor would count all the drift's further inputs as controls, and resize an encoder for them.
    model = cls(
        parts["drift"], SmoothingMarginal(contents["sizes"]["obs_dim"]), parts["likelihood"], emission=parts["emission"]
    )
    model.marginal, model.diffusion_module = parts["marginal"], parts["diffusion_module"]
    return model


def _attach(drift: nn.Module, parts: list[nn.Module], value_map: Any) -> None:
    """Show the modules that borrow the drift's law where it is."""
    for module in (module for part in parts for module in part.modules()):
        if isinstance(module, Borrower):
            module.attach(drift.mean_module, value_map)  # type: ignore[arg-type]


def _extend(model: Model, contents: dict[str, Any]) -> None:
    """Give the model the saved extensions, and the parts whose sizes follow from them."""
    options, device = dict(contents["extensions"]), model.response.device
    model.control_dim = options.pop("control_dim")
    sizes = Sizes(model.state_dim, model.obs_dim, model.control_dim, options.pop("extra_inputs", True))
    try:
        model.extensions = Extensions(sizes, options).to(device)
    except TypeError as error:  # a part of a later version
        raise KeyError(str(error).rpartition(" ")[2].strip("'.")) from error
    for part in model.extensions:
        part.settings |= contents["parts"].get(part.name, {})
    model.extensions.copies = contents["state"].get("extensions.copies")
    model.scaling = Scaling(model.obs_dim, model.state_dim, model.control_dim).to(device)
    model.initial_module = InitialState(model.state_dim, True, model.extensions.constants).to(device)


def _match(model: Model, contents: dict[str, Any]) -> None:
    """Check the user's parts of ``model`` against the file, and replace built-in ones that differ."""
    remedy = "Build it like the model that was saved."
    sizes = {name: getattr(model, name) for name in _SIZES}
    inputs = [tensor.size(-1) for name, tensor in contents["state"].items() if name.endswith("inducing_points")]
    if inducing_points(model.drift).size(-1) in inputs:  # whether those are controls or not, the file tells
        sizes["control_dim"] = contents["sizes"]["control_dim"]
    if sizes != contents["sizes"]:
        raise ValueError(f"The saved model has {contents['sizes']}, but into= has {sizes}. {remedy}")
    for name in _PARTS:
        part = getattr(model, name)
        difference = _difference(part, name, contents)
        if name in contents["own"]:
            if difference:
                raise ValueError(f"The {name} does not match the saved one: {difference}. {remedy}")
        elif difference or obstacle(part, name):
            setattr(model, name, build(contents["layout"][name], name).to(model.response.device))


def _adopt(module: nn.Module, state: dict[str, Any], prefix: str = "") -> None:
    """Give each tensor the saved one's type, shape and values, which ``load_state_dict`` would convert."""
    for name, tensor in module.state_dict(prefix=prefix, keep_vars=True).items():
        if isinstance(tensor, Tensor) and name in state:
            tensor.grad, tensor.data = None, state[name].to(tensor.device, copy=True)


def _present_name(name: str, known: dict[str, Any]) -> str:
    """Return a saved tensor's name in this version of GPyTorch, which has renamed the buffers of some priors."""
    names = name, name.replace("._transformed_", "._buffered_"), name.replace("._buffered_", "._transformed_")
    return next((own for own in names if own in known), name)


def _fill(model: Model, contents: dict[str, Any]) -> None:
    _extend(model, contents)
    _attach(model.drift, [model.emission, model.diffusion_module], model.extensions.value_map)
    model.scaling.rate_unit = contents.get("rate_unit", 1.0)
    without_caches(model)
    model.to(_DTYPES[contents["dtype"]])
    model.posterior.shaped_like(contents["state"], "posterior.", model.response)
    own = _tensors(model, keep_vars=True)
    state = {_present_name(name, own): tensor for name, tensor in contents["state"].items()}
    for name in {**state, **own}:
        if name not in state or name not in own or _resized(own[name], state[name]):
            raise ValueError(
                f"{name} is missing, or has another shape, in the file or in the model. Give into= an "
                "instance that is built like the model that was saved."
            )
    _adopt(model, state)
    model.load_state_dict({**state, checkpoint.KEY: model.get_extra_state()})
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in contents["frozen"])
    for name in _SETTINGS:
        setattr(model, name, contents["settings"][name])
    for name, jitter in contents["jitter"].items():
        model.drift.get_submodule(name).jitter_val = jitter
    model.form = contents["form"] and form_from(contents["form"])
    model.candidates = Candidates(
        Candidate(**{**entry, "form": form_from(entry["form"])}) for entry in contents["candidates"]
    )


def _resized(own: Any, saved: Any) -> bool:
    return isinstance(own, nn.Parameter) and own.shape != saved.shape


def load(cls: type[Model], path: str | os.PathLike[str], into: Model | None) -> Model:
    if into is not None and not isinstance(into, cls):
        raise TypeError(f"into is a {type(into).__name__}. Give a {cls.__name__} that holds your modules.")
    contents = _read(path)
    try:
        contents = upgraded(contents)
        if into is None and contents["own"]:
            raise ValueError(
                f"The model in {str(path)!r} cannot be built from the file alone: "
                f"{'; '.join(contents['own'].values())}. Build a GPSDE with the same modules, and call "
                "GPSDE.load(path, into=model)."
            )
        with torch.inference_mode(False), restored_on_failure([into]):
            model = _assemble(cls, contents) if into is None else into
            if into is not None:
                _match(model, contents)
            _fill(model, contents)
    except KeyError as error:
        raise ValueError(
            f"{str(path)!r} lacks {error}, or names it and this gpytorch_sde does not know it. Upgrade "
            "gpytorch_sde, or save the model again."
        ) from error
    return model.eval()
