"""Learn a dynamical system from samples on an unknown manifold."""

import importlib
from types import ModuleType

from torchsec.coordinates import PCA, Delay, Standardize
from torchsec.field import SECVectorField
from torchsec.fitting.settings import Galerkin, LeastSquares
from torchsec.geometry.basis import DiffusionBasis
from torchsec.losses import normal_loss, prior_loss
from torchsec.neural import NeuralField, ResidualField
from torchsec.report import FitReport
from torchsec.storage.released import forward_imports
from torchsec.support.errors import FitWarning, NotFittedError, TooLargeError

forward_imports()

__version__ = "0.1.0"
__all__ = [
    "PCA",
    "Delay",
    "DiffusionBasis",
    "FitReport",
    "FitWarning",
    "Galerkin",
    "LeastSquares",
    "NeuralField",
    "NotFittedError",
    "ResidualField",
    "SECVectorField",
    "Standardize",
    "TooLargeError",
    "normal_loss",
    "prior_loss",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("analysis", "datasets", "lightning", "metrics", "plot"):
        return importlib.import_module(f"torchsec.{name}")
    raise AttributeError(f"module 'torchsec' has no attribute {name!r}")
