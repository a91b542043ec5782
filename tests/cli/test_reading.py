"""What the commands make of a table and of their flags, short of fitting."""

import io
import os
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import torchsec
from torchsec.cli import main, messages
from torchsec.cli.logs import continued

from helpers import ROOT, run_python

TIME = np.arange(40) / 4
LOG = pd.DataFrame({"Time": TIME, "x": np.cos(TIME), "y": np.sin(TIME), "u": TIME % 2})


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)


@pytest.fixture
def told(capsys):
    """What learn says that it read."""

    def told(frame, *flags):
        frame.to_csv("log.csv", index=False)
        main(["learn", "log.csv", "--dry-run", *flags])
        entries = {}
        for line in capsys.readouterr().out.splitlines()[1:]:
            entries[line[:18].strip()] = entries.get(line[:18].strip(), "") + line[19:]
        return entries

    return told


def test_help_and_the_version_fit_a_page_and_need_no_torch():
    code = """
import contextlib, sys
from torchsec.cli import main
for words in ("--version", "", "-h", "learn -h", "forecast -h", "compare --help", "fit -h"):
    with contextlib.suppress(SystemExit):
        main(words.split())
    print("\\f")
print("pandas" in sys.modules)
main(["learn", "log.csv", "--dry-run"])
print("torch" in sys.modules)
"""
    printed = run_python("-c", code, COLUMNS="80", PYTHONPATH=str(ROOT))
    version, *pages, rest = printed.split("\f\n")
    assert version == f"torchsec {torchsec.__version__}\n"
    assert all(page.startswith("usage") and len(page.splitlines()) <= 32 for page in pages)
    assert rest.split()[0] == rest.split()[-1] == "False"


def test_every_name_of_the_package_resolves():
    assert all(getattr(torchsec, name).__name__ == name for name in torchsec.__all__)
    assert set(torchsec.__all__) <= set(dir(torchsec))
    assert torchsec.coordinates.PCA is torchsec.PCA
    assert not hasattr(torchsec, "nothing")


def test_the_full_help_adds_the_reading_flags(capsys):
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            main(["learn", flag])
        assert ("--timezone" in capsys.readouterr().out) == (flag == "--help-all")


@pytest.mark.parametrize("terminal", [True, False])
def test_a_clock_runs_on_a_terminal_alone(monkeypatch, terminal):
    ticked = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return terminal

        def flush(self):
            if self.getvalue().count("fitting") > 2:
                ticked.set()

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(messages, "TICK_SECONDS", 0.001)
    with messages.ticking("fitting"):
        assert ticked.wait(30 if terminal else 0.02) == terminal
    assert bool(screen.getvalue()) == terminal


def test_other_columns_of_numbers_are_states_and_the_rest_are_named(told):
    extra = {"note": "ok", "n": range(40), "gain": [4] + [None] * 39, "spare": None}
    assert told(LOG.assign(**extra), "--inputs", "U") == {
        "time": "Time, from 0.0 to 9.75",
        "step": "0.25",
        "states": "x, y",
        "inputs": "u",
        "runs": "1",
        "left out": "note (text)n (a counter or a clock)gain (a single value)spare (no values)",
    }


def test_states_keep_the_order_that_they_are_named_in(told):
    assert told(LOG, "--states", "y,x")["states"] == told(LOG, "--states", "y", "x")["states"]
    assert told(LOG, "--states", "y,x")["states"] == "y, x"


def test_the_step_may_stand_in_a_column_and_t_may_be_a_temperature(told):
    frame = LOG[["x"]].assign(T=20 + np.sqrt(TIME), Ts=[4] + [None] * 39)
    assert (told(frame)["step"], told(frame)["states"]) == ("4", "x, T")
    assert told(frame, "--step", "0,5")["step"] == "0.5"


def test_runs_may_be_interleaved_and_rows_newest_first(told):
    both = pd.concat([LOG.assign(rig="a"), LOG[:30].assign(rig="b")]).sort_values("Time")
    assert told(both, "--run", "rig")["runs"] == "2 by rig, of 30 to 40 rows"
    assert told(LOG[::-1]) == told(LOG)


def test_ambiguous_dates_matter_only_if_they_are_used(told, refusal):
    dated = LOG.assign(stamp=[f"01/02/2024 10:{k:02d}" for k in range(40)])
    assert "--dayfirst" in told(dated)["left out"]
    assert "--monthfirst" in refusal("learn", "log.csv", "--dry-run", "--time", "stamp")
    assert "from 2024-01-02 10:00" in told(dated, "--time", "stamp", "--monthfirst")["time"]


def changed(column, value):
    frame = LOG.astype(object)
    frame.loc[7, column] = value
    return frame


def test_a_row_without_a_time_is_set_aside(told):
    assert told(changed("Time", None))["set aside"] == "1 row without a time, from line 9"


@pytest.mark.parametrize(
    ("frame", "flags", "cause"),
    [
        (LOG, "--time when", "'when', but the file has Time, x, y, u"),
        (LOG, "--states x --inputs x", "'x' is named twice"),
        (LOG, "--inputs x y u", "No column is left"),
        (LOG, "--step 0", "--step must be a positive"),
        (LOG, "--step 1 --time Time", "not allowed with"),
        (LOG, "--tme Time", "--tme"),
        (LOG, "-o nowhere/model", "does not exist"),
        (LOG, "-o .", "is a folder"),
        (LOG, "-o ./log.csv", "would overwrite the input"),
        (LOG, "--plot log.csv", "would overwrite the input"),
        (LOG, "-o a.png --plot", "would overwrite that of -o"),
        (LOG, "--plot a.doc", ".png"),
        (LOG[["x", "y"]], "", "Which column is the time"),
        (LOG[:3], "", "too short"),
        (changed("Time", 0.1), "", "'Time' goes backward on line 9"),
        (changed("Time", "noon"), "", "line 9 has 'noon'"),
        (changed("x", "ERR"), "--states x", "line 9 has 'ERR'"),
        (changed("x", "inf"), "", "'x' is infinite on line 9"),
        (changed("u", None), "--inputs u", "'u' has no value on line 9"),
        (pd.concat([LOG, LOG]), "", "--run"),
        (
            pd.concat([LOG, LOG.assign(x=LOG["y"] + 3)]).sort_index(kind="stable"),
            "",
            "repeats on line 3",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_gets_one_line_and_loses_nothing(tmp_path, refusal, frame, flags, cause):
    frame.to_csv("log.csv", index=False)
    (tmp_path / "model").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in refusal("learn", "log.csv", "-o", "model", *flags.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_the_input_is_not_written(refusal, link):
    link("log.csv", "same.csv")
    assert "overwrite" in refusal("forecast", "model", "log.csv", "-o", "same.csv")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], 0.1),
        ([1.7e9 + k / 4 for k in range(6)], 0.25),
        ([1_700_000_000_000_000_001 + 10**6 * k for k in range(6)], 1e6),
        (pd.date_range("2023-11-01", periods=6, freq="MS"), 30.4 * 86400),
        (pd.date_range("2023-10-25", periods=6, freq="D", tz="Europe/Paris"), 86400),
        (pd.date_range("2023-10-28 23:00", periods=6, freq="h", tz="Europe/Paris"), 3600),
        (pd.to_timedelta(range(0, 600, 100), unit="ms"), 0.1),
    ],
    ids=["tenths", "epoch", "nanoseconds", "months", "local days", "clock change", "durations"],
)
def test_times_continue_as_the_file_would_have(times, step):
    assert continued(pd.Series(times[:4]), 2, step).tolist() == list(times[4:])
