"""The cost of one call, of orbits, of training, of many points and of two kinds of fit."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree
from torchdiffeq import odeint

from torchsec import (
    ConstrainedField,
    Galerkin,
    Invariants,
    NeuralField,
    ResidualField,
    SECVectorField,
    datasets,
    metrics,
)

import peers
from common import TORUS, isolated, peak_gigabytes, placed, run, seconds_per_call, table, timed


def _float32_field(device: torch.device, system: datasets.System = TORUS) -> SECVectorField:
    return SECVectorField().fit(*system.sample(4000)).to(device, torch.float32)


def _seconds(device: torch.device, work: Callable[[], Any], repeats: int = 1) -> float:
    """Of the processor, which other programs disturb less; on a GPU, of the clock."""

    def now() -> float:
        if device.type == "cpu":
            return time.process_time()
        torch.get_device_module(device).synchronize()
        return time.perf_counter()

    began = now()
    for _ in range(repeats):
        work()
    return (now() - began) / repeats


def _best_seconds(device: torch.device, rounds: int, *works: Callable[[], Any]) -> list[float]:
    """The least of rounds that take turns, each of 3 ms or one call."""
    counts = [
        math.ceil(0.003 / max(min(_seconds(device, work) for _ in range(2)), 1e-5))
        for work in works
    ]
    times = [list(map(partial(_seconds, device), works, counts)) for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


@torch.no_grad()
def calls(device: torch.device) -> None:
    """one float32 call in microseconds, and its ratio to the MLP's, also with TF32 allowed"""
    network, t = peers.plain_mlp(3).to(device), torch.zeros((), device=device)

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, system in (("Stepanoff", TORUS), ("Lorenz", datasets.Lorenz())):
            field, points = _float32_field(device, system), system.sample(16384, seed=1).points
            for batch in (1, 16, 256, 1024, 16384):
                y, found = points[:batch].to(device, torch.float32), []
                for setting in ("high", "highest"):
                    torch.set_float32_matmul_precision(setting)
                    works = partial(field, t, y), partial(network, y)
                    found.append(_best_seconds(device, 60 if batch <= 1024 else 10, *works))
                reduced, (ours, theirs) = found[0][0] / found[0][1], found[1]
                yield name, f"{batch:,}", 1e6 * ours, 1e6 * theirs, ours / theirs, reduced

    table(("Field", "Batch", "SEC", "MLP", "Ratio", "Ratio with TF32"), rows())


@torch.no_grad()
def orbits(device: torch.device) -> None:
    """forecast to 5,000 times 0.02 apart, and the float32 MLP under odeint's RK4, in seconds"""
    field, network = _float32_field(device), peers.plain_mlp(3).to(device)
    times = 0.02 * torch.arange(5000, device=device)

    def row(batch: int) -> tuple[Any, ...]:
        y = TORUS.sample(batch, seed=1).points.to(device, torch.float32)
        field.forecast(y[:, None], times[:2])  # compiles, or loads from the cache
        works = (
            partial(field.forecast, y[:, None], times),
            partial(odeint, lambda _, x: network(x), y, times, method="rk4"),
        )
        ours, theirs = (min(_seconds(device, work) for _ in range(2)) for work in works)
        return batch, ours, theirs, theirs / ours

    table(("Orbits", "SEC", "MLP", "Speed-up"), map(row, (1, 256)))


def _noisy_field(device: torch.device, trainable: bool) -> SECVectorField:
    field = SECVectorField(trainable=trainable).fit(*TORUS.sample(4000, noise=0.1))
    return field.to(device, torch.float32)


def _works(model: Callable[..., Any], owner: torch.nn.Module, y: torch.Tensor) -> list[Callable]:
    """A call without gradients; a call and its backward pass; and that with new weights."""
    t, first = y.new_zeros(()), next(owner.parameters())

    def call() -> None:
        with torch.no_grad():
            model(t, y)

    def backward() -> None:
        model(t, y).square().sum().backward()

    def step() -> None:
        first.data.view(-1)[0] += 1e-6  # as an optimizer would, so that no cache holds
        backward()

    return [call, backward, step]


