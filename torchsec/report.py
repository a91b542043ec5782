"""What a fit chose, and how well it did."""

from dataclasses import dataclass, fields
from typing import NamedTuple


class CandidateScore(NamedTuple):
    """A model that the search tried."""

    model: str  # in words
    n_coefficients: int
    score: float  # on held-out data; lower is better
    rounds: int  # of the search that it took part in. More rounds mean a closer fit.


class CandidateTable(tuple[CandidateScore, ...]):
    """`report.candidates`: the winner, then the others by score. It prints as a table."""

    def __repr__(self) -> str:
        lines = (f"{x.score:<11.4g}{x.rounds:<8}{x.n_coefficients:<14}{x.model}" for x in self)
        return "\n".join([f"{'score':<11}{'rounds':<8}{'coefficients':<14}model", *lines])


@dataclass(frozen=True)
class FitReport:
    """Prints as a short table. An entry that does not apply to a fit is None."""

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
