"""The `polyopf` command. A subcommand imports what it needs when it runs, so help is quick."""

import atexit
import gc

import click

from polyopf.cli import ampl, batch, check, crosscheck, export, inspect, minimize, solve, verify

__all__ = ["main"]

# Imports make many objects that live to the end. Collecting among them is a fifth of a small run.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@click.group(
    "polyopf",
    cls=ampl.WithAmpl,
    commands=[
        solve.solve,
        check.check,
        minimize.minimize,
        inspect.inspect,
        export.export,
        crosscheck.crosscheck,
        verify.verify,
        batch.batch,
        ampl.ampl,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 a result, 1 nothing found, 2 bad input, 3 proven infeasible.",
)
@click.version_option(
    None, "--version", "-v", package_name="polyopf", message="%(package)s %(version)s"
)
def main() -> None:
    """Global optimization of polynomial problems and AC optimal power flow, with proofs.

    AMPL, Pyomo and JuMP call it as a solver with: polyopf STUB -AMPL [NAME=VALUE]...
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
