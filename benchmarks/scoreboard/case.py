"""What a case is, and how one method is measured on it."""

import hashlib
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torchsec import FitWarning

Scores = dict[str, float]
Method = Callable[[Any], Any]  # from a problem's `training` to a model that its `score` can use


class Problem(Protocol):
    @property
    def training(self) -> Any:
        """All that a method may see."""

    @property
    def truth(self) -> Any:
        """The array that predictions are judged against."""

    def score(self, model: Any) -> Scores: ...


@dataclass(frozen=True)
class Measure:
    """One row of the table. `worst` is the score of a method that fails."""

    name: str
    higher_is_better: bool = False
    worst: float = float("inf")


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    load: Callable[[], Problem]  # raises OSError if its data are absent
    measures: tuple[Measure, ...]
    ours: Method
    peers: Mapping[str, Method]
    condition: str | None = None
    quick: bool = False


@dataclass(frozen=True)
class Described:
    """A method's predictor, with the model that won its search, in words."""

    predict: Callable[..., Any]
    model: str | None

    def __call__(self, *arguments: Any) -> Any:
        return self.predict(*arguments)


@dataclass(frozen=True)
class Result:
    scores: Scores
    seconds: float  # of the processor, for the fit with any tuning
    data: str  # a digest of the truth: a chaotic orbit need not repeat on another machine
    warned: bool = False
    failure: str | None = None
    model: str | None = None  # the peers and the first two releases name none


def evaluate(case: Case, problem: Problem, method: Method) -> Result:
    digest = hashlib.sha256(np.asarray(problem.truth, np.float32).tobytes()).hexdigest()[:8]
    began, seconds, failure, model = time.process_time(), None, None, None
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            model = method(problem.training)
            seconds = time.process_time() - began
            scores = problem.score(model)
        except ImportError:
            raise  # a missing package says nothing about the method
        except Exception as error:
            scores, failure = {}, f"{type(error).__name__}: {error}"[:160]
    if seconds is None:
        seconds = time.process_time() - began
    finite = {name: score for name, score in scores.items() if np.isfinite(score)}
    if failure is None and len(finite) < len(scores):
        failure = "diverges"
    return Result(
        {measure.name: finite.get(measure.name, measure.worst) for measure in case.measures},
        round(seconds, 1),
        digest,
        any(issubclass(warning.category, FitWarning) for warning in caught),
        failure,
        model.model if isinstance(model, Described) else None,
    )
