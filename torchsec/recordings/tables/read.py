"""A file to a DataFrame. The format is told from the first bytes, not from the name."""

import gzip
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from torchsec.recordings.tables import arrays
from torchsec.recordings.tables.columns import convert
from torchsec.recordings.tables.events import drop_events
from torchsec.recordings.tables.table import Options, Table, distinct_names
from torchsec.recordings.tables.text import read_text
from torchsec.recordings.tables.workbook import read_workbook
from torchsec.support.errors import TooLargeError, require_memory

# Bytes of memory at the peak for each byte of the file, unpacked: see benchmarks/tables.py.
TEXT_COST, WORKBOOK_COST, BINARY_COST = 20, 16, 8
LINE_COST = 400  # which outweighs the bytes where lines are short
BLOCK_BYTES = 2**24
EXTRAS = {"openpyxl": "excel", "xlrd": "excel", "pyarrow": "parquet"}


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    missing: Sequence[str | float] = (),
    dayfirst: bool | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a table as a person, a logger or an instrument saved it.

    Use it when you do not want to describe the file: CSV, TSV or text columns, a serial port's
    capture, LabVIEW's `.lvm`, Excel, Parquet, `.npy`, `.npz` or `.mat`. The layout is found from
    the content. Titles, settings, comments and a logger's event rows are skipped. A column becomes
    numbers, dates or durations only if all its cells are such, and otherwise stays text.

    Args:
        path: The file. Text may be compressed by gzip.
        separator: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: Such as "cp1251".
        header: The line that holds the names, counted from 1, or 0 if none does.
        missing: Words or numbers that mean no value, beside empty cells, NaN, n/a and the like.
        dayfirst: Whether 01/02/2024 is in February.
        timezone: Where the logger's clock ran, such as "Europe/Paris".
        sheet: A workbook's sheet, or the one variable to read from `.mat` or `.npz`.

    Returns:
        A DataFrame, which `fit_trajectories` takes as it is. Its `attrs` hold "units" by column,
            "text" with the reason why each such column is text, and "notes" on what was skipped
            or assumed. If the file states the time between rows, that is "stated_step". If its
            log starts afresh, "segments" names the added column that numbers the runs.

    Raises:
        ValueError: The file is damaged, holds no numbers, or has two readings. The message then
            names the keyword that settles it.
        OSError: The file is missing, is a folder, or may not be read.
        ImportError: Its format needs the extra `excel` or `parquet`.
        TooLargeError: Reading it could pass the memory limit.

    Examples:
        >>> from pathlib import Path
        >>> from torchsec import read_table
        >>> _ = Path("log.csv").write_text("Rig 4\n\nTime;Level\ns;cm\n0;12,5\n4;n/a\n8;13\n")
        >>> frame = read_table("log.csv")
        >>> frame["Level"].tolist(), frame.attrs["units"]
        ([12.5, nan, 13.0], {'Time': 's', 'Level': 'cm'})
    """
    options = Options(separator, decimal, encoding, header, missing, dayfirst, timezone, sheet)
    table = load_table(path, options)
    if table.ambiguous:
        raise ValueError(f"{path}: {next(iter(table.ambiguous.values()))}")
    return table.as_frame()


def load_table(path: str | os.PathLike[str], options: Options) -> Table:
    """Ambiguous columns are only listed, as the caller may have no use for them."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, got {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if not file.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not file.is_file():
        raise ValueError(f"{path} is a pipe or a device. Save the table as a file.")
    try:
        drop_events(table := _read(file, options))
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    except (PermissionError, MemoryError):
        raise
    except ImportError as error:
        raise explain_import(error, path) from None
    except Exception as error:  # each format's library has its own errors for a damaged file
        ours = type(error) is ValueError and str(error).endswith(".")
        cause = error if ours else f"It is damaged, or not a table ({error})."
        raise ValueError(f"{path}: {cause}") from error
    return table


def explain_import(error: ImportError, path: object) -> ImportError:
    for package, extra in EXTRAS.items():
        if package in str(error):
            return ImportError(f"{path} needs {package}: pip install 'torchsec[{extra}]'.")
    return error


def _require(n_bytes: float) -> None:
    require_memory(n_bytes / 8, "Reading it", "Save fewer rows or columns")


def _read(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        start = file.read(16)
    size = path.stat().st_size
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names, size = archive.namelist(), sum(x.file_size for x in archive.infolist())
        if "xl/workbook.xml" in names:
            _require(WORKBOOK_COST * size)
            return read_workbook(path, "openpyxl", options)
        if not all(name.endswith(".npy") for name in names):
            raise ValueError("It is an archive, but neither .xlsx nor .npz. Save it as CSV.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        _require(WORKBOOK_COST * size)
        return read_workbook(path, "xlrd", options)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("It is HDF5, which is not read. In MATLAB, save it with -v7.")
    _require(BINARY_COST * size)
    if start.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        table = arrays.tabulate(arrays.numpy_variables(path), options.sheet)
    elif start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and 0 in start):
        table = arrays.tabulate(arrays.matlab_variables(path), options.sheet)
    elif start.startswith(b"PAR1") and not start.decode("latin-1").isprintable():
        table = _read_parquet(path)
    else:
        content = _text_bytes(path, start.startswith(b"\x1f\x8b"))
        _require(LINE_COST * max(content.count(b"\n"), content.count(b"\r")))
        return read_text(content, options)
    return convert(table, options.decimal, options)


def _text_bytes(path: Path, packed: bool) -> bytes:
    if not packed:
        _require(TEXT_COST * path.stat().st_size)
        return path.read_bytes()
    with gzip.open(path) as file:
        while file.read(BLOCK_BYTES):  # its stated size wraps at 4 GB, so count
            _require(TEXT_COST * file.tell())
        file.seek(0)
        return file.read()


def _read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        _require(BINARY_COST * 8 * file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = frame.reset_index(drop=not labelled, allow_duplicates=True)
    if frame.empty:
        raise ValueError("It has no rows of numbers.")
    return Table(frame.set_axis(distinct_names(str(x).strip() for x in frame.columns), axis=1))