def _ratios(device: torch.device, ours: list[Callable], theirs: list[Callable]) -> list[float]:
    seconds = _best_seconds(device, 40, *ours, *theirs)
    return [a / b for a, b in zip(seconds, seconds[len(ours) :], strict=False)]


def training(device: torch.device) -> None:
    """a trainable field and a residual, in float32, as multiples of the MLP's time"""
    network = peers.plain_mlp(3).to(device)
    residual = ResidualField(_noisy_field(device, False), NeuralField(3).to(device))

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, model in (("Trainable", _noisy_field(device, True)), ("Residual", residual)):
            for batch in (1, 32, 256):
                y = TORUS.sample(batch, seed=1).points.to(device, torch.float32)
                plain = _works(lambda _, x: network(x), network, y)
                yield name, batch, *_ratios(device, _works(model, model, y), plain)

    table(("Field", "Batch", "Call", "With backward", "With new weights too"), rows())


def held(device: torch.device) -> None:
    """a held NeuralField, in float32, as multiples of the plain one's time"""
    torch.manual_seed(0)
    turns, momenta = 3 * torch.randn(32, 3, 3).double(), torch.randn(32, 3).double()
    throws = torch.cat([momenta / 2, torch.matrix_exp(turns - turns.mT).flatten(1)], 1)

    def top(_: Any, y: torch.Tensor) -> torch.Tensor:
        vectors = y.unflatten(1, (4, 3))
        return vectors.cross(vectors[:, :1] * y.new_tensor([0.5, 0.9, 1.4]), 2).flatten(1)

    data = {
        "Nine-sphere": torch.nn.functional.normalize(torch.randn(3000, 10).double()),
        "Five-torus": torch.nn.functional.normalize(
            torch.randn(3000, 5, 2).double(), dim=2
        ).flatten(1),
        "Top": odeint(top, throws, torch.arange(40.0).double() / 20).transpose(0, 1),
    }

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, states in data.items():
            network, found = NeuralField(states.shape[-1]), Invariants().fit(states)
            model = ConstrainedField(network, found).to(device, torch.float32)
            for batch in (1, 32, 256):
                y = states.flatten(0, -2)[:batch].to(device, torch.float32)
                # In a rollout the gradient also goes to the state.
                works = (_works(f, f, y.requires_grad_())[:2] for f in (model, network))
                yield name, found.n_constraints + found.n_conserved, batch, *_ratios(device, *works)

    table(("Held to", "Invariants", "Batch", "Call", "With backward"), rows())


def gradients(device: torch.device) -> None:
    """forecast to times 0.02 apart and its backward pass, and the MLP's under RK4, in seconds"""
    field, network = _noisy_field(device, True), peers.plain_mlp(3).to(device)

    def row(batch: int, steps: int) -> tuple[Any, ...]:
        y = TORUS.sample(batch, seed=1).points.to(device, torch.float32).requires_grad_()
        times = 0.02 * torch.arange(steps + 1, device=device)
        solves = (
            partial(field.forecast, y[:, None], times),
            partial(odeint, lambda _, x: network(x), y, times, method="rk4"),
        )
        works = (lambda solve=solve: solve().square().sum().backward() for solve in solves)
        ours, theirs = _best_seconds(device, 8, *works)
        return batch, steps, ours, theirs, ours / theirs

    table(("Orbits", "Steps", "SEC", "MLP", "Ratio"), map(row, (1, 32, 256), (200, 50, 20)))


@torch.no_grad()
def roofline(device: torch.device) -> None:
    """a call of 16,384 states against the machine's matrix-product and exp rates"""
    field, batch = _float32_field(device), 16384
    y = TORUS.sample(batch, seed=1).points.to(device, torch.float32)
    square, block = torch.rand(1024, 1024, device=device), -torch.rand(2**17, device=device)
    out = torch.empty_like(block)
    call, product, exp = seconds_per_call(
        lambda: field.velocity(y), lambda: square @ square, lambda: torch.exp(block, out=out)
    )
    weights = batch * len(field.table)
    flops, flop_rate, exp_rate = 2 * 10 * weights, 2 * 1024**3 / product, len(block) / exp
    rows = [
        ("Matrix products, GFLOP/s", flop_rate / 1e9, flops / call / 1e9, flops / flop_rate / call),
        ("exp, 1e9/s", exp_rate / 1e9, weights / call / 1e9, weights / exp_rate / call),
    ]
    table(("Work", "Machine", "In a call", "Share of the call at the machine's rate"), rows)


