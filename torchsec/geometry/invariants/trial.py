"""The eigenproblem of one family on the sample, and which of its solutions the data confirm."""

import torch
from torch import Tensor

from torchsec.geometry.invariants import eigenproblem, functions, residuals
from torchsec.geometry.invariants.data import Sample
from torchsec.geometry.invariants.families import Block, Family, assemble
from torchsec.geometry.invariants.functions import Functions
from torchsec.geometry.invariants.normals import normals_of
from torchsec.tensors.arrays import row_chunks

# Distances are in the columns' standard deviations. THIN and CLOSE are shares of `_extent`.
EXACT = 2e-5  # below it lie rounding and a solver's error, which are not independent noise
THIN = 0.15  # above it, a noisy surface cannot be told from a flat cloud
CLOSE = 0.01  # what a polynomial may miss of a conserved quantity that is no polynomial
GAP = 2.0  # from the last constraint's distance to the next solution's
HELD_OUT = 1.5  # the most by which held-out rows may lie further off than fitted ones
LEVELS = 3.0  # a conserved quantity's standard deviation, over that within runs
BENDING = 0.25  # the relative change of a constraint's gradient from the rows to their feet
INDEPENDENT = 0.15  # a singular value of the gradients, over the largest
STEEP = 0.1  # the gradients' median length, over their root mean square
FEWEST_ROWS = 200  # with noise; in fewer, a correlation of a quarter would pass for chance
FOLDS = 4


def _extent(x: Tensor) -> float:
    """The columns' root mean square, or less where a few far rows account for most of it."""
    typical = (x - x.median(0).values).square().mean(1).median().sqrt()
    return float(torch.minimum(x.square().mean().sqrt(), 2 * typical))


