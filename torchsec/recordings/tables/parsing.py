"""Lines of data to a DataFrame, by pandas's parser."""

import io
import warnings
from collections.abc import Iterable

import pandas as pd

from torchsec.recordings.tables.separators import split

# Before 3.1, pandas's own parser loses a float's last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def parse(
    body: list[str], numbers: Iterable[int], separator: str, mark: str | None, width: int
) -> pd.DataFrame:
    """Columns of plain numbers come as numbers, and the others as they were written."""
    # The first row is one of full width, or pandas would take surplus cells for an index.
    content = "\n".join(
        [separator.join(map(str, range(width))), separator.join("0" * width), *body]
    )
    stream = io.BytesIO((content + "\n").encode())
    del content

    def read(**more: object) -> pd.DataFrame:
        stream.seek(0)
        return pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=["", "nan", "NaN"],
            **EXACT_FLOATS,
            **more,
        ).rename(columns=int)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = read()
    except pd.errors.ParserError as error:
        for line, number in zip(body, numbers, strict=True):
            if len(cells := split(line, separator)) > width:
                raise ValueError(
                    f"Line {number} has {len(cells)} cells, but the table has {width} columns. "
                    "Correct it, or give the separator (--separator) or the line of names "
                    "(--header, 0 for none)."
                ) from None
        raise ValueError(f"Its quotes do not pair up: {str(error).strip()}") from None
    # pandas types a long file piece by piece, so a stray word leaves a mixture.
    if mixed := [k for k in frame if pd.api.types.infer_dtype(frame[k]).startswith("mixed")]:
        frame[mixed] = read(usecols=mixed, dtype=object)
    return frame.iloc[1:].reset_index(drop=True)
