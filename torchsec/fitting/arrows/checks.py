"""Refusals before a fit, and warnings after it."""

from collections.abc import Sequence
from typing import Any

import torch

from torchsec.fitting.regression.samples import Tables, checked_arrows, require_dense
from torchsec.fitting.result import FieldState
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.fitting.trajectories.diagnosis import unvarying_inputs
from torchsec.flow.hold import tangent_frame
from torchsec.geometry.basis import DiffusionBasis
from torchsec.report import FitReport
from torchsec.support.group import Group
from torchsec.tensors.arrays import as_array, as_table, placement

POOR_NMSE = 0.3
POOR_GALERKIN_NMSE = 0.01
# Enough samples to tell a poor match of the Jacobians from a good one.
N_PROBES = 200


def checked_tables(points: Any, velocities: Any, inputs: Any, jacobians: Any) -> Tables:
    points, velocities = checked_arrows(points, velocities)
    n_rows, d = points.shape
    if inputs is not None:
        require_dense(inputs, "inputs")
        inputs = as_table(inputs, "inputs")
        if len(inputs) != n_rows:
            hint = " It looks transposed." if inputs.shape[1] == n_rows else ""
            raise ValueError(
                f"inputs must have a row for each point, shape ({n_rows}, k), got "
                f"{tuple(inputs.shape)}.{hint}"
            )
    if jacobians is not None:
        require_dense(jacobians, "jacobians")
        jacobians = as_array(jacobians, "jacobians")
        if tuple(jacobians.shape) != (n_rows, d, d):
            raise ValueError(
                f"jacobians must have shape {(n_rows, d, d)}, with d velocity_i / d y_j at "
                f"[n, i, j], got {tuple(jacobians.shape)}."
            )
        as_table(jacobians.reshape(n_rows, -1), "jacobians")
    return Tables(points, velocities, inputs, jacobians)


def check_basis(basis: DiffusionBasis | None, settings: Settings, n_columns: int) -> None:
    if basis is None:
        return
    if not isinstance(basis, DiffusionBasis):
        raise TypeError(
            f"basis must be a DiffusionBasis, such as other.basis, got {type(basis).__name__}."
        )
    if not isinstance(settings.invariants, bool):
        raise ValueError("basis and invariants each give the geometry. Leave one out.")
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
    group: Group, tables: Tables, settings: Settings, basis: DiffusionBasis | None
) -> None:
    own = {
        "columns": tables.points.shape[1],
        "number of inputs": 0 if tables.inputs is None else tables.inputs.shape[1],
        "use of jacobians": tables.jacobians is not None,
        "dtype": str(placement(tables.points)[1]),
        "settings": settings.to_json(),
        "basis": basis and (*basis.eigenvectors.shape, basis.bandwidth),
    }
    ranks = group.collect(own)
    for name in own:
        values = [rank[name] for rank in ranks]
        if any(value != values[0] for value in values):
            raise ValueError(f"Every rank must have the same {name}, got {values}.")


def warnings_about_arrows(state: FieldState, tables: Tables, group: Group) -> list[str]:
    warnings = _poor_fit(state.report, tables.points.shape)
    if tables.inputs is not None:
        low, high = state.terms.input_range
        if (still := low == high).any():
            warnings.append(unvarying_inputs(still.cpu().numpy()))
    if tables.jacobians is not None and (error := _slope_error(state, tables, group)) > POOR_NMSE:
        warnings.append(
            f"The fit does not match the jacobians: NMSE {error:.2g} along the manifold. Check "
            "that jacobians[n, i, j] is d velocity_i / d y_j, not its transpose, in the same units."
        )
    return warnings


def _slope_error(state: FieldState, tables: Tables, group: Group) -> float:
    basis, flow = state.basis, state.flow()
    rows = slice(None, None, len(tables.points) // N_PROBES + 1)
    points, _, inputs, jacobians = tables.read(rows, basis.points.device)
    assert jacobians is not None
    both, scales = torch.stack([flow.jacobian(points, inputs) - jacobians, jacobians]), basis.scales
    tangents = tangent_frame(basis, points, flow.hold, scaled=True) * scales[:, None]
    misfit, energy = group.sum((both @ tangents / scales[:, None]).square().sum((1, 2, 3)))
    # A field that barely changes has slopes whose errors dwarf them, and are still nothing.
    least = (
        group.sum(len(points)) * 1e-4 * state.rates.speed**2 / (basis.offsets / scales).var(0).sum()
    )
    return float(misfit / (energy + least + 1e-300))


def _poor_fit(report: FitReport, shape: Sequence[int]) -> list[str]:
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
