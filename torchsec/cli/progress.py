"""Lightning's progress and results, as a shell user wants them."""

import math
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


class StepBar(ProgressBar):
    """One bar over all the steps, on a terminal alone. It leaves no unfinished epoch behind."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled, self.bar = True, None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        steps = trainer.estimated_stepping_batches
        total, hidden = steps if 0 < steps < math.inf else None, None if self.enabled else True
        self.bar = tqdm(None, "training", total, False, initial=trainer.global_step, disable=hidden)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self.bar is not None and self.bar.update(trainer.global_step - self.bar.n):
            self.bar.set_postfix(trainer.progress_bar_metrics)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


def score_lines(results: list[Mapping[str, float]]) -> str:
    """Each score once. Lightning repeats them for every loader."""
    scores = {name: value for result in results for name, value in result.items()}
    width = max(map(len, scores), default=0)
    return "\n".join(f"{name:{width}}  {value:.4g}" for name, value in scores.items())
