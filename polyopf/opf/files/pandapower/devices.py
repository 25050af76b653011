"""What can move in a net: its tap changers, its shunts' steps, its lines and its gens."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from polyopf.opf.files.pandapower.circuit import Circuit
from polyopf.opf.files.pandapower.tables import Table
from polyopf.opf.network.columns import NO_VOLTAGE_LIMITS, Bus
from polyopf.opf.network.devices import MOST_POSITIONS, Device
from polyopf.opf.network.origin import Element, OpenLine

_LINE_DATA = "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"


def devices(circuit: Circuit, halves: Mapping[int, int]) -> tuple[Device, ...]:
    """The tap changers and the shunts of more than one position. `halves` is as in `Origin`."""
    found = []
    taken = set()
    for device in _tap_changers(circuit):
        if not device.obstacle:
            if (key := (device.table, device.index, device.setting)) in taken:
                device = replace(device, obstacle="its first tap changer moves the same setting")
            taken.add(key)
        if device.is_at_to_end:
            device = replace(device, row=halves.get(device.row, device.row))
        found.append(device)
    return *found, *_shunts(circuit)


def has_taps(table: Table, tap: str) -> np.ndarray:
    """Which transformers have a tap changer, `tap` or `tap2`, with more than one position."""
    lowest = _numbers(table, f"{tap}_min")
    highest = _numbers(table, f"{tap}_max")
    has_step = table.numbers(f"{tap}_step_percent", 0) != 0
    has_step |= table.numbers(f"{tap}_step_degree", 0) != 0
    return (lowest < highest) | (has_step & (lowest != highest))


def _numbers(table: Table, column: str) -> np.ndarray:
    """A column, with NaN for what is no finite number: that matters only if it is to move."""
    cells = table.frame.reindex(columns=[column])[column]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _tap_changers(circuit: Circuit) -> Iterator[Device]:
    rows = {
        (each.kind, each.index, end): each.row for each in circuit.elements for end in each.ends
    }
    for table in Table.each(circuit.net, "trafo", "trafo3w"):
        for tap in ("tap", "tap2"):
            names = "pos", "neutral", "min", "max", "step_percent", "step_degree"
            numbers = np.column_stack([_numbers(table, f"{tap}_{name}") for name in names])
            kinds = table.words(f"{tap}_changer_type")
            sides = table.words(f"{tap}_side")
            is_tabled = table.flags("tap_dependency_table", False) & (tap == "tap")
            at_star = table.flags("tap_at_star_point", False) & (table.kind == "trafo3w")
            for k in np.flatnonzero(table.in_service & has_taps(table, tap)).tolist():
                index = int(table.index[k])
                row = rows.get((table.kind, index, sides[k]))
                is_shifter = kinds[k] == "Ideal"
                device = Device(
                    "shift" if is_shifter else "tap",
                    rows[table.kind, index, "hv"] if row is None else row,
                    table.kind,
                    index,
                    f"{tap}_pos",
                    given=float(numbers[k, 1] if np.isnan(numbers[k, 0]) else numbers[k, 0]),
                    is_at_to_end=not is_shifter and bool((sides[k] != "hv") != at_star[k]),
                )
                works = row is not None and kinds[k] in ("Ratio", "Symmetrical", "Ideal")
                works &= not np.isnan(numbers[k, 1]) and (table.kind, tap) != ("trafo3w", "tap2")
                if is_tabled[k]:
                    yield replace(device, obstacle="its steps are in a characteristic table")
                elif not works or (at_star[k] and np.isnan(numbers[k, 5])):
                    yield replace(device, obstacle="its position has no effect in runpp")
                else:
                    yield _with_positions(device, numbers[k, 1:], sides[k], bool(at_star[k]))


def _with_positions(device: Device, numbers: np.ndarray, side: str, at_star: bool) -> Device:
    """A tap changer with its whole positions, or with the obstacle to them.

    `numbers` are its neutral, lowest and highest position, and its step in percent and degrees.
    """
    neutral, lowest, highest = numbers[:3].tolist()
    percent, degrees = np.nan_to_num(numbers[3:]).tolist()
    count = np.floor(highest) - np.ceil(lowest) + 1
    if not 2 <= count <= MOST_POSITIONS:
        return replace(
            device, obstacle=f"its tap_min and tap_max do not give 2 to {MOST_POSITIONS} positions"
        )
    positions = np.ceil(lowest) + np.arange(count)
    offsets = np.append(positions, device.given) - neutral
    if device.setting == "shift":
        if at_star or percent:
            return replace(device, obstacle="its steps of angle are not equal")
        changes = (offsets[:-1] - offsets[-1]) * degrees * (1 if side == "hv" else -1)
        is_usable = 0 < np.ptp(changes) <= 360
    else:
        if degrees % 180:
            return replace(device, obstacle="each step changes both its ratio and its angle")
        ratios = 1 + offsets * percent / 100 * (-1 if degrees % 360 else 1)
        is_usable = percent != 0 and (ratios > 0).all()
        # At a star point the other winding changes, by the inverse.
        changes = (ratios[:-1] / ratios[-1]) ** (-1 if at_star else 1) if is_usable else ratios
    if not is_usable:
        return replace(device, obstacle="its step is zero, or too large for its range")
    kept = slice(None) if at_star else [0, -1]
    return replace(
        device,
        positions=tuple(positions[kept].tolist()),
        changes=tuple(changes[kept].tolist()),
        steps=int(count),
    )


def _shunts(circuit: Circuit) -> Iterator[Device]:
    """A shunt has the steps from 0 to its `max_step`."""
    table = Table(circuit.net, "shunt")
    rows = circuit.at(table)
    kv = circuit.bus[rows, Bus.BASE_KV]
    rated_kv = table.numbers("vn_kv")
    own_kv = (buses := Table(circuit.net, "bus")).numbers("vn_kv")[table.places("bus", buses)]
    with np.errstate(all="ignore"):
        mvar = -table.numbers("q_mvar") * (kv / np.where(np.isnan(rated_kv), own_kv, rated_kv)) ** 2
    given = table.numbers("step")
    last = np.floor(_numbers(table, "max_step"))
    obstacles = {
        "its steps are in a characteristic table": table.flags("step_dependency_table", False),
        "its p_mw changes with its step": table.numbers("p_mw", 0) != 0,
        f"its max_step is not from 1 to {MOST_POSITIONS - 1}": ~(last >= 1)
        | (last >= MOST_POSITIONS),
        "its q_mvar is zero": mvar == 0,
    }
    for k in np.flatnonzero(circuit.supplied(table)).tolist():
        positions = np.array([0, last[k]])
        obstacle = next((text for text, applies in obstacles.items() if applies[k]), "")
        yield Device(
            "bs",
            int(rows[k]),
            "shunt",
            int(table.index[k]),
            "step",
            given=float(given[k]),
            positions=tuple(positions.tolist()),
            changes=tuple(((positions - given[k]) * mvar[k]).tolist()),
            steps=None if obstacle else int(last[k]) + 1,
            obstacle=obstacle,
        )


def line_rows(circuit: Circuit) -> dict[int, int]:
    """The branch row of each line, by its index."""
    return {each.index: each.row for each in circuit.elements if each.kind == "line"}


def open_lines(circuit: Circuit) -> dict[int, OpenLine]:
    """By their rows, the lines that are out of service or have an open switch."""
    lines, switches = Table.each(circuit.net, "line", "switch")
    is_open = (switches.words("et") == "l") & ~switches.flags("closed", True)
    opened = defaultdict(list)
    for line, index in zip(
        switches.numbers("element")[is_open], switches.frame.index[is_open], strict=True
    ):
        opened[int(line)].append(int(index))
    rows = line_rows(circuit)
    return {
        rows[index]: OpenLine(bool(in_service), tuple(opened.get(index, ())))
        for index, in_service in zip(lines.index, lines.in_service, strict=True)
        if index in opened or not in_service
    }


def unswitchable(circuit: Circuit) -> dict[int, str]:
    """Why the status of a line's row would not switch that line exactly, by the row."""
    lines, buses = Table.each(circuit.net, "line", "bus")
    data = np.array([lines.numbers(column) for column in _LINE_DATA])
    kv = [buses.numbers("vn_kv")[lines.places(end, buses)] for end in ("from_bus", "to_bus")]
    rows = line_rows(circuit)
    return {
        rows[lines.index[k]]: cause
        for cause, applies in (
            ("its ends have different vn_kv", kv[0] != kv[1]),
            ("its g_us_per_km is not zero", lines.numbers("g_us_per_km", 0) != 0),
            ("its data are incomplete", ~np.isfinite(data).all(axis=0) | ~(data[-1] > 0)),
        )
        for k in np.flatnonzero(applies)
    }


def must_run(circuit: Circuit, units: Sequence[Element], bus: np.ndarray) -> dict[int, str]:
    """Why the status of a gen's row would not stop that gen exactly, by the row.

    `bus` is the bus table with its voltage limits.
    """
    gens, buses = Table.each(circuit.net, "gen", "bus")
    at = circuit.at(gens)
    places = gens.places("bus", buses)
    limits_voltage = ~gens.controllable
    for column, name, sign, free in (
        (Bus.VMIN, "min_vm_pu", 1, NO_VOLTAGE_LIMITS[0]),
        (Bus.VMAX, "max_vm_pu", -1, NO_VOLTAGE_LIMITS[1]),
    ):
        own = gens.numbers(name)
        is_tighter = sign * own > sign * buses.numbers(name, free)[places]
        limits_voltage |= is_tighter & (own == bus[at, column])
    rows = {each.index: each.row for each in units if each.kind == "gen"}
    return {
        rows[gens.index[k]]: cause
        for cause, applies in (
            ("it limits its bus's voltage only while it runs", limits_voltage),
            ("it is a slack", gens.flags("slack", False)),
        )
        for k in np.flatnonzero(applies)
        if gens.index[k] in rows
    }
