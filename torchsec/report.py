"""What a fit chose, and how well it did."""

from dataclasses import dataclass, fields
from typing import NamedTuple


class CandidateScore(NamedTuple):
    """A model that the search tried: one row of `report.candidates`.

    Attributes:
        model: The candidate in words.
        n_coefficients: How many numbers were fitted.
        score: Its loss on held-out data; lower is better. After `fit`, the cross-validated NMSE.
            After `fit_trajectories`, the mean fourth root of forecasts' errors, in standard
            deviations.
        rounds: How many rounds of the search it took part in. More rounds mean a closer fit.
    """

    model: str
    n_coefficients: int
    score: float
    rounds: int


class CandidateTable(tuple[CandidateScore, ...]):
    """`report.candidates`: the winner, then the others by score. It prints as a table."""

    def __repr__(self) -> str:
        lines = (f"{x.score:<11.4g}{x.rounds:<8}{x.n_coefficients:<14}{x.model}" for x in self)
        return "\n".join([f"{'score':<11}{'rounds':<8}{'coefficients':<14}model", *lines])


@dataclass(frozen=True)
class FitReport:
    """What a fit chose, and how well it did. It is `field.report`, and prints as a short table.

    Read `model` first, then `validation_nmse` after `fit`, or `trusted_horizon` after
    `fit_trajectories`. An entry that does not apply is None, and is not printed. Entries marked
    "recordings" come only from `fit_trajectories`. Times are in the unit of the fit's times, which
    is seconds for dates. NMSE is the sum of squared errors over the sum of squared true values.

    Attributes:
        regression: "LeastSquares" or "Galerkin".
        n_samples: The arrows that were given, or the rows of a recording that gave a state.
        manifold_dim: The dimension of the manifold that the field moves on.
        n_landmarks: The points that carry the basis. A call's cost is linear in their number.
        n_eigenpairs: The Laplace eigenfunctions in the basis.
        n_functions: Those of them that the field uses. With 1, it is its polynomial trend alone.
        bandwidth: The kernel's width, in the states' unit after dividing by any `column_scales`.
        attraction: The rate, per unit of time, at which orbits return to the manifold or to the
            constraints. It is 0 if nothing draws them.
        ridge: The ridge penalty on the smoothest mode: the noise's variance over the prior's.
        smoothness: The power by which the prior's variance falls with the Laplace eigenvalue.
        noise: The estimated standard deviation of one component of an arrow, in the states' unit
            per unit of time, after dividing by any `column_scales`.
        column_scales: What each state was divided by before distances were taken, if the states
            were put on a common scale.
        validation_nmse: The NMSE of held-out arrows. It includes their noise: 10% noise alone
            gives 0.01. For recordings the arrows are smoothed slopes, so judge those fits by
            `rollout_error`.
        training_nmse: The NMSE of a `Galerkin` fit at its own points.
        n_runs: The unbroken runs that were fitted, after splitting at gaps (recordings).
        n_dropped_rows: Rows that were left out: in long gaps, in pieces that are too short, in
            padding, or at rest (recordings).
        n_gaps: The gaps, pauses and wraps of an angle at which a run was split (recordings).
        rollout_error: The root mean square error of held-out forecasts up to `rollout_horizon`,
            averaged over their starts, in standard deviations of the rows (recordings).
        rollout_horizon: The time ahead that `rollout_error` covers (recordings).
        refined: Whether the filter's likelihood moved the coefficients from their first guess,
            which is a regression (recordings).
        trend_degree: The degree of the polynomial trend, if there is one.
        input_coupling: How inputs enter: "linear", "affine" or "kernel".
        dead_time: How late the inputs act, if they were found to (recordings).
        state_dim: The variables in the state, hidden ones included (recordings).
        history_rows: The rows of history from which a forecast starts best (recordings).
        trusted_horizon: The time for which three in four held-out forecasts stayed within 0.4
            standard deviations, beyond any unpredictable noise of one row. It is at most the
            longest time that was tried. At 0, rely on no forecast (recordings).
        persistence_error: `rollout_error` for the forecast that repeats the last row (recordings).
        n_blank_cells: Missing cells in the fitted rows: NaN, and a slow sensor's repeats
            (recordings).
        n_spikes: Cells that cleaning set aside as spikes (recordings).
        n_missing_codes: Cells that it set aside as codes for no value, such as -9999 (recordings).
        n_padded_rows: Equal rows at the ends of runs that it set aside as padding (recordings).
        model: The winner in words, such as "cubic and 48 modes, on a surface".
        candidates: The winner, then every other candidate by score. It prints as a table. Each
            row has `model`, `n_coefficients`, `score` and `rounds`. `Galerkin` searches nothing.
        sensor_noise: Each measured column's standard deviation of noise, in its own unit
            (recordings).
        process_noise: Each state's diffusion s in `dy = f dt + s dW`, in its unit per square
            root of time. Zeros for a deterministic system (recordings).
        n_constraints: The independent constraints that were found, and that the field keeps.
        n_conserved: The independent conserved quantities that were found, and that it keeps.
        invariant_search: How far the search for those went, or why there was none, in words.

    Examples:
        >>> from torchsec import SECVectorField, datasets
        >>> report = SECVectorField().fit(*datasets.Circle().sample(200)).report
        >>> report.n_samples, report.manifold_dim, report.validation_nmse < 1e-4
        (200, 1, True)
    """

    regression: str
    n_samples: int
    manifold_dim: int
    n_landmarks: int
    n_eigenpairs: int
    n_functions: int
    bandwidth: float
    attraction: float
    ridge: float | None = None
    smoothness: float | None = None
    noise: float | None = None
    column_scales: tuple[float, ...] | None = None
    validation_nmse: float | None = None
    training_nmse: float | None = None
    n_runs: int | None = None
    n_dropped_rows: int | None = None
    n_gaps: int | None = None
    rollout_error: float | None = None
    rollout_horizon: float | None = None
    refined: bool | None = None
    trend_degree: int | None = None
    input_coupling: str | None = None
    dead_time: float | None = None
    state_dim: int | None = None
    history_rows: int | None = None
    trusted_horizon: float | None = None
    persistence_error: float | None = None
    n_blank_cells: int | None = None
    n_spikes: int | None = None
    n_missing_codes: int | None = None
    n_padded_rows: int | None = None
    model: str | None = None
    candidates: CandidateTable | None = None
    sensor_noise: tuple[float, ...] | None = None
    process_noise: tuple[float, ...] | None = None
    n_constraints: int | None = None
    n_conserved: int | None = None
    invariant_search: str | None = None

    def __post_init__(self) -> None:
        for name in ("column_scales", "sensor_noise", "process_noise"):
            if getattr(self, name) is not None:
                vars(self)[name] = tuple(getattr(self, name))
        if self.candidates is not None:
            vars(self)["candidates"] = CandidateTable(CandidateScore(*x) for x in self.candidates)

    def __repr__(self) -> str:
        rows = ((field.name, getattr(self, field.name)) for field in fields(self))
        return "\n".join(f"{name:<18}{_show(value)}" for name, value in rows if value is not None)


def _show(value: object) -> str:
    if isinstance(value, CandidateTable):
        return f"{len(value)} tried"
    if isinstance(value, tuple):
        return ", ".join(map(_show, value[:6])) + (", ..." if len(value) > 6 else "")
    return f"{value:.4g}" if isinstance(value, float) else str(value)
