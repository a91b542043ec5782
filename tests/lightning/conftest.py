import pytest
from lightning.pytorch import Trainer, seed_everything

from torchsec.lightning import DynamicsDataModule


@pytest.fixture
def trainer(tmp_path):
    seed_everything(0, verbose=False)
    quiet = {
        "default_root_dir": tmp_path,
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 0,
    }
    return lambda **options: Trainer(**{**quiet, **options})


@pytest.fixture
def circle():
    return DynamicsDataModule("circle_v3", n_samples=400, horizon=2.0, batch_size=100)
