"""What a saved field must go on giving, and the interface that programs were written against."""

import dataclasses
import importlib
import inspect

import torch

MODULES = (
    "torchsec",
    "torchsec.analysis",
    "torchsec.coordinates",
    "torchsec.datasets",
    "torchsec.lightning",
    "torchsec.lightning.cli",
    "torchsec.losses",
    "torchsec.metrics",
    "torchsec.plot",
)
CALLED = ("__init__", "__call__")


@torch.no_grad()
def results(field, probes):
    y, history, times = probes["states"], probes["history"], probes["times"]
    inputs = {name: probes[name] for name in ("inputs", "past_inputs") if name in probes}
    at = (y, inputs["inputs"][0]) if inputs else (y,)
    found = {name: getattr(field, name)(*at) for name in ("velocity", "jacobian", "uncertainty")}
    found |= {name: getattr(field, name)(y) for name in ("project", "tangent_projector")}
    found["basis"] = field.basis(y)[:, :8]
    found["reversed"] = field.reversed().velocity(*at)
    found["forecast"] = field.forecast(history, times, **inputs)
    if field.report.trusted_horizon is not None:
        band = field.forecast_interval(history, times, **inputs)
        found["band"] = band.upper - band.lower
    return {name: value.contiguous() for name, value in found.items()}


def _arguments(function):
    def default(value):
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "given"

    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in found if p.name[0] != "_"]


def _ours(value):
    return (getattr(value, "__module__", None) or "").startswith("torchsec")


def interface():
    """Every public name, with its arguments if it is a function."""
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        own = [k for k, x in vars(module).items() if getattr(x, "__module__", None) == path]
        names = ["main"] if path.endswith("cli") else getattr(module, "__all__", own)
        for name in (name for name in names if name[0] != "_"):
            value = getattr(module, name)
            found[f"{path}:{name}"] = _arguments(value) if inspect.isfunction(value) else []
            if not inspect.isclass(value):
                continue
            members = {k for base in filter(_ours, value.__mro__) for k in vars(base)}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for key in sorted(k for k in members if k[0] != "_" or k in CALLED):
                member = getattr(value, key, None)
                plain = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{path}:{name}.{key}"] = _arguments(member) if plain else []
    return found
