"""Fits to recordings: their time and memory, their bands, and the exponents that they give."""

from typing import Any

import numpy as np
import torch
from scipy.integrate import odeint

from torchsec import SECVectorField, analysis, datasets

from common import isolated, peak_gigabytes, run, table, timed
from peers import mlp

STEP = 0.02
# Sprott, Chaos and Time-Series Analysis (2003).
EXPONENTS = (0.9056, 0.0, -14.5723)


def lorenz(count: int, noise: float, seed: int = 0) -> np.ndarray:
    def rates(y: np.ndarray, _: float) -> tuple[float, float, float]:
        return 10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]

    random = np.random.default_rng(seed)
    rows = odeint(rates, random.normal(size=3), STEP * np.arange(count + 1000), rtol=1e-10)[1000:]
    return rows + noise * rows.std(0) * random.standard_normal(rows.shape)


def _fit(name: str, count: int) -> tuple[Any, ...]:
    options: dict[str, Any] = {} if name == "Lorenz, 2% noise" else {"coordinates": "auto"}
    if name == "Silverbox":
        data = datasets.load_silverbox()
        rows, step, options["inputs"] = data.train.outputs, data.step, data.train.inputs
    else:
        rows, step = lorenz(count, 0.02)[:, : 1 if options else None], STEP
    SECVectorField().fit_trajectories(lorenz(200, 0.02), STEP)  # loads the compiled loops
    seconds = timed(lambda: SECVectorField().fit_trajectories(rows, step, **options))[1]
    return name, len(rows), seconds, peak_gigabytes()


def _mlp() -> tuple[Any, ...]:
    arrows = datasets.Lorenz().sample(5000)
    return "The MLP's 10,000 steps", 5000, timed(lambda: mlp(*arrows))[1], peak_gigabytes()


def cost(device: torch.device) -> None:
    """time and peak memory, each in a process of its own"""
    cases = [("Lorenz, 2% noise", count) for count in (5000, 50_000, 500_000)]
    cases += [('Its first column, "auto"', count) for count in (5000, 50_000, 500_000)]
    jobs = [(_mlp,), *((_fit, *case) for case in cases)]
    table(("Data", "Rows", "Seconds", "Peak GB"), (isolated(*job) for job in jobs))


def silverbox(device: torch.device) -> None:
    """time and peak memory"""
    table(("Data", "Rows", "Seconds", "Peak GB"), [isolated(_fit, "Silverbox", 0)])


def trust(device: torch.device) -> None:
    """Lorenz with 1% noise: the exponents over t = 1,000, and a 90% band on fresh rows"""
    rows, fresh = lorenz(5000, 0.01), lorenz(21_000, 0.01, seed=1)
    field = SECVectorField().fit_trajectories(torch.tensor(rows, device=device), STEP)
    found = analysis.lyapunov_spectrum(field, rows[0], 1000.0).tolist()
    rows = [("Fitted", *found, field.report.trusted_horizon), ("True", *EXPONENTS, None)]
    rows = [(name, *(f"{x:.3f}" for x in three), horizon) for name, *three, horizon in rows]
    table(("Field", "First exponent", "Second", "Third", "Trusted horizon"), rows)
    windows = torch.tensor(np.stack([fresh[k : k + 800] for k in range(0, 20_000, 100)]))
    band = field.forecast_interval(windows[:, :200], STEP * np.arange(601))
    truth, width = windows[:, 199:], (band.upper - band.lower).cpu()[0, :, 0] / fresh[:, 0].std()
    inside = ((band.lower.cpu() <= truth) & (truth <= band.upper.cpu())).double().mean((0, 2))
    print()
    leads = ((STEP * k, float(inside[k]), float(width[k])) for k in (1, 50, 200, 600))
    table(("Lead", "Share covered", "Width, in standard deviations"), leads)


if __name__ == "__main__":
    run(__doc__, [trust, cost, silverbox])