def _fit_mapped(folder: Path, count: int, device: torch.device) -> tuple[Any, ...]:
    arrows: Any = [np.load(folder / name, mmap_mode="r")[:count] for name in ("x.npy", "v.npy")]
    if device.type != "cpu":
        arrows = [torch.tensor(array, device=device) for array in arrows]
    field, seconds = timed(lambda: SECVectorField().fit(*arrows))
    gigabytes, test = peak_gigabytes(), placed(TORUS.sample(3000, seed=100), device)
    nmse = metrics.nmse(field.velocity(test.points), test.velocities)
    return f"{count:,}", nmse, seconds, gigabytes


def scaling(device: torch.device) -> None:
    """the default fit with 10% noise, from memory-mapped arrays"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, array in zip(("x.npy", "v.npy"), TORUS.sample(10**7, noise=0.1), strict=True):
            np.save(folder / file, array.numpy())
        rows = (isolated(_fit_mapped, folder, 10**power, device) for power in (4, 5, 6, 7))
        table(("Points", "NMSE", "Seconds", "Peak GB"), rows)


def galerkin(device: torch.device) -> None:
    """the paper's torus: the whole fit, against SciPy's eigsh alone on the same sparse matrix"""
    import yaml

    config = yaml.safe_load((Path(__file__).parents[1] / "configs/paper/torus.yaml").read_text())
    arrows, bandwidth = TORUS.sample(config["n_points"], grid=True), config["bandwidth"]
    field = SECVectorField(
        bandwidth=bandwidth,
        manifold_dim=2,
        n_eigenpairs=config["n_eigenpairs"],
        regression=Galerkin(**config["galerkin"]),
    )
    ours = timed(lambda: field.fit(*placed(arrows, device)))[1]
    gigabytes = peak_gigabytes()

    tree = KDTree(arrows.points.numpy() / bandwidth)
    kernel = tree.sparse_distance_matrix(tree, 4.3, output_type="coo_matrix")
    kernel.data = np.exp(-(kernel.data**2))
    kernel = kernel.tocsr()
    right = kernel @ np.ones(kernel.shape[0])
    scaling = diags((right * (kernel @ (1 / right))) ** -0.5)
    matrix = (scaling @ kernel @ scaling).tocsr()
    rates = field.basis.eigenvalues.cpu().numpy()
    (values, _), theirs = timed(lambda: eigsh(matrix, len(rates), which="LA"))
    gap = float(np.abs(np.sort(values)[::-1] - np.exp(-rates * bandwidth**2 / 4)).max())
    header = ("Whole fit, s", "eigsh, s", "Ratio", "Peak GB", "Largest eigenvalue difference")
    table(header, [(ours, theirs, ours / theirs, gigabytes, gap)])


def reuse(device: torch.device) -> None:
    """another field on the same 4,000 points with basis=, in seconds"""

    def rows() -> Iterator[tuple[Any, ...]]:
        for noise in (0.0, 0.1):
            first = placed(TORUS.sample(4000, noise=noise), device)
            second = placed(datasets.Torus("irrational").sample(4000, noise=noise), device)
            basis = SECVectorField().fit(*first).basis
            fresh, reused = seconds_per_call(
                partial(SECVectorField().fit, *first),
                partial(SECVectorField().fit, *second, basis=basis),
                rounds=5,
            )
            yield f"{noise:.0%}", fresh, reused, fresh / reused

    table(("Noise", "First fit", "With basis=", "Speed-up"), rows())


if __name__ == "__main__":
    run(__doc__, [galerkin, calls, orbits, training, held, gradients, roofline, reuse, scaling])
