"""Constraints and then conserved quantities, from the lowest degree up."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.geometry.invariants import eigenproblem
from torchsec.geometry.invariants.data import Sample, States
from torchsec.geometry.invariants.polynomials import (
    Polynomials,
    differentiate,
    factors_of,
    terms_of,
)
from torchsec.geometry.invariants.trial import Block, Trial
from torchsec.support.errors import require_memory
from torchsec.support.group import Group

# A torus in space is a quartic. Higher degrees begin to fit the sheets of strange attractors.
CONSTRAINT_DEGREES = (1, 2, 3, 4)
CONSERVED_DEGREES = (1, 2, 3, 4, 6, 8, 10)
MAX_COLUMNS = 64
MAX_FEATURES = 330  # quadrics in 24 columns, cubics in 10, quartics in 7
ROWS_PER_FEATURE = 10
MIN_RUNS = 3


def degrees(sample: Sample, conserved: bool) -> list[int]:
    """Those that the limits and the number of rows allow."""
    (count, width), runs = sample.rows.shape, len(sample.lengths)
    if conserved:
        count = count - runs if sample.ordered and runs >= MIN_RUNS else 0
    most = min(MAX_FEATURES, count // ROWS_PER_FEATURE) if width <= MAX_COLUMNS else 0
    wanted = CONSERVED_DEGREES if conserved else CONSTRAINT_DEGREES
    return [degree for degree in wanted if math.comb(width + degree, degree) <= most]


def find_invariants(
    states: States, sample: Sample, centre: Tensor, scales: Tensor, group: Group
) -> Polynomials:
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
    for conserved in (False, True):
        left = degrees(sample, conserved)
        # A flow needs a dimension to move in.
        while sum(block.rank for block in blocks) < len(centre) - 1:
            block = _next_block(sample, assemble(blocks, centre, scales), left, conserved)
            if block is None:
                break
            blocks.append(block)
            left = [degree for degree in left if degree >= block.degree]
    return blocks


def _next_block(
    sample: Sample, known: Polynomials, left: list[int], conserved: bool
) -> Block | None:
    best: tuple[float, Trial, Block] | None = None
    for degree in left:
        trial = Trial(sample, known, degree, conserved)
        if (block := trial.confirmed()) is not None:
            return block
        if conserved and (block := trial.approximate()) is not None:
            distance = float(trial.held_out(block))
            if best is None or distance < 0.95 * best[0]:
                best = distance, trial, block
    # Only the best is tested, since a coarser polynomial's own error could hide weak damping.
    return best[2] if best is not None and best[1].is_close(best[2]) else None


def _refit(block: Block, known: Polynomials, states: States, group: Group) -> Block:
    terms = terms_of(factors_of(len(known.centre), block.degree), known.centre[None])
    covariance, metric, mean = eigenproblem.streamed_sums(
        terms, known, states, block.conserved, group
    )
    vectors = eigenproblem.solve(covariance, metric).nearest(block.vectors, block.span, metric)
    vectors[0] = -mean @ vectors
    return block._replace(vectors=vectors, noise=eigenproblem.distances(covariance, vectors))


def assemble(blocks: list[Block], centre: Tensor, scales: Tensor) -> Polynomials:
    """Blocks, constraints first, on the monomials of the highest degree among them."""
    factors = factors_of(len(centre), max((block.degree for block in blocks), default=1))
    q = factors.shape[1]
    columns = [pad(block.vectors, (0, 0, 0, q - len(block.vectors))) for block in blocks]
    coefficients = torch.cat([centre.new_zeros(q, 0), *columns], 1)
    return Polynomials(
        centre,
        scales,
        factors,
        coefficients,
        differentiate(factors, coefficients, len(centre)),
        noise=torch.cat([centre[:0], *(block.noise for block in blocks)]),
        split=sum(len(block.noise) for block in blocks if not block.conserved),
        n_constraints=sum(block.rank for block in blocks if not block.conserved),
        n_conserved=sum(block.rank for block in blocks if block.conserved),
    )
