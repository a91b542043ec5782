"""A study: any models, tuned and tested on the same draws of the data."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from torchsec import __version__, datasets
from torchsec.field import SECVectorField
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.module import DynamicsModule
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.sources import DRAWN, count_training_rows, name_of
from torchsec.lightning.study import store
from torchsec.lightning.study.models import Model, list_models, own_model, with_free_name
from torchsec.lightning.study.plan import Plan
from torchsec.lightning.study.setting import Setting
from torchsec.lightning.study.summary import Comparison, Entry
from torchsec.lightning.study.trainers import Trainers
from torchsec.lightning.study.training import Job
from torchsec.support.errors import check_count
from torchsec.support.group import ALONE

__all__ = ["Comparison", "Plan", "compare"]

PENALTIES = ("normal_weight", "prior_weight")
# The plan's keys that say which runs there are, and not how one goes.
SCOPE = ("seeds", "output", "models", "n_samples", "noises")
# Lightning greets at each new trainer. A summary or a profile comes only if it was asked for.
LOG_LEVELS = {
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch": logging.WARNING,
    "lightning.pytorch.utilities.rank_zero": logging.WARNING,
    "lightning.pytorch.callbacks.model_summary": logging.INFO,
    "lightning.pytorch.profilers": logging.INFO,
}


def compare(
    data: DynamicsDataModule,
    model: DynamicsModule,
    trainer: Trainer | Mapping[str, Any],
    plan: Plan,
    *,
    seed: int = 0,
    field: Any = None,
) -> Comparison:
    """Tune and test several models on the same draws of the data. It is `torchsec compare`.

    Each finished run is kept in `plan.output`, and is not repeated while its data, model and
    settings stay the same.

    Args:
        data: The source. Each seed draws other samples of it, or holds out another fold.
        model: Its solver and weight decay serve every row, and an SEC field in it gives SEC's
            settings. Any other field adds a row, which alone gets the prior's penalties.
        trainer: A dict of a Trainer's arguments. A Trainer itself lends only its accelerator,
            precision, loggers, `max_steps` and `gradient_clip_val`.
        plan: The models, sweeps and budgets.
        seed: The first of the seeds.
        field: How to make the model's field anew for each seed, in any form that `plan.models`
            takes. By default, each run starts from a copy of it.

    Returns:
        The test scores. `table()` gives them as text, and `publish(folder)` writes the files.

    Raises:
        ValueError: If an argument cannot take effect, or a model does not suit the data.
    """
    output, seed = Path(plan.output).expanduser(), check_count("seed", seed, 0)
    trainers, models = Trainers(trainer, output), _models(plan, data, model, field)
    points = _points(data, plan, models)
    plan.check_output()
    given = (x for x in model.modules() if isinstance(x, SECVectorField))
    sec_settings = next(given, SECVectorField())._settings
    options = {**model.hparams, **dict.fromkeys(PENALTIES, 0.0)}
    entries, seeds = [], list(range(seed, seed + plan.seeds))
    store.write_json(output / "environment.json", {**store.environment(), "seeds": seeds})
    with _quiet():
        for place, point in points.items():
            settings = (
                Setting(f"runs/{place}seed_{k}", _drawn(point, k), k, sec_settings, trainers)
                for k in seeds
            )
            records = [_records(models, setting, plan, options) for setting in settings]
            for row, own in zip(models, zip(*records, strict=True), strict=True):
                entries.append(Entry.of(row.name, list(own), point._sampling.noise))
    trainers.finish()
    return Comparison(name_of(data.source), entries, seeds)


def _records(
    models: list[Model], setting: Setting, plan: Plan, options: dict[str, Any]
) -> list[dict[str, Any]]:
    """Every model's, on one draw of the data."""
    shared = [__version__, _identity(setting.data), setting.seed, setting.sec_settings, options]
    shared.append(setting.trainers.identity)
    budget = {name: value for name, value in vars(plan).items() if name not in SCOPE}
    records, plain = {}, None
    rows = zip(models, store.folder_names([row.name for row in models]), strict=True)
    # A user's own models go first, so that a fault in one shows at once.
    for row, folder in sorted(rows, key=lambda pair: isinstance(pair[0].identity, str)):
        key = store.digest([shared, row.identity, row.options, row.trains and budget])
        job = Job(row, setting, plan, options, f"{setting.name}/{folder}")
        records[row.name] = _finished(job, setting.trainers.output, key, plain)
        plain = records[row.name] if row.identity == "neural_ode" else plain
    return [records[row.name] for row in models]


