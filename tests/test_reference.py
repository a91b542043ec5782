"""The reference: every public callable explains its arguments, and every example is right."""

import doctest
import importlib
import inspect
import re
from collections import defaultdict

import pytest

from helpers import ROOT

PAGES = "".join(path.read_text() for path in sorted((ROOT / "docs/reference").glob("*.md")))


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("torchsec")


def exported():
    for module in map(importlib.import_module, re.findall(r"^::: (\S+)", PAGES, re.M)):
        own = [k for k, x in vars(module).items() if inspect.getmodule(x) is module]
        names = getattr(module, "__all__", own)
        yield from (getattr(module, name) for name in names if not name.startswith("_"))


def methods(cls):
    """Hooks such as `training_step` are for a framework to call, and its manual describes them."""
    hooks = {name for base in cls.__mro__ if not is_ours(base) for name in vars(base)}
    for name in dir(cls):
        if name in ("forward", "__call__") or not (name.startswith("_") or name in hooks):
            member = inspect.getattr_static(cls, name)
            yield getattr(member, "fget", None) or getattr(member, "__func__", member)


def public_callables():
    found = defaultdict(dict)
    for thing in exported():
        members = [x for x in methods(thing) if inspect.isfunction(x)] if is_class(thing) else []
        for member in (thing, *members):
            if is_ours(member) and (is_class(member) or inspect.isfunction(member)):
                found[member.__module__][member.__qualname__] = member
    return found


def is_class(thing):
    return inspect.isclass(thing) and not issubclass(thing, BaseException)


def unexplained(thing):
    text = inspect.getdoc(thing) or ""
    if not text or text.startswith(f"{thing.__name__}("):  # a dataclass's own signature
        return ["no docstring"]
    if inspect.isclass(thing):
        if not is_ours(thing.__init__) and not hasattr(thing, "_fields"):
            return []
        text += thing.__init__.__doc__ or ""
    text = re.sub(r"(?m)^\s*(>>>|\.\.\.) .*", "", text)
    names = (x for x in inspect.signature(thing).parameters if x not in ("self", "cls"))
    return [x for x in names if not x.startswith("_") and not re.search(rf"\b{x}\b", text)]


def examples():
    """Each docstring with a section of examples. It must import all that it uses."""
    for path in sorted((ROOT / "torchsec").rglob("*.py")):
        if re.search(r"^ *Examples?:$", path.read_text("utf-8"), re.M):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            found = doctest.DocTestFinder().find(module, globs={})
            yield from (x for x in found if re.search(r"^ *Examples?:$", x.docstring, re.M))


CALLABLES = public_callables()


@pytest.mark.parametrize("module", sorted(CALLABLES))
def test_a_docstring_names_every_argument(module):
    gaps = {name: unexplained(thing) for name, thing in CALLABLES[module].items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}


@pytest.mark.parametrize("example", list(examples()), ids=lambda x: x.name)
def test_an_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
