"""The model file: safetensors, with a format version and a checksum."""

import hashlib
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
CHECKSUMS_SINCE = 4
# The checksum is the SHA-256 of the whole file, with this in its own place.
_UNSIGNED = "0" * 64


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file so that a failure at any point leaves the old one.

    Raises:
        OSError: If its folder does not exist, or the write fails.
    """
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
    notes: dict[str, str] | None = None,
) -> None:
    """Write a state dict, and its constructor's arguments. The same ones give the same bytes.

    Args:
        path: The file.
        state: Tensors by name, on any device.
        arguments: What JSON can hold.
        kind: The class that reads it.
        notes: More entries for the header.
    """
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    header = {
        **(notes or {}),
        "format": kind,
        "format_version": str(FORMAT_VERSION),
        "arguments": json.dumps(arguments),
        "sha256": _UNSIGNED,
    }
    head, data = _split(safetensors.torch.save(tensors, header))
    # safetensors writes the header's keys in a random order.
    text = json.dumps(json.loads(head[8:]), sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    head = len(text).to_bytes(8, "little") + text
    digest = _checksum(head, data)
    write_atomically(path, head.replace(_entry(_UNSIGNED), _entry(digest), 1) + data)


def _split(content: bytes) -> tuple[bytes, memoryview]:
    """The header with its length in front, and the tensors' bytes."""
    end = 8 + int.from_bytes(content[:8], "little")
    return content[:end], memoryview(content)[end:]


def _entry(digest: str) -> bytes:
    return f'"sha256":"{digest}"'.encode()


def _checksum(head: bytes, data: memoryview) -> str:
    total = hashlib.sha256(head)
    total.update(data)
    return total.hexdigest()


def _check_bytes(path: Path, header: dict[str, str]) -> None:
    """Damage to the version or to the checksum's name must not turn the check off."""
    version = header.get("format_version")
    if (digest := header.get("sha256")) is None:
        check_version(version, str(path))
        if int(str(version)) >= CHECKSUMS_SINCE:
            raise ValueError(f"{path} is damaged: it has lost its checksum.")
        return
    head, data = _split(path.read_bytes())
    if _checksum(head.replace(_entry(digest), _entry(_UNSIGNED), 1), data) != digest:
        raise ValueError(
            f"{path} is damaged: its checksum does not match its bytes. Copy or save it again."
        )
    check_version(version, str(path))


def check_version(version: object, what: str) -> None:
    """Raise ValueError, about `what`, unless this torchsec reads that format version."""
    if not str(version).isdigit() or int(str(version)) < 1:
        raise ValueError(f"{what} is damaged: its format version is {version!r}.")
    if int(str(version)) > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "torchsec reads. Upgrade torchsec."
        )


def read_model(path: str | os.PathLike[str], kind: str = FORMAT) -> tuple[dict[str, Tensor], str]:
    """The state dict, on the CPU, and the constructor's arguments as JSON.

    Raises:
        ValueError: If the file is damaged, not of this kind, or from a newer torchsec.
    """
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
            _check_bytes(path, header)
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
