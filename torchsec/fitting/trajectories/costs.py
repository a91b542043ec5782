"""What the estimator's work costs. It is counted, not timed, so that a fit repeats exactly.

The unit is about a second of one core; the factors are nanoseconds, from timing the loops.
"""

from torchsec.fitting.trajectories.estimate import Estimate


def pass_cost(estimate: Estimate, n_tries: float | None = None) -> float:
    """Of one pass of the filter, with that many steps of the integrator."""
    features, rows, n = estimate.model.features, estimate.data.rows, len(estimate.data.units)
    landmarks = len(features.spectrum.points) if features.n_modes > 1 else 1
    rate = 35 + 12 * n + features.n_trend * (1.5 + 0.7 * n)
    rate += landmarks * (2 + 0.14 * (n + 2 * estimate.data.n_learned * features.blocks))
    held = 0.5 * estimate.model.hold.work if estimate.model.hold else 0
    n_steps, rate = rows.offsets[-1], rate + held
    integrating = 6 * rate * (estimate.effort * n_steps if n_tries is None else n_tries)
    return 1e-3 + 1e-9 * (
        integrating + n_steps * ((rate + 2 * held) * n / 3 + 250 + 120 * n + 3.3 * n**3)
    )


def equations_cost(estimate: Estimate) -> float:
    features, rows, size = estimate.model.features, estimate.data.rows, len(estimate.unknowns)
    (count, m), n = rows.outputs.shape, len(estimate.data.units)
    modes = len(features.spectrum.points) * (10 + 0.05 * features.n_modes) * (features.n_modes > 1)
    at_nodes = rows.offsets[-1] * (modes + 15 * features.n_trend + 0.4 * n * size)
    at_rows = count * size * (0.03 * m * size + 0.25 * n * (n + 2 * m))
    return 5e-3 + 1e-9 * (at_nodes + at_rows + 0.08 * size**3)


def iteration_cost(estimate: Estimate) -> float:
    return 3 * pass_cost(estimate) + equations_cost(estimate)
