"""A pandapower net's rows, restated so that a control moves one cell and changes nothing else.

The restated network has the same physics and limits at the given positions.
"""

from dataclasses import replace
from math import inf, isclose, isfinite

import numpy as np

from polyopf.opf.network import Network
from polyopf.opf.network.columns import NO_VOLTAGE_LIMITS, Branch, Bus, BusType
from polyopf.opf.network.devices import Device
from polyopf.opf.network.origin import LEAST_LEG, Origin


class Restatement:
    """Changes a copy of a net's rows, one tap changer or line at a time."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._origin = origin = network.origin or Origin()
        self._bus = list(network.bus.copy())
        self._branch = list(network.branch.copy())
        self._bus_rows = {number: row for row, number in enumerate(network.bus[:, Bus.BUS_I])}
        self._elements = {each.row: each for each in origin.branch}
        self._shunts = dict(origin.shunts)
        self._halves = dict(origin.halves)
        self._limits = dict(origin.limits)
        self._auxiliary = dict(origin.auxiliary)
        self._unrated_ends = dict(origin.unrated_ends)
        self.devices = list(origin.devices)

    def network(self) -> Network:
        """The network with the changes so far."""
        elements = tuple(self._elements.values())
        origin = replace(
            self._origin,
            branch=elements,
            shunts=self._shunts,
            halves=self._halves,
            limits=self._limits,
            auxiliary=self._auxiliary,
            unrated_ends=self._unrated_ends,
            devices=tuple(self.devices),
            is_restated=True,
        )
        extra = dict(self._network.extra)
        if (added := range(len(self._network.branch), len(self._branch))) and (
            "branch_name" in extra
        ):
            names = np.array([[str(self._elements[row])] for row in added], object)
            extra["branch_name"] = np.vstack([extra["branch_name"], names])
        tables = {"bus": np.array(self._bus), "branch": np.array(self._branch)}
        return replace(self._network, **tables, origin=origin, extra=extra)  # type: ignore[arg-type]

    def free_tap(self, number: int) -> None:
        """Make a tap changer, by its place in `devices`, the ratio at the from end of a row.

        Then neither the row's impedance, nor a shunt, nor a rating depends on its position.
        """
        device = self.devices[number]
        row = device.row
        end = int(device.is_at_to_end)
        limits = self._end_limits(row)
        is_uneven = all(map(isfinite, limits)) and not isclose(*limits)
        if is_uneven or self._shunts.get(row, (0j, 0j))[end]:
            if (second := self._split(row)) is None:
                cause = "nearly all of its impedance is on one side of its iron losses"
                self.devices[number] = replace(device, obstacle=cause, is_moving=False)
                return
            self._rate(row, (limits[0], inf))
            self._rate(second, (inf, limits[1]))
            row = second if end else row
            limits = (inf, limits[1]) if end else (limits[0], inf)
        if end:
            self._reverse(row)
        self._rate(row, (limits[end], limits[1 - end]))
        self.devices[number] = replace(device, row=row, is_at_to_end=False)

    def reconnect(self, row: int, buses: list[int]) -> None:
        """Put a line with an open switch between the `buses` at its ends, and out of service."""
        line = self._branch[row]
        for end, number in zip((Branch.F_BUS, Branch.T_BUS), buses, strict=True):
            if line[end] != number:
                self._bus[self._bus_rows[line[end]]][Bus.BUS_TYPE] = BusType.NONE
                line[[end, Branch.BR_STATUS]] = number, 0

    def _end_limits(self, row: int) -> tuple[float, float]:
        """The current that each end of a row may carry, in MVA at 1 per unit."""
        rating = float(self._branch[row][Branch.RATE_A]) or inf
        limits = [rating, rating]
        if isfinite(rating) and (behind := self._limits.get(("branch", row, "RATE_A"))):
            element = self._elements[row]
            share = rating / behind[0].scale / 100
            pairs = zip(element.ends, element.rated, strict=True)
            limits = [rated * share if end and rated > 0 else inf for end, rated in pairs]
        elif row in self._unrated_ends:
            limits[self._unrated_ends[row]] = inf
        return limits[0], limits[1]

    def _rate(self, row: int, limits: tuple[float, float]) -> None:
        """Limit the currents at a row's ends. If both limits are finite, they are equal."""
        line = self._branch[row]
        key = "branch", row, "RATE_A"
        rating = min(limits) if isfinite(min(limits)) else 0.0
        self._unrated_ends.pop(row, None)
        if rating and inf in limits:
            self._unrated_ends[row] = limits.index(inf)
        if (behind := self._limits.pop(key, None)) and rating and line[Branch.RATE_A]:
            scale = behind[0].scale * rating / line[Branch.RATE_A]
            self._limits[key] = [replace(behind[0], scale=float(scale))]
        line[Branch.RATE_A] = rating

    def _split(self, row: int) -> int | None:
        """Make a row the first half of its T circuit, and return the second's, if it has one."""
        first = self._branch[row]
        base = self._network.base_mva
        impedance = complex(first[Branch.BR_R], first[Branch.BR_X])
        at_buses = self._shunts.get(row, (0j, 0j))
        shunts = np.array(at_buses) * [first[Branch.TAP] ** 2, 1] / base + 0.5j * first[Branch.BR_B]
        shunt = shunts.sum() + impedance * shunts.prod()
        shares = shunts[::-1] / shunt if shunt else np.full(2, 0.5)
        if np.abs(shares).min() <= LEAST_LEG:
            return None
        ends = [self._bus[self._bus_rows[number]] for number in first[:2]]
        for bus, moved in zip(ends, at_buses, strict=True):
            bus[[Bus.GS, Bus.BS]] -= moved.real, moved.imag
        self._shunts.pop(row, None)

        middle = ends[1].copy()
        middle[Bus.BUS_I] = number = max(self._bus_rows) + 1
        middle[[Bus.BUS_TYPE, Bus.PD, Bus.QD]] = BusType.PQ, 0, 0
        middle[[Bus.VMIN, Bus.VMAX]] = NO_VOLTAGE_LIMITS
        middle[[Bus.GS, Bus.BS]] = base * shunt.real, base * shunt.imag
        second = first.copy()
        first[Branch.T_BUS] = second[Branch.F_BUS] = number
        second[[Branch.TAP, Branch.SHIFT]] = 1, 0
        for half, leg in zip((first, second), impedance * shares, strict=True):
            half[[Branch.BR_R, Branch.BR_X, Branch.BR_B]] = leg.real, leg.imag, 0

        new = self._halves[row] = len(self._branch)
        whole = self._elements[row]
        self._elements[row] = replace(whole, ends=(whole.ends[0], None))
        self._elements[new] = replace(whole, row=new, ends=(None, whole.ends[1]))
        if behind := self._limits.get(("branch", row, "RATE_A")):
            self._limits["branch", new, "RATE_A"] = behind
        self._bus_rows[number] = len(self._bus)
        self._auxiliary[len(self._bus)] = whole
        self._bus.append(middle)
        self._branch.append(second)
        return new

    def _reverse(self, row: int) -> None:
        """Swap a row's ends: its impedance is then referred to the other winding."""
        line = self._branch[row]
        tap = line[Branch.TAP]
        line[[Branch.F_BUS, Branch.T_BUS]] = line[[Branch.T_BUS, Branch.F_BUS]]
        line[[Branch.ANGMIN, Branch.ANGMAX]] = -line[[Branch.ANGMAX, Branch.ANGMIN]]
        line[[Branch.BR_R, Branch.BR_X]] *= tap**2
        line[Branch.BR_B] /= tap**2
        line[[Branch.TAP, Branch.SHIFT]] = 1 / tap, 0 - line[Branch.SHIFT]
        element = self._elements[row]
        self._elements[row] = replace(element, ends=element.ends[::-1], rated=element.rated[::-1])
        if row in self._shunts:
            self._shunts[row] = self._shunts[row][::-1]
        self.devices = [_reversed(x) if x.place == ("shift", row) else x for x in self.devices]


def _reversed(shifter: Device) -> Device:
    return replace(shifter, changes=tuple(-change for change in shifter.changes))
