"""SEC, neural ODEs and their sum, in Lightning."""

from torchsec.lightning.batches import DrivenArrows, DrivenOrbits, Orbits
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.latent import LatentODE
from torchsec.lightning.module import DynamicsModule

__all__ = [
    "DrivenArrows",
    "DrivenOrbits",
    "DynamicsDataModule",
    "DynamicsModule",
    "LatentODE",
    "Orbits",
]
