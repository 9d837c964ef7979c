"""The files that a command reads, and the options that say how.

Beside the returns, a model may need highs and lows or a realised measure, and a portfolio needs to
know what kind of returns they are.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import jaxvol as jv
from jaxvol.cli.options import Verbosity
from jaxvol.warnings import DataWarning, muted, some_of, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.on_disk import Scan
    from jaxvol.data.revisions import FileKind
    from jaxvol.data.units import Units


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
            "columns, date_column, ticker_column, value_column, date_order, epoch, decimal, "
            "separator, encoding, skip_rows, header_rows, missing and sheet. May be repeated.",
        ),
    ] = None

    def returns(self, files: list[Path]) -> "pd.DataFrame":
        return self.returns_and_kind(files)[0]

    def returns_and_kind(self, files: list[Path]) -> "tuple[pd.DataFrame, FileKind]":
        """Return the returns, which carry their units, and "prices" if any file held those."""
        from jaxvol.data.units import units_as_read, with_units
        from jaxvol.io.returns import returns_of

        kinds: set[str] = set()
        settings = self.kind, self.percent, self._read_options()
        returns = returns_of(files, *settings, self.tell, screen=False, kinds=kinds)
        has_prices = "prices" in kinds
        units = self._units_of(units_as_read(returns), has_prices)
        return with_units(returns, units), "prices" if has_prices else "returns"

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
        if self.read or not (
            scanned := scan_files(files_in(files), self.kind, self.percent, stack)
        ):
            return self.returns(files)
        scan, blocks = scanned
        for block in blocks:
            content = describe_content(len(block.names), block.kind, block.units)
            self.tell(description(block.path, content, block.dates, block.layout))
        has_prices = any(block.kind == "prices" for block in blocks)
        return replace(scan, _units=self._units_of(scan._units, has_prices))

    def _units_of(self, found: "Units", has_prices: bool) -> "Units":
        """Return the units of what was read, from those `found` in the files."""
        return found

    def _read_options(self) -> dict[str, Any]:
        from jaxvol._util.validation import require_choice
        from jaxvol.data.cells import COUNTS, LISTS, ReadOptions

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


_OTHERWISE = "Give files with opens, highs and lows, or a file of daily variances with --realised."
_A_MEASURE = re.compile(r"real|measure|varian|kernel|value|(?<![a-z])(r[vk]|bp?v)(?![a-z])", re.I)


@dataclass(frozen=True)
class ModelReader(Reader):
    realised: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Each series' daily realised variance, for realgarch. By default, the "
            "Garman-Klass variance of the files' own bars.",
        ),
    ] = None

    def sources(self, files: list[Path]) -> list[Path]:
        """Return all the files that are read, which no output may replace."""
        return [*files, self.realised] if self.realised else files

    def inputs(self, files: list[Path], series: "pd.Index", *models: "jv.Model") -> dict[str, Any]:
        """Return the arguments of `fit` that any of the models needs."""
        from jaxvol.models.inputs import RANGE, REALISED

        names, inputs = {name for model in models for name in model.input_names}, {}
        if RANGE in names:
            inputs = {side: self._field(files, side, series) for side in ("high", "low")}
        if REALISED in names:
            inputs["realised"] = self.measure(files, series)
        elif self.realised is not None:
            raise ValueError("No model here reads --realised. Use realgarch, or leave it out.")
        return inputs

    def measure(self, files: list[Path], series: "pd.Index") -> "pd.DataFrame":
        """Return dates x series of daily variances, in the squared units of the returns."""
        from jaxvol.data.layout import MissingFieldError

        if self.realised is not None:
            return self._measures_in(self.realised, series)
        try:
            high, low = (self._field(files, side, series) for side in ("high", "low"))
        except MissingFieldError as error:
            raise ValueError(f"{error} A realised measure is needed. {_OTHERWISE}") from None
        try:
            opens, closes = (self._field(files, side, series) for side in ("open", "close"))
        except MissingFieldError:
            opens = closes = high * float("nan")
        whole = (opens.notna().any() & closes.notna().any()).to_numpy()
        variances = high * float("nan")
        if whole.any():
            self.tell("The measure is the Garman-Klass variance of each day's bar.")
            bars: list[Any] = [table.loc[:, whole] for table in (opens, high, low, closes)]
            variances.loc[:, whole] = jv.realised.from_ohlc(*bars, percent=self.percent)
        if (partial := ~whole & high.notna().any().to_numpy()).any():
            names = some_of(list(series[partial]))
            self.tell(f"For {names}, with no opens or raw closes, it is Parkinson's variance.")
            bars = [None, high.loc[:, partial], low.loc[:, partial], None, "parkinson"]
            variances.loc[:, partial] = jv.realised.from_ohlc(*bars, percent=self.percent)
        return variances

    def _measures_in(self, path: Path, series: "pd.Index") -> "pd.DataFrame":
        shared = {"date_order", "decimal", "separator", "encoding", "missing"}
        options = {name: x for name, x in self._read_options().items() if name in shared}
        table = jv.read_prices(path, **options)
        if len(series) == 1 == table.shape[1] and (heading := table.columns[0]) != series[0]:
            if not _A_MEASURE.search(str(heading)):
                warn(f"{path}: the column {heading!r} is taken as {series[0]}'s.", DataWarning)
            table = table.set_axis(series, axis=1)
        if not series.isin(table.columns).any():
            raise ValueError(f"{path} holds none of the series. Give it the returns' headings.")
        self.tell(f"Read {path}: realised measures of {series.isin(table.columns).sum():,} series.")
        return table.reindex(columns=series)

    def _field(self, files: list[Path], field: str, series: "pd.Index") -> "pd.DataFrame":
        """Return one field of the bars. It is NaN for a file without it, unless all are such."""
        from jaxvol.data.layout import MissingFieldError
        from jaxvol.io.content import STANDARD_INPUT
        from jaxvol.io.folders import each_file, files_in, joined

        if STANDARD_INPUT in files:
            raise ValueError("Highs and lows cannot come from standard input. Name the file.")
        options, lacking = self._read_options(), []
        # `value_column` names the closes, and would be read as the highs and the lows too.
        others = {name: x for name, x in options.items() if name != "value_column"}
        # OHLC bars whose close has an unknown heading pass for a wide table.
        attempts = [others, {"layout": "ohlc", **others}] if "value_column" in options else [others]

        def read(path: Path) -> "pd.DataFrame":
            for attempt in attempts:
                try:
                    return jv.read_prices(path, field=field, **attempt)
                except MissingFieldError as error:
                    missing = error
            lacking.append(missing)
            return jv.read_prices(path, **options) * float("nan")

        with muted():  # Reading the returns has given the same warnings.
            prices = joined(each_file(files_in(files), read))
        if len(lacking) == len(files_in(files)):
            raise lacking[0]
        return prices.reindex(columns=series)


@dataclass(frozen=True)
class UnitsReader(ModelReader):
    """For the commands that use the returns' units, or save them with a fit."""

    simple: Annotated[
        bool, Option("--simple", help="The files hold simple returns, not log returns.")
    ] = False
    units: Annotated[
        Literal["auto", "decimal", "percent"],
        Option(
            help="Of returns in the files. 'auto' takes what the files or the saved fit say, and "
            "otherwise tells from their size."
        ),
    ] = "auto"

    @property
    def stated(self) -> "Units":
        """What the options say of the returns."""
        from jaxvol.data.units import Units

        percent = None if self.units == "auto" else self.units == "percent"
        return Units(percent, log=False if self.simple else None)

    def _units_of(self, found: "Units", has_prices: bool) -> "Units":
        from jaxvol.data.units import Units

        if has_prices and self.stated.contradicts(Units(self.percent, log=True)):
            raise ValueError(
                "Prices become log returns, in per cent with --percent. Leave out --simple and "
                "--units, which describe files of returns."
            )
        return self.stated.filled_from(found)
