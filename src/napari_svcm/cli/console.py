"""What the command prints. Results go to standard output; progress and warnings to standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LOG_SECONDS = 30
_STEPS = 10_000


def say(text: str = "", *, problem: bool = False) -> None:
    """Print text as text: ids and names may hold escape codes, or letters that the terminal lacks."""
    stream = sys.stderr if problem else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(_CONTROL.sub("?", text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


class Warnings:
    """Prints each warning once, as soon as it is known."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def show(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._seen:
                self._seen.add(warning)
                say(f"Warning: {warning}", problem=True)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """A progress function: a bar a stage on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        yield _Log()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description:<36}", markup=False), BarColumn(), TaskProgressColumn()
    remaining = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(*columns, remaining, console=Console(stderr=True), speed_estimate_period=300) as bars:
        tasks: dict[str, Any] = {}

        def report(stage: str, fraction: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(_CONTROL.sub("?", stage), total=_STEPS)
            task, steps = bars.tasks[tasks[stage]], int(fraction * _STEPS)
            if steps and not task.completed:  # a resumed run starts part of the way along
                bars.reset(task.id, completed=steps)
            bars.update(task.id, completed=steps)

        yield report


class _Log:
    def __init__(self) -> None:
        self._stage = ""
        self._last = (0.0, 0.0)  # the time and the fraction of the last line

    def __call__(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        then, before = self._last
        if stage != self._stage:
            say(f"{stage}...", problem=True)
        elif before and now - then > _LOG_SECONDS and before < fraction < 1:
            left = (now - then) * (1 - fraction) / (fraction - before)
            say(f"{stage}: {fraction:.0%}, about {left / 60:.1f} min left", problem=True)
        elif before:
            return
        self._stage, self._last = stage, (now, fraction)
