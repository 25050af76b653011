"""Where the controls stand in a given dispatch."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from polyopf.errors import InputError, excerpt
from polyopf.opf.grid.controls import Controls, Positions, Range
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus
from polyopf.opf.study.positions import FIELDS
from polyopf.opf.verification import moving_options

Change = tuple[str, int, float]
"""A field of `Positions`, a row from 0, and its value."""


def options_of(source: Any) -> dict[str, Any]:
    """The options `controls`, `commit` and `reconfigure` of a result's dictionary, if set."""
    options = source.get("control_options", {}) if isinstance(source, Mapping) else {}
    if not isinstance(options, Mapping):
        raise InputError("its control_options are not a table")
    return moving_options(options)


def positions_of(
    result: Mapping[str, Any], network: Network, controls: Controls | None
) -> list[Change]:
    """The positions in a result's `controls`: all, or those that are among the given `controls`."""
    wanted = None if controls is None else set(controls.places)
    rows = result.get("controls", [])
    if not isinstance(rows, list):
        raise InputError("its 'controls' are not a list")
    changes = []
    for number, each in enumerate(rows, 1):
        keys = "control", "element", "row", "value"
        control, table, row, value = (
            each.get(key) if isinstance(each, Mapping) else None for key in keys
        )
        if (name := FIELDS.get((str(control), str(table)))) is None:
            raise InputError(f"control {number} is none that polyopf knows")
        if type(row) is int and wanted is not None and (name, row - 1) not in wanted:
            continue
        if type(row) is not int or not 1 <= row <= len(getattr(network, str(table))):
            raise InputError(f"control {number}: {network.name} has no {table} row {row!r:.20}")
        if value is None:
            raise InputError("this result holds no dispatch")
        is_allowed = type(value) in (int, float) and abs(value) <= sys.float_info.max
        if is_allowed and name not in ("bs", "shift"):
            is_allowed = value > 0 if name == "tap" else value in (0, 1)
        if not is_allowed:
            raise InputError(f"control {number}: {excerpt(repr(value))} is no position of it")
        changes.append((name, row - 1, float(value)))
    return changes


def positions_in(solved: Network, network: Network, controls: Controls) -> list[Change]:
    """Where a solved case has what may move. Nothing, if its rows are not the network's."""
    tables = "bus", "gen", "branch"
    if any(len(getattr(solved, name)) != len(getattr(network, name)) for name in tables):
        return []
    if (solved.bus[:, Bus.BUS_I] != network.bus[:, Bus.BUS_I]).any():
        return []
    own = Positions.of(solved)
    return [(name, row, float(getattr(own, name)[row])) for name, row in controls.places]


def at_positions(network: Network, changes: list[Change]) -> Network:
    """The network with some of its positions changed."""
    if not changes:
        return network
    rows: dict[str, dict] = {name: {} for name in FIELDS.values()}
    for name, row, value in changes:
        rows[name][row] = Range(value, value)
    controls = Controls(
        rows["tap"],
        rows["shift"],
        rows["bs"],
        committed=frozenset(rows["running"]),
        switched=frozenset(rows["closed"]),
    )
    return controls.applied(network, Positions.of(network).moved(*changes))
