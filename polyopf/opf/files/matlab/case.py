"""The case that a ``.m`` file's function returns, or that its script leaves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.fields import READ_FIELDS, case_among
from polyopf.opf.files.matlab.evaluator import Evaluator, Loader
from polyopf.opf.files.matlab.parser import Parser
from polyopf.opf.files.matlab.syntax import LineError
from polyopf.opf.files.matlab.unknown import Unknown, marked_lines
from polyopf.opf.files.text import decimal_comma_warnings
from polyopf.opf.network import OPTIONAL_TABLES, REQUIRED_TABLES
from polyopf.opf.network.validation import UNMODELLED, as_table, is_read, listed

# What a version 1 function returns, by position.
_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def read_case(text: str, load: Loader, warnings: list[str]) -> dict[str, Any]:
    """The fields of the case in a file's text. ``warnings`` is added to, even if that fails."""
    parser = Parser(text)
    outputs = parser.outputs()
    if outputs == ("chgtab",):
        raise InputError("this is a table of changes (contingencies or scenarios), not a case")
    try:
        statements = parser.body()
    finally:
        warnings += decimal_comma_warnings(parser.comma_lines)
    evaluator = Evaluator(load)
    evaluator.run(statements)
    failures = evaluator.failures
    try:
        case = _returned(outputs, evaluator.variables)
    except InputError:
        if failures:  # the likelier cause
            raise next(iter(failures.values())) from None
        raise
    if failures:
        _check_known(case, failures)
        warnings.append(
            f"line {listed(list(failures))}: not evaluated, and left out; "
            "an OPF does not read what is set there"
        )
    return {name: value for name, value in case.items() if not isinstance(value, Unknown)}


def _returned(outputs: tuple[str, ...], variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The case among the final variables, given the names that the function returns."""
    case = variables.get(outputs[0] if outputs else "mpc")
    if isinstance(case, Unknown):
        raise case.error
    if not outputs:
        return case_among(variables)
    if len(outputs) > 1 and not isinstance(case, dict):
        if len(outputs) == 5 and outputs[-1] != "areas":
            outputs = (*outputs[:4], "", outputs[4])
        pairs = zip(_VERSION_1, outputs, strict=False)
        return {field: variables[name] for field, name in pairs if name in variables} | {
            "version": "1"
        }
    if case is None:
        raise InputError(f"the function never sets {outputs[0]}; it is cut off, or not a case")
    if not isinstance(case, dict):
        raise InputError(f"the function's result {outputs[0]} is not a struct, so not a case")
    return case


def _check_known(case: Mapping[str, Any], failures: Mapping[int, LineError]) -> None:
    """Raise the failure of a statement that could have changed the problem."""
    for name, value in case.items():
        if isinstance(value, Unknown) and (name in READ_FIELDS or name in UNMODELLED):
            raise value.error
        lines = marked_lines(value if name in READ_FIELDS else None)
        if len(lines) and name in REQUIRED_TABLES + OPTIONAL_TABLES:
            table = as_table(name, value)
            lines = marked_lines(table[is_read(name, table, np.ones(len(table), bool))])
        if len(lines):
            raise failures[int(lines[0])]
