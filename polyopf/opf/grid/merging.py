"""Join the buses at the ends of low-impedance branches, and carry answers back.

A merged branch loses its series impedance and keeps its ideal transformer, so each bus's voltage
is a fixed `factor` times that of its group: 1, unless a transformer was merged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid.check import distributed_flows
from polyopf.opf.grid.equipment import Branches, Buses
from polyopf.opf.grid.grid import Dispatch, Grid
from polyopf.opf.network.columns import Branch, Bus

__all__ = ["Merged", "distance", "is_low", "merge"]

# Products of transformer ratios that differ by less than this are equal but for rounding.
RATIO_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Merged:
    """`grid` is `full` with its buses joined; both have the same units.

    Bus k of `full` has the voltage `factor[k]` times that of bus `group[k]` of `grid`. `removed`
    masks the branches of `full` that lie inside a group, and `jumpers` those of low impedance
    among them.
    """

    full: Grid
    grid: Grid
    group: np.ndarray
    factor: np.ndarray
    removed: np.ndarray
    jumpers: np.ndarray

    def expand(self, dispatch: Dispatch) -> Dispatch:
        """A dispatch of the merged grid on the full one, with no drop across the jumpers."""
        return replace(dispatch, voltage=dispatch.voltage[self.group] * self.factor)

    def reduce(self, dispatch: Dispatch) -> Dispatch:
        """A dispatch of the full grid on the merged one, with each group's mean voltage."""
        total = self.grid.buses.total(self.group, dispatch.voltage / self.factor)
        return replace(dispatch, voltage=total / np.bincount(self.group))

    def flows(self, dispatch: Dispatch) -> tuple[np.ndarray, np.ndarray]:
        """The flows at both ends of every branch of the full grid, for a merged dispatch."""
        return distributed_flows(self.full, self.expand(dispatch), self.jumpers)


def is_low(branches: Branches, threshold: float) -> np.ndarray:
    """Which branches have `|r + jx| < threshold`, or no impedance at all."""
    if not 0 <= threshold < np.inf:
        raise InputError(f"the merge threshold is an impedance of 0 or more, not {threshold}")
    return (np.abs(branches.impedance) < threshold) | (branches.impedance == 0)


def merge(grid: Grid, threshold: float) -> Merged:
    """Merge the branches under `threshold` per unit; a threshold of 0 takes zero impedances."""
    low = is_low(grid.branches, threshold)
    leader, factor, reasons = _join(grid, low)
    leaders, group = np.unique(leader, return_inverse=True)
    branches = _referred(grid.branches, group, factor)
    removed = branches.from_bus == branches.to_bus

    ideal = branches.impedance == 0
    stuck = ideal & (~removed | (np.abs(branches.ratio - 1) > RATIO_ROUNDING))
    if stuck.any():
        first = int(stuck.argmax())
        raise InputError(
            f"{grid.name}: {grid.origin.label('branch', branches.row[first])}: zero impedance, and "
            "it cannot be merged: "
            f"{reasons.get(first, 'its ratio disagrees with a parallel path')}"
        )
    warnings = grid.warnings
    for reason in dict.fromkeys(reasons.values()):
        rows = branches.row[sorted(k for k, why in reasons.items() if why == reason)]
        warnings += (f"{grid.origin.named('branch', rows)}: not merged: {reason}",)

    merged = replace(
        grid,
        buses=_joined_buses(grid, leaders, group, factor, branches[removed]),
        branches=branches[~removed],
        units=replace(grid.units, bus=group[grid.units.bus]),
        warnings=warnings,
    )
    return Merged(grid, merged, group, factor, removed, removed & low)


def distance(grid: Grid, a: Dispatch, b: Dispatch) -> tuple[float, float]:
    """The largest change in a voltage magnitude (per unit) and in a branch's angle (degrees)."""
    magnitude = np.abs(np.abs(a.voltage) - np.abs(b.voltage)).max()
    turn = np.angle(
        np.exp(1j * (grid.branches.angles(a.voltage) - grid.branches.angles(b.voltage)))
    )
    return float(magnitude), float(np.degrees(np.abs(turn).max(initial=0)))


