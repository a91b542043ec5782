"""From a logger's file to a forecast, by the command line: two water tanks and their pump."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torchsec import cli, datasets

COMMANDS = (
    "torchsec learn out/log.csv --inputs pump -o out/model.safetensors",
    "torchsec forecast out/model.safetensors out/plan.csv --bands -o out/future.csv",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="learn from every fourth row")
every = 4 if parser.parse_args().quick else 1

data = datasets.load_tanks()
log, test = (
    pd.DataFrame(
        {"pump": run.inputs[:, 0], "level": run.outputs[:, 0]},
        pd.Index(data.step * np.arange(len(run.inputs)), name="time"),
    ).iloc[::every]
    for run in (data.train, data.test)
)
Path("out").mkdir(exist_ok=True)
log.to_csv("out/log.csv")
# The rows to predict are those with a pump and no level.
test.assign(level=test.level.iloc[: 50 // every]).to_csv("out/plan.csv")

for command in COMMANDS:
    print(f"\n$ {command}", flush=True)
    cli.main(command.split()[1:])

future = pd.read_csv("out/future.csv", index_col="time")
print(f"\nRoot mean square error   {((future.level - test.level) ** 2).mean() ** 0.5:.3f} V")

figure, (level, pump) = plt.subplots(
    2, figsize=(12, 4), height_ratios=[3, 1], sharex=True, layout="constrained"
)
level.plot(test.level, color="0.7", lw=3.5, label="measured")
level.plot(future.level, lw=1.3, label="forecast")
level.fill_between(
    future.index, future.level_lower, future.level_upper, alpha=0.2, label="90% band"
)
level.set(ylabel="level, V", title="A new run, forecast from the pump and its first levels")
level.legend(ncols=3, loc="upper left")
level.margins(x=0, y=0.2)
pump.plot(test.pump, color="0.3", lw=1)
pump.set(xlabel="time, s", ylabel="pump, V", xmargin=0)
figure.savefig("out/tanks.png", dpi=100)
print("Saved out/tanks.png")
