import json
import re
import sys
from unittest.mock import patch

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torchsec.lightning.cli import main

from torchsec.lightning import DynamicsDataModule, DynamicsModule

from helpers import CIRCLE, ROOT, error, run_python

OWN = ["--config", str(ROOT / "configs" / "own_data.yaml")]
FIELD = "data:\n  source: lorenz\nmodel:\n  field:\n    class_path: torchsec.SECVectorField\n"
TINY = ["--compare.steps=5", "--compare.checks=1", "--model.learning_rate=0.01", "--data.horizon=1"]
NET = """
import torch

class Net(torch.nn.Module):
    def __init__(self, dim, width=5):
        super().__init__()
        self.first, self.last = torch.nn.Linear(dim, width), torch.nn.Linear(width, dim)

    def forward(self, t, y):
        return self.last(self.first(y).tanh())
"""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("data.npz", **CIRCLE.sample(300)._asdict())


def test_fit_then_validate_and_test_a_checkpoint(tmp_path, capsys):
    main(["fit", *OWN])
    (path,) = tmp_path.rglob("*.ckpt")
    printed = capsys.readouterr().out
    assert printed.endswith(f"Saved {path}\n")
    assert "val_nmse" in printed
    field = DynamicsModule.load_from_checkpoint(path, weights_only=True).field
    assert error(field, *CIRCLE.sample(100, seed=9)) < 1e-7
    main(["validate", *OWN, f"--ckpt_path={path}"])
    assert capsys.readouterr().out.count("val_nmse") == 1
    saved = path.parent.parent / "config.yaml"
    assert "test_nmse" in run_python("-m", "torchsec", "test", "-c", saved, "--ckpt_path", path)


