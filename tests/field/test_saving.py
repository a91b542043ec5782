import os

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

from torchsec import Galerkin, LeastSquares, NotFittedError, SECVectorField
from torchsec.storage import files

from helpers import CIRCLE, SPHERE, normal

Y = normal(20, 2)


def assert_same(first, second):
    for method in ("velocity", "project", "uncertainty", "tangent_projector"):
        assert_close(getattr(first, method)(Y), getattr(second, method)(Y), rtol=0, atol=0)
    assert first.report == second.report


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("regression", [LeastSquares(smoothness=2), Galerkin()])
@pytest.mark.parametrize("trainable", [False, True])
def test_round_trips(tmp_path, dtype, regression, trainable):
    train = [x.to(dtype) for x in CIRCLE.sample(200, grid=True)]
    field = SECVectorField(regression=regression, trainable=trainable).fit(*train)
    field.save(tmp_path / "field.safetensors")
    loaded = SECVectorField.load(tmp_path / "field.safetensors")
    assert_same(field, loaded)
    assert loaded.trainable == trainable
    assert_same(field, loaded.fit(*train))

    torch.save(nn.ModuleDict({"f": field}).state_dict(), tmp_path / "parent.pt")
    parent = nn.ModuleDict({"f": SECVectorField()})
    parent.load_state_dict(torch.load(tmp_path / "parent.pt", weights_only=True))
    assert_same(field, parent["f"])


def test_a_state_replaces_a_fit_of_another_size(small):
    other = SECVectorField().fit(*SPHERE.sample(200))
    other.load_state_dict(small.state_dict())
    assert_same(small, other)


def test_a_state_that_does_not_load_leaves_the_old_model(small):
    state, expected = SECVectorField().fit(*SPHERE.sample(200)).state_dict(), small.velocity(Y)
    del state["basis.key_bias"]
    with pytest.raises(RuntimeError, match="basis.key_bias"):
        small.load_state_dict(state)
    assert torch.equal(small.velocity(Y), expected)


def test_a_failed_save_leaves_the_old_file(tmp_path, small, monkeypatch):
    path = tmp_path / "field"
    path.write_text("old")

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        small.save(path)
    with pytest.raises(NotFittedError):
        SECVectorField().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_truncated_file(tmp_path, small, kept):
    small.save(path := tmp_path / "field")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated"):
        SECVectorField.load(path)


def test_the_same_model_gives_the_same_bytes(tmp_path, small):
    small.save(tmp_path / "first")
    small.save(tmp_path / "second")
    SECVectorField.load(tmp_path / "first").save(tmp_path / "third")
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_any_damaged_byte_is_refused(tmp_path):
    path, state = tmp_path / "model", {"weights": Y[0], "indices": torch.arange(2)}
    files.write_model(path, state, {"bandwidth": 0.5})
    whole = path.read_bytes()
    assert_close(files.read_model(path)[0], state)
    for place in range(len(whole)):  # this also turns format version 4 into 3
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 7]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="damaged|not a"):
            files.read_model(path)


def test_foreign_files(tmp_path, small):
    torch.save(small, path := tmp_path / "field")
    with pytest.raises(ValueError, match="not a safetensors file"):
        SECVectorField.load(path)
    safetensors.torch.save_file({"weight": Y}, path)
    with pytest.raises(ValueError, match="not a torchsec model"):
        SECVectorField.load(path)


def test_newer_file_and_state(tmp_path, small, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 1)
        small.save(tmp_path / "field")
        state = small.state_dict()
    with pytest.raises(ValueError, match="newer"):
        SECVectorField.load(tmp_path / "field")
    with pytest.raises(ValueError, match="newer"):
        SECVectorField().load_state_dict(state)
