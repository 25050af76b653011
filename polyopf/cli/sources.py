"""What a command's first argument stands for: a case, a problem's file or an expression."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from polyopf.errors import InputError
from polyopf.options import OpfOptions, Options

if TYPE_CHECKING:
    from polyopf.model import Problem
    from polyopf.opf import Network

CASE_FLAGS = ("objective", "dclines", "merge")
"""The options that say which problem a case stands for."""

_SNIFFED_BYTES = 2**20

costs_flag = click.option(
    "--costs", metavar="CSV", help="Take the generators' costs from this table, not from the case."
)
study_flag = click.option(
    "--study", metavar="TOML", help="Add the variables, rows and objective of this study file."
)


def priced(case: str, costs: str | None) -> str | Network:
    """The case with the costs of a table, if one is given."""
    from polyopf.opf import load_network

    return case if costs is None else load_network(case, costs)


@dataclass(frozen=True, eq=False)
class Source:
    """A problem to minimize; with `maximize`, the user's objective is the negative of its own."""

    name: str
    problem: Problem
    path: Path | None
    maximize: bool = False
    is_case: bool = False
    warnings: tuple[str, ...] = ()


class ExpressionCommand(click.Command):
    """A command whose argument may start with a minus sign, like `-x*y` or `-h^2`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        takes_value = {
            name: not parameter.is_flag
            for parameter in self.get_params(ctx)
            if isinstance(parameter, click.Option)
            for name in (*parameter.opts, *parameter.secondary_opts)
        }
        flags: list[str] = []
        arguments: list[str] = []
        words = iter(args)
        for word in words:
            if word == "--":
                arguments += words
            elif takes_value.get(word):
                if (value := next(words, None)) is None:
                    raise click.UsageError(f"Option {word!r} requires an argument.", ctx)
                flags += [word, value]
            elif word in takes_value or word.startswith("--"):
                flags.append(word)
            else:
                arguments.append(word)
        return super().parse_args(ctx, [*flags, "--", *arguments])


def is_problem_file(source: str) -> bool:
    """Whether this is the name of a file with a polynomial problem."""
    return source.lower().endswith((".json", ".lp", ".nl", ".qplib")) and not _is_saved_net(source)


def _is_saved_net(source: str) -> bool:
    """Whether pandapower wrote this JSON file. A pipe is not looked into: that would empty it."""
    path = Path(os.path.expanduser(source))
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            start = file.read(_SNIFFED_BYTES).replace(b"\0", b"")
    except (OSError, ValueError):
        return False
    return re.search(rb'"_class"\s*:\s*"(pandapowerNet|DataFrame)"', start) is not None


def read_polynomial(
    source: str, constraints: Sequence[str], maximize: bool, integers: Sequence[str] = ()
) -> Source:
    """A problem's file, or else an expression."""
    from polyopf.readers.expressions import parse_problem
    from polyopf.readers.files import read_problem

    if source.lower().endswith((".m", ".mat", ".raw")) or _is_saved_net(source):
        raise InputError(f"{source}: this is a case file, which polyopf solve reads")
    if not re.search(r"\.[a-z]{2,}$", source, re.IGNORECASE):  # no expression ends like a file
        problem = parse_problem(source, constraints, maximize, integers)
        return Source("expression", problem, None, maximize)
    if constraints or maximize:
        raise InputError(f"{source}: --st and --maximize go with an expression, not with a file")
    path = Path(os.path.expanduser(source))
    problem, maximize = read_problem(path, integers)
    return Source(path.stem, problem, path, maximize)


def read_source(
    source: str, constraints: Sequence[str], maximize: bool, options: dict[str, Any]
) -> Source:
    """A case, a problem or an expression. `CASE_FLAGS` and `costs` are popped from `options`."""
    costs = options.pop("costs")
    about_case = OpfOptions.of({name: options.pop(name) for name in CASE_FLAGS})
    if not (is_problem_file(source) or constraints or maximize or _is_expression(source)):
        from polyopf.opf import load_network
        from polyopf.opf.files.names import find_case

        return case_source(load_network(source, costs), about_case, find_case(source))
    if costs is not None:
        raise InputError("--costs goes with a case, not with a polynomial problem")
    for name in CASE_FLAGS:
        if getattr(about_case, name) != getattr(OpfOptions(), name):
            raise InputError(f"--{name} goes with a case, not with a polynomial problem")
    return read_polynomial(source, constraints, maximize)


def relaxation_flags(*more: str) -> list[str]:
    """The options that name one relaxation of a source, and `more`."""
    of_solving = ("gap", "time_limit", "backend", "threads", "seed")
    shared = [setting.name for setting in fields(Options) if setting.name not in of_solving]
    return [*shared, *CASE_FLAGS, *more]


def _is_expression(source: str) -> bool:
    """Whether it has a product or a power, as any unconstrained minimum does, and is no file."""
    return bool(set(source) & set("*^")) and not any(
        os.path.exists(source + ending) for ending in ("", ".m", ".mat")
    )


def case_source(network: Network, options: OpfOptions, path: Path | None = None) -> Source:
    """The polynomial problem of a network, which was read from `path`."""
    from polyopf.opf.formulation import formulate
    from polyopf.opf.grid import Grid
    from polyopf.opf.grid.merging import merge

    full = Grid.of(network, options.objective, options.dclines)
    grid = full if options.merge is None else merge(full, options.merge).grid
    warnings = grid.warnings
    if len(grid.buses) < len(full.buses):
        warnings += (f"merged to {len(grid.buses)} buses: a bound on that is none on the case",)
    return Source(network.name, formulate(grid).problem, path, False, True, warnings)
