"""A progress bar on standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

# Work that ends sooner than this never shows a bar, unless one was asked for.
_PATIENCE_SECONDS = 0.5


@contextmanager
def progress_bar(setting: bool | str, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount done so far. "auto" needs a terminal."""
    if not (isinstance(setting, bool) or setting == "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {setting!r}.")
    if not (setting is True or (setting == "auto" and sys.stderr and sys.stderr.isatty())):
        yield lambda done: None
        return
    bar = _new_bar(transient=setting == "auto")
    task = bar.add_task(label, total=total)
    timer = threading.Timer(_PATIENCE_SECONDS, bar.start)
    timer.start()
    if setting is True:
        bar.start()
    try:
        yield lambda done: bar.update(task, completed=done)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def _new_bar(*, transient: bool) -> "Progress":
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    )
