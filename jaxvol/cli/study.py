"""`jaxvol study`."""

import textwrap
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option
from typer.models import OptionInfo

from jaxvol.cli.console import show
from jaxvol.cli.options import Parallel, Seed, Verbosity, command, count
from jaxvol.cli.results import STANDARD_OUTPUT

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.studies.harness import StudyTable

_NOTE_WIDTH = 100
_SIMULATED = ("replicates", "seed")
# The arguments of each study's `run`. Those with a `path` read a file.
_ARGUMENTS = {
    "intervals": _SIMULATED,
    "cusum": _SIMULATED,
    "qar": _SIMULATED,
    "var-race": ("path", "column", "end", "refit_every", "published", "seed"),
    "tails": ("path", "column", "start", "end", "model", "published", *_SIMULATED),
}


def _date_option(meaning: str) -> OptionInfo:
    return Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help=meaning)


@dataclass(frozen=True)
class _Settings:
    replicates: Annotated[
        int | None,
        Option(
            min=1,
            help="By default, as many as were published; for the bootstrap of tails, 199. "
            "Not for var-race.",
        ),
    ] = None
    seed: Seed = 0
    column: Annotated[str | None, Option(help="The series to use, if the file has several.")] = None
    start: Annotated[datetime | None, _date_option("For tails: the first return's date.")] = None
    end: Annotated[
        datetime | None, _date_option("For var-race and tails: the last return's date.")
    ] = None
    refit_every: Annotated[
        int | None, count("For var-race: the days between refits. By default, 5.")
    ] = None
    model: Annotated[
        str | None,
        Option(
            "--model", "-m", help="For tails: the mean and variance. By default, BIC chooses them."
        ),
    ] = None
    published: Annotated[
        Literal["itau", "coffee", "petrobras"] | None,
        Option(
            help="Use a publication's period and model, and show its figures: itau or coffee for "
            "tails, petrobras for var-race."
        ),
    ] = None


@command
def study(
    name: Annotated[
        Literal["intervals", "cusum", "qar", "var-race", "tails"],
        Argument(metavar="NAME", help="The study to run."),
    ],
    settings: _Settings,
    parallel: Parallel,
    verbosity: Verbosity,
    file: Annotated[
        Path | None,
        Argument(metavar="FILE", readable=False, help="For var-race and tails: a file of prices."),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            readable=False,
            help="A folder that also gets one CSV file per table, or - for one CSV of them all on "
            "standard output.",
        ),
    ] = None,
) -> None:
    """Replicate a published study, and show its figures beside ours.

    \b
    intervals      Prediction intervals under fat tails, by simulation.
    cusum          Size and power of four tests for a variance break, by simulation.
    qar            Quantile autoregression and its constancy tests, by simulation.
    var-race FILE  Ten models forecast one asset's volatility and value at risk.
    tails FILE     Five innovation distributions for one series.
    """
    from jaxvol.io.writing import write_table

    options = {"path": file, **asdict(settings)}
    given = {option: value for option, value in options.items() if value is not None}
    with parallel.start() as execution:
        _require_arguments(name, list(given))
        execution = {option: value for option, value in execution.items() if value is not None}
        if execution and name == "tails":
            raise ValueError("tails has no chunks, so it takes no workers or checkpoint.")
        folder = None if output == STANDARD_OUTPUT else output
        if folder is not None:
            _require_folder(folder, name, file)

        started = time.perf_counter()
        module = import_module(f"jaxvol.studies.{name.replace('-', '_')}")
        tables = module.run(**given, **execution, progress=verbosity.progress)
        verbosity.tell(f"Ran {name} in {time.perf_counter() - started:.1f} s.")

        show(_one_csv(tables) if output == STANDARD_OUTPUT else "\n".join(map(_readable, tables)))
        if folder is not None:
            folder.mkdir(exist_ok=True)
            for table in tables:
                write_table(_flat(table.frame), folder / f"{name}-{table.name}.csv")
            verbosity.tell(f"Wrote {len(tables)} tables in {folder}.")


def _require_arguments(name: str, given: Sequence[str]) -> None:
    accepted = _ARGUMENTS[name]
    if "path" in accepted and "path" not in given:
        raise ValueError(f"{name} needs a file, as in: jaxvol study {name} prices.csv")
    for option in given:
        if option not in accepted:
            flag = "FILE" if option == "path" else f"--{option.replace('_', '-')}"
            raise ValueError(f"{flag} does not apply to {name}. Leave it out.")


def _require_folder(folder: Path, name: str, file: Path | None) -> None:
    from jaxvol._util.files import file_error
    from jaxvol.io.writing import require_writable

    if folder.is_dir():
        # The tables' names are not known yet, so any file that might be replaced is checked.
        for path in (folder / f"{name}-.csv", *folder.glob(f"{name}-*.csv")):
            require_writable(path, [] if file is None else [file])
    elif folder.exists() or folder.is_symlink() or folder.suffix.lower() == ".csv":
        raise file_error(folder, "a study writes several files. Name a folder, such as results.")
    else:
        require_writable(folder, table=False)


def _flat(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with one line of headings, and its row labels as columns."""
    labels = (label if isinstance(label, tuple) else (label,) for label in frame.columns)
    headings = ["_".join(str(part) for part in label if part != "") for label in labels]
    return frame.set_axis(headings, axis=1).reset_index(drop=not _has_row_labels(frame))


def _has_row_labels(frame: "pd.DataFrame") -> bool:
    return any(frame.index.names) or list(frame.index) != list(range(len(frame)))


def _one_csv(tables: Sequence["StudyTable"]) -> str:
    import pandas as pd

    from jaxvol.io.writing import csv_text

    # As objects, counts stay whole beside the empty cells of other tables.
    frames = {table.name: _flat(table.frame).astype(object) for table in tables}
    joined = pd.concat(frames, names=["table", "row"], sort=False).droplevel("row")
    return csv_text(joined.reset_index())


def _readable(table: "StudyTable") -> str:
    shown = table.frame if table.brief is None else table.brief
    frame = shown.copy()
    # One column at a time, since `apply` may first cast them all to one type.
    for position, (_, column) in enumerate(shown.items()):
        frame.isetitem(position, _format_column(column).to_numpy())
    body = frame.to_string(index=_has_row_labels(frame), float_format=_format_number)
    lines = [table.title, "", *map(str.rstrip, body.splitlines())]
    if table.note:
        lines += ["", textwrap.fill(table.note, _NOTE_WIDTH, break_on_hyphens=False)]
    return "\n".join(lines) + "\n\n"


def _format_column(column: "pd.Series") -> "pd.Series":
    if column.dtype.kind != "f":
        return column.astype(object).where(column.notna(), "-")
    whole = (column.dropna() % 1 == 0).all()
    texts = column.map("{:.0f}".format if whole else _format_number)
    return texts.where(column.notna(), "-")


def _format_number(value: float) -> str:
    if 0 < abs(value) < 0.001:
        return f"{value:.2e}"
    return f"{value:.2f}" if abs(value) >= 100 else f"{value:.4f}"
