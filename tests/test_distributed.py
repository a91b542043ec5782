"""Two gloo processes on loopback. Run as a program, this file is one of them."""

import copy
import datetime
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchsec import NeuralField, ResidualField, SECVectorField
from torchsec.fitting.trajectories import fit as trajectories
from torchsec.lightning import DynamicsDataModule, DynamicsModule, rollouts, tables
from torchsec.support.group import Group

from emulated_nccl import emulated_nccl
from helpers import CIRCLE, ROOT, TORUS, drift, error, normal, run_python
from lightning_cases import Formula, Oscillator, log, quick_field, scores

SAMPLES = {"clean": {}, "noisy": {"noise": 0.1}}


def shards(rank):
    results = {}
    for name, options in SAMPLES.items():
        points, velocities = TORUS.sample(4000, **options)
        own = (points[:, 0] > 0.3) == rank
        field = SECVectorField().fit(points[own], velocities[own], process_group=dist.group.WORLD)
        results[name] = field.state_dict()

    points, velocities = CIRCLE.sample(200, seed=rank)
    bad = {
        "nan": (points * torch.nan, velocities),
        "empty": (points[:0], velocities[:0]),
        "columns": (points[:, :1], velocities[:, :1]),
    }
    for name, arrows in bad.items():
        with pytest.raises(ValueError) as raised:  # noqa: PT011 - the tests read the message
            field.fit(*(arrows if rank else (points, velocities)), process_group=dist.group.WORLD)
        results[name] = str(raised.value)
    results["after"] = field.state_dict()
    return results


def collectives(rank):
    group, arrows = Group(dist.group.WORLD), CIRCLE.sample(150, seed=rank)
    results = {"gloo": quick_field().fit(*arrows, process_group=group.handle).state_dict()}
    with emulated_nccl() as calls:
        with pytest.raises(RuntimeError, match="No backend"):
            dist.all_reduce(torch.ones(1))
        results["nccl"] = quick_field().fit(*arrows, process_group=group.handle).state_dict()
        nested = group.agree({"gpu": torch.tensor(rank + 5).to(f"cuda:{rank}"), "rank": rank})
        results["nested"] = [str(nested["gpu"].device), int(nested["gpu"]), nested["rank"]]
        results["sums"] = [group.sum(rank + 1), group.sum(0.1), group.max(rank - 0.5)]
        results["array"] = group.sum(np.arange(4.0).reshape(2, 2).T * (rank + 1)).tolist()
        results["rows"] = group.concatenate(torch.full((rank * 2,), 7)).tolist()
        results["collected"] = group.collect("ab" * rank)
    return {"collectives": results, "calls": sorted(set(calls))}


def fit_runs(seeds, **options):
    runs = [log(80, seed) for seed in seeds]
    for seed, run in zip(seeds, runs, strict=True):
        run[["x", "v"]] += 0.03 * normal(80, 2, seed=seed).numpy()
    return SECVectorField(n_landmarks=12).fit_trajectories(runs, "time", inputs="force", **options)


def own_runs(rank):
    # So few rows are pooled that only the summed equations can match one process.
    with patch.object(trajectories, "POOLED_ROWS", 320), emulated_nccl():
        field = fit_runs(range(rank * 4, 4 + rank * 6), process_group=dist.group.WORLD)
    with pytest.raises(ValueError) as raised:  # noqa: PT011 - the test reads the message
        field.fit_trajectories(log(3 if rank else 50), "time", process_group=dist.group.WORLD)
    return {"own runs": field.state_dict(), "short run": str(raised.value)}


class Marked(nn.Module):
    """A user's network, with a buffer of its own."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 2)
        self.register_buffer("mark", torch.zeros(()))

    def forward(self, y):
        return self.linear(y)


class Stiff(nn.Module):
    """Beyond the solver on the second rank."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0))

    def forward(self, t, y):
        return -self.rate * y * (1e5 if dist.get_rank() else 1)


