"""The data module."""

import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchsec.coordinates import Chain, Coordinates
from torchsec.field import SECVectorField
from torchsec.geometry.landmarks import nearest
from torchsec.lightning.batches import Take, Uncast, loader
from torchsec.lightning.fits import fit_on_arrows, fit_on_runs
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.share import SAMPLE_ROWS, STEPS_PER_TIME_SCALE, Rows, Share, world_of
from torchsec.lightning.sources import Sampling, load
from torchsec.lightning.splits import Splits, filled, split_runs
from torchsec.lightning.tables import Columns
from torchsec.support.errors import check_count, check_positive
from torchsec.support.group import ALONE, Group
from torchsec.tensors.arrays import cast_like

# The characteristic times in a held-out orbit: about three periods.
HORIZON = 20.0
EVALUATION_BATCH = 4096


class DynamicsDataModule(LightningDataModule):
    """Arrows and orbits for training, validation and test, with no leak across time.

    Use it to give every model the same splits of a built-in system or of your own data. Yours are
    split 70 : 15 : 15. Batches are `Arrows` or `Orbits`, or with inputs their driven kinds.

    Args:
        source: A built-in name; a table's path, a pattern or a list of them; or a dict or .npz
            file of arrays. The arrays are `points` and `velocities`, both (N, d), with `times` (N,)
            if they were sampled in time; or `states`, (T, d) or (B, T, d), and `times`. Either may
            come with `inputs`.
        train_on: Whether training batches hold arrows or stretches of orbits.
        batch_size: Arrows or stretches in a training batch.
        window: The length of a training stretch, in eighths of the data's characteristic time.
        horizon: The duration of validation and test orbits; by default, about three periods.
        coordinates: For trajectories, such as `PCA(5)` or "auto". Batches are in these.
        n_samples: Training arrows to draw from a built-in system or the wind.
        noise: Noise on a built-in system's arrows, as a fraction of their size.
        point_noise: The standard deviation of noise on a built-in system's points.
        seed: Draws a built-in source's samples, and the split of arrows that have no times.
        time: A table's time column.
        step: The time between a table's rows, if it has no such column.
        states: A table's state columns; by default, all its other numeric ones.
        inputs: A table's input columns.
        run: The column that tells a table's runs apart.
        read_options: Keywords of `read_table`, such as dayfirst.
        hold: Whether each input keeps its value until the next row. By default staircases do.
        clean: Set a recording's artefacts aside. False takes the rows as they are.
        history: Give each stretch of a recording at least this many rows up to its start, for a
            model with its own encoder. Orbits are then scored in the recording's own columns.
        fold: Which runs, or which stretch of time, to hold out, as in cross-validation. Fold 0
            holds out the last.
        n_train: Keep only this many rows of the training split. The other splits stay as they are.

    Raises:
        ValueError: If a setting is out of range. Loading raises it if the source is misshapen or
            too short, or does not suit a setting.
        FileNotFoundError: On loading, if the source is neither a built-in name nor a file.
    """

    history: int | None = None  # also of one that was pickled before there was any
    # A study trains in one long epoch, and validates on what it trains on.
    _n_batches, _validates_on = 0, "both"

    def __init__(
        self,
        source: str | list[str] | Path | dict[str, Any],
        train_on: Literal["arrows", "rollouts"] = "arrows",
        batch_size: int = 256,
        window: int = 16,
        horizon: float | None = None,
        coordinates: Literal["auto"] | Coordinates | list[Coordinates] | None = None,
        n_samples: int = 4000,
        noise: float = 0.0,
        point_noise: float = 0.0,
        seed: int = 0,
        *,
        time: str | None = None,
        step: float | None = None,
        states: list[str] | str | None = None,
        inputs: list[str] | str | None = None,
        run: str | None = None,
        read_options: dict[str, Any] | None = None,
        hold: bool | list[bool] | None = None,
        clean: bool = True,
        history: int | None = None,
        fold: int = 0,
        n_train: int | None = None,
    ) -> None:
        super().__init__()
        if train_on not in ("arrows", "rollouts"):
            raise ValueError(f'train_on must be "arrows" or "rollouts", got {train_on!r}.')
        self.source, self.train_on = source, train_on
        self.batch_size = check_count("batch_size", batch_size)
        self.window = check_count("window", window)
        self.horizon = horizon if horizon is None else check_positive("horizon", horizon)
        self._wanted: Any = "auto" if coordinates == "auto" else Chain.of(coordinates)
        self.history = history if history is None else check_count("history", history)
        seed, fold = check_count("seed", seed, 0), check_count("fold", fold, 0)
        n_train = n_train if n_train is None else check_count("n_train", n_train)
        self._sampling = Sampling(n_samples, noise, point_noise, seed, fold, n_train)
        self._columns = Columns(time, step, states, inputs, run, read_options)  # type: ignore[arg-type]
        self._hold, self._clean = hold, clean
        self._chain: Chain | None = None  # the coordinates, once they are fitted
        # By the number of ranks, as one module may serve several trainers.
        self._sources: dict[int, Splits | Recorded] = {}
        self._shares: dict[int, Share] = {}

    @property
    def splits(self) -> Splits:
        """`.train`, `.validation` and `.test`, each with its `.arrows` in float64.

        They are whole on every rank. The loaders hold a rank's share, and never read these.
        """
        return self._share(ALONE).splits

    def setup(self, stage: str | None = None) -> None:
        # Coordinates may yet come from the model or a checkpoint.
        (self._source if self._encodes else self._share)(world_of(self.trainer))

    def distance(self, y: Tensor) -> Tensor:
        """The distance from the true manifold if that is known, or else from the training points.

        Args:
            y: States in the batches' coordinates, (..., d).

        Returns:
            (...,), in the states' units.
        """
        share = self._share()
        if share.splits.distance is not None:
            return share.splits.distance(y)
        points = cast_like(share.sample.arrows.points, y)
        return nearest(y.reshape(-1, y.shape[-1]), points, 1)[0].reshape(y.shape[:-1])

    def train_dataloader(self) -> DataLoader:
        share = self._share()
        arrows = self.train_on == "arrows"
        rows = share.arrows("train") if arrows else share.training_windows(self.window * share.step)
        return self._loader(rows, self.batch_size, shuffle=True)

    def val_dataloader(self) -> list[DataLoader]:
        if self._validates_on == "arrows":
            return [self._loader(self._share().arrows("validation"), EVALUATION_BATCH, False)]
        loaders = self._evaluation("validation")
        return loaders if self._validates_on == "both" else loaders[-1:]

    def test_dataloader(self) -> list[DataLoader]:
        return self._evaluation("test")

    def predict_dataloader(self) -> list[DataLoader]:
        return self._evaluation("test")

    def state_dict(self) -> dict[str, Any]:
        """The coordinates, without which a checkpoint's network would mean nothing."""
        return {"coordinates": self._chain.state_dict()} if self._encodes and self._chain else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "coordinates" in state_dict:
            chain = Chain()
            chain.load_state_dict(state_dict["coordinates"])
            self._adopt(chain)

    def _changed(self, **attributes: Any) -> "DynamicsDataModule":
        """A copy that shares what is loaded."""
        other = copy.copy(self)
        vars(other).update(attributes, trainer=None)
        return other

    def _redrawn(self, **sampling: Any) -> "DynamicsDataModule":
        """A copy that loads afresh."""
        changed = replace(self._sampling, **sampling)
        return self._changed(_sampling=changed, _chain=None, _sources={}, _shares={})

    def _in_own_columns(self) -> "DynamicsDataModule":
        """A copy with the same rows and no coordinates."""
        return self._changed(_wanted=Chain(), _chain=None, _shares={}) if self._encodes else self

    @property
    def _horizon(self) -> float:
        return self.horizon or HORIZON * STEPS_PER_TIME_SCALE * self._share().step

    @property
    def _encodes(self) -> bool:
        return self._wanted == "auto" or len(self._wanted.steps) > 0

    def _source(self, group: Group) -> Splits | Recorded:
        if group.size not in self._sources:
            source = load(
                self.source, self._sampling, self._columns, self._hold, self._clean, group
            )
            timed = self._encodes or self._hold is not None or self.history
            if isinstance(source, Splits) and timed:
                raise ValueError(
                    "history, coordinates and hold apply to trajectories, and not to arrows."
                )
            self._sources[group.size] = source
        return self._sources[group.size]

    def _share(self, group: Group | None = None) -> Share:
        group = group or world_of(self.trainer)
        if group.size not in self._shares:
            source = self._source(group)
            if isinstance(source, Recorded):
                self._chain = self._chain or self._learn_coordinates(source, group)
                with group.raising_together():
                    source = split_runs(source, self._chain)
            self._shares[group.size] = Share(source, group, self.history)
        return self._shares[group.size]

    def _learn_coordinates(self, recorded: Recorded, group: Group) -> Chain:
        """From the training runs alone."""
        if self._wanted == "auto":
            fit_on_runs(field := SECVectorField(), recorded, "auto", group, self._clean)
            return field.coordinates
        if not self._encodes:
            return Chain()
        runs = [torch.from_numpy(run.states) for run in filled(recorded.parts[0])]
        if recorded.dealt:
            some = runs[:: -(-sum(map(len, runs)) // SAMPLE_ROWS)]
            runs = [run for own in group.collect(some) for run in own]
        return group.agree(Chain.of(self._wanted).fit(runs))

    def _fit(self, field: SECVectorField) -> None:
        group = world_of(self.trainer)
        if isinstance(source := self._source(group), Recorded):
            fit_on_runs(field, source, self._wanted, group, self._clean)
        else:
            fit_on_arrows(field, source, group)

    def _adopt(self, chain: Chain) -> None:
        """Use a model's coordinates. One that has none was fitted to batches in ours."""
        source = self._source(world_of(self.trainer))
        if not self._encodes or not isinstance(source, Recorded):
            return
        width = source.parts[0][0].states.shape[1]
        if not len(chain.steps) and (self._wanted != "auto" or chain.n_columns is None):
            return
        if chain.n_columns != width or (chain.columns or source.columns) != (
            source.columns or chain.columns
        ):
            raise ValueError(
                f"The model was fitted to the columns {chain.columns or chain.n_columns}, but the "
                f"source has {source.columns or width}."
            )
        chain = copy.deepcopy(chain).cpu().double()
        if self._chain is None or not same_coordinates(self._chain, chain):
            self._chain, self._shares = chain, {}

    def _evaluation(self, name: str) -> list[DataLoader]:
        share = self._share()
        # A hidden state has no measured arrows to score.
        parts = [] if share.splits.hidden else [share.arrows(name)]
        parts.append(share.held_out_orbits(name, self._horizon))
        return [self._loader(rows, EVALUATION_BATCH, shuffle=False) for rows in parts]

    def _loader(self, rows: Rows, batch_size: int, shuffle: bool) -> DataLoader:
        precision = "32-true" if self.trainer is None else self.trainer.precision
        dtype = torch.float64 if precision == "64-true" else torch.float32
        module = None if self.trainer is None else self.trainer.lightning_module
        uncast = precision.endswith("16-true") and getattr(module, "_casts_batches", False)
        take = partial(_cast, rows.take, dtype, uncast)
        return loader(rows.counts, rows.rank, take, batch_size, shuffle, shuffle * self._n_batches)


def same_coordinates(first: Chain, second: Chain) -> bool:
    one, other = ([x.cpu().float() for x in chain.buffers()] for chain in (first, second))
    alike = repr(first) == repr(second) and len(one) == len(other)
    return alike and all(map(torch.equal, one, other))


def _cast(take: Take, dtype: torch.dtype, uncast: bool, which: Tensor) -> Any:
    batch = take(which)
    batch = type(batch)(*(part.to(dtype) for part in batch))
    return Uncast(batch) if uncast else batch
