"""The commands that Lightning runs: fit, validate, test and compare."""

import logging
import os
import pickle
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchsec.cli import study
from torchsec.cli.configs import Config, locate, read_config
from torchsec.cli.messages import one_line
from torchsec.cli.parser import LIGHTNING
from torchsec.cli.progress import StepBar, score_lines
from torchsec.lightning.compare import Plan
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.module import DynamicsModule
from torchsec.support.errors import FitWarning

DESCRIPTION = "Learn a dynamical system by SEC or a neural ODE, or compare them."
# What jsonargparse adds for every argument that may be left out.
UNION_NOISE = re.compile(r"\s*(Does not validate|Subtypes:|Errors:|Given value|- .*NoneType)")
CONSTRUCTOR_COMPLAINT = re.compile(r"Errors:\s+- (.+)")


class _ParseError(Exception):
    """Not a ValueError, which jsonargparse would catch and wrap again."""


class _Parser(LightningArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.add_argument("--help-all", action="help", help="List every flag.")

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        """jsonargparse would read the file in the locale's encoding."""
        if not os.path.isfile(path):
            return super().parse_path(path, *args, **kwargs)
        text = read_config(Path(path)).text
        with jsonargparse.Path(path, mode="fr").relative_path_context():
            return self.parse_string(text, os.path.basename(path), *args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """The usage runs to a page, and would hide the message."""
        if not self.exit_on_error:
            super().error(message, ex)
        lines = [line for line in message.splitlines() if not UNION_NOISE.match(line)]
        raise _ParseError(one_line("\n".join(lines)))


class _CLI(LightningCLI):
    def __init__(self, words: list[str], configs: list[Config], **options: Any) -> None:
        self.words, self.configs = words, configs
        super().__init__(DynamicsModule, DynamicsDataModule, args=words, **options)

    def _wanted(self, command: str) -> bool:
        """Each command's parser takes a fifth of a second to build."""
        return self.words[0] == command or self.words[0] not in LIGHTNING

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        known = LightningCLI.subcommands()
        return {name: known[name] for name in ("fit", "validate", "test") if self._wanted(name)}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        # Every command takes the section, so that one config serves them all.
        parser.add_class_arguments(Plan, "compare")

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        super()._add_subcommands(parser, **kwargs)
        if not self._wanted("compare"):
            return
        summary = f"{LIGHTNING['compare'][0].upper()}{LIGHTNING['compare'][1:]}."
        subparser = self._subcommand_parsers["compare"] = self.init_parser(description=summary)
        self._add_arguments(subparser)
        commands: Any = parser._subcommands_action
        commands.add_subcommand("compare", subparser, help=summary)

    def _parse_ckpt_path(self) -> None:
        try:
            super()._parse_ckpt_path()
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError):
            raise ValueError("ckpt_path is not a checkpoint, or is damaged.") from None

    def instantiate_classes(self) -> None:
        if self.subcommand != "compare":  # a study first settles its keys, and has many trainers
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self._get(self.config_init, "trainer")
        given = options["callbacks"] or []
        given = given if isinstance(given, list) else [given]
        wanted = options["enable_progress_bar"] is not False and not options["barebones"]
        if wanted and not any(isinstance(x, ProgressBar) for x in given):
            kwargs["callbacks"] = [*given, StepBar()]
        return super().instantiate_trainer(**kwargs)

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand == "compare":
            study.run(self, self.words, self.configs)
        else:
            super()._run_subcommand(subcommand)

    def after_fit(self) -> None:
        """Score what was saved, and say where it is."""
        trainer: Any = self.trainer
        if trainer.fast_dev_run:
            return
        saver = trainer.checkpoint_callback
        path = saver and (saver.best_model_path or saver.last_model_path)
        if saver and not path:  # the run ended before its first validation
            trainer.save_checkpoint(path := os.path.join(saver.dirpath, "last.ckpt"))
        # The file is this run's own, and may hold any callback's state.
        saved: dict[str, Any] = {"ckpt_path": path or None, "weights_only": False}
        self.validate(model=self.model, datamodule=self.datamodule, **saved)
        if path and trainer.is_global_zero:
            print(f"Saved {path}")

    def validate(self, verbose: bool = True, **arguments: Any) -> None:
        self._show(self.trainer.validate(verbose=False, **arguments), verbose)

    def test(self, verbose: bool = True, **arguments: Any) -> None:
        self._show(self.trainer.test(verbose=False, **arguments), verbose)

    def _show(self, results: Any, verbose: bool) -> None:
        if verbose and results and self.trainer.is_global_zero:
            print(score_lines(results))


@contextmanager
def _short_messages() -> Iterator[None]:
    notices = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    notices.addFilter(lambda record: "Tip:" not in record.getMessage())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(LeafSpec|tensorboardX)")
        # The batches are slices of tensors in memory, which workers would only slow down.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", ".*smaller than the logging interval")
        warnings.filterwarnings("always", category=FitWarning)
        warnings.filterwarnings("ignore", ".*args parameter is intended")
        yield


def run(words: list[str], configs: list[Config]) -> None:
    # A class path may name a file in the working folder, as it can under `python -m`.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        with _short_messages():
            _CLI(
                words,
                configs,
                parser_class=_Parser,
                parser_kwargs={"prog": "torchsec", "description": DESCRIPTION},
                seed_everything_default=0,
                save_config_kwargs={"overwrite": True},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
    except _ParseError as error:
        print(f"error: {locate(str(error), configs, words, parsed=False)}", file=sys.stderr)
        sys.exit(2)
    except (ValueError, TypeError) as error:
        # jsonargparse wraps a constructor's complaint in a page about the types it tried.
        complaint = CONSTRUCTOR_COMPLAINT.search(str(error))
        message = complaint[1] if complaint else str(error)
        raise ValueError(locate(message, configs, words, parsed=True)) from error
