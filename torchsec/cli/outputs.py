"""Where a command writes, checked before the work and not after it."""

import os
from pathlib import Path


def check_outputs(outputs: dict[str, str | None], inputs: list[str]) -> None:
    """`outputs` are paths by their flags."""
    taken = {Path(path).expanduser(): f"the input {path}" for path in inputs}
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(os.path.realpath(Path(name).expanduser()))
        for other, role in taken.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{flag} {name} would overwrite {role}. Choose another name.")
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise IsADirectoryError(f"{flag} {name!r} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{flag} {name} is a pipe or a device. Name a file.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"{flag} {name}: the folder {path.parent} does not exist.")
        if not os.access(path.parent, os.W_OK):
            raise PermissionError(f"{flag} {name}: the folder {path.parent} is read-only.")
        taken[path] = f"that of {flag}"
