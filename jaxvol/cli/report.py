"""`jaxvol report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxvol as jv
from jaxvol.cli.console import status_counts
from jaxvol.cli.inputs import Files
from jaxvol.cli.model_inputs import ModelReader
from jaxvol.cli.options import Level, ModelText, command
from jaxvol.cli.results import require_any
from jaxvol.warnings import muted

_FILES_PER_TITLE = 3


@command
def report(
    files: Files,
    reader: ModelReader,
    output: Annotated[
        Path, Option("--output", "-o", readable=False, help="The .html file to write.")
    ] = Path("report.html"),
    model: ModelText = "garch(1,1)",
    horizon: Annotated[
        int, Option(min=1, max=1_000, help="How many steps ahead to forecast volatility.")
    ] = 10,
    level: Level = 0.01,
) -> None:
    """Write one HTML page, which works offline, on every series in the files.

    \b
    jaxvol report prices.csv -m gjr+t -o report.html
    """
    from jaxvol._util.files import replacing
    from jaxvol.io.writing import require_writable
    from jaxvol.report.document import render

    if output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{output}: the name must end in .html.")
    if not 0 < level < 0.5:
        raise ValueError(f"--level is a tail probability, such as 0.01, not {level:g}.")
    require_writable(output, files, table=False)
    parsed = jv.Model.parse(model)
    returns = reader.returns(files)
    inputs = reader.inputs(files, returns.columns, parsed)
    fit = jv.fit(returns, parsed, progress=reader.progress, **inputs)
    reader.tell(f"Fitted {parsed}: {status_counts(fit)}.")
    require_any(fit.converged | (fit.status == "max_iter"))

    title = ", ".join(path.name or str(path) for path in files[:_FILES_PER_TITLE])
    if len(files) > _FILES_PER_TITLE:
        title += f" and {len(files) - _FILES_PER_TITLE:,} more"
    with muted():  # Each step would warn again of the series that the fit has named.
        breaks = jv.breaks.icss(returns.to_numpy())
        page = render(fit, returns, breaks, title=title, horizon=horizon, level=level)
    with replacing(output) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    reader.tell(f"Wrote {output} ({output.stat().st_size / 1e6:.2f} MB).")
