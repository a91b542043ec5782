"""Choose landmarks and bandwidth: the smallest basis that is as good as the larger ones."""

import math
from dataclasses import replace

from torch import Tensor

from torchsec._errors import require_memory
from torchsec._progress import progress
from torchsec.fitting.candidate import Candidate, assess
from torchsec.fitting.regressions import LeastSquares
from torchsec.fitting.samples import Samples
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, spacing
from torchsec.geometry.settings import BasisSettings
from torchsec.geometry.spectrum import SPARSE_MODES, Spectrum, check_size, diffusion_maps

# Landmark counts, each with the number of bandwidths that it is worth trying.
LADDER = {48: 7, 96: 6, 192: 4, 384: 3, 640: 3, 1024: 2, 2048: 1}
STEP = 1.2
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
        good_enough: float = GOOD_ENOUGH,
        max_landmarks: int = max(LADDER),
    ) -> None:
        self.samples, self.landmarks, self.settings = samples, landmarks, settings
        self.regression, self.dimension = regression, dimension
        self.good_enough, self.max_landmarks = good_enough, max_landmarks
        self.tried: list[Candidate] = []  # the best of each size

    def run(self) -> Candidate:
        best: Candidate | None = None
        for size in progress(self._sizes(), "choosing a basis"):
            points = self._points(size)
            if self.tried and len(points) < 1.1 * self.tried[-1].size:
                break
            found = self._tune(points, LADDER.get(size, 6 if size <= 1024 else 2))
            self.tried.append(found)
            if best is None or self._improves(found, best):
                best = found
            elif found.size > 192 and self._stalled(found, best):
                break
            if best.error <= self.good_enough and _contracts(best):
                break
        assert best is not None
        # More samples than were seen here will resolve more than the smallest basis holds.
        if self.samples.n_rows > 2 * float(best.moments.count) and _contracts(self.tried[-1]):
            best = self.tried[-1]
        best.spectrum.require(self.settings.n_eigenpairs)
        return self._denoised(best)

    def _sizes(self) -> list[int]:
        if self.settings.n_landmarks == "all":
            return [self.samples.n_rows]
        if self.settings.n_landmarks is not None:
            return [self.settings.n_landmarks]
        least = max(self.settings.n_eigenpairs or 0, self.regression.n_functions or 0)
        return [size for size in LADDER if least <= size <= self.max_landmarks] or [least]

    def _points(self, size: int) -> Tensor:
        samples = self.samples
        dense = check_size(min(size, samples.n_rows), self.settings.n_eigenpairs)
        modes = self.settings.n_eigenpairs or (size if dense else SPARSE_MODES)
        require_memory(
            len(samples.points) * (modes + size / 2) + 12 * modes**2,
            f"Least squares on {size:,} landmarks",
            "Lower n_landmarks or n_eigenpairs",
        )
        return self.landmarks.take(size)

    def _assess(self, points: Tensor, bandwidth: float) -> Candidate:
        spectrum = diffusion_maps(points, bandwidth, self.settings.n_eigenpairs)
        spectrum = Spectrum(*map(self.samples.group.agree, vars(spectrum).values()))
        found = assess(spectrum, self.samples, self.regression, self.dimension)
        short = len(spectrum.decays) < (self.settings.n_eigenpairs or 0)
        return replace(found, error=math.inf) if short else found

    def _first_bandwidth(self, points: Tensor) -> float:
        """Go on as the bandwidth went from the last size to this one."""
        if not self.tried:
            return default_bandwidth(points, self.dimension)
        last = self.tried[-1]
        gap, last_gap = spacing(points), spacing(last.spectrum.points)
        # Rough fields want the narrowest kernel that connects the landmarks; smooth ones keep
        # the widest that still contracts.
        if last.survival > 0.6:
            power = 0.0 if _contracts(last) else 0.5
        else:
            power = 1.0 if last.bandwidth < 2 * last_gap else 0.4
        return float(last.bandwidth * (gap / last_gap) ** power)

    def _tune(self, points: Tensor, n_trials: int) -> Candidate:
        if self.settings.bandwidth is not None:
            return self._assess(points, self.settings.bandwidth)
        first, gap = self.samples.group.agree((self._first_bandwidth(points), spacing(points)))
        best = self._assess(points, first)
        while math.isinf(best.error) and best.bandwidth > gap:
            best = self._assess(points, best.bandwidth / STEP**2)
        n_trials -= 1

        rejected = None
        narrowest = best
        while not _contracts(narrowest) and narrowest.bandwidth > 1.3 * gap and n_trials > -1:
            rejected = narrowest.bandwidth
            narrowest, n_trials = self._assess(points, rejected / STEP), n_trials - 1
            best = min(best, narrowest, key=self._rank)
        if rejected is not None and _contracts(best):
            return best

        for factor in (STEP, 1 / STEP):
            start = best
            while n_trials > 0 and best.error > self.good_enough:
                # Survival grows about as the square of the bandwidth.
                room = math.sqrt(0.97 * MAX_SURVIVAL / max(best.survival, 1e-3))
                step = min(factor, room) if factor > 1 and _contracts(best) else factor
                if 0.95 < step < 1.05 or best.bandwidth * step < gap:
                    break
                trial, n_trials = self._assess(points, best.bandwidth * step), n_trials - 1
                if self._rank(trial) >= self._rank(best):
                    break
                best = trial
            if best is not start or best.survival > 0.6:
                break
        return best

    def _rank(self, candidate: Candidate) -> float:
        return max(candidate.error, self.good_enough) * (1 if _contracts(candidate) else 1000)

    def _improves(self, found: Candidate, best: Candidate) -> bool:
        margin = min(0.15 * found.variance, 0.05 * found.error)
        return self._rank(found) + margin < self._rank(best)

    def _stalled(self, found: Candidate, best: Candidate) -> bool:
        """A field that no basis has resolved yet may still yield to a finer one."""
        return best.error < 0.7 or found.size >= 1024

    def _denoised(self, best: Candidate) -> Candidate:
        """Move noisy landmarks onto the manifold, so that no mode varies across it."""
        spectrum, embedding = best.spectrum, best.embedding
        noisy = embedding.misfit > 2e-3 * best.bandwidth and embedding.n_modes < 0.9 * best.size
        thin = self.dimension < spectrum.points.shape[1] and _contracts(best)
        if not self.samples.group.agree(noisy and thin) or self.settings.n_landmarks == "all":
            return best
        points = spectrum.points
        for _ in range(6):
            points = spectrum.smooth(points, embedding.table) + spectrum.centre
        if not self.samples.group.agree(float((points - spectrum.points).norm(dim=1).max()) < best.bandwidth):
            return best
        moved = self._assess(self.samples.group.agree(points), best.bandwidth)
        as_good = moved.error < best.error + 0.5 * best.variance
        return moved if as_good and moved.survival < MAX_SURVIVAL + 0.05 else best


def _contracts(candidate: Candidate) -> bool:
    return candidate.survival <= MAX_SURVIVAL
