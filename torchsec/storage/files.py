"""The model file: safetensors, with a format version."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

FORMAT = "torchsec.SECVectorField"
FORMAT_VERSION = 4


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """A failure at any point leaves the old file."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_model(
    path: str | os.PathLike[str],
    state: dict[str, Tensor],
    arguments: dict[str, Any],
    kind: str = FORMAT,
) -> None:
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    header = {
        "format": kind,
        "format_version": str(FORMAT_VERSION),
        "arguments": json.dumps(arguments),
    }
    write_atomically(path, safetensors.torch.save(tensors, header))


def check_version(version: object, what: str) -> None:
    if not str(version).isdigit() or int(str(version)) < 1:
        raise ValueError(f"{what} is damaged: its format version is {version!r}.")
    if int(str(version)) > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "torchsec reads. Upgrade torchsec."
        )


def read_model(path: str | os.PathLike[str], kind: str = FORMAT) -> tuple[dict[str, Tensor], str]:
    """The state dict, and the constructor's arguments as JSON."""
    path = Path(path).expanduser()
    with path.open("rb") as raw:
        start = raw.read(9)
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if (found := header.get("format", "")) != kind:
                if found.startswith("torchsec."):
                    raise ValueError(f"{path} is not a {kind}. Read it with {found}.load.")
                raise ValueError(f"{path} is a safetensors file, but not a torchsec model.")
            check_version(header.get("format_version"), str(path))
            # Copies, so that the model does not depend on the mapped file.
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        if len(start) < 9 or start.endswith(b"{"):
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
        raise ValueError(
            f"{path} is not a torchsec model: it is not a safetensors file. If torch.save wrote "
            "it, use torch.load and load_state_dict."
        ) from None
    return state, header.get("arguments", "")
