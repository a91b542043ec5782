"""Score torchsec's defaults beside tuned peers. docs/scoreboard.md describes the cases."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import torchsec
from scoreboard import store
from scoreboard.case import Case, evaluate
from scoreboard.groups import CASES, PEERS
from scoreboard.report import report


def _parse() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser("python benchmarks/scoreboard", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a five-minute subset")
    parser.add_argument(
        "--only", default="", metavar="PATTERN", help="a regular expression for cases or groups"
    )
    parser.add_argument("--against", metavar="NAME", help="compare with a record")
    parser.add_argument("--resume", action="store_true", help="keep what is stored already")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--record", metavar="NAME", help="store our results under this name")
    action.add_argument("--show", metavar="NAME", help="print a record, and run nothing")
    action.add_argument(
        "--peers", nargs="*", choices=PEERS, help="recompute these peers, or all, instead of ours"
    )
    options = parser.parse_args()
    for name in (options.show, options.against):
        if name and not store.record_file(name).exists():
            known = sorted(path.stem for path in store.record_file(name).parent.glob("*.json"))
            parser.error(f"no record is called {name}; there are: {', '.join(known)}")
    if options.resume and options.peers is None and not options.record:
        parser.error("--resume needs --record or --peers")
    try:
        pattern = re.compile(options.only)
    except re.error as error:
        parser.error(f"--only is not a regular expression: {error}")
    cases = [
        case
        for case in CASES.values()
        if (case.quick or not options.quick)
        and (pattern.search(case.name) or pattern.fullmatch(case.group))
    ]
    if not cases:
        parser.error(f"no case matches {options.only}; names are like Lorenz/clean and laser")
    return options, cases


def _run(cases: Sequence[Case], peer: str | None, path: Path | None, resume: bool) -> store.Results:
    """One peer, or else ours, on every case that has its data."""
    results = store.read(path) if path and resume else {}
    for case in cases:
        if case.name in results or (peer and peer not in case.peers):
            continue
        try:
            problem = case.load()
        except OSError as error:
            print(f"{case.name}: skipped. {error}", file=sys.stderr)
            continue
        result = evaluate(case, problem, case.peers[peer] if peer else case.ours)
        results[case.name] = result
        if path:
            store.add(path, case.name, result)
        scores = ", ".join(f"{name} {score:.3g}" for name, score in result.scores.items())
        progress = f"{case.name}, {peer or 'ours'}: {result.failure or scores}, {result.seconds} s"
        print(progress + (f", {result.model}" if result.model else ""), file=sys.stderr)
    return results


def main() -> None:
    options, cases = _parse()
    if options.peers is not None:
        for peer in options.peers or PEERS:
            _run(cases, peer, store.peer_file(peer), options.resume)
        return
    if options.show:
        ours = store.read(store.record_file(options.show))
    else:
        print(f"torchsec {torchsec.__version__} in {torchsec.__path__[0]}", file=sys.stderr)
        path = store.record_file(options.record) if options.record else None
        ours = _run(cases, None, path, options.resume)
    report(cases, ours, options.against)
