"""Time and memory of `read_table`, beside pandas when it is told the format.

Each file has a time and four columns, and is read in a fresh process. Times are CPU seconds, and
memory is how far reading raised the process's peak.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from torchsec import read_table

import records

EUROPEAN = {"sep": ";", "decimal": ","}
DAY_FIRST = "%d.%m.%Y %H:%M:%S"
PANDAS = {
    "plain.csv": pd.read_csv,
    "dates.csv": lambda path: pd.read_csv(path, parse_dates=["time"]),
    "european.csv": lambda path: pd.read_csv(
        path, **EUROPEAN, parse_dates=["time"], date_format=DAY_FIRST
    ),
    "log.parquet": pd.read_parquet,
    "log.xlsx": pd.read_excel,
}
MAX_WORKBOOK_ROWS = 100_000


def write(path, n_rows):
    values = np.random.default_rng(0).standard_normal((n_rows, 4)).round(5)
    frame = pd.DataFrame(values, columns=list("abcd"))
    frame.insert(0, "time", np.arange(n_rows) / 100)
    dated = frame.assign(time=pd.date_range("2024-06-01", periods=n_rows, freq="s"))
    {
        "plain.csv": lambda: frame.to_csv(path, index=False),
        "dates.csv": lambda: dated.to_csv(path, index=False),
        "european.csv": lambda: dated.to_csv(path, index=False, **EUROPEAN, date_format=DAY_FIRST),
        "log.parquet": lambda: frame.to_parquet(path),
        "log.xlsx": lambda: frame.to_excel(path, index=False),
    }[path.name]()


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def measure(job, path, n_rows):
    if job == "write":
        return write(path, n_rows)
    before, start = peak_megabytes(), time.process_time()
    frame = (read_table if job == "ours" else PANDAS[path.name])(path)
    figures = time.process_time() - start, peak_megabytes() - before
    assert frame.shape == (n_rows, 5)
    assert all(dtype.kind in "fM" for dtype in frame.dtypes)
    return figures


def apart(job, path, n_rows):
    """A child starts with its parent's peak, so the parent does no work."""
    command = [sys.executable, __file__, "--job", job, str(path), "--rows", str(n_rows)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--record", action="store_true", help="store the table for the docs")
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measure(options.job[0], Path(options.job[1]), options.rows[0])))
        return
    header, rows = ["File", "Rows", "Size", "`read_table`", "pandas"], []
    print(records.markdown(header, []))
    with tempfile.TemporaryDirectory() as folder:
        for name in PANDAS:
            for n_rows in options.rows:
                if name == "log.xlsx" and n_rows > MAX_WORKBOOK_ROWS:
                    continue
                apart("write", path := Path(folder) / name, n_rows)
                both = (apart(job, path, n_rows) for job in ("ours", "pandas"))
                cells = [f"{seconds:.2f} s, {size:.0f} MB" for seconds, size in both]
                rows.append([name, f"{n_rows:,}", f"{path.stat().st_size / 1e6:.0f} MB", *cells])
                print(records.line(rows[-1]), flush=True)
    if options.record:
        records.store("tables.reading", f"pandas {pd.__version__}", [(header, rows)])


if __name__ == "__main__":
    main()
