"""`polyopf verify`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.exits import Exit
from polyopf.cli.flags import constraint_flag, integer_flag, json_flag, maximize_flag, option_flags
from polyopf.cli.outputs import Outputs, json_writer
from polyopf.cli.sources import ExpressionCommand, costs_flag, is_problem_file, read_polynomial
from polyopf.cli.studies import ModelFlags, model_flags
from polyopf.cli.terminal import figure, table
from polyopf.errors import InputError, PolyopfError, excerpt
from polyopf.options import MOVING, OpfOptions
from polyopf.wording import is_wide, within

if TYPE_CHECKING:
    from polyopf.proofs.verification import Verification


@contextmanager
def _errors_give_no_verdict() -> Iterator[None]:
    """Turn whatever stops the check into exit code 2, since 1 says that a claim is false."""
    from polyopf.certify.checker import NO_VERDICT, OUT_OF_MEMORY

    try:
        yield
        return
    except (PolyopfError, click.ClickException):
        raise
    except MemoryError:
        cause = OUT_OF_MEMORY
    except KeyboardInterrupt:
        cause = f"interrupted: {NO_VERDICT}"
    except Exception as error:
        cause = f"stopped by {excerpt(repr(error))}: {NO_VERDICT}"
    raise PolyopfError(f"{click.get_current_context().params['certificate']}: {cause}")


@click.command(cls=ExpressionCommand, short_help="Check a certificate, without a solver.")
@click.argument("source", metavar="CASE|FILE|EXPRESSION")
@click.argument("certificate")
@constraint_flag
@integer_flag
@maximize_flag
@option_flags(OpfOptions, MOVING)
@costs_flag
@model_flags
@json_flag
@_errors_give_no_verdict()
def verify(
    source: str,
    certificate: str,
    constraints: tuple[str, ...],
    integers: tuple[str, ...],
    maximize: bool,
    costs: str | None,
    json_path: str | None,
    **flags: Any,
) -> Exit:
    """Check CERTIFICATE in exact arithmetic, and that its problem is this one.

    The certificate says whether it was made with --controls, --commit or --reconfigure. If you
    give any of those, they must be the same.

    Exits with 0 if every claim holds, also that of infeasibility; with 1 if one does not; and
    with 2 if there is no verdict: the file is damaged or is for a problem of another shape, or
    the check could not be finished.
    """
    from polyopf.proofs.files import read_header

    added = ModelFlags.taken_from(flags)
    asked = OpfOptions.of(flags).moving
    header = read_header(certificate)
    assumed: list[str] = []
    if header.front_end == "opf":
        from polyopf.opf import load_network, verdict
        from polyopf.opf.files.names import find_case
        from polyopf.opf.study.movable import movable
        from polyopf.opf.verification import check_moving, moving_options
        from polyopf.opf.verification import verify as verify_case

        if constraints or integers or maximize or is_problem_file(source):
            raise InputError(f"{certificate}: it is for a case, not for a polynomial problem")
        inputs = certificate, costs, added.study, added.periods
        outputs = Outputs({"--json": json_path}, find_case(source), *inputs)
        network = load_network(source, costs)
        moving = moving_options(header.options)
        check_moving(header.options, asked or moving)
        if added:
            model = added.model(network, **moving)[0]
            assumed = verdict.assumptions(model._states.described, controls=model._controls)
            found = model.verify(certificate)
        else:
            stated, controls = movable(network, OpfOptions.of(moving))
            assumed = verdict.assumptions(stated, controls=controls)
            found = verify_case(network, certificate)
    else:
        from polyopf.polynomial.verification import maximizes, verify_problem

        if added or asked:
            given = added or f"--{next(iter(asked))}"
            raise InputError(f"{certificate}: it is for a polynomial problem, which has no {given}")
        maximize = maximize or (not is_problem_file(source) and maximizes(header))
        read = read_polynomial(source, constraints, maximize, integers)
        outputs = Outputs({"--json": json_path}, read.path, certificate)
        found = verify_problem(read.problem, read.maximize, certificate)
    writers = {"--json": json_writer(found.to_dict())}
    return outputs.deliver(
        _summary(found, assumed), writers, Exit.RESULT if found else Exit.NOTHING
    )


def _summary(found: Verification, assumed: list[str]) -> list[str]:
    """The lines that the terminal shows. `assumed` is what the model of a case held or ignored."""
    rows = [("verified", "yes: every claim holds" if found else "NO")]
    rows += [("", fault) for fault in found.faults]
    rows.append(("status", found.status))
    if found.status == "optimal" and is_wide(found.gap):
        rows.append(("", within(found.gap or 0.0, found.value or 0.0)))
    rows += [("", clause) for clause in assumed]
    rows += [(name, str(x)) for name, x in found.options.items()]
    figures = (
        ("value", found.value, ".10g"),
        ("lower bound", found.lower_bound, ".10g"),
        ("upper bound", found.upper_bound, ".10g"),
        ("proven upper bound", found.proven_upper_bound, ".10g"),
        ("proven lower bound", found.proven_lower_bound, ".10g"),
        ("gap", found.gap, ".2e"),
        ("violation", found.max_violation, ".1e"),
    )
    rows += [(name, figure(x, spec)) for name, x, spec in figures if x is not None]
    if found.unproven_reason and found.value is not None:
        rows.append(("exactly feasible", f"not proven: {found.unproven_reason}"))
    return table(rows, "<<")
