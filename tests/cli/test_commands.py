"""learn, then forecast, on systems whose solutions are known."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest

from torchsec import SECVectorField, read_table
from torchsec.cli import main, picture
from torchsec.cli.logs import read_log
from torchsec.recordings.roles import Roles
from torchsec.recordings.tables import Table

# Names that a spreadsheet would run, and that Matplotlib would fail to set as a formula.
COS, SIN = "=A1", r"$\no$"


def circle(seconds):
    """A turn takes 2 pi times ten minutes."""
    stamps = pd.Timestamp("2024-05-20") + pd.to_timedelta(seconds, unit="s")
    return pd.DataFrame({"when": stamps, COS: np.cos(seconds / 600), SIN: np.sin(seconds / 600)})


def tank(seed, n_rows=100):
    """level' = pump - level, solved exactly for a pump that is held for five rows of 0.2."""
    pump = np.random.default_rng(seed).uniform(0, 1, n_rows // 5).repeat(5)
    level = [0.5]
    for u in pump[:-1]:
        level.append(u + (level[-1] - u) * np.exp(-0.2))
    return pd.DataFrame({"trial": seed, "pump": pump, "level": level})


def learn(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["learn", *map(str, words)])
    return printed.getvalue()


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("circle")
    circle(120 * np.arange(160)).to_csv(folder / "log.csv", index=False, sep=";", decimal=",")
    printed = learn(folder / "log.csv", "-o", folder / "model.safetensors", "--plot")
    return str(folder / "model.safetensors"), folder, printed


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tank")
    pd.concat([tank(1), tank(2)]).to_csv(folder / "log.csv", index=False)
    flags = "--step", 0.2, "--inputs", "pump", "--run", "trial"
    learn(folder / "log.csv", "-o", folder / "model", *flags)
    return str(folder / "model")


@pytest.fixture
def forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def forecast(model, history, *flags):
        history.to_csv("past.csv", index=False)
        main(["forecast", model, "past.csv", "-o", "future.csv", *flags])
        return read_table("future.csv")

    return forecast


def test_learn_reports_what_it_saved_and_draws(turning):
    model, folder, printed = turning
    field = SECVectorField.load(model)
    assert field.coordinates.columns == [COS, SIN]
    assert "Read 160 rows" in printed
    rows = round(field.report.trusted_horizon / 120)
    assert rows > 30
    assert f"({rows} rows)" in printed.partition("trusted horizon")[2]
    assert (folder / "model.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("lengths", [[100], [100, 100], [30] * 8, [100, 3]])
def test_the_plot_s_rows_are_not_among_those_fitted(lengths):
    frame = pd.DataFrame({"run": np.repeat(range(len(lengths)), lengths), "x": 1.0})
    fitted, shown, seen = picture.hold_out(read_log(Table(frame), Roles(None, 1, "run", ["x"], [])))
    kept, held = set(pd.concat(fitted).index), set(shown.index[seen:])
    assert len(held) >= 20
    assert kept == set(frame.index) - held


@pytest.mark.parametrize("step", [120, 60])
def test_a_forecast_continues_the_dates_and_the_motion(turning, forecast, step):
    truth = circle(7 + step * np.arange(120))
    future = forecast(turning[0], truth[[SIN, "when", COS]][:100], "--steps", "20")
    assert list(future) == list(truth)
    assert future["when"].tolist() == truth["when"][100:].tolist()
    assert np.abs(future[[COS, SIN]].to_numpy() - truth[[COS, SIN]][100:]).max(axis=None) < 0.01


def test_bands_widen_with_their_level(turning, forecast):
    narrow, wide = (
        forecast(turning[0], circle(120 * np.arange(50)), "--steps", "9", "--bands", *level)
        for level in (["0.5"], [])
    )
    edges = wide[f"{SIN}_lower"], narrow[f"{SIN}_lower"], wide[SIN], narrow[f"{SIN}_upper"]
    assert (np.diff([*edges, wide[f"{SIN}_upper"]], axis=0) > 0).all()


def test_without_a_file_the_table_alone_is_printed_and_a_long_one_warns(turning, capsys):
    model, folder, _ = turning
    main(["forecast", model, str(folder / "log.csv"), "--steps", "2000"])
    out, err = capsys.readouterr()
    assert out.startswith(f"when,'{COS},{SIN}\n2024-05-20 05:20:00,")
    assert len(out.splitlines()) == 2001
    assert "within the trusted horizon" in err


def test_a_driven_model_predicts_each_run_s_rows_without_states(driven, forecast):
    truth = pd.concat([tank(3, 60), tank(4, 50)])
    asked = truth.assign(level=truth["level"].where(truth.index < 40))
    future = forecast(driven, asked.rename(columns=str.upper))
    assert list(future) == ["TRIAL", "time", "LEVEL"]
    expected = truth[truth.index >= 40]
    assert future["TRIAL"].tolist() == expected["trial"].tolist()
    assert future["time"].tolist() == [k / 5 for k in expected.index]
    assert np.abs(future["LEVEL"].to_numpy() - expected["level"]).max() < 0.01


def test_a_forecast_from_within_a_file_is_scored_and_sees_no_later_state(driven, forecast, capsys):
    truth = tank(5).rename(columns={"pump": "u", "level": "y"})
    spoiled = truth.assign(y=truth["y"] + 3 * (truth.index >= 40))
    spoiled.loc[0, "u"] = np.nan
    future = forecast(driven, spoiled, "--history", "40", "--states", "y", "--inputs", "u")
    assert np.abs(future["y"].to_numpy() - truth["y"][40:]).max() < 0.01
    score = capsys.readouterr().err.partition("own values: y ")[2].split()[0]
    assert float(score.rstrip(".")) == pytest.approx(3, abs=0.01)


PAST = circle(120 * np.arange(50))
ASKED = tank(6).assign(level=lambda frame: frame["level"][:90])


@pytest.mark.parametrize(
    ("history", "flags", "cause"),
    [
        (PAST, "", "--steps"),
        (PAST, "--steps 0", "at least 1"),
        (PAST, "--steps 10000000000", "memory"),
        (PAST, "--steps 5 --bands 90", "between 0 and 1"),
        (PAST, "--steps 5 -o future.doc", ".csv"),
        (PAST, "--steps 5 -o past.csv", "overwrite"),
        (PAST, "--steps 5 --states =A1", "the model has 2"),
        (PAST.drop(columns=COS), "--steps 5", "'=A1'"),
        (PAST.assign(when=np.arange(50) / 30), "--steps 5", "same unit"),
        (ASKED.assign(t=range(100)), "", "learned from a step of 0.2"),
        (tank(6), "--steps 5", "future values of pump"),
        (tank(6), "--history 100", "no rows to predict"),
        (ASKED, "--steps 11", "only 10 rows"),
        (ASKED.assign(pump=ASKED["pump"].drop(95)), "", "'pump' has no value on line 97"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistaken_forecast_gets_one_line(
    turning, driven, refusal, tmp_path, monkeypatch, history, flags, cause
):
    monkeypatch.chdir(tmp_path)
    history.to_csv("past.csv", index=False)
    model = driven if "pump" in history else turning[0]
    assert cause in refusal("forecast", model, "past.csv", *flags.split())


def test_the_model_and_the_table_are_told_apart(turning, refusal):
    model, log = turning[0], str(turning[1] / "log.csv")
    assert "model first" in refusal("forecast", log, model)
    assert "no model" in refusal("forecast", "none", log)
    assert "overwrite" in refusal("forecast", model, log, "-o", model)
