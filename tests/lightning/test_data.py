import numpy as np
import pytest
import torch

from torchsec import PCA
from torchsec.lightning import DynamicsDataModule

from helpers import CIRCLE, needs_data

TIMES = 0.05 * np.arange(400)
# The last column tells which time a state belongs to.
HELIX = np.stack([np.cos(TIMES), np.sin(TIMES), TIMES], 1)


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
@pytest.mark.parametrize(("name", "width"), [("wind", 3), ("pendulum", 2), ("walking", 50)])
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
