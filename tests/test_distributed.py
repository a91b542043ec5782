"""Two gloo processes on loopback. Run as a program, this file is one of them."""

import datetime
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from emulated_nccl import emulated_nccl

from torchsec import NeuralField, ResidualField, SECVectorField
from torchsec.support.group import Group

from helpers import CIRCLE, ROOT, TORUS, drift, error, run_python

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
    results = {"gloo": SECVectorField().fit(*arrows, process_group=group.handle).state_dict()}
    with emulated_nccl() as calls:
        with pytest.raises(RuntimeError, match="No backend"):
            dist.all_reduce(torch.ones(1))
        results["nccl"] = SECVectorField().fit(*arrows, process_group=group.handle).state_dict()
        nested = group.agree({"gpu": torch.tensor(rank + 5).to(f"cuda:{rank}"), "rank": rank})
        results["nested"] = [str(nested["gpu"].device), int(nested["gpu"]), nested["rank"]]
        results["sums"] = [group.sum(rank + 1), group.sum(0.1), group.max(rank - 0.5)]
        results["array"] = group.sum(np.arange(4.0).reshape(2, 2).T * (rank + 1)).tolist()
        results["rows"] = group.concatenate(torch.full((rank * 2,), 7)).tolist()
        results["collected"] = group.collect("ab" * rank)
    return {"collectives": results, "calls": sorted(set(calls))}


def lightning(folder):
    from lightning.pytorch import Trainer

    from torchsec.lightning import DynamicsDataModule, DynamicsModule

    results, fit = {}, SECVectorField.fit

    def counting(self, points, *rest, **options):
        results["rows"] = len(points)
        return fit(self, points, *rest, **options)

    SECVectorField.fit = counting
    orbit = CIRCLE.orbit([1.0, 0.0], 0.1 * torch.arange(400))
    for name, source, field in (
        ("ddp", "circle_v3", ResidualField(SECVectorField(), NeuralField(2, 8))),
        ("ddp_runs", {"states": orbit, "times": 0.1}, SECVectorField()),
    ):
        trainer = Trainer(
            accelerator="cpu", devices=2, strategy="ddp", max_steps=4, default_root_dir=folder
        )
        trainer.fit(DynamicsModule(field), DynamicsDataModule(source, n_samples=600, horizon=1.0))
        results[name] = field.state_dict()
        results[f"{name}_nmse"] = float(trainer.callback_metrics["val_nmse"])
    return results


def main(rank, folder):
    limit = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", (folder / "store").as_uri(), limit, 2, rank)
    torch.save({**shards(rank), **collectives(rank), **lightning(folder)}, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")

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


@pytest.mark.parametrize("name", ["ddp", "ddp_runs"])
def test_ddp_fits_on_shards_and_ends_with_one_model(ranks, name):
    assert [rank["rows"] for rank in ranks] == [300, 300]
    assert_same(ranks[0][name], ranks[1][name])
    assert ranks[0][f"{name}_nmse"] == ranks[1][f"{name}_nmse"] < 1e-5


if __name__ == "__main__":
    main(int(os.environ["LOCAL_RANK"]), Path(sys.argv[1]))
