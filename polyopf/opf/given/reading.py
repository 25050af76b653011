"""Read an operating point from a result, a solved case or a pandapower net, for a given case."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polyopf.errors import InputError, excerpt
from polyopf.opf.files import load_network
from polyopf.opf.files.limits import read_bytes
from polyopf.opf.files.text import decode
from polyopf.opf.given import nets
from polyopf.opf.given.point import COLUMNS, OperatingPoint
from polyopf.opf.given.positions import Change, options_of, positions_in, positions_of
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Controls
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from polyopf.opf.network.validation import errors_at
from polyopf.opf.result import SCHEMA, OpfResult

# The columns of a solved case that hold the `COLUMNS` of an operating point.
_SOLVED: dict[str, list[int]] = {
    "bus": [Bus.BUS_I, Bus.VM, Bus.VA],
    "gen": [Gen.GEN_BUS, Gen.PG, Gen.QG],
    "branch": [Branch.F_BUS, Branch.T_BUS],
    "dcline": [DcLine.F_BUS, DcLine.T_BUS, DcLine.PF, DcLine.PT, DcLine.QF, DcLine.QT],
}
# What a tool may have changed on its way to a solution, and the check does not follow.
_SETTINGS = {
    "bus": (Bus.PD, Bus.QD, Bus.GS, Bus.BS),
    "branch": (Branch.BR_STATUS, Branch.TAP, Branch.SHIFT, Branch.BR_R, Branch.BR_X, Branch.BR_B),
}


@dataclass(frozen=True, eq=False)
class Source:
    """A given dispatch: a result's dictionary, a solved case or a net's results; and its `name`."""

    name: str
    content: Mapping[str, Any] | Network | nets.Results

    @staticmethod
    def of(source: Any) -> Source:
        """Read an `OpfResult`, its dictionary or JSON file, a solved case or a net with results."""
        is_path = isinstance(source, str | os.PathLike)
        name = os.fsdecode(source) if is_path else "the dispatch"
        if is_path and Path(name).suffix.lower() == ".json":
            with errors_at(name):
                source = _from_json(decode(read_bytes(name)))
        elif nets.is_net(source):
            source = nets.Results(source)
        elif isinstance(source, OpfResult):
            source = _lists(source)
        elif not (is_path or isinstance(source, Mapping | Network)):
            raise InputError(
                "a dispatch is a result, its JSON, a solved case or a pandapower net, "
                f"not a {type(source).__name__}"
            )
        if not (isinstance(source, nets.Results) or _is_result(source)):
            source = load_network(source)
        return Source(name, source)

    @property
    def options(self) -> dict[str, Any]:
        """The options that let equipment move in the solve that gave it."""
        with errors_at(self.name):
            return options_of(self.content)

    def positions(self, network: Network, controls: Controls | None = None) -> list[Change]:
        """Where its own controls stand; or, of the given `controls`, those that it tells."""
        if isinstance(self.content, Network):
            return positions_in(self.content, network, controls) if controls else []
        if isinstance(self.content, nets.Results):
            return []
        with errors_at(self.name):
            return positions_of(self.content, network, controls)

    def read(self, network: Network, grid: Grid) -> tuple[OperatingPoint, Dispatch]:
        """The operating point in the rows of `network`; and as a dispatch of its `grid`.

        An error names the first mismatch.
        """
        content = self.content
        with errors_at(self.name):
            if isinstance(content, Mapping) and _has_other_rows(content, network):
                content = nets.listed_results(content["net"])
            if isinstance(content, nets.Results):
                point = nets.operating_point(content, network, grid)
            elif isinstance(content, Network):
                point = _from_case(content, network)
            else:
                point = _from_result(content).in_rows_of(network)
            return point, point.dispatch(grid)


def _lists(result: OpfResult) -> dict[str, Any]:
    """What is read of a result's dictionary. All of it would take long with many states."""
    lists: dict[str, Any] = {table: getattr(result, table) for table in COLUMNS}
    if (origin := result.network.origin) and origin.is_net:
        lists["net"] = origin.results(**lists)
    return lists | {"controls": result.controls, "control_options": result.options.moving}


