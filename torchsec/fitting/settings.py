"""Everything that a user can fix by hand."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torchsec.geometry.invariants.module import Invariants
from torchsec.geometry.settings import BasisSettings
from torchsec.support.errors import check_count, check_positive


@dataclass(frozen=True)
class LeastSquares:
    """Least squares at the samples, with a smoothness prior. The default; use it on any data.

    Mode l has prior variance `noise^2 / ridge * (1 + lambda_l / scale)^-smoothness`, where
    lambda_l is its Laplace eigenvalue. What is left out is chosen from the data.

    Args:
        ridge: The penalty on the smoothest mode. By default from the marginal likelihood. Raise
            it if the samples' errors are not independent.
        smoothness: The power in the prior. By default from the marginal likelihood.
        n_functions: The modes in the frame. By default, those that the prior expects to rise
            above the noise.
        degree: That of the polynomial trend; 0 leaves the trend out. By default it is chosen on
            held-out data.

    Raises:
        ValueError: A setting is not positive, `degree` is negative, or a count is no integer.

    Examples:
        >>> from torchsec import LeastSquares, SECVectorField, datasets
        >>> field = SECVectorField(regression=LeastSquares(degree=2))
        >>> field.fit(*datasets.Lorenz().sample(200)).report.trend_degree
        2
    """

    ridge: float | None = None
    smoothness: float | None = None
    n_functions: int | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        for name in ("ridge", "smoothness"):
            if getattr(self, name) is not None:
                vars(self)[name] = check_positive(name, getattr(self, name))
        if self.n_functions is not None:
            vars(self)["n_functions"] = check_count("n_functions", self.n_functions)
        if self.degree is not None:
            vars(self)["degree"] = check_count("degree", self.degree, minimum=0)


@dataclass(frozen=True)
class Galerkin:
    """The regression of Das, Giannakis, Gu and Slawinska, with their weights.

    Use it to reproduce the paper. It needs noise-free samples on a regular grid. It projects the
    arrows on the frame `phi_i grad phi_j`, and the defaults are those of the paper's circle.

    Args:
        n_functions: The paper's L: how many phi_i.
        n_gradients: Its J: how many grad phi_j.
        n_embedding: Its L1: the modes that the coordinates are expanded in.
        n_products: Its L_D: the modes that products of two are expanded in.
        cutoff: Its eta: the Gram matrix's eigenvalues below this are dropped. It is absolute, and
            so depends on the data's unit.

    Raises:
        ValueError: A setting is not positive, or a count is no integer.
    """

    n_functions: int = 20
    n_gradients: int = 10
    n_embedding: int = 20
    n_products: int = 40
    cutoff: float = 0.01

    def __post_init__(self) -> None:
        for name in ("n_functions", "n_gradients", "n_embedding", "n_products"):
            vars(self)[name] = check_count(name, getattr(self, name))
        vars(self)["cutoff"] = check_positive("cutoff", self.cutoff)


@dataclass(frozen=True)
class Settings:
    basis: BasisSettings
    regression: LeastSquares | Galerkin
    attraction: float | None
    invariants: bool | Invariants = True

    def __post_init__(self) -> None:
        if not isinstance(self.regression, LeastSquares | Galerkin):
            raise TypeError(
                f"regression must be LeastSquares(...) or Galerkin(...), got {self.regression!r}."
            )
        if self.attraction is not None:
            vars(self)["attraction"] = check_positive("attraction", self.attraction, or_zero=True)
        if not isinstance(self.invariants, bool | Invariants):
            raise TypeError(
                f"invariants must be True, False or fitted Invariants, got {self.invariants!r}."
            )
        if isinstance(self.invariants, Invariants) and isinstance(self.regression, Galerkin):
            raise ValueError("Galerkin takes no invariants. Use LeastSquares.")

    @property
    def degree(self) -> int | None:
        """The trend's, if the user fixed it."""
        return self.regression.degree if isinstance(self.regression, LeastSquares) else None

    def allows_trend_alone(self, rank: int) -> bool:
        """In the flat space of that dimension. A setting of the frame asks for the frame."""
        plain = self.regression == LeastSquares(degree=self.degree) and self.degree != 0
        return plain and self.basis.manifold_dim in (None, rank)

    def in_flat_space(self) -> "Settings":
        """For a field whose manifold is that of its invariants, and not of its basis."""
        return replace(self, basis=replace(self.basis, manifold_dim=None))

    def to_json(self) -> dict[str, Any]:
        regression = {"kind": type(self.regression).__name__, **asdict(self.regression)}
        own = {"regression": regression, "attraction": self.attraction}
        return {**asdict(self.basis), **own, "invariants": self.invariants is not False}


def arguments_from_json(saved: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `SECVectorField` that `Settings.to_json` recorded."""
    options = dict(saved["regression"])
    kind = {"LeastSquares": LeastSquares, "Galerkin": Galerkin}[options.pop("kind")]
    return {**saved, "regression": kind(**options)}
