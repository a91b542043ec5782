"""A study's rows: ours by name, and anyone's by class path."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

import jsonargparse
import numpy as np
from torch import nn

from torchsec.constrained import ConstrainedField
from torchsec.coordinates import Delay
from torchsec.geometry.invariants.module import Invariants
from torchsec.lightning.baselines import KernelRidge, LastRow, Standstill
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.latent import LatentODE
from torchsec.lightning.module import forecasts_rows
from torchsec.lightning.study.plan import Plan
from torchsec.lightning.study.setting import Setting, timed
from torchsec.neural import NeuralField, ResidualField

# The rows that an encoder reads, unless the data module or the model says.
HISTORY = 16


@dataclass(frozen=True)
class Built:
    module: nn.Module
    seconds: np.ndarray | float = 0.0  # of the fits that it starts from
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    name: str
    build: Callable[[Setting, dict[str, int]], Built]  # given width and depth
    identity: Any = None  # what a stored run must have had, to count as this model's
    trains: bool = True
    sized: bool = True  # whether it takes the plan's widths
    share: float = 1.0  # of the plan's steps
    history: int = 0  # the rows that its own encoder reads
    options: dict[str, Any] = field(default_factory=dict)  # of its DynamicsModule
    # Where this holds, the model is the plain neural ODE, and need not be trained again.
    is_plain: Callable[[Setting], bool] = lambda setting: False


def _sizes(data: DynamicsDataModule) -> dict[str, int]:
    train = data.splits.train
    n_inputs = 0 if train.inputs is None else train.inputs.shape[1]
    return {"dim": train.arrows.points.shape[1], "n_inputs": n_inputs}


def _network(setting: Setting, shape: dict[str, Any]) -> NeuralField:
    return NeuralField(**_sizes(setting.encoded), **shape)  # type: ignore[arg-type]


def _sec(setting: Setting, _: Any) -> Built:
    prior, seconds = setting.prior
    return Built(prior, seconds, {"model": prior.report and prior.report.model})


def _residual(setting: Setting, shape: dict[str, int]) -> Built:
    (prior, seconds), network = setting.prior, _network(setting, shape)
    # It starts as the prior, so validation can keep that.
    for weights in network.layers[-1].parameters():
        nn.init.zeros_(weights)
    return Built(ResidualField(prior, network), seconds)


def _held(setting: Setting, shape: dict[str, int]) -> Built:
    network, (geometry, seconds) = _network(setting, shape), setting.geometry
    if geometry is None:
        return Built(network, seconds, {"geometry": "none"})
    kind = "invariants" if isinstance(geometry, Invariants) else "diffusion manifold"
    return Built(ConstrainedField(network, geometry), seconds, {"geometry": kind})


def _latent(setting: Setting, shape: dict[str, int]) -> Built:
    data = setting.in_own_columns
    return Built(LatentODE(history=data.history or HISTORY, **_sizes(data), **shape))


def _kernel_ridge(setting: Setting, _: Any) -> Built:
    splits, model = setting.encoded.splits, KernelRidge()
    with timed() as seconds:
        chosen = model.fit(splits.train, splits.validation)
    return Built(model, seconds, chosen)


def _last_row(setting: Setting, _: Any) -> Built:
    return Built(LastRow() if setting.recorded else Standstill())


def _shipped(plan: Plan, data: DynamicsDataModule) -> dict[str, Model]:
    rows = {
        "sec": Model("SEC", _sec, trains=False),
        "neural_ode": Model("Neural ODE", lambda setting, shape: Built(_network(setting, shape))),
        "residual": Model("SEC + residual", _residual, share=plan.residual_share),
        "held": Model("Held neural ODE", _held, is_plain=lambda x: x.geometry[0] is None),
        "latent": Model("Latent neural ODE", _latent, history=data.history or HISTORY),
        "kernel_ridge": Model("Kernel ridge", _kernel_ridge, trains=False),
        "last_row": Model("Last row", _last_row, trains=False),
    }
    return {key: replace(model, identity=key) for key, model in rows.items()}


def list_models(plan: Plan, data: DynamicsDataModule) -> list[Model]:
    """The plan's rows. Each class is imported now, so that a misspelt one costs no time."""
    shipped, wanted = _shipped(plan, data), plan.models
    if wanted is None:
        hidden = data._wanted == "auto" or any(isinstance(x, Delay) for x in data._wanted.steps)
        wanted = [key for key in shipped if key != "latent" or hidden]
    if isinstance(wanted, Mapping) and "class_path" in wanted:
        wanted = [wanted]
    models: list[Model] = []
    for name, given in wanted.items() if isinstance(wanted, Mapping) else enumerate(wanted):
        if isinstance(given, str) and "." not in given and given not in shipped:
            raise ValueError(
                f"models names {given!r}. Give a class path, such as mynet.Net, or one of "
                f"{', '.join(shipped)}."
            )
        model = shipped[given] if isinstance(given, str) and given in shipped else own_model(given)
        models.append(
            with_free_name(model, str(name) if isinstance(wanted, Mapping) else None, models)
        )
    return models


