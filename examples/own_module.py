"""SEC as a prior in your own LightningModule: correct a model that is known to be wrong."""

import argparse

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch.utils.data import DataLoader, TensorDataset
from torchdiffeq import odeint

from torchsec import NeuralField, ResidualField, SECVectorField, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer steps and shorter orbits")
quick = parser.parse_args().quick
STEPS, DURATION = (60, 2) if quick else (3000, 100)


class Corrected(LightningModule):
    def __init__(self, prior: SECVectorField | None = None) -> None:
        super().__init__()
        # An unfitted prior takes its shapes from a checkpoint.
        self.field = ResidualField(prior or SECVectorField(), NeuralField(3))

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        points, velocities = batch
        return (self.field.velocity(points) - velocities).square().mean()

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=STEPS)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


seed_everything(0)
known, real = datasets.Torus("rational"), datasets.Torus("irrational")
model = Corrected(SECVectorField().fit(*known.sample(4000)).float())
samples = TensorDataset(*(x.float() for x in real.sample(4000)))
trainer = Trainer(max_steps=STEPS, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(samples, 256, shuffle=True))
trainer.save_checkpoint("out/corrected.ckpt")

field = Corrected.load_from_checkpoint("out/corrected.ckpt", "cpu", weights_only=True).field
points, velocities = real.sample(3000, seed=1)
with torch.no_grad():
    orbits = odeint(field, points[:16], torch.arange(0, DURATION, 0.02).double(), method="rk4")
    print(f"NMSE of held-out arrows   {metrics.nmse(field.velocity(points), velocities):.1e}")
print(f"Drift up to t = {DURATION:<10}{metrics.drift(orbits, real.distance):.4f}")
