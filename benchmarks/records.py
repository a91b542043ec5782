"""Tables of figures: as Markdown, and as the records in `records/` that the docs are made from."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parent / "records"
Table = tuple[list[str], list[list[str]]]  # a header, and rows of cells as they were printed


def cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value == math.inf:
        return "diverges"
    if 0 < abs(value) < 1e-3:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(row: Iterable[Any]) -> str:
    return f"| {' | '.join(map(cell, row))} |"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join([line(header), line(["---"] * len(header)), *map(line, rows)])


def store(name: str, setting: str, tables: list[Table]) -> None:
    """One row to a line, so that a new run's differences can be read."""
    rows = [dict(zip(header, row, strict=True)) for header, part in tables for row in part]
    lines = ",\n".join(json.dumps(row, ensure_ascii=False) for row in rows)
    FOLDER.mkdir(exist_ok=True)
    text = f'{{"setting": {json.dumps(setting)}, "rows": [\n{lines}\n]}}\n'
    (FOLDER / f"{name}.json").write_text(text, encoding="utf-8")


def read(*names: str) -> list[dict[str, str]]:
    """The rows of these records, each by its table's header."""
    texts = ((FOLDER / f"{name}.json").read_text(encoding="utf-8") for name in names)
    return [row for text in texts for row in json.loads(text)["rows"]]