class Trial:
    """Candidates for constraints, or for conserved quantities, beyond the `known` invariants."""

    def __init__(self, sample: Sample, known: Functions, family: Family, conserved: bool) -> None:
        self.sample, self.known, self.family, self.conserved = sample, known, family, conserved
        self.x = (sample.rows - known.centre) / known.scales
        count, self.width = self.x.shape
        self.features = family.features(self.x)
        self.centred = sample.centred(self.features, conserved)
        # Rows of one run are not independent, so whole runs are held out, or long stretches.
        self.by_run = len(sample.lengths) >= 2 * FOLDS
        folds = sample.runs % FOLDS if self.by_run else sample.stretches(FOLDS)
        self.parts = [f.T @ f / count for f in (self.centred[folds == k] for k in range(FOLDS))]
        self.shares = folds.bincount(minlength=FOLDS)[:, None] / count
        self.covariance = torch.stack(self.parts).sum(0)
        self.metric = eigenproblem.sampled_metric(family, known, sample.rows)
        self.solutions = eigenproblem.solve(self.covariance, self.metric)
        self.extent = _extent(sample.centred(self.x, conserved))
        self.room = self.width - 1 - known.n_constraints - known.n_conserved

    @property
    def is_thin(self) -> bool:
        """Whether the rows lie near some level set, which a richer family may then fit."""
        return bool(self.solutions.distances[0] <= THIN * self.extent)

    def confirmed(self) -> Block | None:
        """The most solutions from which the rows differ by independent noise alone."""
        distances, vectors = self.solutions
        count = int((distances <= THIN * self.extent).sum())
        if count and self.sample.ordered:
            count = self._leading(self._steady(vectors[:, :count]))
        # Conserved quantities show no gap, since every function of one is conserved too.
        for span in range(count, max(count - 3, 0) if self.conserved else 0, -1):
            gap = span < len(distances) and distances[span] >= GAP * distances[span - 1]
            if (gap or self.conserved) and (block := self._block(span)) is not None:
                # Whole runs that are left out also test the coefficients between the others.
                least = CLOSE * self.extent * self.by_run
                allowed = (HELD_OUT * block.noise + EXACT).clamp_min(least)
                if (self.held_out(block) <= allowed).all() and self._fits(block):
                    return block
        return None

    def approximate(self) -> Block | None:
        """The best single conserved quantity, whatever its residuals are."""
        distances = self.solutions.distances
        if not self.is_thin:
            return None
        # Any function of an invariant is one, so near ties leave room to choose a monotonic one.
        return self._block(int((distances <= 1.2 * distances[0] + CLOSE / 10).sum()), single=True)

    def is_close(self, block: Block) -> bool:
        """Whether what `approximate` gave misses by little, and by no more as time goes on."""
        offsets = self._offsets(block.vectors)
        if (size := offsets.square().mean().sqrt()) <= EXACT:
            return bool(self.held_out(block) <= CLOSE * self.extent)
        if len(self.x) < FEWEST_ROWS:
            return False
        serial = residuals.serial_correlation(offsets, self.sample)[0]
        spatial = residuals.spatial_correlation(offsets, self._feet(block))[0]
        missed = size * torch.maximum(serial, spatial).clamp_min(0).sqrt()
        return bool(
            missed <= CLOSE * self.extent
            and self.held_out(block) <= max(HELD_OUT * float(block.noise), CLOSE * self.extent)
            and not residuals.has_trend(offsets, self.sample)
        )

    def held_out(self, block: Block) -> Tensor:
        """Each function's distance from rows that it was not fitted to, (m,)."""
        folds = []
        for part in self.parts:
            others = eigenproblem.solve(self.covariance - part, self.metric)
            vectors = others.nearest(block.vectors, block.span, self.metric)
            sizes = eigenproblem.distances(self.metric.along, vectors)
            folds.append((eigenproblem.distances(part, vectors) / sizes).square())
        squares = torch.stack(folds)
        if not (self.conserved and self.by_run):
            return squares.sum(0).sqrt()
        # The fold with the outermost run tests extrapolation, so the worst one is left out.
        kept = torch.arange(FOLDS)[:, None] != (squares / self.shares).argmax(0)
        return ((squares * kept).sum(0) / (self.shares * kept).sum(0)).sqrt()

    def _block(self, span: int, single: bool = False) -> Block | None:
        vectors = self.solutions.vectors[:, :span]
        if self.conserved:
            # The most variance for a given gradient: the energy comes before its square.
            levels = self.sample.centred(self.features @ vectors, False)
            variances, turn = torch.linalg.eigh(levels.T @ levels / len(levels))
            vectors, deviations = vectors @ turn.flip(1), variances.flip(0).sqrt()
            within = eigenproblem.distances(self.covariance, vectors).clamp_min(EXACT)
            vectors = vectors[:, deviations >= LEVELS * within][:, : 1 if single else None]
        if not vectors.shape[1] or not 0 < (rank := self._rank(vectors)) <= self.room:
            return None
        if rank == 1 and vectors.shape[1] > 1:
            if not self.conserved:  # multiples of a constraint that a lower degree refused
                return None
            vectors = vectors[:, :1]
        vectors = torch.cat([-self.features.mean(0)[None] @ vectors, vectors[1:]])
        noise = eigenproblem.distances(self.covariance, vectors)
        return Block(self.conserved, self.family, vectors, noise, span, rank)

    def _steady(self, vectors: Tensor) -> Tensor:
        """Whether each function's residuals are independent in time."""
        offsets = self._offsets(vectors)
        white = residuals.is_chance(*residuals.serial_correlation(offsets, self.sample))
        exact = eigenproblem.distances(self.covariance, vectors) <= EXACT
        return exact | (white & ~residuals.has_trend(offsets, self.sample))

    def _fits(self, block: Block) -> bool:
        """Whether the rows scatter evenly about one smooth sheet."""
        if (exact := block.noise <= EXACT).all():
            return True
        if len(self.x) < FEWEST_ROWS:
            return False
        feet, dimension = self._feet(block), self.room + 1 - block.rank
        noise = float(block.noise.max())
        if not self.sample.ordered and residuals.is_clustered(feet, noise, dimension):
            return False
        if not self.conserved:
            # A polynomial can thread a solid cloud with sheets, but only by bending within it.
            some = slice(None, None, len(feet) // 1000 + 1)
            here, there = (self._jets(block.vectors, x[some])[..., 1:] for x in (self.x, feet))
            if (here - there).norm() > BENDING * here.norm():
                return False
        found = residuals.spatial_correlation(self._offsets(block.vectors), feet)
        return bool((exact | residuals.is_chance(*found)).all())

    def _rank(self, vectors: Tensor) -> int:
        some = slice(None, None, len(self.x) // 200 + 1)
        slopes = self._jets(vectors, self.x[some])[..., 1:]
        # A function that is flat on most rows and steep at a few outliers only seems to fit.
        if slopes.square().sum(2).mean(1).median() < STEEP**2:
            return 0
        along = functions.normals(self.known, self.sample.rows[some]).tangent(slopes)
        shares = torch.linalg.svdvals(along) / torch.linalg.svdvals(slopes)[:, :1].clamp_min(EXACT)
        return int((shares.median(0).values > INDEPENDENT).sum())

    def _jets(self, vectors: Tensor, x: Tensor) -> Tensor:
        block = Block(self.conserved, self.family, vectors, vectors[0], 0, 0)
        own = assemble([block], self.known.centre, self.known.scales)
        return functions.jets(own, x * own.scales + own.centre)

    def _chunks(self, vectors: Tensor) -> list[slice]:
        return list(row_chunks(len(self.x), vectors.shape[1] * self.width + self.family.size))

    def _offsets(self, vectors: Tensor) -> Tensor:
        """The rows' signed distances from each level set, (n, m)."""
        jets = (self._jets(vectors, self.x[part]) for part in self._chunks(vectors))
        squares = torch.cat([jet[..., 1:].square().sum(2) for jet in jets])
        # Where a gradient vanishes, the first-order distance has no bound.
        return self.centred @ vectors * (squares + 0.01 * squares.mean(0)).rsqrt()

    def _feet(self, block: Block) -> Tensor:
        """The rows, moved to the level sets by a Newton step."""
        misses, steps = self.centred @ block.vectors, []
        for part in self._chunks(block.vectors):
            jets = self._jets(block.vectors, self.x[part])
            jets[..., 0] = misses[part]
            steps.append(normals_of(jets, jets.shape[1], block.rank, 0).step())
        return self.x + torch.cat(steps)

    @staticmethod
    def _leading(passed: Tensor) -> int:
        return int(passed.cumprod(0).sum())
