"""The `torchsec` command. Each command imports what it needs only once it runs."""

import importlib
import sys

from torchsec.cli import parser
from torchsec.cli.messages import plain_failures


def main(args: list[str] | None = None) -> None:
    """Run a command, as the shell does. Use it to call one from Python.

    Args:
        args: The words after `torchsec`. By default, those of this process.

    Raises:
        SystemExit: After help, or with a one-line message for bad input.
    """
    words = sys.argv[1:] if args is None else [str(word) for word in args]
    with plain_failures():
        if parser.is_for_lightning(words):
            from torchsec.cli.configs import find_configs

            words, configs = find_configs(words)
            importlib.import_module("torchsec.cli.training").run(words, configs)
        else:
            options = parser.build().parse_args(words or ["--help"])
            importlib.import_module(f"torchsec.cli.{options.command}").run(options)