def _models(plan: Plan, data: DynamicsDataModule, model: DynamicsModule, field: Any) -> list[Model]:
    models = list_models(plan, data)
    penalties = {name: model.hparams[name] for name in PENALTIES if model.hparams[name]}
    only_settings = isinstance(model.field, SECVectorField) and not model.field.trainable
    if model.field is None or only_settings:
        for name in (
            *penalties,
            *["prior"] * (model.prior is not None and model.field is not None),
        ):
            raise ValueError(f"model.{name} acts on model.field's row, but that adds no network.")
        return models
    own = own_model(model.field if field is None else field)
    own = replace(own, options={**penalties, "prior": model.prior})
    return [*models, with_free_name(own, None, models)]


def _points(
    data: DynamicsDataModule, plan: Plan, models: list[Model]
) -> dict[str, DynamicsDataModule]:
    """The data at each point of the sweep, by its folder. Bad ones fail here, before any work."""
    named = data.source if isinstance(data.source, str) else None
    if plan.noises and named not in datasets.NAMES:
        raise ValueError("noises applies to the built-in systems alone.")
    base = data._redrawn()
    if isinstance(base._source(ALONE), Recorded):
        base.history = max(data.history or 1, *(row.history for row in models))
    elif encoders := [row.name for row in models if row.history]:
        raise ValueError(f"models has {encoders[0]}, which needs a recording, and not arrows.")
    elif data.train_on == "rollouts" and named not in datasets.NAMES:
        raise ValueError('train_on="rollouts" needs trajectories, but this source has arrows.')
    # One horizon for every seed and size, which owes nothing to SEC's coordinates.
    base.horizon = base._in_own_columns()._horizon
    points = {}
    for noise, size in product(plan.noises or [None], plan.n_samples or [None]):
        changes: dict[str, Any] = {} if noise is None else {"noise": noise}
        if size is not None:
            changes |= (
                {"n_train": size} if named not in DRAWN else {"n_samples": size, "n_train": None}
            )
        place = "".join(f"{k}_{x}/" for k, x in (("noise", noise), ("n", size)) if x is not None)
        points[place] = base._redrawn(**changes)
    if plan.n_samples:
        max(points.values(), key=lambda x: x._sampling.n_train or x._sampling.n_samples)._source(
            ALONE
        )
    return points


def _drawn(data: DynamicsDataModule, seed: int) -> DynamicsDataModule:
    seed += data._sampling.seed
    return data._redrawn(seed=seed, fold=data._sampling.fold + seed)


def _identity(data: DynamicsDataModule) -> list[Any]:
    source = data._source(ALONE)
    if isinstance(source, Recorded):
        rows: Any = source.parts, source.held, source.slow_columns
    else:
        rows = [x.batch for x in (source.train, source.validation, source.test)]
    # Rounding differs between machines, and must not count as another horizon.
    cuts = data.train_on, data.batch_size, data.window, f"{data.horizon:.6g}", data.history
    return [store.digest(rows), cuts, repr(data._wanted), data._clean]


def _finished(job: Job, output: Path, key: str, plain: dict[str, Any] | None) -> dict[str, Any]:
    """The job's record, from the folder or else from running it. `plain` is the neural ODE's."""
    folder = output / job.name
    if (record := store.read_run(folder, key)) is not None:
        return record
    print(f"{job.name}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    # The files there will no longer be those of an older record.
    (folder / store.RESULT).unlink(missing_ok=True)
    saving = job.setting.trainers.options.get("enable_checkpointing", True)
    if plain is not None and job.model.is_plain(job.setting):
        record = plain | {"chosen": {"geometry": "none", **plain["chosen"]}}
        orbits = store.read_orbits(output / plain["folder"])
        store.copy_checkpoint(output / plain["folder"], folder)
    else:
        record, orbits = job.run(folder / store.CHECKPOINT if saving else None)
    data = job.setting.data
    size = data._sampling.n_train or count_training_rows(data._source(ALONE))
    record |= {"key": key, "folder": job.name, "seed": job.setting.seed, "n_samples": size}
    store.write_run(folder, record, orbits)
    return store.read_run(folder, key) or record  # just as a resumed study will see it


@contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, LOG_LEVELS)}
    for logger in levels:
        logger.setLevel(LOG_LEVELS[logger.name])
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
