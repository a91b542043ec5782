"""Everything that a user can fix by hand."""

from dataclasses import asdict, dataclass
from typing import Any

from torchsec._errors import check_positive
from torchsec.fitting.regressions import Galerkin, LeastSquares
from torchsec.geometry.settings import BasisSettings


@dataclass(frozen=True)
class Settings:
    basis: BasisSettings
    regression: LeastSquares | Galerkin
    attraction: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.regression, LeastSquares | Galerkin):
            raise TypeError(
                f"regression must be LeastSquares(...) or Galerkin(...), got {self.regression!r}."
            )
        if self.attraction is not None:
            vars(self)["attraction"] = check_positive("attraction", self.attraction, or_zero=True)

    def to_json(self) -> dict[str, Any]:
        regression = {"kind": type(self.regression).__name__, **asdict(self.regression)}
        return {**asdict(self.basis), "regression": regression, "attraction": self.attraction}


def arguments_from_json(saved: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `SECVectorField` that `Settings.to_json` recorded."""
    options = dict(saved["regression"])
    kind = {"LeastSquares": LeastSquares, "Galerkin": Galerkin}[options.pop("kind")]
    return {**saved, "regression": kind(**options)}
