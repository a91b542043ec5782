"""The arrays of an .npz file, mapped where a rank needs only some of their rows."""

import math
import struct
import zipfile
from pathlib import Path

import numpy as np

from torchsec.support.errors import require_memory

# A zip member's own header: 26 bytes, then the lengths of its name and of its extra field.
MEMBER_HEADER = struct.Struct("<26xHH")
NPY_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def is_archive(path: Path) -> bool:
    if path.suffix.lower() == ".npz" or not zipfile.is_zipfile(path):
        return path.suffix.lower() == ".npz"
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def read_archive(path: Path, n_ranks: int) -> dict[str, np.ndarray]:
    """A compressed file cannot be mapped, so every rank reads all of it."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is not an .npz file, as numpy.savez writes.") from None
    mapped = n_ranks > 1 and all(x.compress_type == zipfile.ZIP_STORED for x in members)
    size = sum(member.file_size for member in members) / (n_ranks if mapped else 1)
    require_memory(size / 2, str(path), "Save fewer rows")
    try:
        with np.load(path, allow_pickle=False) as content:
            maps = (_mapped(path, member) if mapped else None for member in members)
            pairs = zip(content, maps, strict=True)
            return {name: content[name] if array is None else array for name, array in pairs}
    except (ValueError, EOFError, zipfile.BadZipFile, struct.error) as error:
        raise ValueError(
            f"{path} must hold plain arrays of numbers (pad unequal runs with NaN): {error}"
        ) from None


def _mapped(path: Path, member: zipfile.ZipInfo) -> np.ndarray | None:
    with path.open("rb") as file:
        file.seek(member.header_offset)
        begin = file.seek(sum(MEMBER_HEADER.unpack(file.read(MEMBER_HEADER.size))), 1)
        if (read_header := NPY_HEADERS.get(np.lib.format.read_magic(file))) is None:
            return None
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    whole = offset - begin + math.prod(shape) * dtype.itemsize == member.file_size
    if dtype.hasobject or math.prod(shape) <= 1 or not whole:
        return None
    return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
