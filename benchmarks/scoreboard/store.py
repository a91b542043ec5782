"""Results on disk: a JSON file for each peer and each record, with one line for each case."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path

from scoreboard.case import Result

RESULTS = Path(__file__).resolve().parent / "results"
Results = dict[str, Result]


def peer_file(name: str) -> Path:
    return RESULTS / "peers" / f"{name}.json"


def record_file(name: str) -> Path:
    return RESULTS / "records" / f"{name}.json"


def read(path: Path) -> Results:
    results = {}
    for case, saved in (json.loads(path.read_text()) if path.exists() else {}).items():
        scores = {name: math.inf if x is None else x for name, x in saved["scores"].items()}
        results[case] = Result(**saved | {"scores": scores})
    return results


def add(path: Path, case: str, result: Result) -> None:
    """Write at once and in one move, so that a run that is stopped loses only its last case."""
    lines = []
    for name, kept in sorted((read(path) | {case: result}).items()):
        # JSON has no infinity.
        scores = {k: float(f"{x:.5g}") if x < math.inf else None for k, x in kept.scores.items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(asdict(kept) | {'scores': scores})}")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)
