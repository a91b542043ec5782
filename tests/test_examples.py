"""Every script in examples/ runs in its quick mode."""

import re

import pytest

from helpers import ROOT, needs_data, run_script

EXAMPLES = {path.stem: path for path in sorted((ROOT / "examples").glob("*.py"))}
# The words before a printed figure, and its range.
FIGURES = {
    "analysis": ("Van der Pol's period", 6.66, 6.67),  # 6.6633 at mu = 1
    "demo": ("NMSE of held-out arrows", 0, 4.5e-4),
    "film": ("NMSE of the forecast", 0, 0.1),
    "flame": ("holds until t =", 8, 101),
    "laser": ("median", 0, 0.5),  # the mean of the rows would score 1
    "lorenz": ("holds until t =", 3, 20),
    "own_module": ("NMSE of held-out arrows", 0, 0.01),
    "paper": ("circle_v1           0.999731", 0.999731, 1),
    "pendulum": ("largest state", 0, 0.03),
    "tanks": ("Root mean square error  ", 0, 0.588),  # the published linear model's
    "top": ("Drift, held", 0, 0.05),
    "walking": ("Test MSE", 0, 22.49),  # the published neural ODE's
    "wind": ("NMSE of held-out arrows", 0, 0.42),
}


def case(name):
    public = "datasets.load_" in EXAMPLES[name].read_text()
    return pytest.param(name, marks=[needs_data] if public else [])


@pytest.mark.parametrize("name", list(map(case, EXAMPLES)))
def test_an_example_prints_its_figures_and_saves_its_pictures(tmp_path, name):
    printed = run_script(EXAMPLES[name], "--quick", cwd=tmp_path)
    assert printed.strip()
    assert not re.search(r"\bnan\b", printed)
    if name in FIGURES:
        words, low, high = FIGURES[name]
        assert low <= float(printed.partition(words)[2].split()[0].rstrip(",")) <= high
    pictures = re.findall(r"out/\S+\.png", printed)
    assert bool(pictures) == ("savefig" in EXAMPLES[name].read_text())
    assert [p for p in pictures if (tmp_path / p).stat().st_size < 10_000] == []


def test_the_readme_s_commands_are_those_that_the_tanks_example_runs():
    shown = re.findall(
        r"(?m)^torchsec (?:learn|forecast) .*", (ROOT / "README.md").read_text("utf-8")
    )
    assert shown == re.findall(
        r'"(torchsec .*)"', EXAMPLES["tanks"].read_text().replace("out/", "")
    )
