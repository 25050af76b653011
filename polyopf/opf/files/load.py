"""Turn whatever a user calls a case into a ``Network``."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.fields import network_from_fields
from polyopf.opf.files.limits import MAX_BYTES
from polyopf.opf.files.mat import is_mat, read_mat
from polyopf.opf.files.matlab import Parser, evaluate
from polyopf.opf.files.names import find_case
from polyopf.opf.files.octave import is_octave_text, read_octave_text
from polyopf.opf.files.text import decode
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus

# What a version 1 function returns, by position.
_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")

_OTHER_FORMATS = {
    ".json": "JSON is not a case format; for pandapower, pass pandapower.from_json(path) in Python",
    ".py": "Python files are not run; for PYPOWER, pass the case's dict in Python",
    ".raw": "PSS/E files are not read; convert this one with MATPOWER's psse2mpc",
}


def load_network(source: Any) -> Network:
    """Read a path, a known case's name, a PYPOWER dict or a pandapower net; pass a Network on."""
    if isinstance(source, Network):
        if not len(source.bus):
            raise InputError(f"{source.name}: the network has no buses")
        return source
    if isinstance(source, str | os.PathLike):
        return _from_file(os.fsdecode(source))
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        from polyopf.opf.files.pandapower import network_from_pandapower

        return network_from_pandapower(source)
    if isinstance(source, Mapping):
        return network_from_fields(source, "case")
    raise InputError(
        "a case is a path, a name, a Network, a PYPOWER dict or a pandapower net, "
        f"not a {type(source).__name__}"
    )


def _from_file(source: str) -> Network:
    path = find_case(source)
    if os.path.dirname(source) and path.stem == os.path.basename(source):
        source += path.suffix
    try:
        fields = _read_fields(path)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
    network = network_from_fields(fields, path.stem, source)
    # PYPOWER and pandapower have a bus 0, so a Network may; MATPOWER's format has none.
    if (zero := np.flatnonzero(network.bus[:, Bus.BUS_I] == 0)).size:
        raise InputError(f"{source}: bus row {zero[0] + 1}: the bus number 0 is not positive")
    return network


def _read_fields(path: Path) -> Mapping[str, Any]:
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(_OTHER_FORMATS[suffix])
    data = _read_bytes(path)
    if is_octave_text(data):
        return _case_among(read_octave_text(data))
    if data and (suffix == ".mat" or is_mat(data)):
        return _case_among(read_mat(data))
    text = decode(data)
    if not text or text.isspace():
        raise InputError("the file is empty")

    parser = Parser(text)
    outputs = parser.outputs()
    if outputs == ("chgtab",):
        raise InputError("this is a table of changes (contingencies or scenarios), not a case")
    variables = evaluate(parser.body())
    if not outputs:
        return _case_among(variables)
    case = variables.get(outputs[0])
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


def _read_bytes(path: Path) -> bytes:
    if path.stat().st_size <= MAX_BYTES:
        with path.open("rb") as file:
            # A pipe's size is not known beforehand.
            data = file.read(MAX_BYTES + 1)
        if len(data) <= MAX_BYTES:
            return data
    raise InputError(f"the file is beyond the limit of {MAX_BYTES >> 20} MB")


def _case_among(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The case in a workspace: ``mpc``, version 1's separate tables, or its one such struct."""
    if isinstance(variables.get("mpc"), dict):
        return variables["mpc"]
    cases = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if "bus" in variables or not cases:
        return {"version": "1", **variables}
    if len(cases) > 1:
        raise InputError(f"the file holds several cases {cases!r}; name the one to read mpc")
    return variables[cases[0]]
