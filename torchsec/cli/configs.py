"""Configs: the shipped ones by name, any encoding, and the line of a mistake."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from torchsec.cli.parser import SHIPPED, shipped_configs
from torchsec.recordings.tables.encoding import decode
from torchsec.support.errors import require_memory

FLAGS = ("-c", "--config")
# In 'dta.seed' the mistake is the section, not the key in it.
UNKNOWN_SECTION = re.compile(r"(accept option '(?!(?:data|model|trainer|compare)\.)[^'.]+)[^']*")
YAML_COST = 400  # bytes of memory for each byte that PyYAML parses


@dataclass(frozen=True)
class Config:
    path: Path
    text: str
    lines: dict[tuple[str, ...], int]  # of each key, under its parents


def find_configs(words: list[str]) -> tuple[list[str], list[Config]]:
    """The arguments with paths for shipped names, and the files among them, checked."""
    words, configs = list(words), []
    for k, word in enumerate(words):
        flag, joined, value = word.partition("=")
        if not (flag in FLAGS and joined):
            if k == 0 or words[k - 1] not in FLAGS:
                continue
            flag, joined, value = "", "", word
        path = Path(value).expanduser()
        if not path.is_file() and value.removesuffix(".yaml") in shipped_configs():
            path = (SHIPPED / value).with_suffix(".yaml")
        # Lightning also takes YAML itself, an address, or a pipe.
        if re.search(r"[{\n]|: |://|^-$", value) and not path.is_file():
            continue
        if path.is_dir() or not path.exists():
            names = ", ".join(shipped_configs())
            raise FileNotFoundError(f"There is no config {value}. The shipped ones are {names}.")
        if path.is_file():
            words[k] = f"{flag}{joined}{path}"
            configs.append(read_config(path))
    return words, configs


def read_config(path: Path) -> Config:
    require_memory(YAML_COST * path.stat().st_size / 8, f"The config {path}", "Name a YAML file")
    try:
        text = decode(path.read_bytes())[0]
    except ValueError:
        raise ValueError(f"{path} is not text. A config is a YAML file.") from None
    # Web pages put no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)^[ \xa0]+|[:-]\xa0", lambda gap: gap[0].replace("\xa0", " "), text)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark, opened = error.problem_mark, error.context_mark
        cause = str(error.problem).replace(r"character '\t'", "a tab (indent with spaces)")
        if opened and mark and opened.line != mark.line:
            cause += f", {error.context} from line {opened.line + 1}"
        raise ValueError(f"{path}, line {mark.line + 1 if mark else 1}: {cause}.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"{path}, line {line}: {error.reason}.") from None
    if root is None:
        raise ValueError(f"{path} is empty. To start one: torchsec fit -c torus --print_config")
    if not isinstance(root, yaml.MappingNode):
        line = root.start_mark.line + 1
        raise ValueError(f"{path}, line {line}: a config holds keys, such as 'data:'.")
    return Config(path, text, dict(_keys(root, (), set())))


def _keys(
    node: yaml.Node, parents: tuple[str, ...], seen: set[int]
) -> Iterator[tuple[tuple[str, ...], int]]:
    if id(node) in seen:  # an alias
        return
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _keys(item, parents, seen)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            name = (*parents, *str(key.value).split("."))
            yield name, key.start_mark.line + 1
            yield from _keys(value, name, seen)


def locate(message: str, configs: list[Config], words: list[str], *, parsed: bool) -> str:
    """The message, after the file and line of the key that it is about, if a config set that.

    The parser's messages quote their keys. Once it is done, a message begins with the key.
    """
    named = re.findall(r"(?:\w+\.(?=\w))*(\w+)", message)[:1] if parsed else _quoted(message)
    flags = {tuple(word[2:].partition("=")[0].split(".")) for word in words if word[:2] == "--"}
    found = [
        (sum(part in named for part in key), order, len(key), key, line)
        for order, config in enumerate(configs)
        for key, line in config.lines.items()
        if key[-1] in named
    ]
    if not found:
        return message
    score, order, _, _, line = max(found)
    if any(flag[-1] in named and sum(x in named for x in flag) >= score for flag in flags):
        return message
    return f"{configs[order].path}, line {line}: {message}"


def _quoted(message: str) -> list[str]:
    message = UNKNOWN_SECTION.sub(r"\1", message)
    keys = re.findall(r"""["']([^"'\n]+)["']""", message) + re.findall("class_path", message)
    return [part for key in keys for part in key.split(".")]
