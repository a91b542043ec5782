import numpy as np
import pytest
import torch

from torchsec import NotFittedError
from torchsec.lightning import DynamicsDataModule, DynamicsModule, LatentODE

from lightning_cases import log, scores


def one_sensor(**options):
    names = {"time": "time", "states": "x", "inputs": "force"}
    return DynamicsDataModule(log(400), horizon=1.0, window=8, batch_size=32, **names, **options)


def test_it_learns_hidden_state_and_its_checkpoint_opens(trainer, tmp_path):
    data = one_sensor(train_on="rollouts", history=6)
    model = DynamicsModule(LatentODE(1, history=6, width=16, depth=1, n_inputs=1), 0.03)
    (fitter := trainer(max_steps=200)).fit(model, data)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    loaded = DynamicsModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    rows = next(iter(data.test_dataloader()[-1])).rows
    found = scores(trainer, loaded, data)
    assert found["orbit_error"] < (rows - rows[:, :1])[:, 1:].abs().mean() / 3
    assert "nmse" not in found


@pytest.mark.parametrize("held", [False, True])
def test_it_integrates_an_input_between_rows(held):
    model = LatentODE(1, 1, history=1, width=1, depth=1, n_inputs=1).requires_grad_(False)
    for weights in model.parameters():
        weights.zero_()
    # z(0) = 0, dz/dt = u and row = z, under scales of 1.
    model.field.last.weight[0, -1] = model.decoder.last.weight[0, -1] = 1
    model.standardize(np.array([[-1.0], [1.0]]), 1.0, np.array([[-1.0], [1.0]]), hold=[held])
    times, start = torch.tensor([[0.0, 1.0, 3.0]]), torch.zeros(1, 1, 1)
    rows = model.forecast_rows(start, times, times[:, :, None], start)
    assert rows.flatten().tolist() == pytest.approx([0, 0, 2] if held else [0, 0.5, 4.5])


def test_it_says_what_it_needs(trainer):
    model = LatentODE(1, history=6, n_inputs=1)
    with pytest.raises(NotFittedError):
        model.forecast_rows(*[torch.zeros(1, 6, 1)] * 4)
    for data, cause in (
        (one_sensor(history=6), "rollouts"),
        (one_sensor(train_on="rollouts", history=3), "set history=6"),
    ):
        with pytest.raises(ValueError, match=cause):
            trainer(max_steps=1).fit(DynamicsModule(model), data)
