"""The package as users get it: installed, and used as the README and docs show."""

import io
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from torchsec import SECVectorField
from torchsec.support import progress

from helpers import CIRCLE, ROOT, run_python, run_script

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if snippets(p)], ids=lambda p: p.stem)
def test_a_page_s_snippets_run_in_order(page, tmp_path):
    (script := tmp_path / "page.py").write_text(snippets(page), "utf-8")
    run_script(script, cwd=tmp_path, strict=True)


def test_the_tables_are_those_of_the_records():
    run_script(ROOT / "benchmarks/publish.py", "--check", cwd=ROOT)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_a_page_s_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "torchsec", folder / "torchsec", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=0"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Package"]):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_readme(checkout, tmp_path, kind):
    source = f"git+{checkout.as_uri()}"
    if kind == "wheel":
        run_python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, checkout)
        (source,) = tmp_path.glob("*.whl")
        assert "torchsec/py.typed" in zipfile.ZipFile(source).namelist()
    site, offline = tmp_path / "site", ["--no-index", "--no-deps", "--no-build-isolation"]
    run_python("-m", "pip", "install", *offline, "--target", site, source)
    check = "import torchsec; print(torchsec.__file__, orbit.isfinite().all().item())"
    printed = run_python("-c", snippets(PAGES[0]) + check, cwd=tmp_path, PYTHONPATH=str(site))
    assert printed.endswith(f"{site / 'torchsec' / '__init__.py'} True\n")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_alone(monkeypatch, terminal):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    SECVectorField().fit(*CIRCLE.sample(100))
    assert ("choosing a basis" in screen.getvalue()) == terminal
