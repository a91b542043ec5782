"""The user's trainer settings, applied to each of a study's many runs."""

import copy
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from torchsec.lightning import private
from torchsec.support.errors import check_count

# The arguments that may change a run's scores, and those that only show or save it.
DECISIVE = (
    "accelerator",
    "accumulate_grad_batches",
    "benchmark",
    "callbacks",
    "deterministic",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "max_steps",
    "max_time",
    "plugins",
    "precision",
    "val_check_interval",
)
COSMETIC = (
    "detect_anomaly",
    "devices",
    "enable_autolog_hparams",
    "enable_checkpointing",
    "enable_model_summary",
    "enable_progress_bar",
    "inference_mode",
    "log_every_n_steps",
    "logger",
    "profiler",
)
DEFAULTS = {name: x.default for name, x in inspect.signature(Trainer).parameters.items()}


def unusable(options: Mapping[str, Any]) -> dict[str, str]:
    """The arguments that a study cannot follow, each with the reason."""
    found = {}
    for name, value in options.items():
        if name in DEFAULTS and value == DEFAULTS[name]:
            continue
        if name == "check_val_every_n_epoch" and value is None:
            continue
        if name == "val_check_interval" and not isinstance(value, int):
            found[name] = "a study counts steps, so give a whole number"
        elif name in ("strategy", "num_nodes") or (name == "devices" and _several(value)):
            found[name] = "a study runs on one device"
        elif "epoch" in name or name == "min_steps":
            found[name] = "a study chooses each run's length, up to compare.steps"
        elif name == "default_root_dir":
            found[name] = "a study writes to compare.output"
        elif name not in DECISIVE + COSMETIC:
            found[name] = "a study sets it for each run"
    return found


def _several(devices: Any) -> bool:
    if isinstance(devices, str):
        devices = devices.rstrip(",").split(",") if "," in devices else int(devices)
    return len(devices) != 1 if isinstance(devices, list) else devices != 1


class _Prefixed(Logger):
    """Sends a run's metrics, under its name, to a logger that all runs share."""

    def __init__(self, logger: Logger, prefix: str) -> None:
        super().__init__()
        self.logger, self.prefix = logger, prefix

    @property
    def name(self) -> str | None:
        return self.logger.name

    @property
    def version(self) -> int | str | None:
        return self.logger.version

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.logger.log_metrics({f"{self.prefix}/{k}": x for k, x in metrics.items()}, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.logger.log_hyperparams({f"{self.prefix}/{k}": x for k, x in dict(params).items()})

    def save(self) -> None:
        self.logger.save()


class Trainers:
    """Makes a fresh trainer for each run, from a trainer or from a trainer's arguments."""

    def __init__(self, given: Trainer | Mapping[str, Any], output: Path) -> None:
        if isinstance(given, Trainer):
            given = {
                "accelerator": given.strategy.root_device.type,
                "precision": given.precision,
                "logger": given.loggers,
                "max_steps": given.max_steps,
                "gradient_clip_val": given.gradient_clip_val,
            }
        for name, reason in unusable(given).items():
            raise ValueError(f"trainer.{name} cannot take effect: {reason}.")
        usable = (name for name in DECISIVE + COSMETIC if name in given)
        self.options = {name: given[name] for name in usable if given[name] != DEFAULTS[name]}
        for name in {"max_steps", "val_check_interval"} & set(self.options):
            check_count(f"trainer.{name}", self.options[name])
        self.output, self.callbacks = output, _listed(self.options.get("callbacks"))
        logger = self.options.get("logger")
        self.loggers = [CSVLogger(output)] if logger is True else _listed(logger)

    @property
    def identity(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in DECISIVE}

    def testing(self, run: str | None, *callbacks: Callback) -> Trainer:
        """Without the user's callbacks, which belong to training. Unnamed runs are not logged."""
        return self._make(run, list(callbacks), {})

    def training(self, run: str, own: Callback, steps: int, checks: int, clip: bool) -> Trainer:
        options = {"gradient_clip_val": 1.0 if clip else None, **self.options}
        interval = min(options.get("val_check_interval") or max(steps // checks, 1), steps)
        chosen = {
            "max_steps": steps,
            "max_epochs": 1,
            "val_check_interval": interval * self.accumulation,
            "num_sanity_val_steps": -1,  # the weights at the start compete too
            "log_every_n_steps": options.get("log_every_n_steps", min(interval, 50)),
            "gradient_clip_val": options["gradient_clip_val"],
        }
        return self._make(run, [*copy.deepcopy(self.callbacks), own], chosen)

    @property
    def accumulation(self) -> int:
        return self.options.get("accumulate_grad_batches", 1)

    def finish(self) -> None:
        for logger in self.loggers:
            if not isinstance(logger, CSVLogger | TensorBoardLogger):
                logger.finalize("success")

    def _make(self, run: str | None, callbacks: list[Callback], chosen: dict[str, Any]) -> Trainer:
        def holds(kind: type) -> bool:
            return any(isinstance(callback, kind) for callback in callbacks)

        loggers = [
            private.in_subfolder(x, run)
            if isinstance(x, CSVLogger | TensorBoardLogger)
            else _Prefixed(x, run)
            for x in self.loggers
            if run
        ]
        options = {
            "devices": 1,
            "enable_progress_bar": holds(ProgressBar),
            "enable_model_summary": holds(ModelSummary),
            **self.options,
            "enable_checkpointing": holds(Checkpoint),
            "default_root_dir": self.output / (run or ""),
            "logger": loggers or False,
            "callbacks": callbacks,
        }
        return Trainer(**options | chosen)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] if given else []
