"""The manual's tables of our study are those of its record."""

import importlib
import re

from helpers import ROOT


def test_the_tables_match_the_record(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = importlib.import_module("study")
    page = (ROOT / "docs/lightning.md").read_text("utf-8")
    shown = dict(re.findall(r"<!-- table (study\S+) -->\s*(.*?)\s*<!-- end -->", page, re.DOTALL))
    assert shown == {name: table() for name, table in study.TABLES.items()}
    configs = {path.stem for path in (ROOT / "configs/study").glob("*.yaml")}
    assert configs == {"budget", *study.points()}
