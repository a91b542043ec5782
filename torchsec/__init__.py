"""Learn a dynamical system from samples on an unknown manifold."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from torchsec.storage.released import forward_imports
from torchsec.support.errors import FitWarning, NotFittedError, TooLargeError

if TYPE_CHECKING:
    from torchsec.constrained import ConstrainedField
    from torchsec.coordinates import PCA, Delay, DiffusionMap, Standardize
    from torchsec.field import SECVectorField
    from torchsec.fitting.settings import Galerkin, LeastSquares
    from torchsec.geometry.basis import DiffusionBasis
    from torchsec.geometry.invariants.module import Invariants
    from torchsec.losses import normal_loss, prior_loss
    from torchsec.neural import NeuralField, ResidualField
    from torchsec.recordings.tables import read_table
    from torchsec.report import FitReport

forward_imports()

__version__ = "0.1.0"
__all__ = [
    "PCA",
    "ConstrainedField",
    "Delay",
    "DiffusionBasis",
    "DiffusionMap",
    "FitReport",
    "FitWarning",
    "Galerkin",
    "Invariants",
    "LeastSquares",
    "NeuralField",
    "NotFittedError",
    "ResidualField",
    "SECVectorField",
    "Standardize",
    "TooLargeError",
    "normal_loss",
    "prior_loss",
    "read_table",
]

# Names are imported on first use: torch takes seconds, and help and tables do without it.
_HOMES = {
    "PCA": "coordinates",
    "ConstrainedField": "constrained",
    "Delay": "coordinates",
    "DiffusionBasis": "geometry.basis",
    "DiffusionMap": "coordinates",
    "FitReport": "report",
    "Galerkin": "fitting.settings",
    "Invariants": "geometry.invariants.module",
    "LeastSquares": "fitting.settings",
    "NeuralField": "neural",
    "ResidualField": "neural",
    "SECVectorField": "field",
    "Standardize": "coordinates",
    "normal_loss": "losses",
    "prior_loss": "losses",
    "read_table": "recordings.tables",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"torchsec.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"torchsec.{name}"):
        return importlib.import_module(f"torchsec.{name}")
    raise AttributeError(f"module 'torchsec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
