"""`torchsec learn`: from a table to a saved model."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from torchsec.cli.logs import Log, read_log, usual_step
from torchsec.cli.messages import MISTAKES, collected_warnings, counted, duration, ticking
from torchsec.cli.outputs import check_outputs
from torchsec.cli.roles import open_table, roles_to_learn
from torchsec.recordings.roles import listed
from torchsec.report import FitReport

SET_ASIDE = {
    "n_dropped_rows": "unusable row",
    "n_padded_rows": "padded row",
    "n_blank_cells": "missing cell",
    "n_spikes": "spike",
    "n_missing_codes": "missing-value code",
}


def run(options: Namespace) -> None:
    """Read the table, say what was read, fit, save, and print the report."""
    if options.output is None and not options.dry_run:
        raise ValueError("Name the model's file with -o, as in -o model.safetensors.")
    image = options.plot
    if image == "":
        image = f"{Path(options.output or 'model').with_suffix('')}.png"
    check_outputs({"-o": options.output, "--plot": image}, [options.file])
    table = open_table(options)
    log = read_log(table, roles_to_learn(table, options))
    for rows in log.runs:
        log.require_inputs(rows[log.measured(rows)])
    print(describe_log(log, options.file), flush=True)
    if options.dry_run:
        return

    from torchsec.cli import models, picture

    if image is not None:
        picture.check_format(image)
    print("\nFitting ...", flush=True)
    start = time.perf_counter()
    with collected_warnings() as warned, ticking("torchsec: fitting"):
        field = models.fit(log, log.runs, options.clean)
    models.save(field, log.roles.run, options.output)
    assert field.report is not None
    print(f"Fitted in {time.perf_counter() - start:.0f} s, and saved as {options.output}.")
    print(describe_fit(field.report, log), *warned, sep="\n", flush=True)
    if image is not None:
        print("\nFitting again without the last rows, to draw forecasts of them ...", flush=True)
        try:
            with collected_warnings(), ticking("torchsec: fitting"):  # warned of already
                picture.draw_held_out(log, image, options.clean)
        except MISTAKES as error:
            raise ValueError(f"The model is saved, but --plot failed: {error}") from error
        print(f"Drew {image}.")


def _lines(entries: list[tuple[str, str]]) -> str:
    return "\n".join(f"  {name:<16} {text}" for name, text in entries if text)


def describe_log(log: Log, file: str) -> str:
    """What `--dry-run` prints: each column's role, and what was skipped or assumed."""
    roles, table, steps = log.roles, log.table, log.steps()

    def with_units(names: list[str]) -> str:
        return listed([f"{x} [{table.units[x]}]" if x in table.units else x for x in names])

    step = usual_step(steps)
    pace = "none" if step is None else duration(step, log.dated)
    if step is not None and np.ptp(steps) > 0.2 * step:
        pace += f" as a rule, from {duration(steps.min(), log.dated)}"
        pace += f" to {duration(steps.max(), log.dated)}"
    clock = "no column; counted from 0"
    if roles.step is not None and roles.step == table.step:
        pace += ", as the file states"
    if roles.time is not None:
        times = table.frame[roles.time]
        clock = f"{with_units([roles.time])}, from {times.min()} to {times.max()}"
    lengths = sorted(map(len, log.runs))
    runs = "1"
    if roles.run is not None:
        sizes = " to ".join(f"{n:,}" for n in dict.fromkeys((lengths[0], lengths[-1])))
        runs = f"{len(lengths):,} by {roles.run}, of {sizes} rows"
    entries = [
        ("time", clock),
        ("step", pace),
        ("states", with_units(roles.states)),
        ("inputs", with_units(roles.inputs)),
        ("runs", runs),
        *(("left out", reason) for reason in roles.reasons()),
        *(("set aside", note) for note in log.notes),
        *(("note", note) for note in table.notes),
    ]
    return f"Read {counted(len(table.frame), 'row')} from {file}.\n{_lines(entries)}"


def describe_fit(report: FitReport, log: Log) -> str:
    """The report's entries that a user of forecasts needs, in words."""
    step, n_states = usual_step(log.steps()) or 1.0, len(log.roles.states)

    def ahead(time: float) -> str:
        return f"{duration(time, log.dated)} ({counted(round(time / step), 'row')})"

    counts = ((getattr(report, name), noun) for name, noun in SET_ASIDE.items())
    hidden = (report.state_dim or n_states) - n_states
    state = counted(n_states + hidden, "variable")
    if hidden > 0:
        state += f", {hidden} more than measured, found from the history"
    entries = [
        ("set aside", ", ".join(counted(count, noun) for count, noun in counts if count)),
        ("split at", counted(report.n_gaps, "gap") if report.n_gaps else ""),
        ("state", state),
        ("dead time", f"inputs act {ahead(report.dead_time)} late" if report.dead_time else ""),
        ("history", f"a forecast starts best from {counted(report.history_rows or 1, 'row')}"),
    ]
    if report.rollout_error is not None and report.rollout_horizon is not None:
        error = f"{100 * report.rollout_error:.3g}% of the standard deviation"
        error += f", up to {ahead(report.rollout_horizon)} ahead"
        entries.append(("forecast error", error))
    if report.persistence_error is not None:
        naive = f"repeating the last row errs by {100 * report.persistence_error:.3g}%"
        entries.append(("for comparison", naive))
    if report.trusted_horizon:
        trusted = f"{ahead(report.trusted_horizon)}: held-out forecasts stayed useful that far"
    else:
        trusted = "none. Do not rely on this model's forecasts."
    return _lines([*entries, ("trusted horizon", trusted)])
