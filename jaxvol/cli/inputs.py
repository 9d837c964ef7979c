"""The files that a command reads, and the options that say how."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from jaxvol.cli.options import Verbosity

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.on_disk import Scan

Files = Annotated[
    list[Path],
    Argument(
        help="Files of prices or returns (CSV, TSV, gzip, Excel, Parquet, Stata), folders of them, "
        "or - for standard input. Several are joined on their dates."
    ),
]
OptionalFiles = Annotated[
    list[Path] | None,
    Argument(help="Files of prices or returns. With --fit, they extend and revise its data."),
]


@dataclass(frozen=True)
class Reader(Verbosity):
    kind: Annotated[
        Literal["auto", "prices", "returns"],
        Option(help="What the files hold. 'auto' tells from the data, file by file."),
    ] = "auto"
    percent: Annotated[
        bool, Option("--percent", help="Multiply returns computed from prices by 100.")
    ] = False
    read: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="Overrides a guess about the files, as in date_order=dmy. The names are layout, "
            "columns, date_column, ticker_column, value_column, date_order, decimal, separator, "
            "encoding, skip_rows, header_rows, missing and sheet. May be repeated.",
        ),
    ] = None

    def returns(self, files: list[Path], kinds: set[str] | None = None) -> "pd.DataFrame":
        from jaxvol.io.returns import returns_of

        settings = self.kind, self.percent, self._read_options()
        return returns_of(files, *settings, self.tell, screen=False, kinds=kinds)

    def weights(self, path: Path, names: "pd.Index") -> "pd.Series[float]":
        from jaxvol.io.weights import read_weights_file

        return read_weights_file(path, names, self._read_options().get("decimal"))

    def scan(self, files: list[Path], stack: bool) -> "Scan | pd.DataFrame":
        """Leave wide Parquet files on disk, and read any others."""
        from jaxvol.io.folders import files_in
        from jaxvol.io.returns import describe_content, description
        from jaxvol.io.scanning import scan_files

        if self.read and stack:
            raise ValueError("--stack takes Parquet files as they are. Leave out --read.")
        if self.read or not (found := scan_files(files_in(files), self.kind, self.percent, stack)):
            return self.returns(files)
        layout = "wide table, stacked with the other files" if stack else "wide table"
        for block in found[1]:
            content = describe_content(len(block.names), block.kind, self.percent)
            self.tell(description(block.path, content, block.dates, layout))
        return found[0]

    def _read_options(self) -> dict[str, Any]:
        from jaxvol._util.validation import require_choice
        from jaxvol.io.options import COUNTS, LISTS, ReadOptions

        options: dict[str, Any] = {}
        for setting in self.read or ():
            name, _, value = setting.partition("=")
            name = name.replace("-", "_")
            require_choice("The name in --read", name, ReadOptions.__annotations__)
            if not value or (name in COUNTS and not value.isdecimal()):
                needed = "a whole number" if name in COUNTS else "a value"
                raise ValueError(f"--read {name} needs {needed} after an equals sign.")
            if name in LISTS:
                options.setdefault(name, []).extend(value.split(","))
            else:
                options[name] = int(value) if name in COUNTS else value.replace("\\t", "\t")
        return options