def with_free_name(model: Model, name: str | None, others: list[Model]) -> Model:
    taken, name = {other.name for other in others}, name or model.name
    numbered = (f"{name} {k}" for k in range(2, len(others) + 2))
    return replace(model, name=next(x for x in (name, *numbered) if x not in taken))


def own_model(given: Any) -> Model:
    """From a class path, a class_path with init_args, a module, a class or a function."""
    spec: Any = {"class_path": given} if isinstance(given, str) else given
    make: Callable[..., Any]
    if isinstance(spec, Mapping):
        if "class_path" not in spec or set(spec) - {"class_path", "init_args", "dict_kwargs"}:
            raise ValueError(f"models needs class_path and perhaps init_args, got {list(spec)}.")
        kind, make = _imported(spec["class_path"]), partial(_instantiate, spec)
        arguments = spec.get("init_args") or {}
    elif isinstance(spec, nn.Module):
        kind, make, arguments = type(spec), partial(copy.deepcopy, spec), vars(spec)
    elif callable(spec):
        kind, make, arguments = spec, spec, {}
    else:
        raise TypeError(f"models must hold names, class paths or modules, got {given!r}.")
    taken = {} if isinstance(spec, nn.Module) else inspect.signature(kind).parameters
    history = 0
    if forecasts_rows(kind):
        default = getattr(taken.get("history"), "default", None)
        history = next(x for x in (arguments.get("history"), default, HISTORY) if type(x) is int)

    def build(setting: Setting, _: Any) -> Built:
        sizes = _sizes(setting.in_own_columns if history else setting.encoded)
        module = make(**{k: x for k, x in sizes.items() if k in taken and k not in arguments})
        if not isinstance(module, nn.Module):
            raise TypeError(f"models must make an nn.Module, got {type(module).__name__}.")
        return Built(module)

    name = getattr(kind, "__name__", "Model").strip("<>")
    return Model(name, build, (spec, kind), sized=False, history=history)


def _imported(path: Any) -> type:
    try:
        kind = resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"models names {path}, which does not import: {error}.") from None
    if not isinstance(kind, type) or not issubclass(kind, nn.Module):
        raise TypeError(f"models names {path}, which is not a subclass of nn.Module.")
    return kind


def _instantiate(spec: Mapping[str, Any], **sizes: int) -> nn.Module:
    """As LightningCLI does, so that init_args may hold further classes."""
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(nn.Module, "models", fail_untyped=False)
    whole = {**copy.deepcopy(spec), "init_args": {**sizes, **(spec.get("init_args") or {})}}
    try:
        return parser.instantiate_classes(parser.parse_object({"models": whole})).models
    except jsonargparse.ArgumentError as error:
        raise ValueError(f"models cannot make {spec['class_path']}: {error}") from None
