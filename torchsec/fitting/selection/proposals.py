"""Regressions on a recording's arrows: cheap, and so the way to propose fields for shooting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from torch import Tensor

from torchsec.fitting.arrows.bases import choose_basis
from torchsec.fitting.arrows.cross_validation import Validated, assess
from torchsec.fitting.arrows.scoring import score, take
from torchsec.fitting.arrows.shape import landmarks_for
from torchsec.fitting.arrows.trend import degrees, linear_trial
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS, Features
from torchsec.fitting.regression.prior import Prior
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.drift import blind_to_drift
from torchsec.fitting.selection.trials import (
    MAX_UNKNOWNS,
    Trials,
    window_lengths,
)
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.fitting.shooting.measurements import Measurements

KERNEL_SIZES = (48, 144, 384)
# A driven system's hidden state has arrows too poor to choose a kernel by. These are its widths in
# spreads for each of the sizes, and its prior.
DRIVEN_WIDTHS, DRIVEN_PRIOR = {48: 0.8, 144: 0.45, 384: 0.3}, Prior(1.0, 1.0, 3.0, 0.0)
# Smoothing makes the errors of a state and of its velocity depend on each other. A fine basis can
# learn that, and so score a little better on held-out arrows while it is in truth worse.
ARROW_MARGIN = 0.03
# Arrows this many times worse than the best so far are not worth shooting.
HOPELESS = 3.0
# The NMSE that splines leave in the arrows of clean rows: as a rule, and when sampling is coarse.
SLOPE_BIAS, COARSE = 1e-5, 0.02
# Hidden state is tried many times over, and these few landmarks are enough for a trend's gate.
GATE_LANDMARKS = 32


@dataclass
class Proposals:
    """In one choice of coordinates."""

    data: Measurements
    settings: Settings
    trials: Trials

    def __post_init__(self) -> None:
        settings, fixed = self.settings, self.settings.basis
        self.samples = self.data.samples(rescale=fixed.bandwidth is None)
        self.landmarks = landmarks_for(self.samples, settings)
        if self.data.chain.observer and not (fixed.n_landmarks or fixed.n_eigenpairs):
            settings = replace(settings, basis=replace(fixed, n_landmarks=GATE_LANDMARKS))
        self.linear = linear_trial(self.samples, self.landmarks, settings)
        self.rank, self.driven = self.linear.candidate.dimension, bool(self.samples.drive)
        self.allows_trend = settings.allows_trend_alone(self.rank)
        self.lengths, self.n_variables = window_lengths(self.data), self.data.guesses.shape[1]
        self.blind = self.driven and self.data.readout is not None
        self._kernel = cache(self._proposed_kernel)
        self.drift: np.ndarray | None = None

    def polynomial(self, degree: int, coupling: str) -> Trial[Validated] | None:
        """None if there are too few rows for it, or too many coefficients."""
        linear = self.linear.fitted
        if (degree, coupling) == (1, COUPLINGS[0]) and self.drift is None:
            return self.linear
        if degree not in degrees(linear.spectrum, float(linear.moments.count)):
            return None
        features = Features.of(linear.spectrum, self.rank, degree, coupling, self.samples.drive)
        if self.drift is not None:
            features = blind_to_drift(features, self.drift)
        if 2 * features.n_trend * self.n_variables > MAX_UNKNOWNS:
            return None
        fitted = assess(features.truncated(1), self.samples, LeastSquares(), self.rank)
        candidate = replace(self.linear.candidate, degree=degree, coupling=coupling)
        return Trial(candidate, fitted, fitted.fold_errors)

    @cached_property
    def _polynomials(self) -> list[Trial[Validated]]:
        return list(filter(None, (self.polynomial(k, COUPLINGS[0]) for k in range(1, 6))))

    def _worth_shooting(self, arrows: Trial[Validated]) -> bool:
        """Spline slopes are biased, so arrows rule a degree out only if it is far behind."""
        least, degree = min(trial.loss for trial in self._polynomials), arrows.candidate.degree
        if degree > 3 and least > SLOPE_BIAS:
            least = min(least, self._kernel(1, KERNEL_SIZES[1], COUPLINGS[0]).loss)
        return arrows.loss <= max(HOPELESS * least, SLOPE_BIAS) or (degree == 2 and least > COARSE)

    def _proposed(self, start: Candidate, sizes: tuple[int, ...]) -> Trial[Validated]:
        arguments = self.samples, self.landmarks, self.settings, start
        return choose_basis(*arguments, sizes=sizes, margin=ARROW_MARGIN)

    def _proposed_kernel(self, degree: int, size: int, coupling: str) -> Trial[Validated]:
        """Modes beside a trend, as many as shooting can take."""
        room = max(MAX_UNKNOWNS // self.n_variables, 64) if self.trials.refine else 0
        start = Candidate(self.rank, degree=degree, coupling=coupling, most_features=room)
        if not self.blind:
            return self._proposed(start, (size,))
        spread = float(self.samples.points.var(0).sum().sqrt())
        trial = self._at_width(start, size, DRIVEN_WIDTHS[size], lambda _: spread)
        prior = replace(DRIVEN_PRIOR, noise=trial.fitted.prior.noise)
        return replace(trial, fitted=replace(trial.fitted, prior=prior))

    def _at_width(
        self, start: Candidate, size: int, width: float, unit: Callable[[Tensor], float]
    ) -> Trial[Validated]:
        fixed = self.settings.basis
        size = self.samples.n_rows if fixed.n_landmarks == "all" else fixed.n_landmarks or size
        points = take(self.samples, self.landmarks, self.settings, size)
        candidate = replace(start, bandwidth=fixed.bandwidth or width * unit(points))
        return score(self.samples, points, self.settings, candidate)
