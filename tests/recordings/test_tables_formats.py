"""Workbooks, Parquet and arrays, and the tables that we write."""

import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from torchsec import TooLargeError, read_table
from torchsec.recordings.tables.write import table_bytes

RANDOM = np.random.default_rng(0)
TIMES, STATES = np.arange(30) / 8, RANDOM.standard_normal((30, 2)).round(3)
LOG = pd.DataFrame({"t": TIMES, "x1": STATES[:, 0], "x2": STATES[:, 1]})


def save_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


ROWS = [list(LOG), *LOG.to_numpy().tolist()]
AS_TEXT = [
    [x if isinstance(x, str) or x < 0 else str(x).replace(".", ",") for x in r] for r in ROWS
]
SAVERS = {
    "xlsx": lambda path: save_book(path, log=ROWS),
    "xlsx with notes": lambda path: save_book(
        path, notes=[["rig", 4]], log=[["Rig 4"], [], ROWS[0], ["s", "m", "m"], *ROWS[1:], ["End"]]
    ),
    "xlsx with numbers as text": lambda path: save_book(path, log=AS_TEXT),
    "parquet": LOG.to_parquet,
    "parquet with an index": LOG.set_index("t").to_parquet,
    "npy of records": lambda path: save_npy(path, LOG.to_records(index=False)),
    "npz": lambda path: save_npz(path, t=TIMES, x=STATES.astype(">f8")),
    "mat": lambda path: savemat(path, {"t": TIMES, "x": STATES}, appendmat=False),
    "mat by rows": lambda path: savemat(path, {"t": TIMES, "x": STATES.T}, appendmat=False),
}


@pytest.fixture
def path(tmp_path):
    """The name says nothing of the format."""
    return tmp_path / "log.dat"


@pytest.mark.parametrize("kind", SAVERS)
def test_every_format_gives_the_same_frame(path, kind):
    SAVERS[kind](path)
    pd.testing.assert_frame_equal(read_table(path), LOG, check_exact=True)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "npy of records", "npz", "mat"])
def test_a_large_or_cut_file_is_refused(path, kind, monkeypatch):
    SAVERS[kind](path)
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "1e-6")
    with pytest.raises(TooLargeError):
        read_table(path)
    monkeypatch.delenv("TORCHSEC_MEMORY_GB")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


def test_a_batch_becomes_runs_beside_its_times_and_constants(path):
    save_npz(path, states=np.stack([STATES, -STATES]), times=TIMES, dt=0.125, other=np.ones(7))
    frame = read_table(path)
    assert list(frame) == ["run", "states1", "states2", "times", "dt"]
    assert np.array_equal(frame[frame["run"] == 2].iloc[:, 1:4], np.c_[-STATES, TIMES])
    assert frame["dt"].dropna().tolist() == [0.125]
    assert "other" in frame.attrs["notes"][0]
    assert read_table(path, sheet="other").to_dict("list") == {"other": [1] * 7}


def test_a_plain_array_and_matlab_s_structs_and_cells(path):
    save_npy(path, STATES)
    assert read_table(path).equals(pd.DataFrame(STATES, columns=["column1", "column2"]))
    cells = np.array([STATES, STATES[:20]], object)
    savemat(path, {"rig": {"y": cells, "name": "arm"}}, appendmat=False)
    frame = read_table(path)
    assert frame.groupby("run").size().tolist() == [30, 20]
    assert np.array_equal(frame[["rig.y1", "rig.y2"]], np.r_[STATES, STATES[:20]])


@pytest.mark.parametrize(("array", "cause"), [([{}, {}], "pickled"), ([1j, 2j], "complex")])
def test_arrays_that_are_no_real_numbers_are_refused(path, array, cause):
    save_npy(path, np.array(array))
    with pytest.raises(ValueError, match=cause):
        read_table(path)


def test_two_sheets_of_numbers_are_asked_about(path):
    save_book(path, first=ROWS[:9], second=ROWS)
    with pytest.raises(ValueError, match="first.*second.*--sheet"):
        read_table(path)
    assert read_table(path, sheet="SECOND").equals(LOG)


def test_a_missing_reader_names_its_extra(path, monkeypatch):
    save_book(path, log=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"torchsec\[excel\]"):
        read_table(path)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        pd.date_range("2024-01-02", periods=30, freq="250ms"),
        pd.date_range("2023-10-29", periods=30, freq="h", tz="Europe/Paris"),
        pd.to_timedelta(3600 * TIMES + 80_000, unit="s"),
    ],
    ids=["numbers", "dates", "zoned", "durations"],
)
def test_what_is_written_reads_back(tmp_path, suffix, times):
    frame = pd.DataFrame({"t": times, "=A1": STATES[:, 0], "-T °C": STATES[:, 1], "run": "@a"})
    (path := tmp_path / f"out{suffix}").write_bytes(table_bytes(frame, path))
    assert read_table(path).to_dict("list") == frame.to_dict("list")


def test_no_name_or_label_becomes_a_formula():
    frame = pd.DataFrame({"=A1": [-1.5], "run": ["+B2"]})
    assert table_bytes(frame, "out.csv") == b"'=A1,run\n-1.5,'+B2\n"
    names, row = openpyxl.load_workbook(io.BytesIO(table_bytes(frame, "out.xlsx"))).active
    assert [(x.value, x.data_type) for x in (names[0], row[1])] == [("=A1", "s"), ("+B2", "s")]