def _join(grid: Grid, low: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Each bus's leader and factor, and why some low branches were left alone.

    Branches join groups from the least impedance up. A group's leader is its reference bus, or
    else its first.
    """
    buses, branches = grid.buses, grid.branches
    leader, factor = np.arange(len(buses)), np.ones(len(buses), complex)
    vmin, vmax = buses.vmin.copy(), buses.vmax.copy()
    offset, half = branches.angle_offsets(np.angle(branches.ratio))
    members: dict[int, list[int]] = {}
    reasons = {}
    chosen = np.flatnonzero(low)
    for k in chosen[np.argsort(np.abs(branches.impedance[chosen]), kind="stable")].tolist():
        start, end = branches.ends[k]
        stays, goes = int(leader[start]), int(leader[end])
        if stays == goes:
            continue
        # The voltage of the leader that goes, over that of the one that stays.
        step = factor[start] / (branches.ratio[k] * factor[end])
        if (not buses.is_reference[goes], goes) < (not buses.is_reference[stays], stays):
            stays, goes, step = goes, stays, 1 / step
        lower = max(vmin[stays], vmin[goes] / abs(step))
        upper = min(vmax[stays], vmax[goes] / abs(step))
        apart = abs(np.angle(step * np.exp(1j * (buses.va[stays] - buses.va[goes]))))
        if lower > upper * (1 + RATIO_ROUNDING):
            reasons[k] = "the voltage limits at its ends do not overlap"
        elif buses.is_reference[goes] and (branches.impedance[k] != 0 or apart > RATIO_ROUNDING):
            reasons[k] = "it lies between two reference buses"
        elif abs(offset[k]) > half[k] + RATIO_ROUNDING:
            reasons[k] = "its angle limits need a voltage drop across it"
        else:
            moved = members.pop(goes, [goes])
            members.setdefault(stays, [stays]).extend(moved)
            leader[moved] = stays
            factor[moved] *= step
            vmin[stays], vmax[stays] = lower, upper
    apart_still = leader[branches.from_bus] != leader[branches.to_bus]
    return leader, factor, {k: reason for k, reason in reasons.items() if apart_still[k]}


def _referred(branches: Branches, group: np.ndarray, factor: np.ndarray) -> Branches:
    """The branches that carry the same flows between the groups' voltages."""
    near, far = factor[branches.from_bus], factor[branches.to_bus]
    turn = np.where(branches.has_angle_limit, np.angle(far / near), 0)
    referred = replace(
        branches,
        ends=group[branches.ends],
        impedance=branches.impedance / np.abs(far) ** 2,
        charging=branches.charging * np.abs(far) ** 2,
        ratio=branches.ratio * far / near,
        max_current=branches.max_current * np.abs(factor[branches.ends]),
        current_scale=branches.current_scale * np.abs(factor[branches.ends]),
        angmin=branches.angmin + turn,
        angmax=branches.angmax + turn,
    )
    table = branches.table.copy()
    changed = (near != 1) | (far != 1)
    for column, values in (
        (Branch.BR_R, referred.impedance.real),
        (Branch.BR_X, referred.impedance.imag),
        (Branch.BR_B, referred.charging),
        (Branch.TAP, np.abs(referred.ratio)),
        (Branch.SHIFT, np.angle(referred.ratio, deg=True)),
        (Branch.ANGMIN, np.degrees(referred.angmin) * branches.has_angle_limit),
        (Branch.ANGMAX, np.degrees(referred.angmax) * branches.has_angle_limit),
    ):
        table[changed, column] = values[changed]
    return replace(referred, table=table)


def _joined_buses(
    grid: Grid, leaders: np.ndarray, group: np.ndarray, factor: np.ndarray, loops: Branches
) -> Buses:
    """One bus for each group; a branch from a bus to itself is a shunt."""
    buses = grid.buses
    joined = buses[leaders]
    size = np.abs(factor)
    vmin, vmax = joined.vmin.copy(), joined.vmax.copy()
    np.maximum.at(vmin, group, buses.vmin / size)
    np.minimum.at(vmax, group, buses.vmax / size)
    series = 1 / np.where(loops.impedance == 0, np.inf, loops.impedance)
    circulating = series * np.abs(1 / loops.ratio - 1) ** 2
    charging = 0.5j * loops.charging * (1 + 1 / np.abs(loops.ratio) ** 2)
    shunt = joined.total(group, buses.shunt * size**2)
    shunt += joined.total(loops.from_bus, circulating + charging)
    load = joined.total(group, buses.load)
    vmin = np.minimum(vmin, vmax)
    table = joined.table.copy()
    powers = np.column_stack([load.real, load.imag, shunt.real, shunt.imag])
    table[:, [Bus.PD, Bus.QD, Bus.GS, Bus.BS]] = powers * grid.base_mva
    table[:, [Bus.VMIN, Bus.VMAX]] = np.column_stack([vmin, vmax])
    return replace(joined, table=table, load=load, shunt=shunt, vmin=vmin, vmax=vmax)
