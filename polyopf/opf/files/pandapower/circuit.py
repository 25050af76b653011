"""A net's buses, shunts and branches, with the impedances that pandapower itself computes."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from polyopf.errors import InputError
from polyopf.opf.files.pandapower.converter import Converted, convert
from polyopf.opf.files.pandapower.steps import choose_steps
from polyopf.opf.files.pandapower.tables import BUS_COLUMNS, UNMODELLED, Table
from polyopf.opf.network.columns import NO_VOLTAGE_LIMITS, Branch, Bus, BusType
from polyopf.opf.network.origin import Element

# The numbers that an element in service must have.
_PASSIVE = {
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree "
    "parallel",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv pfe_kw i0_percent "
    "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
    "shunt": "p_mw q_mvar step",
    "ward": "pz_mw qz_mvar",
    "xward": "pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "switch": "",
}
_POSITIVE = re.compile(r"sn_.*|vn_.*|parallel")
# Columns in which an empty cell is allowed, and what it stands for.
_OPTIONAL = {
    r"tap2?_(pos|neutral|step_percent|step_degree)|vn_kv|max_i_ka|max_loading_percent": np.nan,
    r"df": 1.0,
    r"leakage_.*_ratio_hv": 0.5,
    r"[gb][ft]_pu": 0.0,
}
_FLAGS = re.compile(r"(tap|step)_dependency_table|tap2?_phase_shifter|tap_dependent_impedance")
_WORDS = re.compile(r"tap2?_(side|changer_type)")
# For each kind of branch, the names of the ends in each of its blocks of rows.
_ENDS: dict[str, list[tuple[str | None, str | None]]] = {
    "line": [("from", "to")],
    "impedance": [("from", "to")],
    "switch": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", None), (None, "mv"), (None, "lv")],
    "xward": [(None, None)],
}


@dataclass(frozen=True, eq=False)
class Circuit(Converted):
    """A converted `net`, in which what no slack reaches is isolated.

    `shunts` takes the place of `BR_B`. `elements` has one entry for each branch.
    """

    net: Any
    elements: list[Element]
    warnings: list[str]

    def at(self, table: Table, column: str = "bus") -> np.ndarray:
        """The row of each element's bus."""
        return self.bus_rows[table.places(column, Table(self.net, "bus"))]

    def supplied(self, table: Table) -> np.ndarray:
        """Which elements are in service, at buses that a slack reaches."""
        ends = [self.at(table, column) for column in BUS_COLUMNS[table.kind]]
        return table.in_service & (self.bus[ends, Bus.BUS_TYPE] != BusType.NONE).all(axis=0)


def circuit_of(net: Any) -> Circuit:
    """The circuit of a checked net, with its taps, steps and switches where they stand."""
    passive = _passive(net)
    warnings = choose_steps(passive)
    converted = convert(passive)
    elements = _elements(net, converted)
    circuit = Circuit(**vars(converted), net=net, elements=elements, warnings=warnings)
    circuit.bus[:, [Bus.VMIN, Bus.VMAX]] = NO_VOLTAGE_LIMITS
    warnings += _passed_over(circuit)
    _energize(circuit)

    branch = circuit.branch
    physics = np.c_[branch[:, [Branch.BR_R, Branch.BR_X, Branch.TAP, Branch.SHIFT]], circuit.shunts]
    for bad, cause in (
        (~np.isfinite(physics).all(axis=1), "its data give no finite impedance and ratio"),
        (circuit.is_asymmetric, "an impedance that differs by direction is not modelled"),
    ):
        if (rows := np.flatnonzero(bad & (branch[:, Branch.BR_STATUS] != 0))).size:
            raise InputError(f"net.{circuit.elements[rows[0]]}: {cause}")
    return circuit


def _passive(original: Any) -> Any:
    """A copy of a net without loads and sources, and with no cell that the converter trips on.

    Its buses count from 0, since pandapower allocates an array as long as the highest index.
    """
    net = copy.copy(original)
    buses = Table(original, "bus")
    for kind in (*BUS_COLUMNS, *UNMODELLED):
        if kind in net and kind not in _PASSIVE:
            net[kind] = net[kind].iloc[:0].assign(in_service=False, slack=False)
    net["bus"] = buses.frame.filter(["vn_kv"]).assign(in_service=buses.in_service)
    net["bus"] = net["bus"].reset_index(drop=True)
    for kind, needed in _PASSIVE.items():
        table = Table(original, kind)
        columns = {column: table.places(column, buses) for column in BUS_COLUMNS[kind]}
        columns |= _checked_columns(table, needed.split())
        if kind == "switch":
            joins = table.words("et") == "b"
            elements = np.where(joins, table.places("element", buses), table.numbers("element", -1))
            columns["element"] = elements.astype(int)
            columns["z_ohm"] = table.numbers("z_ohm", 0)
            columns["closed"] = table.flags("closed", True)
        else:
            columns["in_service"] = table.in_service
        if kind == "trafo3w":
            columns["tap_at_star_point"] = table.flags("tap_at_star_point", False)
        net[kind] = table.frame.assign(**columns)
        if kind in ("shunt", "ward"):
            net[kind] = net[kind][table.in_service].copy()
    return net


