import numpy as np
import pytest
import torch

from torchsec import PCA, Delay, FitWarning
from torchsec.lightning import DynamicsDataModule
from torchsec.lightning.archives import read_archive

from helpers import CIRCLE, needs_data

TIMES = 0.05 * np.arange(400)
# The last column tells which time a state belongs to.
HELIX = np.stack([np.cos(TIMES), np.sin(TIMES), TIMES], 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*looks like the time")


def parts(data):
    return data.splits.train, data.splits.validation, data.splits.test


@pytest.mark.parametrize(
    "source",
    [
        {"states": HELIX, "times": 0.05},
        {"states": HELIX.reshape(10, 40, 3), "times": TIMES[:40]},
        {"points": HELIX[::-1], "velocities": HELIX, "times": TIMES[::-1]},
    ],
)
def test_splits_follow_one_another_in_time(source, tmp_path):
    np.savez(tmp_path / "data.npz", **source)
    clocks = [x.arrows.points[:, 2] for x in parts(DynamicsDataModule(tmp_path / "data.npz"))]
    assert clocks[0].max() < clocks[1].min() < clocks[1].max() < clocks[2].min()


def test_training_windows_stay_inside_one_training_run():
    data = DynamicsDataModule({"states": HELIX.reshape(10, 40, 3), "times": 0.05}, "rollouts")
    for times, states in data.train_dataloader():
        torch.testing.assert_close(states[:, :, 2] - states[:, :1, 2], times)
        runs = (states[:, :, 2] + 0.01) // 2
        assert (runs == runs[:, :1]).all()
        assert runs.max() < 6


def test_coordinates_are_learned_from_the_training_split_alone():
    data = DynamicsDataModule({"states": HELIX, "times": 0.05}, coordinates=PCA(2))
    np.testing.assert_allclose(data.splits.coordinates.steps[0].mean, HELIX[:280].mean(0))


def test_arrows_are_split_without_overlap():
    arrows = CIRCLE.sample(200)
    points = [x.arrows.points for x in parts(DynamicsDataModule(arrows._asdict()))]
    assert [len(x) for x in points] == [140, 30, 30]
    assert len(torch.cat(points).unique(dim=0)) == 200


@needs_data
@pytest.mark.parametrize(
    ("name", "width"), [("wind", 3), ("pendulum", 2), ("walking", 50), ("tanks", 1)]
)
def test_the_public_sources_give_arrows_and_orbits(name, width):
    arrows, orbits = (next(iter(x)) for x in DynamicsDataModule(name).test_dataloader())
    assert arrows.points.shape[1] == orbits.states.shape[2] == width


def test_bad_sources_are_named(tmp_path):
    (tmp_path / "text.npz").write_text("1, 2")
    np.savez(tmp_path / "keys.npz", x=HELIX)
    np.savez(tmp_path / "objects.npz", states=np.array([HELIX, HELIX[:9]], object), times=0.1)
    for source, message in {
        "torus": "built-in sources are",
        tmp_path / "none.npz": "no data file",
        tmp_path / "text.npz": "not an .npz",
        tmp_path / "keys.npz": "got \\['x'\\]",
        tmp_path / "objects.npz": "plain arrays",
    }.items():
        with pytest.raises((OSError, ValueError), match=message):
            DynamicsDataModule(source).setup()


def test_blank_cells_are_filled_and_spikes_set_aside():
    rows = HELIX[:, :2].copy()
    rows[[50, 300, 370], 0], rows[380, 1] = np.nan, 40.0
    with pytest.warns(FitWarning, match="spike"):
        splits = DynamicsDataModule({"states": rows, "times": 0.05}).splits
    found = np.concatenate(
        [x.runs[0].states for x in (splits.train, splits.validation, splits.test)]
    )
    np.testing.assert_allclose(found, HELIX[:, :2], atol=1e-6)


@pytest.mark.parametrize("times", [0.05, TIMES[:40], [0.05] * 10, np.tile(TIMES[:40], (10, 1))])
@pytest.mark.parametrize("layout", ["constants", "samples", "shared"])
def test_each_run_keeps_its_own_times_and_inputs(times, layout):
    samples = np.sin(TIMES).reshape(10, 40, 1)
    given = {"constants": samples[:, 0], "samples": samples, "shared": samples[0]}[layout]
    source = {"states": list(HELIX[:, 0].reshape(10, 40, 1)), "times": times, "inputs": given}
    last = DynamicsDataModule(source).splits.test.runs[-1]
    np.testing.assert_allclose(last.times, TIMES[:40], atol=1e-12)
    expected = {"constants": samples[9, :1], "samples": samples[9], "shared": samples[0]}[layout]
    np.testing.assert_array_equal(last.inputs, np.broadcast_to(expected, (40, 1)))


def test_runs_with_time_first_are_refused():
    source = {"states": HELIX[:, :2].reshape(40, 10, 2), "times": 1 + TIMES[:40]}
    with pytest.raises(ValueError, match="10 rows, but its times are \\(40,\\)"):
        DynamicsDataModule(source).setup()


def test_a_bad_run_is_named_by_its_place_in_the_source():
    states = HELIX[:, :2].reshape(10, 40, 2).copy()
    states[9, 3] = np.inf
    with pytest.raises(ValueError, match="run 1 of states has infinite.*Reading 8 to 9"):
        DynamicsDataModule({"states": states, "times": 0.05}).setup()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_several_ranks_map_an_archive_unless_it_is_compressed(tmp_path, order, save):
    save(tmp_path / "data.npz", states=np.asarray(HELIX, order=order), times=0.05)
    arrays = read_archive(tmp_path / "data.npz", n_ranks=2)
    np.testing.assert_array_equal(arrays["states"], HELIX)
    assert arrays["times"] == 0.05
    assert isinstance(arrays["states"], np.memmap) == (save is np.savez)


@pytest.mark.parametrize(
    "source",
    [
        {"states": HELIX, "times": 0.05},
        {"states": HELIX.reshape(10, 40, 3), "times": 0.05},
        {"points": HELIX, "velocities": HELIX, "times": TIMES},
    ],
)
def test_each_fold_tests_other_rows_and_trains_on_none_of_them(source):
    tested = set()
    for fold in range(3):
        train, validation, test = (
            set(np.rint(x.arrows.points[:, 2].numpy() / 0.05))
            for x in parts(DynamicsDataModule(source, fold=fold))
        )
        assert len(train) > 2 * len(test) > 0
        assert not train & validation
        assert not test & (train | validation | tested)
        tested |= test


@pytest.mark.parametrize(("n_train", "sizes"), [(60, [30, 30]), (150, [38, 37, 37, 38])])
def test_fewer_training_rows_leave_the_test_as_it_is(n_train, sizes):
    source = {"states": HELIX.reshape(10, 40, 3), "times": 0.05}
    few, whole = (DynamicsDataModule(source, n_train=n).splits for n in (n_train, None))
    assert [len(run.times) for run in few.train.runs] == sizes
    assert torch.equal(few.test.arrows.points, whole.test.arrows.points)
    with pytest.raises(ValueError, match="241 training rows are wanted, but .* has 240"):
        DynamicsDataModule(source, n_train=241).setup()


@pytest.mark.parametrize("coordinates", [None, Delay(2, 3)])
def test_a_history_leads_up_to_each_stretch_within_its_run(coordinates):
    source = {"states": HELIX.reshape(10, 40, 3), "times": 0.05}
    data = DynamicsDataModule(source, "rollouts", window=2, coordinates=coordinates, history=7)
    for batch in (*data.train_dataloader(), *data.test_dataloader()[-1]):
        start = batch.rows[:, :1, 2]
        torch.testing.assert_close(batch.history[:, :, 2], start + 0.05 * torch.arange(-6, 1))
        torch.testing.assert_close(batch.rows[:, :, 2], start + batch.times)
        torch.testing.assert_close(batch.states[:, :, 2], start + batch.times)
