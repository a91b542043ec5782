"""An SEC field's fit to the training data of all the ranks."""

from collections.abc import Callable
from typing import Any, Literal

import torch

from torchsec.coordinates import Chain
from torchsec.field import SECVectorField
from torchsec.fitting.settings import LeastSquares
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.splits import Split, Splits
from torchsec.recordings.repeats import with_repeats
from torchsec.recordings.runs import Run
from torchsec.support.group import Group


def fit_on_arrows(field: SECVectorField, splits: Splits, group: Group) -> None:
    train = splits.train
    if splits.dealt and _shardable(field):
        field.fit(*train.arrows, inputs=train.inputs, process_group=group.handle)
        return
    if splits.dealt:
        train = Split.of(*map(torch.cat, zip(*group.collect(train.batch), strict=True)))
    _on_first_rank(field, group, lambda: field.fit(*train.arrows, inputs=train.inputs))


def fit_on_runs(
    field: SECVectorField,
    recorded: Recorded,
    coordinates: Chain | Literal["auto"],
    group: Group,
    clean: bool = True,
) -> None:
    def fit(runs: list[Run], **options: Any) -> None:
        states = [_named(run.states, recorded.columns) for run in runs]
        if recorded.held:
            options["inputs"] = [_named(run.inputs, recorded.input_names) for run in runs]
            options["hold"] = recorded.held
        times = [run.times for run in runs]
        field.fit_trajectories(states, times, coordinates=coordinates, clean=clean, **options)

    # The field must see a slow sensor's repeats, to expect them in a forecast's history.
    slow = recorded.slow_columns
    runs = [run._replace(states=with_repeats(run.states, slow)) for run in recorded.parts[0]]
    if recorded.dealt and _shardable(field):
        fit(runs, process_group=group.handle)
        return
    if recorded.dealt:
        runs = [run for own in group.collect(runs) for run in own]
    _on_first_rank(field, group, lambda: fit(runs))


def _shardable(field: SECVectorField) -> bool:
    settings = field._settings
    return isinstance(settings.regression, LeastSquares) and settings.basis.n_landmarks != "all"


def _on_first_rank(field: SECVectorField, group: Group, fit: Callable[[], Any]) -> None:
    with group.raising_together():
        if group.rank == 0:
            fit()
    if group.size > 1:
        state = group.agree(field.state_dict())
        if group.rank:
            field.load_state_dict(state)


def _named(values: Any, names: list[str] | None) -> Any:
    if names is None:
        return values
    import pandas as pd

    return pd.DataFrame(values, columns=names)