def trainer_for(folder, devices=2, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    quiet |= {"num_sanity_val_steps": 0, "default_root_dir": folder, "accelerator": "cpu"}
    return Trainer(devices=devices, strategy="ddp" if devices > 1 else "auto", **quiet, **options)


def write_sources(folder):
    for k in range(7):
        log(40 + 10 * k, k).to_csv(folder / f"run{k}.csv", index=False)
    np.savez(folder / "arrows.npz", **CIRCLE.sample(301)._asdict())


def scored_sources(folder):
    """Fields that are wrong, so that their scores depend on which rows are scored."""
    named = {"time": "time", "inputs": "force", "horizon": 1.0}
    return {
        "files": (Oscillator(0.5), DynamicsDataModule(str(folder / "run*.csv"), **named)),
        "frames": (Oscillator(0.5), DynamicsDataModule([log(30, k) for k in range(20)], **named)),
        "one run": (Oscillator(0.5), DynamicsDataModule(log(200), **named)),
        "archive": (
            Formula(lambda y: 0.1 * y**2),
            DynamicsDataModule(folder / "arrows.npz", horizon=1.0),
        ),
        "system": (Formula(lambda y: 0.1 * y**2), DynamicsDataModule("circle_v3", horizon=1.0)),
    }


def under_ddp(rank, folder):
    results = {}

    def fit(name, field, data, callbacks=None, max_steps=3, **options):
        trainer = trainer_for(folder, max_steps=max_steps, callbacks=callbacks, limit_val_batches=0)
        trainer.fit(DynamicsModule(field, **options), data)
        results[name] = copy.deepcopy(field.state_dict())

    circle = DynamicsDataModule("circle_v3", n_samples=600, horizon=1.0)
    with patch.object(SECVectorField, "fit", autospec=True, side_effect=SECVectorField.fit) as spy:
        fit("arrows", field := ResidualField(quick_field(), NeuralField(2, 8)), circle)
        own = TensorDataset(*(x.float() for x in CIRCLE.sample(100, seed=rank)))
        for rows in (TensorDataset(*(x.float() for x in CIRCLE.sample(100))), own):
            fit("loader", quick_field(), DataLoader(rows, 32))
    results["rows"] = [len(call.args[1]) for call in spy.call_args_list]
    results["whole"] = len(circle.splits.train.arrows.points)

    def mark(trainer, module):
        module.field.prior.posterior.fill_(rank)
        module.field.network.mark.fill_(rank)

    fit("marked", ResidualField(field.prior, Marked()), circle, LambdaCallback(on_train_start=mark))
    with patch.object(rollouts, "MAX_STEPS", 10):
        windows = DynamicsDataModule("circle_v3", "rollouts", n_samples=60, window=1)
        fit("stiff", Stiff(), windows, method="dopri5")

    with patch.object(tables, "load_table", side_effect=tables.load_table) as spy:
        sources = scored_sources(folder)
        for name, (field, data) in sources.items():
            results[f"scores of {name}"] = scores(
                partial(trainer_for, folder), DynamicsModule(field), data
            )
        # The ranks' runs differ in length, and there is more than one epoch.
        data = sources["files"][1]
        data.train_on, data.batch_size, data.window = "rollouts", 64, 1
        field = ResidualField(SECVectorField(n_landmarks=12), NeuralField(2, 8, n_inputs=1))
        fit("runs", field, data, max_steps=5, learning_rate=1e-4)
    results["files"] = [call.args[0].stem for call in spy.call_args_list]
    return results


def main(rank, folder):
    limit = datetime.timedelta(seconds=300)
    dist.init_process_group("gloo", (folder / "store").as_uri(), limit, 2, rank)
    torch.save(
        {**shards(rank), **collectives(rank), **own_runs(rank), **under_ddp(rank, folder)},
        folder / f"{rank}.pt",
    )
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_sources(folder := tmp_path_factory.mktemp("ranks"))
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    def run(rank):
        loopback = "lo0" if sys.platform == "darwin" else "lo"
        environment = {"LOCAL_RANK": str(rank), "GLOO_SOCKET_IFNAME": loopback}
        paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
        run_python(__file__, folder, PYTHONPATH=paths, OMP_NUM_THREADS="1", **environment)
        return torch.load(folder / f"{rank}.pt", weights_only=True)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


def assert_same(first, second):
    torch.testing.assert_close(dict(first), dict(second), rtol=0, atol=0)


@pytest.mark.parametrize(("name", "bound"), [("clean", 1e-3), ("noisy", 0.1)])
def test_halves_of_the_torus_give_one_field_as_good_as_one_process(
    ranks, held_out, request, name, bound
):
    assert_same(ranks[0][name], ranks[1][name])
    field = SECVectorField()
    field.load_state_dict(ranks[1][name])
    assert field.report.n_samples == 4000
    # The ranks' equal states hold the table too.
    assert field.report.candidates[0].model == field.report.model
    assert len(field.report.candidates) > 5
    alone = error(request.getfixturevalue(name), *held_out)
    assert error(field, *held_out) <= max(1.5 * alone, 2e-9)
    assert drift(field, TORUS) <= bound


@pytest.mark.parametrize(
    ("name", "cause"), [("nan", "NaN"), ("empty", "Too few"), ("columns", "same columns")]
)
def test_bad_data_on_one_rank_raises_on_both(ranks, name, cause):
    for rank in ranks:
        assert cause in rank[name]
        assert_same(rank["after"], rank["noisy"])


def test_the_ranks_own_runs_give_the_field_of_one_process(ranks):
    assert_same(ranks[0]["own runs"], ranks[1]["own runs"])
    field, alone = SECVectorField(), fit_runs(range(10))
    field.load_state_dict(ranks[1]["own runs"])
    assert (field.report.n_runs, field.report.n_samples) == (10, 800)
    y, u = normal(200, 2), normal(200, 1, seed=1)
    together, single, true = (x.velocity(y, u) for x in (field, alone, Oscillator()))
    assert (together - single).norm() < 0.1 * (single - true).norm() < 0.001 * true.norm()
    assert all("too short" in rank["short run"] for rank in ranks)


def test_a_backend_that_refuses_cpu_tensors_gives_the_same_fit(ranks):
    for rank in ranks:
        assert rank["calls"] == ["all_reduce", "broadcast"]
        assert_same(rank["collectives"]["nccl"], ranks[0]["collectives"]["gloo"])


def test_collectives_keep_each_values_kind_and_device(ranks):
    for k, found in enumerate(rank["collectives"] for rank in ranks):
        assert found["nested"] == [f"cuda:{k}", 5, 0]
        assert found["sums"] == [3, 0.2, 0.5]
        assert found["array"] == [[0, 6], [3, 9]]
        assert found["rows"] == [7, 7]
        assert found["collected"] == ["", "ab"]


@pytest.mark.parametrize("name", ["arrows", "loader", "stiff", "runs"])
def test_ddp_ends_with_one_model(ranks, name):
    assert_same(ranks[0][name], ranks[1][name])


def test_ddp_fits_each_row_once(ranks):
    for rank in ranks:
        # A built-in system, a loader that the ranks share, and one that each has to itself.
        assert rank["rows"] == [300, 50, 100]
        assert rank["whole"] == 600
    field = ResidualField(SECVectorField(), NeuralField(2, 8))
    field.load_state_dict(ranks[1]["arrows"])
    assert error(field, *CIRCLE.sample(100, seed=9)) < 1e-5


def test_ddp_broadcasts_a_users_buffers_and_not_the_fields(ranks):
    assert ranks[1]["marked"]["network.mark"] == 0
    assert (ranks[1]["marked"]["prior.posterior"] == 1).all()


def test_training_goes_on_where_the_solver_gives_up_on_one_rank(ranks):
    assert 0.9 < ranks[1]["stiff"]["rate"] < 1


def test_each_rank_reads_its_own_files(ranks):
    assert ranks[0]["files"] == ["run0", "run1"]
    assert ranks[1]["files"] == ["run2", "run3", "run4", "run5", "run6"]


def test_the_ranks_runs_give_the_true_field(ranks):
    field = ResidualField(SECVectorField(), NeuralField(2, 8, n_inputs=1))
    field.load_state_dict(ranks[0]["runs"])
    y, u = 0.5 * normal(50, 2), 0.5 * normal(50, 1, seed=1)
    assert field.prior.report.n_runs == 5
    assert (field.velocity(y, u) - Oscillator().velocity(y, u)).abs().max() < 0.01


def test_scores_do_not_depend_on_the_number_of_ranks(ranks, folder):
    for name, (field, data) in scored_sources(folder).items():
        alone = scores(partial(trainer_for, folder, 1), DynamicsModule(field), data)
        first, second = (rank[f"scores of {name}"] for rank in ranks)
        assert first == second
        del alone["solver_calls"]  # of a batch, which differs
        assert {key: first[key] for key in alone} == pytest.approx(alone, rel=1e-3), name


if __name__ == "__main__":
    main(int(os.environ["LOCAL_RANK"]), Path(sys.argv[1]))
