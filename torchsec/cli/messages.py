"""Failures and warnings as single lines."""

import io
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchsec.support.errors import FitWarning

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
MISTAKES = (OSError, ValueError, TypeError, ImportError, MemoryError)
TICK_SECONDS = 1.0
INTERRUPTED = 130  # as shells report Ctrl-C


def one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines() if line.strip())


@contextmanager
def plain_failures() -> Iterator[None]:
    """Exit with one line, and no traceback, if the block raises one of `MISTAKES`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the console cannot show
    try:
        yield
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except MISTAKES as error:
        if isinstance(error, OSError) and error.filename and error.strerror:
            sys.exit(f"error: {error.filename}: {error.strerror}.")
        sys.exit(f"error: {one_line(error) or type(error).__name__}")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The list is filled, without repeats, when the block ends."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield found
    found += dict.fromkeys(f"Warning: {one_line(warning.message)}" for warning in caught)


@contextmanager
def ticking(label: str) -> Iterator[None]:
    """A running clock on a terminal, as a search cannot say how much of it is left."""
    from tqdm import tqdm

    done = threading.Event()

    def tick() -> None:
        while not done.wait(TICK_SECONDS):
            bar.refresh()

    with tqdm(desc=label, bar_format="{desc} {elapsed}", leave=False, disable=None) as bar:
        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(time: float, dated: bool) -> str:
    """Dates count in seconds. A column of numbers has a unit that only the user knows."""
    if not dated:
        return f"{float(f'{time:.4g}'):g}"
    units = ("days", 86400), ("h", 3600), ("min", 60)
    name, size = next((unit for unit in units if time >= 2 * unit[1]), ("s", 1))
    return f"{time / size:.4g} {name}"
