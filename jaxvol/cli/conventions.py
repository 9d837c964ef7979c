"""The options that say what kind of returns a file holds."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from typer import Option

from jaxvol.cli.inputs import Reader


@dataclass(frozen=True)
class Conventions:
    simple: Annotated[
        bool, Option("--simple", help="The files hold simple returns, not log returns.")
    ] = False
    units: Annotated[
        Literal["auto", "decimal", "percent"],
        Option(help="Of returns in the files. 'auto' tells from their size."),
    ] = "auto"

    def of(self, reader: Reader, kinds: set[str]) -> dict[str, Any]:
        """Return the arguments `log` and `percent`, which are known if the files held prices."""
        if "prices" not in kinds:
            percent = None if self.units == "auto" else self.units == "percent"
            return {"log": not self.simple, "percent": percent}
        if self.simple or self.units == ("decimal" if reader.percent else "percent"):
            raise ValueError(
                "Prices become log returns, in per cent with --percent. Leave out --simple and "
                "--units, which describe files of returns."
            )
        return {"percent": reader.percent}
