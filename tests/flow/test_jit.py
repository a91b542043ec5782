"""Numba's cache, on a loop that compiles at once."""

import importlib.util
import os
import sys

import pytest
from numba.core import caching, config

SOURCE = "from torchsec.flow.jit import _compiled\n@_compiled()\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs the loop as a new process would, and says whether it had to compile."""
    (path := tmp_path / "loop.py").write_text(SOURCE)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))

    def run():
        spec = importlib.util.spec_from_file_location("loop", path)
        monkeypatch.setitem(sys.modules, "loop", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.twice(3) == 6
        return bool(module.twice.stats.cache_misses)

    return run


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_entry_is_compiled_again_and_replaced(compiles, tmp_path, suffix, kept):
    assert compiles()
    (entry,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(entry, int(kept * entry.stat().st_size))
    assert [compiles(), compiles()] == [True, False]


def test_a_failed_write_only_costs_time(compiles, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", fail)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize("barred", ["__pycache__", ""], ids=["the package", "everywhere"])
def test_a_read_only_install_reads_its_warm_cache(compiles, monkeypatch, barred):
    assert compiles()
    probe = caching.tempfile.TemporaryFile

    def refuse(dir):  # permissions would not bar the superuser
        if barred in dir:
            raise PermissionError(dir)
        return probe(dir=dir)

    monkeypatch.setattr(caching.tempfile, "TemporaryFile", refuse)
    assert not compiles()
