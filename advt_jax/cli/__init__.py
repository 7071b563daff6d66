"""The `advt` command."""

import sys
import warnings
from typing import Annotated, Any

import jax
import typer

from advt_jax.cli import design, experiments, inspection, learning, running, showing
from advt_jax.cli.runtime import configure_jax
from advt_jax.errors import AdvtError, AdvtWarning, InputError, first_line
from advt_jax.sweeps.reporting.formats import printable
from advt_jax.version import VERSION

app = typer.Typer(
    help="Plan POMDPs with continuous actions.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (
    running.run,
    learning.learn,
    experiments.sweep,
    experiments.tune,
    experiments.report,
    design.sensitivity,
    design.optimize,
    inspection.check,
    showing.show,
):
    app.command()(command)
app.command("list")(inspection.list_all)


def _print_versions(asked: bool) -> None:
    if asked:
        print(f"advt-jax {VERSION}, on JAX {jax.__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_versions, help="Print the versions of advt-jax and JAX.")
    ] = False,
) -> None:
    """Typer takes the options that come before a command from this signature."""


def main() -> None:
    """Runs the command. Errors take one line: the status is 2 for bad input, 1 for a failure, 130 for Ctrl-C."""
    configure_jax()
    warnings.formatwarning = _format_warning
    try:
        sys.exit(app(standalone_mode=False))
    except AdvtError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except (OSError, MemoryError) as error:
        _fail(first_line(error), 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except Exception as error:
        # Some versions of Typer have usage errors of their own, and others use Click's.
        if not hasattr(error, "format_message"):
            raise
        _fail(error.format_message(), 2)


def _fail(message: str, status: int) -> None:
    for line in message.splitlines():
        print(f"error: {printable(line)}", file=sys.stderr)
    sys.exit(status)


def _format_warning(message: Any, category: type[Warning], filename: str, lineno: int, line: str | None = None) -> str:
    place = "" if issubclass(category, AdvtWarning) else f" ({category.__name__}, {filename}:{lineno})"
    return f"warning: {message}{place}\n"
