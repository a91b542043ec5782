"""Our own fields as plain data, so that a checkpoint rebuilds them and runs no pickle."""

from typing import Any

from torch import nn

from torchsec.constrained import ConstrainedField
from torchsec.field import SECVectorField
from torchsec.fitting.settings import arguments_from_json
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.module import Invariants
from torchsec.lightning.baselines import KernelRidge, LastRow, Standstill
from torchsec.lightning.latent import LatentODE
from torchsec.neural import NeuralField, ResidualField

# Classes that keep each argument as an attribute of its name.
_PLAIN: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "neural": (NeuralField, ("dim", "width", "depth", "activation", "n_inputs")),
    "latent": (LatentODE, ("dim", "n_states", "history", "width", "depth", "n_inputs")),
    "kernel_ridge": (KernelRidge, ()),
    "last_row": (LastRow, ()),
    "standstill": (Standstill, ()),
}


def describe(field: nn.Module | None) -> dict[str, Any] | None:
    """None for a module that is not ours, or that holds one."""
    if type(field) is SECVectorField:
        return {"kind": "sec", "arguments": field._arguments()}
    for kind, (known, names) in _PLAIN.items():
        if type(field) is known:
            return {"kind": kind, "arguments": {name: getattr(field, name) for name in names}}
    if type(field) is ResidualField:
        parts = {"prior": describe(field.prior), "network": describe(field.network)}
        return {"kind": "residual", "arguments": parts} if all(parts.values()) else None
    if type(field) is ConstrainedField and (inner := describe(field.field)):
        geometry = field.invariants
        basis = type(geometry) is DiffusionBasis
        if basis or (type(geometry) is Invariants and not geometry._functions):
            arguments = {"field": inner, "basis": basis, "attraction": field.attraction}
            return {"kind": "constrained", "arguments": arguments}
    return None


def rebuild(description: dict[str, Any]) -> Any:
    kind, arguments = description["kind"], description["arguments"]
    if kind == "residual":
        return ResidualField(rebuild(arguments["prior"]), rebuild(arguments["network"]))
    if kind == "constrained":
        geometry = DiffusionBasis() if arguments["basis"] else Invariants()
        inner = rebuild(arguments["field"])
        return ConstrainedField(inner, geometry, attraction=arguments["attraction"])
    if kind in _PLAIN:
        return _PLAIN[kind][0](**arguments)
    return SECVectorField(**arguments_from_json(arguments))
