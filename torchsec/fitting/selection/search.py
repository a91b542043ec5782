"""Choose landmarks and bandwidth: the smallest basis that is as good as the larger ones."""

import math
from dataclasses import replace

from torch import Tensor

from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.selection.cross_validation import Candidate, assess
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import build_basis
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, spacing
from torchsec.geometry.settings import BasisSettings
from torchsec.geometry.spectrum import (
    DENSE_LIMIT,
    SPARSE_MODES,
    Spectrum,
    check_size,
    diffusion_maps,
)
from torchsec.support.errors import require_memory
from torchsec.support.progress import progress

# Landmark counts, each with the number of bandwidths that it is worth trying.
LADDER = {48: 7, 96: 6, 192: 4, 384: 3, 640: 3, 1024: 2, 2048: 1}
STEP = 1.2
# The narrowest kernel that is tried for the sake of contraction, in landmark spacings.
NARROWEST = 1.2
ROUGH = 1.45
# An NMSE that no larger model is sought to beat.
GOOD_ENOUGH = 2e-9
# pi may keep this much of a normal displacement. Wider kernels fit the arrows better, but then
# nothing pulls orbits back.
MAX_SURVIVAL = 0.8


class Search:
    def __init__(
        self,
        samples: Samples,
        landmarks: Landmarks,
        settings: BasisSettings,
        regression: LeastSquares,
        dimension: int,
        *,
        max_landmarks: int = max(LADDER),
        tolerance: float = 0.0,
    ) -> None:
        """Errors within the fraction `tolerance` tie, and a tie goes to the simpler basis."""
        self.samples, self.landmarks, self.settings = samples, landmarks, settings
        self.regression, self.dimension = regression, dimension
        self.max_landmarks, self.tolerance = max_landmarks, tolerance
        self.n_rows = samples.n_rows
        self.tried: list[Candidate] = []  # the best of each size
        self.lowest = (math.inf, 0.0)  # the least error of any basis, and its variance
        self.too_wide = math.inf  # the narrowest bandwidth at which pi did not contract
        self.wants_width = False  # whether a narrower kernel last did worse

    def run(self) -> Candidate:
        """The chosen basis. `samples` may then hold points that were moved onto the manifold."""
        best: Candidate | None = None
        for size in progress(self._sizes(), "choosing a basis"):
            points = self._points(size)
            if self.tried and len(points) < 1.1 * self.tried[-1].size:
                break
            before = self.samples
            found = self._tune(points, LADDER.get(size, 6 if size <= 1024 else 2))
            if self.samples is not before:
                best = None  # errors at denoised points cannot be compared with earlier ones
            self.tried.append(found)
            if best is None or self._improves(found, best):
                best = found
            elif self._stalled(found, best):
                break
            if best.error <= GOOD_ENOUGH and _contracts(best):
                break
        assert best is not None
        # More samples than were seen here will resolve more than the smallest basis holds,
        # unless their errors are dependent, which is when a tolerance is given.
        plenty = self.n_rows > 2 * float(best.moments.count) and not self.tolerance
        if plenty and _contracts(self.tried[-1]) and not self._has_room(best):
            best = self.tried[-1]
        best.spectrum.require(self.settings.n_eigenpairs)
        return best

    def _has_room(self, best: Candidate) -> bool:
        """Whether its last modes stay below the noise even with all the samples."""
        signal = float(best.prior.gains(best.spectrum.decays)[-1]) * self.n_rows
        return self.samples.group.agree(self._saturated(best) and signal < 0.1)

    def found_thick(self, best: Candidate) -> bool:
        """Whether contraction flattens structure that the arrows depend on, as on an attractor."""
        error, variance = self.lowest
        height = best.embedding.misfit / max(1 - best.survival, 1 - MAX_SURVIVAL)
        flattens = best.survival > 0 and height > 0.02 * best.bandwidth
        costly = best.error - error > max(2 * variance, 0.03 * error)
        # With few samples, a thin manifold that is not yet resolved looks the same.
        ample = 4 * best.size <= float(best.moments.count) >= 500
        return self.samples.group.agree(flattens and costly and ample and not self.samples.denoiser)

    def _sizes(self) -> list[int]:
        if self.settings.n_landmarks == "all":
            return [self.n_rows]
        if self.settings.n_landmarks is not None:
            return [self.settings.n_landmarks]
        least = max(self.settings.n_eigenpairs or 0, self.regression.n_functions or 0)
        return [size for size in LADDER if least <= size <= self.max_landmarks] or [least]

    def _points(self, size: int) -> Tensor:
        samples = self.samples
        dense = check_size(min(size, self.n_rows), self.settings.n_eigenpairs)
        modes = self.settings.n_eigenpairs or (size if dense else SPARSE_MODES)
        require_memory(
            len(samples.points) * (modes + size / 2) + 12 * modes**2,
            f"Least squares on {size:,} landmarks",
            "Lower n_landmarks or n_eigenpairs",
        )
        return samples.group.agree(samples.clean(self.landmarks.take(size)))

    def _assess(
        self, points: Tensor, bandwidth: float, samples: Samples | None = None
    ) -> Candidate:
        spectrum = diffusion_maps(points, bandwidth, self.settings.n_eigenpairs)
        spectrum = Spectrum(*map(self.samples.group.agree, vars(spectrum).values()))
        found = assess(spectrum, samples or self.samples, self.regression, self.dimension)
        short = len(spectrum.decays) < (self.settings.n_eigenpairs or 0)
        if samples is None and not short:
            self.lowest = min(self.lowest, (found.error, found.variance))
        return replace(found, error=math.inf) if short else found

    def _first_bandwidth(self, points: Tensor, gap: float) -> float:
        """Go on as the bandwidth went from the last size to this one."""
        if not self.tried:
            return default_bandwidth(points, self.dimension)
        last = self.tried[-1]
        last_gap = spacing(last.spectrum.points)
        if not _contracts(last):
            return max(self.too_wide / STEP, NARROWEST * gap)
        if (
            len(points) >= 640
            and len(self.tried) > 1
            and 0.03 < last.error < 0.9 * self.tried[-2].error
        ):
            # Errors that fall this slowly mark a rough field, which wants a kernel that barely
            # connects the landmarks.
            return min(last.bandwidth, ROUGH * gap)
        if self._saturated(last):
            share = len(last.spectrum.decays) / len(points)
            return max(0.7 * last.bandwidth * math.pow(share, 1 / self.dimension), 2 * gap)
        # Smooth fields keep the widest kernel that still contracts.
        if last.survival > 0.55 and self.wants_width:
            return last.bandwidth
        return float(
            last.bandwidth * (gap / last_gap) ** (1 if last.bandwidth < 2 * last_gap else 0.5)
        )

    def _saturated(self, candidate: Candidate) -> bool:
        """Whether the kernel is too wide to tell all the landmarks apart."""
        count = len(candidate.spectrum.decays)
        return self.settings.n_eigenpairs is None and count < 0.9 * candidate.size <= DENSE_LIMIT

    def _tune(self, points: Tensor, n_trials: int) -> Candidate:
        if self.settings.bandwidth is not None:
            return self._denoised(self._assess(points, self.settings.bandwidth))
        agree = self.samples.group.agree
        gap = agree(spacing(points))
        best = self._assess(points, agree(self._first_bandwidth(points, gap)))
        while math.isinf(best.error) and best.bandwidth > gap:
            best = self._assess(points, best.bandwidth / STEP**2)
        n_trials -= 1

        factors = [STEP, 1 / STEP]
        narrowest = best
        while not _contracts(narrowest):
            self.too_wide = narrowest.bandwidth
            step = STEP if narrowest.survival < 0.97 else STEP**2
            bandwidth = max(narrowest.bandwidth / step, NARROWEST * gap)
            if n_trials < 0 or bandwidth > 0.93 * narrowest.bandwidth:
                break
            narrowest, n_trials = self._assess(points, bandwidth), n_trials - 1
            self.wants_width = _favours_width(narrowest, best)
            best = min(best, narrowest, key=self._rank)
        before, best = self.samples, self._denoised(best)
        points, self.wants_width = (
            best.spectrum.points,
            self.wants_width or self.samples is not before,
        )
        if best.survival > 0.55 and self.wants_width and not self._saturated(best):
            # A basis that does not contract is only a fallback, so it gets no dear trials.
            factors = [STEP] if _contracts(best) or len(points) == 192 else []

        for factor in factors:
            start = best
            while n_trials > 0 and best.error > GOOD_ENOUGH:
                # Survival grows about as the square of the bandwidth.
                room = math.sqrt(0.97 * MAX_SURVIVAL / max(best.survival, 1e-3))
                step = min(factor, max(room, 1)) if _contracts(best) else factor
                if 0.95 < step < 1.05 or best.bandwidth * step < gap:
                    break
                trial, n_trials = self._assess(points, best.bandwidth * step), n_trials - 1
                self.wants_width = _favours_width(trial, best)
                slack = 1 + self.tolerance if step > 1 else 1 - self.tolerance
                if self._rank(trial) >= slack * min(self._rank(best), self._rank(start)):
                    break
                best = trial
            if best is not start:
                break
        return best

    def _rank(self, candidate: Candidate) -> float:
        return max(candidate.error, GOOD_ENOUGH) * (1 if _contracts(candidate) else 1000)

    def _improves(self, found: Candidate, best: Candidate) -> bool:
        # The tangent solve will remove the noise in all but the manifold's own directions.
        share = max(self.dimension / found.spectrum.points.shape[1], 0.25)
        margin = min(0.2 * share * found.variance, 0.05 * found.error)
        # Cross-validation is itself uncertain by a few samples' worth.
        margin = max(margin, found.error * max(5 / float(found.moments.count), self.tolerance))
        cheap = found.size <= 384 and share < 1 and not self.tolerance
        if cheap and found.variance < 0.85 * best.variance:
            # As good with fewer modes: its tangents are sharper, which only that solve will show.
            margin = -0.1 * found.variance
        return self._rank(found) + margin < self._rank(best)

    def _stalled(self, found: Candidate, best: Candidate) -> bool:
        """A finer basis may yet resolve a field that none has, or contract where none did."""
        return found.size >= (1024 if best.error > 0.7 else 384 if _contracts(best) else 640)

    def _denoised(self, found: Candidate) -> Candidate:
        """Move noisy points onto the manifold, unless their offsets tell something of the arrows.

        Noise shows as a misfit of pi that further modes do not lower. Left in, it rewards
        narrow kernels and lets the modes vary across the manifold.
        """
        spectrum, embedding, samples = found.spectrum, found.embedding, self.samples
        noisy = embedding.misfit > 1e-3 * found.bandwidth
        resolved = embedding.n_modes < 0.92 * len(spectrum.decays) - 8
        thin = self.dimension < spectrum.points.shape[1] and _contracts(found)
        fresh = samples.denoiser is None and self.settings.n_landmarks != "all"
        if not samples.group.agree(noisy and resolved and thin and fresh):
            return found
        samples = samples.denoised(build_basis(spectrum, embedding, self.dimension))
        points = samples.group.agree(samples.clean(spectrum.points))
        moved = self._assess(points, found.bandwidth, samples)
        if moved.error > found.error + 0.25 * found.variance or moved.survival > 0.9:
            return found
        self.samples = samples
        return replace(moved, survival=min(moved.survival, MAX_SURVIVAL))


def _favours_width(*pair: Candidate) -> bool:
    narrow, wide = sorted(pair, key=lambda candidate: candidate.bandwidth)
    return wide.error < 1.02 * narrow.error


def _contracts(candidate: Candidate) -> bool:
    return candidate.survival <= MAX_SURVIVAL
