"""Let MkDocs build pages whose links are written for the repository."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#]+")


def on_config(config: MkDocsConfig) -> None:
    """The menu follows the README's table of pages. A blank kind is that of the row above."""
    row = re.compile(r"^\| ?([\w-]*) \| \[(.*?)\]\(docs/(\w+\.md)\)", re.M)
    groups: dict[str, list] = {}
    for kind, title, page in row.findall(_read(ROOT / "README.md")):
        groups.setdefault(kind or list(groups)[-1], []).append({title: page})
    modules = sorted(f"reference/{path.name}" for path in (ROOT / "docs/reference").glob("*.md"))
    groups["Reference"].append({"API": modules})
    config.nav = ["index.md", *({kind: pages} for kind, pages in groups.items())]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """The README is the first page. Files that are linked from outside docs/ join the site."""
    waiting = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    while waiting:
        path = waiting.pop()
        if path.suffix == ".md":
            text = _read(path)
            targets = {link: (path.parent / link).resolve() for link in LINK.findall(text)}
            found = {link: target for link, target in targets.items() if target.is_file()}
            waiting += [t for t in found.values() if _address(t) not in files.src_uris]
            content: str | bytes = _relinked(text, found)
        else:
            content = path.read_bytes()
        if old := files.get_file_from_path(_address(path)):
            files.remove(old)
        files.append(File.generated(config, _address(path), content=content))


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _address(path: Path) -> str:
    name = path.relative_to(ROOT).as_posix()
    return "index.md" if name == "README.md" else name.removeprefix("docs/")


def _relinked(text: str, found: dict[str, Path]) -> str:
    """A link that leads nowhere stays as it is, for MkDocs to report."""
    return LINK.sub(lambda link: _address(found[link[0]]) if link[0] in found else link[0], text)
