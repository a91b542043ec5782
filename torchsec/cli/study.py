"""The compare command. Each flag takes effect or is refused by name."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningCLI

from torchsec.cli.configs import Config
from torchsec.lightning.compare import compare
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.sources import DRAWN
from torchsec.lightning.study.trainers import unusable
from torchsec.storage.files import write_atomically
from torchsec.support.errors import check_count
from torchsec.support.group import ALONE

# Keys of the other commands, each with the study's own key for the same thing.
TWINS = {
    "trainer.max_steps": "compare.steps",
    "trainer.val_check_interval": "compare.checks",
    "model.learning_rate": "compare.learning_rates",
    "data.n_samples": "compare.n_samples",
    "data.n_train": "compare.n_samples",
    "data.noise": "compare.noises",
}
ROLLOUT_KEYS = ("model.method", "model.adjoint", "data.window", "compare.rollout_steps")
# How strongly a key was given.
UNSET, IN_FILE, TYPED = range(3)


class _Given:
    """The parsed config, which knows where each key came from."""

    def __init__(self, cli: LightningCLI, words: list[str], configs: list[Config]) -> None:
        self.parser = cli._parser("compare")
        self.config, self.defaults = cli.config["compare"].clone(), self.parser.get_defaults()
        self.flags = {word[2:].partition("=")[0].rstrip("+") for word in words if word[:2] == "--"}
        self.filed = {".".join(key[-2:]) for config in configs for key in config.lines}

    def strength(self, key: str) -> int:
        if key in self.flags:
            return TYPED
        if key in self.filed:  # a printed config lists every default
            stated = key.startswith("compare.") and self.config[key] is not None
            return IN_FILE if stated or self.config[key] != self.defaults[key] else UNSET
        return TYPED if self.config[key] != self.defaults[key] else UNSET

    def reset(self, key: str) -> None:
        self.config[key] = self.defaults[key]


def _settle_twins(given: _Given) -> None:
    """The command line beats a config, and in a config the study's own key wins."""
    config, drawn = given.config, given.config["data.source"] in DRAWN
    for key, own in TWINS.items():
        first, second = given.strength(key), given.strength(own)
        if first == second == TYPED:
            raise ValueError(f"--{key} and --{own} set the same thing. Leave one out.")
        if first <= second:
            given.reset(key)
        elif key == "trainer.max_steps":
            if config[key] != -1:
                config[own] = check_count(key, config[key])
                config["compare.rollout_steps"] = min(config["compare.rollout_steps"], config[key])
            given.reset(key)
        elif key == "model.learning_rate" or (key == "data.n_samples" and not drawn):
            config[own] = (config[key],)
            given.reset(key)
        else:
            given.reset(own)


def _refuse_unusable(given: _Given) -> None:
    """One config serves every command, so a key in a file is only named, and left out."""
    for name, reason in unusable(dict(vars(given.config["trainer"]))).items():
        if given.strength(key := f"trainer.{name}") == TYPED:
            raise ValueError(f"--{key} cannot take effect: {reason}.")
        print(f"Warning: the config's {key} is left out: {reason}.", file=sys.stderr)
        given.reset(key)


def _plain(value: Any) -> Any:
    """A class's description, not yet made into an object."""
    if isinstance(value, Namespace):
        value = vars(value)
    if isinstance(value, dict):
        return {name: _plain(x) for name, x in value.items() if name != "__path__"}
    return list(map(_plain, value)) if isinstance(value, list) else value


def run(cli: LightningCLI, words: list[str], configs: list[Config]) -> None:
    given = _Given(cli, words, configs)
    _refuse_unusable(given)
    for_rollouts = [key for key in ROLLOUT_KEYS if given.strength(key) == TYPED]
    _settle_twins(given)
    config, text = given.config, given.parser.dump(given.config, skip_none=False)
    made = given.parser.instantiate_classes(config)
    plan = replace(made["compare"], models=_plain(config["compare.models"]))
    data, seed = made["data"], config["seed_everything"]
    if data.train_on == "arrows" and not isinstance(data._source(ALONE), Recorded):
        for key in for_rollouts:
            print(f"Warning: --{key} is for rollouts, and this study has none.", file=sys.stderr)
    if seed is False:
        raise ValueError(
            "--seed_everything cannot be false: a study seeds each run. Give a number."
        )
    plan.check_output()
    write_atomically(Path(plan.output) / "config.yaml", text.encode())
    options, field = dict(vars(made["trainer"])), _plain(config["model.field"])
    study = compare(data, made["model"], options, plan, seed=seed, field=field)
    print(study.publish(plan.output))
