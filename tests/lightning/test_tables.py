import numpy as np
import pandas as pd
import pytest

from torchsec import SECVectorField
from torchsec.lightning import DynamicsDataModule, DynamicsModule

from lightning_cases import STEP, log

LOGS = [log(40, seed) for seed in range(7)]
LONG = pd.concat([frame.assign(trial=f"trial {k}") for k, frame in enumerate(LOGS)])


def assert_runs(data):
    splits = data.splits
    runs = [run for part in (splits.train, splits.validation, splits.test) for run in part.runs]
    assert len(splits.train.runs) == 5
    for run, frame in zip(runs, LOGS, strict=True):
        np.testing.assert_allclose(np.column_stack(run), frame, atol=1e-9)


def test_a_long_file_is_split_by_its_run_column(tmp_path):
    LONG.assign(note="fine").to_csv(tmp_path / "log.csv", sep=";", decimal=",", index_label="row")
    data = DynamicsDataModule(tmp_path / "log.csv", time="Time", inputs=["force"], run="trial")
    with pytest.warns(UserWarning, match="\\['row', 'note'\\] are left out"):
        assert_runs(data)


def test_files_are_runs_whatever_the_order_of_their_columns(tmp_path):
    for k, frame in enumerate(LOGS):
        frame.iloc[:, :: -1 if k in (2, 6) else 1].to_csv(tmp_path / f"{k}.csv", index=False)
    assert_runs(DynamicsDataModule(str(tmp_path / "*.csv"), time="time", inputs="force"))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (LOGS, {"step": STEP, "states": ["x", "v"]}),
        (LONG.set_index(["trial", "time"]), {}),
        (LONG.set_index("trial"), {"time": "time", "run": "trial"}),
    ],
)
def test_frames_are_sources(source, options):
    assert_runs(DynamicsDataModule(source, inputs="force", **options))


def test_dates_count_in_seconds_and_take_the_readers_options(tmp_path):
    days = pd.date_range("2024-01-01", periods=60, freq="4h").strftime("%d/%m/%Y %H:%M")
    log(60).assign(time=days).to_csv(path := tmp_path / "log.csv", index=False)
    data = DynamicsDataModule(path, time="time", read_options={"dayfirst": True})
    np.testing.assert_allclose(np.diff(data.splits.train.runs[0].times), 4 * 3600)


def test_the_fitted_field_knows_the_columns(trainer):
    model = DynamicsModule(SECVectorField(n_landmarks=12))
    trainer().validate(model, DynamicsDataModule(log(100), time="time", inputs="force"))
    assert model.field.coordinates.columns == ["x", "v"]
    assert model.field.terms.input_names == ["force"]


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (LOGS[0][["x", "v"]], {}, "Name it with time, or give .* with step"),
        (LOGS[0], {"time": "clock"}, "time names 'clock', but the columns are"),
        (LOGS[0], {"time": "time", "step": 1}, "Leave one out"),
        (LOGS[0], {"step": 1, "states": "x", "inputs": "x"}, "named twice"),
        (LONG, {"step": 1, "states": ["x", "trial"]}, "text in column 'trial'"),
        (LOGS[0][["time"]], {"time": "time"}, "No column is left"),
        ([*LOGS[:6], LOGS[6].drop(columns="v")], {"time": "time"}, "same columns"),
        ({"states": np.eye(9), "times": 1}, {"inputs": [np.ones(9)]}, "in the source's dict"),
        ("lorenz", {"time": "time"}, "apply to tables"),
        ("circle_v1", {"coordinates": "auto"}, "apply to trajectories"),
    ],
)
def test_mistakes_are_named(source, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        DynamicsDataModule(source, **options).setup()
