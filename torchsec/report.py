"""What a fit chose, and how well it did."""

from dataclasses import dataclass, fields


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

    def __post_init__(self) -> None:
        if self.column_scales is not None:
            vars(self)["column_scales"] = tuple(self.column_scales)

    def __repr__(self) -> str:
        rows = ((field.name, getattr(self, field.name)) for field in fields(self))
        return "\n".join(f"{name:<18}{_show(value)}" for name, value in rows if value is not None)


def _show(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_show, value[:6])) + (", ..." if len(value) > 6 else "")
    return f"{value:.4g}" if isinstance(value, float) else str(value)
