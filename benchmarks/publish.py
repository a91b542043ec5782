"""Write every table of figures in the README and the docs from its stored record.

A table stands between `<!-- table NAME ... -->` and `<!-- end -->`. A name is that of a record,
such as `accuracy.clean`, or of a function in `DERIVED`.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path

from scoreboard import summaries

import records
import study

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"(<!-- table (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _headline_arrows() -> str:
    rows = records.read("accuracy.clean", "accuracy.noisy", "accuracy.wind")
    found = {(row["Data"], row["Method"]): row for row in rows}
    pairs = [
        (column, method) for column in ("NMSE", "Drift", "Seconds") for method in ("SEC", "MLP")
    ]
    header = [f"{column}: torchsec" if method == "SEC" else method for column, method in pairs]
    names = "Torus, clean", "Torus, 10% noise", "Wind"
    rows = ([name, *(found[name, method][column] for column, method in pairs)] for name in names)
    return records.markdown(["Data", *header], rows)


DERIVED: dict[str, Callable[[], str]] = {
    "headline.arrows": _headline_arrows,
    **summaries.TABLES,
    **study.TABLES,
}


def _tables(names: list[str]) -> str:
    """Records' rows join into one table for as long as they have the same header."""
    if names[0] in DERIVED:
        return DERIVED[names[0]]()
    parts = groupby(records.read(*names), list)
    return "\n\n".join(records.markdown(h, (x.values() for x in rows)) for h, rows in parts)


def outdated() -> Iterator[tuple[Path, str]]:
    """Each page that differs from the records, with the text that it should have."""
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        old = page.read_text(encoding="utf-8")
        new = BLOCK.sub(lambda x: f"{x[1]}\n{_tables(x[2].split())}\n\n{x[3]}", old)
        if new != old:
            yield page, new


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if stale")
    check, pages = parser.parse_args().check, list(outdated())
    for page, text in pages:
        print(f"{page.relative_to(ROOT)}: {'is stale; run make tables' if check else 'written'}")
        if not check:
            page.write_text(text, encoding="utf-8")
    if check and pages:
        sys.exit(1)
