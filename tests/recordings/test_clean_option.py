"""`clean` from each entry point to the fit, which is stopped once it has its recording."""

import numpy as np
import pandas as pd
import pytest

from torchsec import SECVectorField
from torchsec.cli import main
from torchsec.lightning import DynamicsDataModule

from recorded_systems import record

pytestmark = pytest.mark.filterwarnings("ignore::torchsec.FitWarning")


class Reached(Exception):
    pass


def by_field(rows, clean, folder):
    SECVectorField().fit_trajectories(rows, 0.1, clean=clean)


def by_data_module(rows, clean, folder):
    DynamicsDataModule({"states": rows, "times": 0.1}, clean=clean)._fit(SECVectorField())


def by_data_module_with_whole_runs(rows, clean, folder):
    source = {"states": [rows] * 5, "times": 0.1}
    DynamicsDataModule(source, coordinates="auto", clean=clean).train_dataloader()


def by_command(rows, clean, folder):
    pd.DataFrame(rows, columns=["x", "v"]).to_csv(folder / "log.csv", index=False)
    flags = [] if clean else ["--no-clean"]
    main(["learn", str(folder / "log.csv"), "--step", "0.1", "-o", str(folder / "model"), *flags])


@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize(
    "entry", [by_field, by_data_module, by_data_module_with_whole_runs, by_command]
)
def test_the_fit_gets_cleaned_rows_or_the_rows_as_they_are(entry, clean, monkeypatch, tmp_path):
    def stop(recording, *_):
        raise Reached(recording)

    monkeypatch.setattr("torchsec.field.fit_recording", stop)
    rows = record("cycle", 0.02)
    rows[:, 1] = rows[::8, 1].repeat(8)
    rows[100, 0] = 50
    with pytest.raises(Reached) as reached:
        entry(rows, clean, tmp_path)
    (recording,) = reached.value.args
    if clean:
        rows[100, 0] = rows[np.arange(len(rows)) % 8 > 0, 1] = np.nan
    np.testing.assert_allclose(recording.runs[0].states[:800], rows[:800])
    assert recording.slow_columns == ((1,) if clean else ())
