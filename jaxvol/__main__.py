"""The `jaxvol` command, and `python -m jaxvol`."""

from jaxvol.cli.signals import exit_on_signals


def main() -> None:
    exit_on_signals()  # Before the imports, which take most of a short run.
    from jaxvol.cli.main import app

    app(prog_name="jaxvol")


if __name__ == "__main__":
    main()
