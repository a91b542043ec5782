"""Choose the polynomial trend, and how the inputs enter."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count

from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import score_on, spectrum_for, take
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS, n_monomials
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Trial, simplest
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.landmarks import Landmarks, default_bandwidth
from torchsec.geometry.spectrum import Spectrum
from torchsec.support.errors import require_memory

# Beyond these a polynomial swings between the samples, and the kernel does better.
MAX_DEGREE, MAX_MONOMIALS = 5, 130
# On a manifold many monomials are alike, so a held field may have this many.
MAX_HELD_MONOMIALS = 330
# A trend alone needs no basis, but its blend weight and the analyses do.
PLAIN_LANDMARKS = 192
# A manifold that spans this many times its dimension has nearly all its noise across it. The
# tangent solve, which takes no trend, then finds detail that scores by component cannot see.
MAX_SPAN = 10


def degrees(spectrum: Spectrum, samples: Samples, fixed: int | None = None) -> list[int]:
    """The trend's degrees to try: those with four samples for each monomial, or the fixed one.

    Args:
        spectrum: Its landmarks span the polynomial's variables.
        samples: Those of the search.
        fixed: The user's degree, if any.

    Raises:
        ValueError: If the fixed degree is too large for the samples or for memory.
    """
    rank, n_samples = linear_rank(spectrum.points[:256]), samples.total(len(samples.points))
    blocks = samples.drive.n_blocks if samples.drive else 1
    if fixed is None:
        curved = samples.hold and samples.hold.found.n_constraints
        most = min(MAX_HELD_MONOMIALS if curved else MAX_MONOMIALS, n_samples / 4)
        return [p for p in range(1, MAX_DEGREE + 1) if p == 1 or n_monomials(rank, p) <= most]
    if (size := n_monomials(rank, fixed)) > n_samples:
        highest = next(p for p in count() if n_monomials(rank, p + 1) > n_samples)
        raise ValueError(
            f"degree={fixed} has more monomials in {rank} variables than the {n_samples:,.0f} "
            f"distinct samples that the search uses. Lower degree to {highest} or less."
        )
    require_memory(
        n_samples * size * (fixed + blocks) + 12 * (size * blocks) ** 2,
        f"A trend of degree={fixed}, with {size:,} monomials,",
        "Lower degree",
    )
    return [fixed]


def couplings(samples: Samples) -> tuple[str, ...]:
    return COUPLINGS if samples.drive else COUPLINGS[:1]


def chance(samples: Samples) -> float:
    """The search's margin: a gain of less than one sample's share of the loss is chance."""
    return 1 / samples.total(len(samples.points))


def flat_space(
    samples: Samples, landmarks: Landmarks, settings: Settings
) -> tuple[Spectrum, Candidate]:
    """A small basis in the flat space that the samples span, and a linear trend alone there."""
    fixed = settings.basis
    size = fixed.n_landmarks or max(PLAIN_LANDMARKS, 2 * (fixed.n_eigenpairs or 0))
    points = take(samples, landmarks, settings, samples.n_rows if size == "all" else size)
    rank = samples.group.agree(linear_rank(points[:256]))
    bandwidth = fixed.bandwidth or samples.group.agree(default_bandwidth(points, rank))
    candidate = Candidate(rank, len(points), bandwidth, degree=1, kernel=False)
    return spectrum_for(samples, points, settings, bandwidth), candidate


def linear_trial(samples: Samples, landmarks: Landmarks, settings: Settings) -> Trial[Validated]:
    """A linear trend alone, in the flat space that the samples span."""
    spectrum, candidate = flat_space(samples, landmarks, settings)
    return score_on(samples, spectrum, settings, candidate)


def best_on(
    samples: Samples, spectrum: Spectrum, settings: Settings, table: Iterable[Candidate]
) -> Trial[Validated]:
    """Score the whole table on one basis, and take the fewest features that tie with the best."""
    trials = [score_on(samples, spectrum, settings, candidate) for candidate in table]
    return simplest(sorted(trials, key=lambda x: x.fitted.features.size), chance(samples))


def best_polynomial(
    samples: Samples, spectrum: Spectrum, start: Candidate, settings: Settings
) -> Trial[Validated]:
    """`start`, a trend alone, with the best of every degree and coupling."""
    allowed = degrees(spectrum, samples, settings.degree)
    table = [replace(start, degree=p, coupling=x) for x in couplings(samples) for p in allowed]
    return best_on(samples, spectrum, settings, table)


def with_trend(
    trial: Trial[Validated], polynomial: Trial[Validated], settings: Settings
) -> Trial[Validated]:
    """The trial, with the polynomial's trend beside its modes if that wins or is asked for."""
    fitted, wanted = trial.fitted, polynomial.candidate
    wide = wanted.dimension > MAX_SPAN * trial.candidate.dimension and not fitted.samples.drive
    if not settings.degree and (wide or not worth_a_trend(fitted.error, polynomial)):
        return trial
    candidate = replace(trial.candidate, degree=wanted.degree)
    trended = score_on(fitted.samples, fitted.spectrum, settings, candidate)
    return trended if settings.degree else simplest([trial, trended], chance(fitted.samples))


def worth_a_trend(error: float, polynomial: Trial[Validated]) -> bool:
    """Among arrows, a trend helps the modes only where it is nearly as good by itself."""
    return polynomial.fitted.error < 2 * error