def test_a_study_writes_its_folder_and_resumes_from_its_own_config(tmp_path, capsys):
    main(["compare", *OWN, *TINY, "--compare.seeds=2", "--compare.widths=[8]"])
    table, folder = capsys.readouterr().out, tmp_path / "out/own_data"
    entries = json.loads((folder / "compare.json").read_text())["entries"]
    sec, neural, residual, held, ridge, last = (
        {name: np.array([run.get(name) for run in x["runs"]]) for name in ("nmse", "distance")}
        for x in entries
    )
    assert sec["nmse"][0] != sec["nmse"][1]
    assert max(x["nmse"].max() for x in (sec, residual, ridge)) < 1e-4 < neural["nmse"].min()
    assert (held["distance"] < neural["distance"]).all()
    assert last["nmse"] == pytest.approx(1)
    assert len((folder / "compare.csv").read_text().splitlines()) == 1 + 6 * 2
    assert "| SEC + residual |" in (folder / "compare.md").read_text()
    assert json.loads((folder / "environment.json").read_text())["seeds"] == [0, 1]
    for name in ("compare", "curves", "orbits"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    for path in folder.glob("runs/seed_0/*/model.ckpt"):
        field = DynamicsModule.load_from_checkpoint(path, weights_only=True).field
        stored = json.loads(path.with_name("result.json").read_text())["scores"]["nmse"]
        test = DynamicsDataModule("data.npz").splits.test.arrows
        assert error(field, *test) == pytest.approx(stored, rel=0.01, abs=1e-9)
    assert len(list(folder.rglob("*.ckpt"))) == 12
    with patch("torchsec.lightning.study.figures.pictures", return_value={}):
        main(["compare", "-c", folder / "config.yaml"])
    again = capsys.readouterr()
    assert again.out.splitlines()[:-1] == table.splitlines()[:-1]
    assert "runs/" not in again.err


def test_a_studys_flags_take_effect(tmp_path, monkeypatch, capsys):
    (tmp_path / "mynet.py").write_text(NET)
    (tmp_path / "my.yaml").write_text("trainer:\n  max_epochs: 7\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("torchsec.lightning.study.figures.pictures", lambda *_: {})
    flags = {
        "model.field": "mynet.Net",
        "model.field.dim": 2,
        "model.learning_rate": 0.02,
        "compare.models": "{Mine: {class_path: mynet.Net, init_args: {width: 3}}}",
        "compare.seeds": 1,
        "compare.checks": 1,
        "data.n_samples": 50,
        "data.horizon": 0.2,
        "seed_everything": 5,
        "trainer.max_steps": 3,
        "trainer.logger": "TensorBoardLogger",
        "trainer.logger.save_dir": "board",
    }
    main(["compare", *OWN, "-c", "my.yaml", *(f"--{k}={x}" for k, x in flags.items())])
    assert "trainer.max_epochs is left out" in capsys.readouterr().err
    study = json.loads((tmp_path / "out/own_data/compare.json").read_text())
    assert study["seeds"] == [5]
    assert [(x["model"], x["n_samples"]) for x in study["entries"]] == [("Mine", 50), ("Net", 50)]
    for entry, width in zip(study["entries"], (3, 5), strict=True):
        assert entry["chosen"] == {"learning_rate": 0.02, "steps": 3}
        run = f"runs/n_50/seed_5/{entry['model'].lower()}"
        state = torch.load(f"out/own_data/{run}/model.ckpt", weights_only=True)["state_dict"]
        assert state["field.first.weight"].shape == (width, 2)
        events = EventAccumulator(f"board/lightning_logs/version_0/{run}/test").Reload()
        assert events.Scalars("test_nmse")[0].value == pytest.approx(entry["runs"][0]["nmse"])


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_the_shipped_configs_parse_by_name(path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["compare", "--config", path.stem, "--print_config"])
    printed = yaml.safe_load(capsys.readouterr().out)
    assert printed["data"]["source"] == yaml.safe_load(path.read_text())["data"]["source"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "--config", "none.yaml"], "none.yaml"),
        (["fit", "--config", "tours"], "torus"),
        (["compare", *OWN, "--compare.output="], "output"),
        (["fit", *OWN, "--data.source=none.npz"], "none.npz"),
        (["fit", *OWN, "--model.field.bandwith=1"], "bandwith"),
        (["fit", *OWN, "--model.field.bandwidth=-1"], "bandwidth"),
        (["fit", "--data.source=circle_v1"], "no field"),
        (["test", *OWN, "--ckpt_path=none.ckpt"], "none.ckpt"),
        (["test", *OWN, "--ckpt_path=typo.yaml"], "checkpoint"),
        (["compare", *OWN, "--compare.seeds=0"], "seeds"),
        (["compare", *OWN, "--trainer.max_epochs=3"], "--trainer.max_epochs"),
        (["compare", *OWN, "--trainer.devices=2"], "--trainer.devices"),
        (["compare", *OWN, "--model.prior_weight=1"], "prior_weight"),
        (["compare", *OWN, "--compare.models=[nowhere.Net]"], "nowhere.Net"),
        (["compare", *OWN, "--compare.n_samples=[50,500]"], "has 210"),
    ],
)
def test_mistakes_get_a_short_message(tmp_path, refusal, arguments, cause):
    (tmp_path / "typo.yaml").write_text("data:\n  source: lorenz\n  sorce: 1\n")
    message = refusal(*arguments)
    assert cause in message
    assert ", line " not in message


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("data:\n  source: lorenz\n  sorce: 1\n", 3, "sorce"),
        ("data:\n  source: lorenz\ndta:\n  seed: 1\n", 3, "dta"),
        ("data:\n  source: lorenz\n  window: long\n  seed: 1\n", 3, "long"),
        ("data:\n  source: lorenz\n\n  window: 0\n", 4, "window must"),
        ("data:\n\tsource: lorenz\n", 2, "tab"),
        ("data:\n  source: lorenz\n seed: 1\n", 3, "expected"),
        ("data:\n  source: lorenz\nmodel:\n  field:\n    class_path: torchsec.Sec\n", 5, "Sec"),
        (FIELD + "    init_args:\n      bandwith: 1\n", 7, "bandwith"),
        (FIELD + "    init_args:\n      bandwidth: -1\n", 7, "bandwidth must"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 15 else "",
)
def test_a_mistake_in_a_config_names_its_line(tmp_path, refusal, text, line, cause):
    (tmp_path / "my.yaml").write_text(text)
    message = refusal("fit", "-c", "my.yaml")
    assert message.startswith(f"error: my.yaml, line {line}: ")
    assert cause in message


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_a_config_opens_in_any_encoding(tmp_path, capsys, encoding):
    (tmp_path / "my.yaml").write_text("data:\r\n  source: Größe.csv\r\n", encoding)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config=my.yaml", "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["data"]["source"] == "Größe.csv"


def test_the_full_help_has_every_flag_of_the_short_one(capsys):
    for command in ("fit", "test", "compare"):
        flags = []
        for flag in ("--help", "--help-all"):
            with pytest.raises(SystemExit, match="0"):
                main([command, flag])
            flags.append(set(re.findall(r"--[\w.-]+", capsys.readouterr().out)))
        assert flags[0] | {"--trainer.precision"} < flags[1]
