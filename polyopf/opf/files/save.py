"""Write a network as a MATPOWER version 2 case that reads back to the same numbers."""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from polyopf.errors import InputError
from polyopf.opf.files.fields import FIELD_NAME, fields_of
from polyopf.opf.files.mat import write_mat
from polyopf.opf.files.matlab.values import is_cell
from polyopf.opf.network import Network
from polyopf.opf.network.columns import BUS_NUMBER_COLUMNS, Bus
from polyopf.opf.network.validation import column_names
from polyopf.output import check_writable, write_whole

_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|do|else|elseif|end|for|function|global|if|otherwise"
    "|parfor|persistent|return|spmd|switch|try|until|while"
)
# What could end a line, in MATLAB or an editor, and so let text out of its quotes.
_CONTROL = re.compile("([\x00-\x1f\x7f\x85\u2028\u2029])")


def check_save_path(path: str | os.PathLike[str]) -> None:
    """Raise ``InputError`` now if ``save_case`` could not write here."""
    if Path(path).suffix.lower() not in (".m", ".mat"):
        raise InputError(f"cannot write {os.fspath(path)}: a case's name must end in .m or .mat")
    check_writable(path)


def save_case(network: Network, path: str | os.PathLike[str]) -> None:
    """Write a ``.m`` or ``.mat`` file, whole or not at all, with the network's extra fields."""
    check_save_path(path)
    fields = fields_of(_without_bus_zero(network))
    if Path(path).suffix.lower() == ".mat":
        write_whole(path, write_mat("mpc", fields))
    else:
        write_whole(path, "\n".join(_lines(fields, Path(path).stem, network)) + "\n")


def _without_bus_zero(network: Network) -> Network:
    """The network itself or, if it has a bus 0, with every bus number one higher."""
    if network.bus[:, Bus.BUS_I].all():
        return network
    warnings.warn("MATPOWER has no bus 0, so bus numbers are saved one higher", stacklevel=3)
    tables: dict[str, Any] = {}
    for name, columns in BUS_NUMBER_COLUMNS.items():
        if (table := getattr(network, name)) is not None:
            tables[name] = table.copy()
            tables[name][:, columns] += 1
    return replace(network, **tables)


def _lines(fields: dict[str, Any], stem: str, network: Network) -> Iterator[str]:
    """The lines of a ``.m`` file with these fields, whose name without its ending is ``stem``."""
    function = re.sub(r"\W", "_", stem, flags=re.ASCII)
    if not FIELD_NAME.fullmatch(function) or _KEYWORDS.fullmatch(function):
        function = f"case_{function}"[:63]
    yield f"function mpc = {function}"
    yield f"% MATPOWER case written by polyopf from {_CONTROL.sub(' ', network.name)}."
    if network.current_limits:
        yield "% RATE_A limits current: solve with mpoption('opf.flow_lim', 'I')."
    if network.uses_dclines:
        yield "% The DC lines are part of the problem: solve toggle_dcline(mpc, 'on')."
    for field, value in fields.items():
        yield from _assignments(f"mpc.{field}", value)


def _assignments(target: str, value: Any) -> Iterator[str]:
    """The MATLAB statements that set a field to a value."""
    if isinstance(value, dict) and value:
        for field, each in value.items():
            yield from _assignments(f"{target}.{field}", each)
        return
    if names := column_names(target.removeprefix("mpc.")):
        yield "\n%\t" + "\t".join(names[: value.shape[1]])
    yield f"{target} = {_literal(value)};"


def _literal(value: Any) -> str:
    """The MATLAB expression of a value."""
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, dict):
        # struct() spreads a cell array over a struct array, unless it is wrapped in another.
        pairs = (
            f"'{field}', " + (f"{{{_literal(each)}}}" if is_cell(each) else _literal(each))
            for field, each in value.items()
        )
        return f"struct({', '.join(pairs)})"
    if not value.size:
        return f"{'cell' if is_cell(value) else 'zeros'}({value.shape[0]}, {value.shape[1]})"
    if is_cell(value):
        return "{\n" + "".join("\t" + "\t".join(map(_literal, row)) + ";\n" for row in value) + "}"
    # repr gives the fewest digits that read back to the same float.
    rows = "".join("\t" + "\t".join(map(repr, row)) + ";\n" for row in value.tolist())
    for python, matlab in ((".0\t", "\t"), (".0;", ";"), ("inf", "Inf"), ("nan", "NaN")):
        rows = rows.replace(python, matlab)
    return rows.strip("\t;\n") if value.size == 1 else f"[\n{rows}]"


def _text(text: str) -> str:
    """The MATLAB expression of a text, on one line whatever characters it has."""
    parts = [
        f"char({ord(part)})" if k % 2 else "'" + part.replace("'", "''") + "'"
        for k, part in enumerate(_CONTROL.split(text))
    ]
    return parts[0] if len(parts) == 1 else f"[{' '.join(parts)}]"
