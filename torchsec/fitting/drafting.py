"""Which recipes are worth a rollout, and the drafts that they make."""

from dataclasses import dataclass, replace

from torchsec.fitting.arrows import finish
from torchsec.fitting.draft import Draft, Recipe
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.selection.cross_validation import Validated, split_moments
from torchsec.fitting.selection.scoring import MAX_SURVIVAL
from torchsec.fitting.selection.search import rank_bases, validate
from torchsec.fitting.selection.selector import Candidate
from torchsec.fitting.selection.shape import landmarks_for
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.geometry.dimension import estimate_dimension, linear_rank
from torchsec.geometry.landmarks import Landmarks

# Every draft is rolled out, so drafts stay smaller than fits to arrows.
MAX_LANDMARKS = 640
CURVE_LANDMARKS = 96
# Smoothing makes the errors of a state and of its velocity depend on each other. A fine basis can
# learn that, and so score a little better on held-out arrows while it is in truth worse.
TOLERANCE = 0.03
# Columns whose spreads differ by more than this are also tried on a common scale.
DISPARITY = 2.0


@dataclass(frozen=True)
class Family:
    """Recipes of one geometry. The arrows' own choice is first."""

    recipes: list[Recipe]
    error: float  # that choice's cross-validated NMSE
    column_error: float  # the mean of its columns' own, which their scales do not change
    contracts: bool


class Drafter:
    def __init__(self, samples: Samples, settings: Settings, regression: LeastSquares) -> None:
        self.samples, self.settings, self.regression = samples, settings, regression
        self._geometries: dict[tuple[float, ...], tuple[Samples, Landmarks]] = {}
        self._last: tuple[Recipe, Validated] | None = None

    def _geometry(self, scales: tuple[float, ...]) -> tuple[Samples, Landmarks]:
        if scales not in self._geometries:
            samples = self.samples.rescaled(self.samples.points.new_tensor(scales))
            self._geometries[scales] = samples, landmarks_for(samples, self.settings)
        return self._geometries[scales]

    def make(self, recipe: Recipe) -> Draft:
        geometry = replace(recipe, stiffening=1.0, pull=0.0)
        if self._last is None or self._last[0] != geometry:
            wanted = Candidate(recipe.dimension, max(recipe.n_landmarks, 3), recipe.bandwidth)
            trial = validate(*self._geometry(recipe.scales), self.settings, wanted)
            self._last = geometry, trial.fitted
        candidate = self._last[1]
        basis, fit = finish(
            candidate, candidate.samples, self.regression, recipe.dimension, recipe.stiffening
        )
        return Draft(recipe, basis, replace(fit, error=candidate.error), self.settings.attraction)

    def families(self) -> list[Family]:
        """Geometries to try, in order of preference."""
        options = [(1.0,) * self.samples.points.shape[1]]
        scales = self.samples.column_scales(DISPARITY)
        if scales is not None and self.settings.basis.bandwidth is None:
            options.append(tuple(scales.tolist()))
        groups = sorted(map(self._families, options), key=lambda group: group[0].column_error)
        return [family for group in groups for family in group]

    def _families(self, scales: tuple[float, ...]) -> list[Family]:
        if dimension := self.settings.basis.manifold_dim:
            return [self._family(scales, dimension, MAX_LANDMARKS)]
        landmarks = self._geometry(scales)[1]
        rank, dimension = linear_rank(landmarks.take(512)), estimate_dimension(landmarks)
        families = [free := self._family(scales, rank, MAX_LANDMARKS)]
        if dimension < rank and (thin := self._family(scales, dimension, MAX_LANDMARKS)).contracts:
            # A manifold comes first, unless holding orbits to it costs the arrows something.
            families.insert(0 if thin.error < 1.05 * free.error + 1e-7 else 1, thin)
        if dimension > 1 and free.error > 0.01:
            # Cycles that never quite repeat look thick, and are best predicted by their mean.
            families.append(self._family(scales, 1, CURVE_LANDMARKS))
        return families

    def _family(self, scales: tuple[float, ...], dimension: int, most: int) -> Family:
        samples, landmarks = self._geometry(scales)
        start = Candidate(dimension, 0, 0.0)
        trials = rank_bases(samples, landmarks, self.settings, start, most, TOLERANCE)
        ordered = [trial.fitted for trial in trials]
        best = ordered[0]
        pull = float(dimension < len(scales))
        recipes = [
            Recipe(scales, dimension, c.size, c.bandwidth, pull=pull)
            for c in ordered
            if c.error < 10 * best.error + 1e-9
        ]
        energy = split_moments(best.moments)[0].energy
        shares = best.column_errors / (energy + 1e-12 * energy.max() + 1e-300)
        return Family(recipes, best.error, float(shares.mean()), best.survival <= MAX_SURVIVAL)
