import json
import re

import numpy as np
import pytest
import yaml
from torchsec.lightning.cli import main

from torchsec.lightning import DynamicsModule

from helpers import CIRCLE, ROOT, error, run_python

OWN = ["--config", str(ROOT / "configs" / "own_data.yaml")]
FIELD = "data:\n  source: lorenz\nmodel:\n  field:\n    class_path: torchsec.SECVectorField\n"
TINY = ["--compare.seeds=2", "--compare.steps=40", "--compare.rollout_steps=3"]


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("data.npz", **CIRCLE.sample(300)._asdict())


def test_fit_then_validate_and_test_a_checkpoint(tmp_path, capsys):
    main(["fit", *OWN])
    (path,) = tmp_path.rglob("*.ckpt")
    field = DynamicsModule.load_from_checkpoint(path, weights_only=True).field
    assert error(field, *CIRCLE.sample(100, seed=9)) < 1e-7
    main(["validate", *OWN, f"--ckpt_path={path}"])
    assert "val_nmse" in capsys.readouterr().out
    saved = path.parent.parent / "config.yaml"
    assert "test_nmse" in run_python("-m", "torchsec", "test", "-c", saved, "--ckpt_path", path)


@pytest.mark.parametrize("recorded", [False, True])
def test_compare_prints_a_table_and_writes_its_files(tmp_path, capsys, recorded):
    if recorded:
        np.savez("data.npz", states=CIRCLE.orbit([1.0, 0.0], 0.1 * np.arange(400)), times=0.1)
    main(["compare", *OWN, *TINY, "--compare.widths=[8]", "--data.horizon=1"])
    assert "SEC + residual" in capsys.readouterr().out
    sec, neural, residual = json.loads((tmp_path / "out/own_data/compare.json").read_text())[
        "entries"
    ]
    first, second = (run["nmse"] for run in neural["runs"])
    assert first != second
    assert max(run["nmse"] for run in sec["runs"] + residual["runs"]) < 1e-4 < min(first, second)
    assert (tmp_path / "out/own_data/compare.png").read_bytes().startswith(b"\x89PNG")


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
