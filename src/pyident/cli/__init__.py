"""The `pyident` command. It imports the library only once a command needs it."""

import atexit
import gc
from collections.abc import Sequence
from typing import Annotated

import typer

import pyident
from pyident.cli import analyses, fitting, init, simulate
from pyident.cli.messages import plain_messages
from pyident.cli.options import with_groups

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    init.init,
    fitting.fit,
    analyses.report,
    simulate.simulate,
    analyses.profile,
    analyses.identify,
    fitting.select,
    analyses.monte_carlo,
    fitting.batch,
):
    app.command()(with_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pyident {pyident.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate ODE and algebraic models, with a verdict on the estimate.

    New here? Run `pyident init`, and then `pyident fit problem.toml`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with one of the codes of `messages.Exit`."""
    if arguments is None:
        # The process is ours. Most of its objects come from imports, and are never garbage.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    with plain_messages():
        app(arguments, prog_name="pyident")
