"""Refusals before a fit, and warnings after it."""

from collections.abc import Sequence

from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.geometry.basis import DiffusionBasis
from torchsec.report import FitReport
from torchsec.support.group import Group
from torchsec.tensors.arrays import Array, placement

POOR_NMSE = 0.3
POOR_GALERKIN_NMSE = 0.01


def check_basis(basis: DiffusionBasis | None, settings: Settings, n_columns: int) -> None:
    if basis is None:
        return
    if not isinstance(basis, DiffusionBasis):
        raise TypeError(
            f"basis must be a DiffusionBasis, such as other.basis, got {type(basis).__name__}."
        )
    if len(basis._like()) != n_columns:
        raise ValueError(
            f"basis was built on {len(basis.centre)} columns, but the points have {n_columns}."
        )
    actual = {
        "bandwidth": basis.bandwidth,
        "manifold_dim": basis.manifold_dim,
        "n_landmarks": len(basis.points),
    }
    if isinstance(settings.regression, LeastSquares):
        actual["n_eigenpairs"] = len(basis.eigenvalues)
    for name, value in actual.items():
        if (wanted := getattr(settings.basis, name)) not in (None, "all", value):
            raise ValueError(f"{name}={wanted} contradicts the basis's {value}. Leave one out.")


def check_shards(
    group: Group, points: Array, settings: Settings, basis: DiffusionBasis | None
) -> None:
    own = {
        "columns": points.shape[1],
        "dtype": str(placement(points)[1]),
        "settings": settings.to_json(),
        "basis": basis and (*basis.eigenvectors.shape, basis.bandwidth),
    }
    ranks = group.collect(own)
    for name in own:
        values = [rank[name] for rank in ranks]
        if any(value != values[0] for value in values):
            raise ValueError(f"Every rank must have the same {name}, got {values}.")


def poor_fit(report: FitReport, shape: Sequence[int]) -> list[str]:
    if (report.training_nmse or 0) > POOR_GALERKIN_NMSE:
        return [
            f"The Galerkin fit is poor (NMSE {report.training_nmse:.2g} on the training points). "
            "It needs noise-free samples on a regular grid: try the default regression, or more "
            "modes and a lower cutoff."
        ]
    if (report.validation_nmse or 0) <= POOR_NMSE:
        return []
    wide = " There are more columns than rows: is the data transposed?" * (shape[1] > shape[0])
    return [
        f"The fit is poor: held-out NMSE {report.validation_nmse:.2g}, where predicting zero "
        "gives 1. Check that each velocity belongs to its point, and that the point alone "
        "determines it. Then try more samples, fewer columns, or leaving the settings to the "
        f"defaults.{wide}"
    ]
