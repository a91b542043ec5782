"""The commands' flags and help. It imports nothing heavy, so that help comes at once."""

import argparse
import math
from pathlib import Path
from typing import Any, NoReturn

from torchsec import __version__

SHIPPED = Path(__file__).parent.parent / "configs"
LIGHTNING = {
    "compare": "compare SEC, neural ODEs and your own models, on the same data",
    "fit": "train a model with Lightning, from a config",
    "validate": "score a Lightning checkpoint on the validation split",
    "test": "score a Lightning checkpoint on the test split",
}
LEARN = """examples:
  torchsec learn log.csv --time time -o model.safetensors --plot check.png
  torchsec learn tanks.csv --states level --inputs pump --step 4 -o tanks.safetensors"""
FORECAST = """A driven model predicts the last rows of FILE: those with inputs and no states.

examples:
  torchsec forecast model.safetensors log.csv --steps 200 -o future.csv
  torchsec forecast tanks.safetensors tanks.csv --history 50 --bands -o future.csv"""
TABLE = "CSV, TSV or text columns, .lvm, Excel, Parquet, .npy, .npz or .mat"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_formatter, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=30)


class _HelpAll(argparse.Action):
    """Shows the flags that the short help hides, whose texts wait in `const`."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        for action, text in self.const:
            action.help = text
        parser.print_help()
        parser.exit()


def shipped_configs() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def is_for_lightning(words: list[str]) -> bool:
    """Lightning's parser gets its commands and its flags, unless the short help is wanted."""
    if not words or (words[0] in LIGHTNING and {"-h", "--help"} & set(words)):
        return False
    return words[0] in LIGHTNING or words[0].startswith(("-c", "--c", "--p"))


def build() -> argparse.ArgumentParser:
    """The parser of `learn` and `forecast`, with the short help of Lightning's commands."""
    parser = _Parser(
        prog="torchsec",
        description="Learn a dynamical system from a recording, and forecast it.",
        epilog=f"{LEARN.splitlines()[1]}\n{FORECAST.splitlines()[3]}",
    )
    parser.add_argument("--version", action="version", version=f"torchsec {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, usage: str, epilog: str | None = None) -> Any:
        description, usage = f"{summary[0].upper()}{summary[1:]}.", f"%(prog)s {usage} [options]"
        return commands.add_parser(
            name, help=summary, description=description, usage=usage, epilog=epilog
        )

    _learn(command("learn", "learn a model from a table", "FILE -o MODEL", LEARN))
    _forecast(command("forecast", "continue a table with a model", "MODEL FILE", FORECAST))
    for name, summary in LIGHTNING.items():
        _lightning(command(name, summary, "--config CONFIG"), name)
    return parser


def _learn(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=TABLE)
    add("-o", "--output", metavar="MODEL", help="where to save the model")
    _columns(parser, "default: every other column of numbers", "known causes, such as controls")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="IMAGE",
        help="fit again without the last fifth, and draw forecasts of it",
    )
    add("--no-clean", dest="clean", action="store_false", help="take the rows as they are")
    add("--dry-run", action="store_true", help="say what was read, and stop")
    _reading(parser)


def _forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="what learn saved")
    add("file", metavar="FILE", help="the history, in any format that learn reads")
    add("-o", "--output", metavar="TABLE", help=".csv, .tsv, .xlsx or .parquet (default: print)")
    add("--steps", type=_count, metavar="N", help="how many rows to predict")
    add(
        "--bands",
        nargs="?",
        type=_share,
        const=0.9,
        metavar="LEVEL",
        help="add bands that hold this share of values (0.9)",
    )
    add("--history", type=_count, metavar="N", help="start after row N, and score the forecast")
    _columns(parser, *["if they are named otherwise than in learning"] * 2)
    _reading(parser)


def _columns(parser: argparse.ArgumentParser, states: str, inputs: str) -> None:
    clock = parser.add_mutually_exclusive_group()
    clock.add_argument("--time", metavar="NAME", help="the column of times or dates")
    clock.add_argument("--step", help="without one: the time between rows")
    for flag, text in (("--states", states), ("--inputs", inputs)):
        parser.add_argument(flag, nargs="+", action="extend", metavar="NAME", help=text)
    parser.add_argument("--run", metavar="NAME", help="the column that tells runs apart")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    day = {"dest": "dayfirst", "action": "store_const"}
    flags: dict[str, dict[str, Any]] = {
        "--separator": {"metavar": "MARK", "help": "one character, tab or space"},
        "--decimal": {"metavar": "MARK", "help": ". or ,"},
        "--encoding": {"metavar": "NAME", "help": "such as cp1251"},
        "--header": {"type": int, "metavar": "LINE", "help": "the line of names, or 0 for none"},
        "--missing": {
            "nargs": "+",
            "action": "extend",
            "default": [],
            "metavar": "WORD",
            "help": "words or numbers that mean no value",
        },
        "--dayfirst": {**day, "const": True, "help": "01/02/2024 is in February"},
        "--monthfirst": {**day, "const": False, "help": "01/02/2024 is in January"},
        "--timezone": {"metavar": "ZONE", "help": "where the clock ran, such as Europe/Paris"},
        "--sheet": {"metavar": "NAME", "help": "a workbook's sheet, or a variable of .mat or .npz"},
    }
    hidden = [(add(k, **{**x, "help": argparse.SUPPRESS}), x["help"]) for k, x in flags.items()]
    text = "also list the flags that say how to read FILE"
    add("--help-all", action=_HelpAll, nargs=0, const=hidden, help=text)


def _lightning(parser: argparse.ArgumentParser, name: str) -> None:
    """For the help alone: Lightning parses these commands."""
    add = parser.add_argument
    add("-c", "--config", help=f"a YAML file, or one of {', '.join(shipped_configs())}")
    add("--data.source", metavar="SOURCE", help="a table, an .npz file or a built-in name")
    add("--data.time", metavar="NAME", help="a table's time column")
    add("--data.inputs", metavar="NAMES", help="a table's input columns, as in [u,w]")
    add("--model.field", metavar="CLASS", help="such as torchsec.SECVectorField")
    if name == "compare":
        add("--compare.seeds", metavar="N", help="how many draws or splits of the data")
        add("--compare.models", metavar="NAMES", help="as in [sec,neural_ode,mynet.Net]")
        add("--compare.n_samples", metavar="SIZES", help="a sweep, as in [250,1000,4000]")
        add("--compare.steps", metavar="N", help="the most steps of a network on arrows")
        add("--compare.rollout_steps", metavar="N", help="its further steps on rollouts")
        add("--compare.output", metavar="FOLDER", help="where the results go")
    else:
        add("--ckpt_path", metavar="FILE", help="the checkpoint to start from")
        add("--trainer.accelerator", metavar="KIND", help="such as cpu or gpu")
    if name == "fit":
        add("--trainer.max_steps", metavar="N", help="for fields that train")
    add("--print_config", action="store_true", help="print every key with its value, and stop")
    add("--help-all", action="store_true", help="list every flag")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _share(text: str) -> float:
    try:
        share = float(text)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.9, got {text!r}")
    return share
