"""The output folder: each finished run, under a digest of all that decided it."""

import dataclasses
import hashlib
import inspect
import io
import json
import math
import platform
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsec import __version__
from torchsec.storage.files import write_atomically

LIBRARIES = ("torch", "lightning", "torchdiffeq", "numpy", "scipy", "numba")
RESULT, ORBITS, CHECKPOINT = "result.json", "orbits.npz", "model.ckpt"
# Objects refer to one another in circles, so a digest looks no deeper than this.
DEPTH = 8


def environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "torchsec": __version__}
    versions |= {name: version(name) for name in LIBRARIES}
    return {
        "versions": versions,
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
    }


def digest(value: Any) -> str:
    """Equal for equal data, settings and code, in any process."""
    found = hashlib.sha256()
    for part in _parts(value, DEPTH):
        found.update(part if isinstance(part, bytes) else f"{part!r};".encode())
    return found.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[Any]:
    inner: Any = ()
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray):
        yield from (value.shape, value.tobytes())
    elif isinstance(value, str | int | float | Path | np.generic | None):
        yield value
    elif isinstance(value, Mapping):
        inner = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, list | tuple):
        inner = value
    elif inspect.isclass(value) or inspect.isroutine(value):
        yield value.__qualname__
        if not (value.__module__ or "").startswith(("torch.", "torchsec.", "lightning.")):
            inner = _code(value)
    elif inspect.iscode(value):
        yield value.co_code
        inner = value.co_names, value.co_consts
    elif isinstance(value, nn.Module):
        own = {name: x for name, x in vars(value).items() if not name.endswith("hooks")}
        inner = [repr(value), value.state_dict(), [type(x) for x in value.modules()], own]
    elif dataclasses.is_dataclass(value) or hasattr(value, "__dict__"):
        inner = [
            type(value),
            vars(value),
            [getattr(value, x, 0) for x in ("func", "args", "keywords")],
        ]
    else:
        yield re.sub(" at 0x[0-9a-f]+", "", repr(value))
    for item in inner if depth else ():
        yield from _parts(item, depth - 1)


def _code(definition: Any) -> list[Any]:
    """Its file, and its own code, which is all there is of one that was typed at a prompt."""
    found: list[Any] = []
    with suppress(OSError, TypeError):
        found.append(inspect.getsource(inspect.getmodule(definition) or definition))
    members = vars(definition).values() if inspect.isclass(definition) else [definition]
    for function in filter(inspect.isfunction, members):
        found += [function.__code__, function.__defaults__]
    if inspect.isfunction(definition):
        found.append(inspect.getclosurevars(definition).nonlocals)
    return found


def folder_names(names: list[str]) -> list[str]:
    """The models' names, different and safe as folders on any system."""
    found: list[str] = []
    for name in names:
        folder = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:60] or "model"
        found.append(f"{folder}-{len(found)}" if folder in found else folder)
    return found


def strict(value: Any) -> Any:
    """JSON has no infinity, so a diverged score is null."""
    if isinstance(value, dict):
        return {name: strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(strict(value), indent=2, allow_nan=False).encode())


def read_run(folder: Path, key: str) -> dict[str, Any] | None:
    """A finished run's record, if the same data, model and settings made it."""
    try:
        record = json.loads((folder / RESULT).read_bytes())
        if record["key"] != key:
            return None
        scores = {name: math.inf if x is None else x for name, x in record["scores"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    return record | {"scores": scores}


def write_run(folder: Path, record: dict[str, Any], orbits: dict[str, np.ndarray]) -> None:
    """The record comes last, since it marks the run as finished."""
    np.savez(content := io.BytesIO(), **orbits)  # type: ignore[arg-type]
    write_atomically(folder / ORBITS, content.getvalue())
    write_json(folder / RESULT, record)


def read_orbits(folder: Path) -> dict[str, np.ndarray]:
    with suppress(OSError, ValueError), np.load(folder / ORBITS) as content:
        return dict(content)
    return {}


def copy_checkpoint(source: Path, folder: Path) -> None:
    if (source / CHECKPOINT).is_file():
        shutil.copyfile(source / CHECKPOINT, folder / CHECKPOINT)
