"""What `Invariants` finds, what it must not find, and how it is kept."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pandas as pd
import pytest
import torch
import torch.distributed as dist

from torchsec import Invariants, NotFittedError, SECVectorField, TooLargeError, datasets
from torchsec.flow.hold import Hold
from torchsec.geometry.invariants import functions
from torchsec.storage.state import decode_json, encode_json

from helpers import ROOT, normal, run_python, tensor
from invariant_systems import energy, planar, shaken, solve, sphere, swings, throws, top, torus


def counts(states):
    found = Invariants().fit(states)
    return found.n_constraints, found.n_conserved


@pytest.fixture
def ring():
    return Invariants().fit(sphere(200, 2))


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize(
    ("points", "codimension"),
    [(torus(800, 1), 1), (torus(800, 3), 3), (torus(1500, 6), 6), (sphere(1500, 10), 1)],
)
def test_constraints_count_the_codimension(points, codimension, noise):
    assert counts(shaken(points, noise)) == (codimension, 0)


def test_a_torus_in_space_is_a_quartic():
    system = datasets.Torus()
    found = Invariants().fit(shaken(system.sample(2000).points, 0.01))
    moved = found.project(shaken(system.sample(50, seed=1).points, 0.05))
    assert system.distance(moved).max() < 0.01


def test_a_top_has_six_constraints_and_four_conserved_quantities():
    found = Invariants().fit(shaken(solve(top, throws(32), 60), 0.01))
    assert (found.n_constraints, found.n_conserved) == (6, 4)
    y = throws(50, seed=5)
    along = Hold(found._plain(y)).tangent(y, top(y)[:, None])[:, 0]
    assert (along - top(y)).abs().median() < 0.005
    attitudes = found.project(shaken(y, 0.05))[:, 3:].reshape(-1, 3, 3)
    assert (attitudes @ attitudes.mT - torch.eye(3)).abs().max() < 0.02


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_pendulum_s_invariant_is_a_monotonic_function_of_its_energy(noise):
    runs = swings()
    found = Invariants().fit(list(shaken(runs, noise)))
    assert (found.n_constraints, found.n_conserved) == (0, 1)
    levels = found(runs)[..., 0]
    assert levels.std(1).max() < (1e-4 + noise) * levels.std()
    assert levels.mean(1).diff().sign().sum().abs() == len(runs) - 1


def test_one_run_far_beyond_the_others_does_not_hide_the_energy():
    assert counts(shaken(swings()[[*range(8), 11]], 0.01)) == (0, 1)


def test_predators_and_prey_conserve_one_quantity():
    starts = torch.stack([torch.linspace(1.3, 3, 12), torch.ones(12)], 1).double()
    runs = planar(lambda x, z: (x - x * z, x * z - z), starts, 150)
    assert counts(shaken(runs, 0.01)) == (0, 1)


def _outliers():
    points = normal(1000, 3)
    points[::300] = -999
    return points


WITHOUT = {
    "weak damping": lambda: swings(0.005),
    "onto a cycle": lambda: planar(lambda x, v: (v, v - x * x * v - x), normal(8, 2), 200),
    "random walks": lambda: normal(10, 200, 3).cumsum(1),
    "a normal cloud": lambda: normal(1000, 4),
    "a solid ball": lambda: sphere(1000, 5)[:, :3],  # Archimedes' theorem, two dimensions up
    "two clusters": lambda: normal(1000, 2) + 15 * normal(1000, 1, seed=1).sign(),
    "outliers": _outliers,
    "Lorenz's run": lambda: datasets.Lorenz().sample(2000, grid=True).points[None] / 8,
    "Lorenz's points": lambda: datasets.Lorenz().sample(2000).points / 8,
}


@pytest.mark.parametrize("name", WITHOUT)
def test_none_is_found_where_there_is_none(name):
    states = WITHOUT[name]()
    assert counts(states) == counts(shaken(states, 0.02)) == (0, 0)


def test_with_none_nothing_moves():
    found, y = Invariants().fit(normal(200, 2)), normal(3, 4, 2)
    assert found(y).shape == (3, 4, 0)
    assert torch.equal(found.project(y), y)


def test_formulas_are_in_the_columns_names_and_units():
    shares = 100 * sphere(300, 3).square().numpy()
    assert "S + I + R = 100" in str(Invariants().fit(pd.DataFrame(shares, columns=list("SIR"))))
    assert "0.25 y0^2 + y1^2 = 1\n" in str(Invariants().fit(sphere(300, 2) * tensor([2, 1])))
    assert "(y0 - 500)^2 + y1^2 = 1\n" in str(Invariants().fit(sphere(300, 2) + tensor([500, 0])))


def test_units_do_not_matter_and_a_constant_column_is_a_constraint():
    points = shaken(sphere(600, 3), 0.01) * tensor([1e-6, 1, 1e6]) + tensor([0, 1e4, 0])
    assert counts(torch.cat([points, torch.full((600, 1), 0.1)], 1)) == (2, 0)


def test_the_limits_are_stated():
    assert "over 64 columns" in str(Invariants().fit(normal(100, 65)))
    assert "constraints searched to degree 1" in str(Invariants().fit(normal(400, 25)))


def test_the_plain_functions_agree_with_autograd():
    y = normal(5, 2)
    plain = Invariants().fit(swings())._plain(y)
    x = torch.cat([torch.ones(5, 1), (y - plain.centre) / plain.scales], 1)
    assert torch.allclose(
        functions.values(plain, y), x[:, plain.factors].prod(1) @ plain.coefficients
    )
    slopes = torch.autograd.functional.jacobian(lambda y: functions.values(plain, y).sum(), y)
    assert torch.allclose(functions.jets(plain, y)[:, 0, 1:] / plain.scales, slopes)


def test_rows_beyond_the_sample_sharpen_the_coefficients():
    # The sample's own error would be near 0.02 sqrt(5 / 10,000), which is 4.5e-4.
    found = Invariants().fit(shaken(sphere(400_000, 2), 0.02))
    radii = found.project(sphere(100, 2, seed=1)).norm(dim=1)
    assert radii.std() < 1.5e-4


def test_given_functions_are_counted_by_rank(tmp_path):
    def twice(y):
        return (y @ y - 1) * tensor([1, 1e3])

    known = Invariants(constraints=twice, conserved=lambda y: y[2]).fit(sphere(20, 3))
    assert (known.n_constraints, known.n_conserved) == (1, 1)
    assert torch.allclose(known(tensor([1, 1, 1])), tensor([2, 2e3, 1]))
    assert torch.allclose(known.project(normal(9, 3)).norm(dim=1), tensor(1))
    with pytest.raises(ValueError, match="cannot hold given functions"):
        known.save(tmp_path / "known")
    with pytest.raises(RuntimeError, match="given functions"):
        Invariants().load_state_dict(known.state_dict())
    with pytest.raises(ValueError, match="gradients"):
        Invariants(conserved=lambda y: energy(y).detach()).fit(sphere(20, 2))


def test_files_state_dicts_and_pickles_keep_everything(ring, tmp_path):
    ring.save(path := tmp_path / "ring.safetensors")
    other, y = Invariants().fit(torus(300, 2)), normal(4, 2)
    other.load_state_dict(ring.state_dict())
    for copy in (Invariants.load(path), other, pickle.loads(pickle.dumps(ring))):
        assert torch.equal(copy(y), ring(y))
        assert str(copy) == str(ring)
    with pytest.raises(ValueError, match="Invariants.load"):
        SECVectorField.load(path)
    state = ring.state_dict()
    state["_extra_state"] = encode_json(
        {**decode_json(state["_extra_state"]), "format_version": 99}
    )
    with pytest.raises(ValueError, match="Upgrade"):
        Invariants().load_state_dict(state)


@pytest.mark.parametrize(
    ("states", "words"),
    [
        (normal(30), "must be points"),
        (normal(5, 2), "at least 10 rows"),
        (torch.ones(30, 2), "are equal"),
        (normal(30, 2).log(), "NaN"),
        ([normal(30, 2), normal(30, 3)], r"states\[1\]"),
        ([], "no empty axis"),
    ],
)
def test_bad_states_leave_the_old_fit(ring, states, words):
    before = str(ring)
    with pytest.raises(ValueError, match=words):
        ring.fit(states)
    assert str(ring) == before


def test_other_refusals(ring, monkeypatch):
    with pytest.raises(NotFittedError):
        Invariants()(normal(2))
    with pytest.raises(ValueError, match="must have shape"):
        ring.project(normal(3))
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "1e-6")
    with pytest.raises(TooLargeError):
        ring.fit(sphere(200, 2))


def long_swings():
    """More rows than the sample takes, so that the sums are streamed."""
    return shaken(swings().repeat(8, 1, 1), 0.01)


def test_shards_give_the_fit_of_the_whole(tmp_path):
    def rank(index):
        run_python(__file__, index, tmp_path, PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}")
        return Invariants.load(tmp_path / str(index))

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(rank, range(2))
    y = swings()
    ours, whole = first(y), Invariants().fit(long_swings())(y)
    assert torch.equal(ours, second(y))
    assert torch.corrcoef(torch.stack([ours.flatten(), whole.flatten()]))[0, 1].abs() > 0.999


if __name__ == "__main__":
    own, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, own)
    shard = long_swings().tensor_split([30])[own]
    Invariants().fit(shard, process_group=dist.group.WORLD).save(f"{folder}/{own}")
    dist.destroy_process_group()
