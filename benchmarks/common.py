"""What the benchmarks share: options, clocks, memory and tables."""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsec import datasets, metrics

import records

T = TypeVar("T")
TORUS = datasets.Torus("stepanoff")
_printed: list[records.Table] = []


def run(description: str | None, parts: Sequence[Callable[[torch.device], None]]) -> None:
    """Run the parts that the command line names, or all of them."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--record", action="store_true", help="store the tables for the docs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(named):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    try:
        device = torch.zeros(1, device=options.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use the device {options.device}: {error}")
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads")
    for name in options.parts or named:
        print(f"\n## {name}: {named[name].__doc__}\n", flush=True)
        _printed.clear()
        named[name](device)
        if options.record and _printed:
            setting = f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads"
            records.store(f"{Path(sys.argv[0]).stem}.{name}", setting, _printed)


def _now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = _now()
    return work(), _now() - began


def seconds_per_call(*calls: Callable[[], Any], rounds: int = 15) -> list[float]:
    """Medians over rounds that take turns, so that a busy moment hits every call alike."""
    counts = [max(int(0.03 / min(timed(call)[1] for _ in range(5))), 1) for call in calls]
    times = [
        [
            timed(lambda call=call, n=n: all(call() is not None for _ in range(n)))[1] / n
            for call, n in zip(calls, counts, strict=True)
        ]
        for _ in range(rounds)
    ]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_gigabytes() -> float:
    """This process's largest resident memory, with Python and torch."""
    if sys.platform == "linux":
        # ru_maxrss would include the process that started this one.
        with open("/proc/self/status") as status:
            return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Run in a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def placed(arrows: datasets.Arrows, device: torch.device) -> datasets.Arrows:
    return datasets.Arrows(*(x.to(device) for x in arrows))


@torch.no_grad()
def drift(
    velocity: Callable[[Tensor], Tensor],
    starts: Tensor,
    distance: Callable[[Tensor], Tensor],
    step: float = 0.02,
) -> float:
    """The largest distance from the manifold in 5,000 Runge-Kutta steps; inf once far away."""
    y, worst = starts, 0.0
    for _ in range(5000):
        k1 = velocity(y)
        k2 = velocity(y + step / 2 * k1)
        k3 = velocity(y + step / 2 * k2)
        y = y + step / 6 * (k1 + 2 * (k2 + k3) + velocity(y + step * k3))
        if (worst := max(worst, metrics.drift(y.cpu(), distance))) > 100:
            return float("inf")
    return worst


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as it comes."""
    print(records.markdown(header, []))
    _printed.append((list(header), kept := []))
    for row in rows:
        kept.append(list(map(records.cell, row)))
        print(records.line(row), flush=True)
