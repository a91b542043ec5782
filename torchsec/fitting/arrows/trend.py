"""Choose the polynomial trend, and how the inputs enter."""

from collections.abc import Iterator
from dataclasses import replace

from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import score_on, spectrum_for, take
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS, n_monomials
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Selector, Trial
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.landmarks import Landmarks, default_bandwidth
from torchsec.geometry.spectrum import Spectrum

# Beyond these a polynomial swings between the samples, and the kernel does better.
MAX_DEGREE, MAX_MONOMIALS = 5, 130
# A trend alone needs no basis, but the gate and the analyses do.
PLAIN_LANDMARKS = 192
# A manifold that spans this many times its dimension has nearly all its noise across it. The
# tangent solve, which takes no trend, then finds detail that scores by component cannot see.
MAX_SPAN = 10


def degrees(spectrum: Spectrum, n_samples: float) -> list[int]:
    """Those that have four samples for each monomial."""
    rank, most = linear_rank(spectrum.points[:256]), min(MAX_MONOMIALS, n_samples / 4)
    return [p for p in range(1, MAX_DEGREE + 1) if p == 1 or n_monomials(rank, p) <= most]


def couplings(samples: Samples) -> tuple[str, ...]:
    return COUPLINGS if samples.drive else COUPLINGS[:1]


def selector_for(trial: Trial[Validated], settings: Settings) -> Selector[Validated]:
    """On the trial's basis. A gain of less than one sample's worth is chance."""
    fitted = trial.fitted
    return Selector(
        lambda candidate: score_on(fitted.samples, fitted.spectrum, settings, candidate),
        margin=1 / float(fitted.moments.count),
        caution=1.0,
    )


def linear_trial(samples: Samples, landmarks: Landmarks, settings: Settings) -> Trial[Validated]:
    """A linear trend alone, in the flat space that the samples span."""
    fixed = settings.basis
    size = fixed.n_landmarks or max(PLAIN_LANDMARKS, 2 * (fixed.n_eigenpairs or 0))
    points = take(samples, landmarks, settings, samples.n_rows if size == "all" else size)
    rank = samples.group.agree(linear_rank(points[:256]))
    bandwidth = fixed.bandwidth or samples.group.agree(default_bandwidth(points, rank))
    candidate = Candidate(rank, len(points), bandwidth, degree=1, kernel=False)
    return score_on(
        samples, spectrum_for(samples, points, settings, bandwidth), settings, candidate
    )


def best_polynomial(linear: Trial[Validated], settings: Settings) -> Trial[Validated]:
    selector, fitted = selector_for(linear, settings), linear.fitted

    def trials(coupling: str) -> Iterator[Trial[Validated]]:
        for degree in degrees(fitted.spectrum, float(fitted.moments.count)):
            candidate = replace(linear.candidate, degree=degree, coupling=coupling)
            yield linear if candidate == linear.candidate else selector.score(candidate)

    # A symmetric field gains nothing from every other degree.
    return selector.best(selector.best(trials(x), patience=2) for x in couplings(fitted.samples))


def with_trend(
    trial: Trial[Validated], polynomial: Trial[Validated], settings: Settings
) -> Trial[Validated]:
    """The trial, with the polynomial's trend beside its modes if that wins."""
    if not worth_a_trend(trial.fitted.error, polynomial):
        return trial
    selector, wanted = selector_for(trial, settings), polynomial.candidate
    if wanted.dimension > MAX_SPAN * trial.candidate.dimension and not trial.fitted.samples.drive:
        return trial
    trended = selector.score(replace(trial.candidate, degree=wanted.degree))
    return selector.best([trial, trended])


def worth_a_trend(error: float, polynomial: Trial[Validated]) -> bool:
    """Among arrows, a trend helps the modes only where it is nearly as good by itself."""
    return polynomial.fitted.error < 2 * error
