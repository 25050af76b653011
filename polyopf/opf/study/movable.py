"""What the options `controls`, `commit` and `reconfigure` let move in a case.

`verify` trusts this file. Whatever cannot be moved exactly stays as given, with a warning.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from polyopf.opf.grid import Grid, components, listed
from polyopf.opf.grid.controls import Controls, Positions, Range
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, Gen
from polyopf.opf.network.devices import MOST_POSITIONS, Device
from polyopf.opf.network.origin import Origin
from polyopf.opf.study.banks import bank_steps
from polyopf.opf.study.restating import Restatement
from polyopf.options import OpfOptions

# For each word of the option `controls`: the setting, and what a case needs for it.
_KINDS = {
    "taps": ("tap", "tap changer"),
    "shifts": ("shift", "phase shifter"),
    "shunts": ("bs", "switched shunt"),
}


@dataclass
class _Notes:
    """Warnings, and the names of the elements that stay as given, by the cause."""

    warnings: list[str] = field(default_factory=list)
    held: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def __iter__(self) -> Iterator[str]:
        for cause, names in self.held.items():
            yield f"{listed(list(dict.fromkeys(names)))}: held as given, since {cause}"
        yield from self.warnings


def movable(network: Network, options: OpfOptions) -> tuple[Network, Controls]:
    """The network as the options need it stated, with their warnings; and what may move in it."""
    if not options.moving:
        return network, Controls()
    notes = _Notes()
    controls = Controls()
    if options.controls:
        network, controls = _with_devices(network, options.controls.split(","), notes)
    if options.commit:
        controls = replace(controls, committed=_committed(network, notes))
    if options.reconfigure:
        radial = _has_no_ring(Grid.of(network, "loss"))
        network, switched = _switched(network, notes)
        controls = replace(controls, switched=switched, radial=radial and bool(switched))
    warnings = dict.fromkeys([*network.warnings, *notes])
    return replace(network, warnings=tuple(warnings)), controls


def _with_devices(network: Network, kinds: list[str], notes: _Notes) -> tuple[Network, Controls]:
    """Let the source's devices of some kinds move."""
    origin = network.origin or Origin()
    grid = Grid.of(network, "loss")
    live = {"branch": set(grid.branches.row.tolist()), "bus": set(grid.buses.row.tolist())}
    settings = {_KINDS[kind][0] for kind in kinds}

    def is_wanted(device: Device) -> bool:
        rows = live["bus" if device.setting == "bs" else "branch"]
        return device.setting in settings and device.row in rows

    devices = [replace(x, is_moving=is_wanted(x) and not x.obstacle) for x in origin.devices]
    wanted = [k for k, device in enumerate(devices) if is_wanted(device)]
    if origin.is_net:
        restatement = Restatement(network)
        restatement.devices = devices
        for k in wanted:
            if restatement.devices[k].is_moving and restatement.devices[k].setting == "tap":
                restatement.free_tap(k)
        network = restatement.network()
        devices = restatement.devices

    given = Positions.of(network)
    banks = defaultdict(list)
    ranges: dict = {"tap": {}, "shift": {}, "bs": {}}
    for k in wanted:
        if (device := devices[k]).is_moving and device.setting == "bs":
            banks[device.row].append(k)
        elif device.is_moving:
            now = getattr(given, device.setting)[device.row]
            changes = np.array(device.changes)
            values = now * changes if device.setting == "tap" else now + changes
            ranges[device.setting][device.row] = Range.of(values, device.steps)
    for row, members in banks.items():
        if len(members) == 1:
            shunt = devices[members[0]]
            ranges["bs"][row] = Range.of(given.bs[row] + np.array(shunt.changes), shunt.steps)
        elif steps := bank_steps([devices[k] for k in members]):
            ranges["bs"][row] = Range.of(given.bs[row] + np.array(list(steps)), len(steps))
        else:
            cause = f"the shunts at its bus have more than {MOST_POSITIONS} positions together"
            for k in members:
                devices[k] = replace(devices[k], obstacle=cause, is_moving=False)

    for k in wanted:
        if devices[k].obstacle:
            notes.held[devices[k].obstacle].append(str(devices[k]))
    if missing := [_KINDS[kind][1] for kind in kinds if not ranges[_KINDS[kind][0]]]:
        hint = "" if origin.devices or origin.is_net else "; a study can give ranges"
        notes.warnings.append(f"the case has no {' or '.join(missing)} that can move{hint}")
    if network.origin:
        network = replace(network, origin=replace(network.origin, devices=tuple(devices)))
    return network, Controls(**ranges)


def _committed(network: Network, notes: _Notes) -> frozenset[int]:
    """The generators in service that may stop. Loads, stores and a net's ext_grids are none."""
    origin = network.origin or Origin()
    units = Grid.of(network, "loss").units
    limits = network.gen[:, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]
    rows = set()
    for row in units.row[units.kind == UnitKind.GENERATOR].tolist():
        element = origin.element("gen", row)
        is_load = limits[row, 0] < 0 and limits[row, 1] <= 0
        if element.kind not in ("gen", "sgen") if element else is_load:
            continue
        if np.isinf(limits[row]).any():
            notes.held["a unit may stop only if its limits on P and Q are finite"].append(
                origin.label("gen", row)
            )
        elif row in origin.must_run:
            notes.held[origin.must_run[row]].append(origin.label("gen", row))
        else:
            rows.add(row)
    if not rows:
        notes.warnings.append("the case has no generator that can stop")
    return frozenset(rows)


def _has_no_ring(grid: Grid) -> bool:
    """Whether the branches in service hold no ring, and no path between two references."""
    count = len(grid.buses)
    is_reference = grid.buses.is_reference
    ends = np.where(is_reference, is_reference.argmax(), np.arange(count))[grid.branches.ends]
    return bool(len(ends) == count - 1 - components(count, ends).max())


def _switched(network: Network, notes: _Notes) -> tuple[Network, frozenset[int]]:
    """The branches that may open or close: a net's lines, or any of another case."""
    origin = network.origin or Origin()
    numbers = network.bus[:, Bus.BUS_I]
    live = set(numbers[network.bus[:, Bus.BUS_TYPE] != BusType.NONE].tolist())
    joined = {each.index: numbers[each.row] for each in origin.bus}
    restatement = Restatement(network)
    rows = set()
    charged = []
    seconds = set(origin.halves.values())
    for row, branch in enumerate(network.branch):
        element = origin.element("branch", row)
        if (element and element.kind != "line") or row in seconds or row in origin.lost:
            continue
        ends = [joined[bus] for bus in element.buses] if element else branch[:2].tolist()
        cause = origin.unswitchable.get(row)
        if not live.issuperset(ends):
            cause = "it ends at a bus that is out of service or not supplied"
        elif not (branch[Branch.BR_R] or branch[Branch.BR_X]):
            cause = "it has no impedance"
        elif ends[0] == ends[1]:
            cause = "both of its ends are at one bus"
        if cause:
            notes.held[cause].append(origin.label("branch", row))
            continue
        rows.add(row)
        if ends != branch[:2].tolist():
            restatement.reconnect(row, ends)
            if branch[Branch.BR_STATUS] and branch[Branch.BR_B]:
                charged.append(row)
    if charged:
        notes.warnings.append(
            f"{origin.named('branch', charged)}: open at one end in the net; here an open line is "
            "out of service, and draws no charging current"
        )
    if not rows:
        notes.warnings.append("the case has no branch that can be switched")
    return restatement.network() if origin.is_net else network, frozenset(rows)
