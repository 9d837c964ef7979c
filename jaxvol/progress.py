"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# Work that ends sooner than this never shows a bar, unless one was asked for.
_PATIENCE_SECONDS = 0.5


@contextmanager
def progress_bar(setting: bool | str, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount done so far. "auto" needs a terminal."""
    if not (isinstance(setting, bool) or setting == "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {setting!r}.")
    wanted = setting is True or (setting == "auto" and bool(sys.stderr) and sys.stderr.isatty())
    due = time.monotonic() + (0 if setting is True else _PATIENCE_SECONDS)
    bar: Any = None

    with ExitStack() as stack:

        def report(done: int) -> None:
            nonlocal bar
            if bar is None and wanted and done < total and time.monotonic() >= due:
                bar = stack.enter_context(_new_bar(transient=setting == "auto"))
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        report(0)
        yield report


def _new_bar(*, transient: bool) -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    )