def _checked_columns(table: Table, needed: list[str]) -> dict[str, np.ndarray]:
    """The columns that the converter reads, checked and with their empty cells filled.

    It names no element in its errors, and it computes those out of service too.
    """
    on = table.in_service
    columns = {}
    for name in needed:
        values = table.finite(name, on)
        if _POSITIVE.fullmatch(name):
            table.refuse(on & (values <= 0), f"{name} must be positive")
        elif name.startswith("vk_"):
            resistive = np.abs(table.numbers(part := name.replace("vk", "vkr")))
            wrong = (values == 0) | (np.abs(values) < resistive)
            table.refuse(on & wrong, f"{name} is 0, or less than {part}")
        columns[name] = table.numbers(name, 1.0)
    for name in map(str, table.frame.columns):
        if _FLAGS.fullmatch(name):
            columns[name] = table.flags(name, False)
        elif _WORDS.fullmatch(name):
            columns[name] = table.words(name).astype(object)
        for pattern, default in _OPTIONAL.items():
            if re.fullmatch(pattern, name):
                columns[name] = table.numbers(name, default)
    return columns


def _elements(net: Any, converted: Converted) -> list[Element]:
    """The element of `net` behind each branch row."""
    elements: list[Element] = []
    for table in Table.each(net, *converted.branch_kinds):
        is_branch = converted.is_switch_a_branch if table.kind == "switch" else slice(None)
        for ends in _ENDS[table.kind]:
            for position in np.arange(len(table))[is_branch]:
                elements.append(replace(table.element(position, len(elements)), ends=ends))
    return elements


def _passed_over(circuit: Circuit) -> Iterator[str]:
    """Warnings of data that the converter passes over."""
    buses, trafos = Table.each(circuit.net, "bus", "trafo3w")
    used_kv = circuit.bus[circuit.bus_rows, Bus.BASE_KV]
    other = buses.in_service & (buses.numbers("vn_kv") != used_kv)
    if other.any():
        yield f"{buses.named(other)}: a switch joins it to a bus of another vn_kv, which is used"
    lost = trafos.in_service & ~np.isin(trafos.words("loss_side"), ("hv", "mv", "lv"))
    if "loss_side" in trafos.frame and lost.any():
        yield f"{trafos.named(lost)}: no iron losses, as in runpp: loss_side is not hv, mv or lv"


def _energize(circuit: Circuit) -> None:
    """Give each island one reference, and angles to start from; isolate those without a slack."""
    bus = circuit.bus
    branch = circuit.branch
    usable = bus[:, Bus.BUS_TYPE] != BusType.NONE
    ends = branch[:, :2].astype(int)
    on = (branch[:, Branch.BR_STATUS] != 0) & usable[ends].all(axis=1)
    graph = sparse.csr_array((np.ones(on.sum()), tuple(ends[on].T)), (len(bus), len(bus)))
    drop = {}
    for (start, end), shift in zip(ends[on].tolist(), branch[on, Branch.SHIFT], strict=True):
        drop[start, end] = shift
        drop[end, start] = -shift

    bus[:, Bus.BUS_TYPE] = BusType.NONE
    for row, angle, name in sorted(each for each in _slacks(circuit) if usable[each[0]]):
        if bus[row, Bus.BUS_TYPE] == BusType.NONE:
            order, parent = breadth_first_order(graph, row, directed=False)
            bus[order, Bus.BUS_TYPE] = BusType.PQ
            bus[row, [Bus.BUS_TYPE, Bus.VA]] = BusType.REF, angle
            for k in order[1:].tolist():
                bus[k, Bus.VA] = bus[parent[k], Bus.VA] - drop[parent[k], k]
        elif bus[row, Bus.BUS_TYPE] != BusType.REF:
            circuit.warnings.append(
                f"{name}: its island has another slack, so its angle is free, as in runopp"
            )
    live = bus[:, Bus.BUS_TYPE] != BusType.NONE
    if not live.any():
        raise InputError("no ext_grid, and no gen with slack=True, is in service")
    branch[:, Branch.BR_STATUS] = on & live[ends].all(axis=1)


def _slacks(circuit: Circuit) -> list[tuple[int, float, str]]:
    """The row, angle and name of each slack in service."""
    slacks = []
    for table in Table.each(circuit.net, "ext_grid", "gen"):
        rows = circuit.at(table)
        angles = table.numbers("va_degree", 0.0)
        is_slack = table.flags("slack", False) if table.kind == "gen" else True
        for k in np.flatnonzero(table.in_service & is_slack):
            slacks.append((int(rows[k]), float(angles[k]), f"{table.kind} {table.index[k]}"))
    return slacks
