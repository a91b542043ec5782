"""If one of these fails, Lightning or torch has moved something: mend lightning/private.py."""

import inspect

import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from torchsec.lightning import private

LOADER = DataLoader(torch.zeros(1, 1))


class Probe(LightningModule):
    def setup(self, stage):
        self.seen = private.is_restoring(self.trainer), private.training_loader(self.trainer)

    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_setup_sees_the_checkpoint_and_the_loader(trainer, tmp_path):
    probe, path = Probe(), tmp_path / "a.ckpt"
    for ckpt_path, restoring in ((None, False), ("last", False), (path, True)):
        (fitter := trainer(max_steps=1)).fit(probe, LOADER, ckpt_path=ckpt_path)
        fitter.save_checkpoint(path)
        assert probe.seen[0] == restoring, "Trainer._run no longer holds the resolved ckpt_path"
        assert probe.seen[1] is LOADER, "trainer.fit_loop._data_source has changed"


@pytest.mark.parametrize("kind", [CSVLogger, TensorBoardLogger])
def test_a_logger_still_takes_its_folder_from_its_version(tmp_path, kind):
    moved = private.in_subfolder(kind(tmp_path, "logs"), "run")
    assert moved.log_dir == str(tmp_path / "logs/version_0/run"), "Logger._version has moved"


def test_ddp_still_has_its_list_of_buffers_to_leave_alone():
    # test_distributed.py checks that it is obeyed.
    source = inspect.getsource(DistributedDataParallel)
    assert "self.parameters_to_ignore = set(" in source, "DDP's parameters_to_ignore has moved"