def _has_other_rows(result: Mapping[str, Any], network: Network) -> bool:
    """Whether it is a net's result whose rows controls have restated in another way.

    Then only the net's own tables can be compared.
    """
    if not (network.origin and network.origin.is_net and isinstance(result.get("net"), Mapping)):
        return False
    if not (network.origin.is_restated or options_of(result)):
        return False
    ends = _from_result(result).tables.get("branch", np.zeros(0))
    return ends.tolist() != network.branch[:, _SOLVED["branch"]].tolist()


def _is_result(source: Any) -> bool:
    """Whether it has a result's lists of rows, and not the tables of a PYPOWER case."""
    if not isinstance(source, Mapping):
        return False
    rows = source.get("bus")
    return "schema" in source or (isinstance(rows, list) and any(isinstance(r, dict) for r in rows))


def _from_json(text: str) -> Any:
    """A result's dictionary, or the result tables of a saved pandapower net."""
    if re.search(r'"_class"\s*:\s*"(pandapowerNet|DataFrame)"', text):
        return nets.saved_results(text)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: this is cut off or not JSON") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or a number is too long") from None
    if not _is_result(document):
        raise InputError("this is neither a result of polyopf solve nor a saved pandapower net")
    return document


def _from_result(result: Mapping[str, Any]) -> OperatingPoint:
    """The point in a result's lists. Only `bus` and `gen` are needed."""
    if (schema := result.get("schema", SCHEMA)) != SCHEMA:
        raise InputError(f"its schema is {excerpt(repr(schema))}, and not {SCHEMA!r}")
    tables = {}
    for table, keys in COLUMNS.items():
        rows = result.get(table)
        if rows is None and table in ("branch", "dcline"):
            continue
        if not isinstance(rows, list):
            raise InputError(f"it has no list {table!r}")
        cells = [_cells(row, keys, f"{table} row {k}") for k, row in enumerate(rows, 1)]
        tables[table] = np.array(cells, float).reshape(-1, len(keys))
    if len(tables["bus"]) and np.isnan(tables["bus"][:, 1]).all():
        raise InputError("this result holds no dispatch")
    return OperatingPoint(tables)


def _cells(row: Any, keys: tuple[str, ...], place: str) -> list[float]:
    """Some numbers of a result's row, with NaN for null."""
    cells = []
    for key in keys:
        if not isinstance(row, Mapping) or key not in row:
            raise InputError(f"{place} has no {key!r}")
        value = np.nan if row[key] is None else row[key]
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not is_number or abs(value) > sys.float_info.max:
            raise InputError(f"{place}: {key} is {excerpt(repr(value))}, and not a finite number")
        cells.append(float(value))
    return cells


def _from_case(solved: Network, network: Network) -> OperatingPoint:
    """The point in a solved case's tables. What it has out of service gives no power."""
    if solved.origin and solved.origin.is_net:
        raise InputError(
            "a Network keeps no results of the net that it came from; give the net as the dispatch"
        )
    tables = {
        table: rows[:, columns]
        for table, columns in _SOLVED.items()
        if (rows := getattr(solved, table)) is not None
    }
    tables["gen"][solved.gen[:, Gen.GEN_STATUS] <= 0, 1:] = 0
    if solved.dcline is not None:
        tables["dcline"][solved.dcline[:, DcLine.BR_STATUS] <= 0, 2:] = 0
    point = OperatingPoint(tables).in_rows_of(network)
    return OperatingPoint(point.tables, _differences(solved, network))


def _differences(solved: Network, network: Network) -> tuple[str, ...]:
    """A warning for each table whose loads, taps or the like differ in the solved case."""
    warnings = []
    for table, columns in _SETTINGS.items():
        own = getattr(network, table)
        theirs = getattr(solved, table)
        if table == "bus":
            own = own[np.argsort(own[:, Bus.BUS_I])]
            theirs = theirs[np.argsort(theirs[:, Bus.BUS_I])]
        differing = np.argwhere(~np.isclose(own[:, columns], theirs[:, columns], rtol=1e-6))
        if len(differing):
            row = differing[0, 0]
            column = columns[differing[0, 1]]
            place = f"bus {own[row, Bus.BUS_I]:.0f}" if table == "bus" else f"branch row {row + 1}"
            more = f", and {len(differing) - 1} more values differ" if len(differing) > 1 else ""
            warnings.append(
                f"{place}: {column.name} is {theirs[row, column]:g} in the dispatch and "
                f"{own[row, column]:g} in the case{more}; those of the case count"
            )
    return tuple(warnings)
