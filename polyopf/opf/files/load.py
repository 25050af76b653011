"""Turn whatever a user calls a case into a ``Network``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from polyopf.errors import InputError, MissingExtraError
from polyopf.opf.files.costs import with_costs
from polyopf.opf.files.fields import case_among, network_from_fields, version_2
from polyopf.opf.files.limits import MAX_LOADS, read_bytes
from polyopf.opf.files.mat import is_mat, read_mat
from polyopf.opf.files.mat73 import is_mat73, read_mat73
from polyopf.opf.files.matlab import read_case
from polyopf.opf.files.names import find_case, find_from
from polyopf.opf.files.octave import is_octave_text, read_octave_text
from polyopf.opf.files.psse import network_from_raw
from polyopf.opf.files.text import blaming_decimal_commas, decode
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus
from polyopf.opf.network.validation import errors_at

_OTHER_FORMATS = {
    **dict.fromkeys((".lp", ".nl", ".qplib"), "this is no case: polyopf minimize reads it"),
    ".py": "Python files are not run; for PYPOWER, pass the case's dict in Python",
    ".p": "a pickle can run code, so it is not read; save the net with pandapower.to_json",
    ".sav": "PSS/E's binary format is not read; save the case as .raw",
    ".rawx": "PSS/E's JSON format is not read; save the case as .raw",
}


def load_network(source: Any, costs: str | os.PathLike[str] | None = None) -> Network:
    """Read a path, a known case's name, a PYPOWER dict or a pandapower net; pass a Network on.

    ``costs`` is the path of a CSV table of generator costs, which replace the case's own.
    """
    if costs is not None:
        return with_costs(load_network(source), costs)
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
    """The network in a file of any format, given its path or a packaged case's name."""
    path = find_case(source)
    warnings = []
    if path.stem == os.path.basename(source):
        if path.suffix == ".mat" and path.with_suffix(".m").exists():
            warnings.append(f"as in MATPOWER, {path.name} is read, and not {path.stem}.m")
        source += path.suffix if os.path.dirname(source) or warnings else ""
    if path.suffix.lower() == ".json":
        return _saved_net(path, source)
    if path.suffix.lower() == ".raw":
        with errors_at(source):
            text = decode(read_bytes(path))
        return network_from_raw(text, path.stem, source)
    with blaming_decimal_commas(warnings):
        with errors_at(source):
            fields = _MatpowerReader(warnings).fields(path)
        network = network_from_fields(fields, path.stem, source)
    # PYPOWER and pandapower have a bus 0, so a Network may; MATPOWER's format has none.
    if (zero := np.flatnonzero(network.bus[:, Bus.BUS_I] == 0)).size:
        raise InputError(f"{source}: bus row {zero[0] + 1}: the bus number 0 is not positive")
    return replace(network, warnings=(*warnings, *network.warnings)) if warnings else network


def _saved_net(path: Path, source: str) -> Network:
    """The network in a file that ``pandapower.to_json`` wrote."""
    if find_spec("pandapower") is None:
        raise MissingExtraError(f"{source}: a saved pandapower net", "pandapower")
    from polyopf.opf.files.pandapower import network_from_pandapower, read_net

    with errors_at(source):
        net = read_net(decode(read_bytes(path)))
    return network_from_pandapower(net, path.stem, source)


class _MatpowerReader:
    """Reads a MATPOWER file and the cases that it loads, adding to ``warnings``."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._open: list[Path] = []
        self._loads = 0

    def fields(self, path: Path) -> Mapping[str, Any]:
        """The fields of the case in a ``.m`` or ``.mat`` file."""
        suffix = path.suffix.lower()
        if suffix in _OTHER_FORMATS:
            raise InputError(_OTHER_FORMATS[suffix])
        data = read_bytes(path)
        if is_octave_text(data):
            return case_among(read_octave_text(data))
        if is_mat73(data):
            return case_among(read_mat73(data))
        if data and (suffix == ".mat" or is_mat(data)):
            return case_among(read_mat(data))
        text = decode(data)
        if not text or text.isspace():
            raise InputError("the file is empty")
        self._open.append(path)
        notes: list[str] = []
        try:
            return read_case(text, self._load, notes)
        finally:
            self._open.pop()
            self._warnings += [f"{path.name}: {note}" if self._open else note for note in notes]

    def _load(self, name: str, is_function: bool) -> dict[str, Any] | None:
        """What ``loadcase(name)`` gives or, if ``is_function``, the bare name of a case file."""
        path = find_from(self._open[-1].parent, f"{name}.m" if is_function else name)
        if path is None and is_function:
            return None
        if path is None:
            raise InputError(f"there is no case {name[:80]!r} beside this file, nor a known one")
        if any(path.samefile(other) for other in self._open):
            raise InputError(f"{path.name} loads itself; give the file that loads it another name")
        self._loads += 1
        if self._loads > MAX_LOADS:
            raise InputError(f"the file loads more than the limit of {MAX_LOADS} cases")
        with errors_at(path.name):
            fields, notes = version_2(self.fields(path))
        self._warnings += [f"{path.name}: {note}" for note in notes]
        return fields
