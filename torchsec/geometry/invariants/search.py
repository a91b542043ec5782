"""Constraints and then conserved quantities, from the lowest degree up."""

import math
from collections.abc import Iterable, Iterator

from torch import Tensor

from torchsec.geometry.invariants import eigenproblem
from torchsec.geometry.invariants.data import Sample, States
from torchsec.geometry.invariants.families import Block, Family, assemble
from torchsec.geometry.invariants.functions import Functions
from torchsec.geometry.invariants.trial import FOLDS, Trial
from torchsec.support.errors import require_memory
from torchsec.support.group import Group

# A torus in space is a quartic. Higher degrees begin to fit the sheets of strange attractors.
CONSTRAINT_DEGREES = (1, 2, 3, 4)
CONSERVED_DEGREES = (1, 2, 3, 4, 6, 8, 10)
MAX_COLUMNS = 64
MAX_FEATURES = 330  # quadrics in 24 columns, cubics in 10, quartics in 7
ROWS_PER_FEATURE = 10
MIN_RUNS = 3
# Numbers of eigenfunctions, each with its kernel's width in standard deviations. In more columns
# so few resolve less than polynomials do.
KERNELS, MAX_KERNEL_COLUMNS = {64: 0.8, 160: 0.5}, 4


def degrees(sample: Sample, conserved: bool) -> list[int]:
    """Those that the limits and the number of rows allow."""
    (count, width), runs = sample.rows.shape, len(sample.lengths)
    if conserved:
        count = count - runs if sample.ordered and runs >= MIN_RUNS else 0
    most = min(MAX_FEATURES, count // ROWS_PER_FEATURE) if width <= MAX_COLUMNS else 0
    wanted = CONSERVED_DEGREES if conserved else CONSTRAINT_DEGREES
    return [degree for degree in wanted if math.comb(width + degree, degree) <= most]


def families(x: Tensor) -> Iterator[Family]:
    """All that the limits allow on standardized rows, simplest first."""
    width = x.shape[1]
    for degree in CONSERVED_DEGREES:
        if degree == 1 or math.comb(width + degree, degree) <= MAX_FEATURES:
            yield Family.monomials(x, degree)
    yield from _kernels(x)


def _kernels(x: Tensor) -> Iterator[Family]:
    for count, width in KERNELS.items():
        if x.shape[1] <= MAX_KERNEL_COLUMNS and ROWS_PER_FEATURE * count <= len(x):
            yield Family.eigenfunctions(x, width * math.sqrt(x.shape[1]), count)


def find_invariants(
    states: States, sample: Sample, centre: Tensor, scales: Tensor, group: Group
) -> Functions:
    """Choose on the sample, then take the coefficients from all rows. In float64, on the CPU."""
    with group.raising_together():
        require_memory(4 * len(sample.rows) * MAX_FEATURES, "The search", "Pass fewer rows")
        blocks = _choose(sample, centre, scales) if group.rank == 0 else []
    blocks = group.agree(blocks)
    if len(sample.rows) < group.sum(len(states.table)):
        for index, block in enumerate(blocks):
            known = assemble(blocks[:index], centre, scales)
            blocks[index] = group.agree(_refit(block, known, states, group))
    return assemble(blocks, centre, scales)


def _choose(sample: Sample, centre: Tensor, scales: Tensor) -> list[Block]:
    blocks: list[Block] = []
    x = (sample.rows - centre) / scales
    for conserved in (False, True):
        left = [Family.monomials(x, degree) for degree in degrees(sample, conserved)]
        # As constraints, eigenfunctions would fit any attractor's sheets. They can also follow each
        # of a few runs, so there must be enough to hold whole ones out.
        modal = conserved and len(sample.lengths) >= 2 * FOLDS
        # A flow needs a dimension to move in.
        while sum(block.rank for block in blocks) < len(centre) - 1:
            # All share one kernel.
            used = [block.family for block in blocks if block.family.kernel][:1]
            richer = used or (_kernels(x) if modal else [])
            block = _next_block(sample, assemble(blocks, centre, scales), left, richer, conserved)
            if block is None:
                break
            blocks.append(block)
            left = [family for family in left if family.degree >= block.family.degree]
    return blocks


def _next_block(
    sample: Sample, known: Functions, left: list[Family], richer: Iterable[Family], conserved: bool
) -> Block | None:
    """From the polynomials; or if they come near and fail, from the `richer` families."""
    best: tuple[float, Trial, Block] | None = None
    for families in (left, richer):
        thin = False
        for family in families:
            trial = Trial(sample, known, family, conserved)
            if (block := trial.confirmed()) is not None:
                return block
            thin |= trial.is_thin
            if conserved and (block := trial.approximate()) is not None:
                distance = float(trial.held_out(block))
                if best is None or distance < 0.95 * best[0]:
                    best = distance, trial, block
        if not thin:
            break
    # Only the best is tested, since a coarser family's own error could hide weak damping.
    return best[2] if best is not None and best[1].is_close(best[2]) else None


def _refit(block: Block, known: Functions, states: States, group: Group) -> Block:
    covariance, metric, mean = eigenproblem.streamed_sums(
        block.family, known, states, block.conserved, group
    )
    vectors = eigenproblem.solve(covariance, metric).nearest(block.vectors, block.span, metric)
    vectors[0] = -mean @ vectors
    return block._replace(vectors=vectors, noise=eigenproblem.distances(covariance, vectors))
