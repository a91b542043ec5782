"""Our own fields as plain data, so that a checkpoint rebuilds them and runs no pickle."""

from typing import Any

from torch import nn

from torchsec.field import SECVectorField
from torchsec.fitting.settings import arguments_from_json
from torchsec.neural import NeuralField, ResidualField


def describe(field: nn.Module | None) -> dict[str, Any] | None:
    """None for a module that is not ours, or that holds one."""
    if type(field) is SECVectorField:
        return {"kind": "sec", "arguments": field._arguments()}
    if type(field) is NeuralField:
        names = ("dim", "width", "depth", "activation", "n_inputs")
        return {"kind": "neural", "arguments": {name: getattr(field, name) for name in names}}
    if type(field) is ResidualField:
        parts = {"prior": describe(field.prior), "network": describe(field.network)}
        return {"kind": "residual", "arguments": parts} if all(parts.values()) else None
    return None


def rebuild(description: dict[str, Any]) -> Any:
    kind, arguments = description["kind"], description["arguments"]
    if kind == "residual":
        return ResidualField(rebuild(arguments["prior"]), rebuild(arguments["network"]))
    if kind == "neural":
        return NeuralField(**arguments)
    return SECVectorField(**arguments_from_json(arguments))
