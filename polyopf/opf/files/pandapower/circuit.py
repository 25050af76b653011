"""A net's buses, shunts and branches, with the impedances that pandapower itself computes.

Only those steps of its converter are used that ``runpp`` and ``runopp`` share.
"""

import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_runopp_options, _select_is_elements_numba
from pandapower.build_branch import _branches_with_oos_buses, _build_branch_ppc, _switch_branches
from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower import idx_brch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from polyopf.errors import InputError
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
_FLAGS = ("tap_dependency_table", "tap_at_star_point", "step_dependency_table")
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
class Circuit:
    """MATPOWER's tables, in which a bus's number is its row. What no slack reaches is isolated.

    `node` is the row of each bus of the net, and `sources` that of each xward's inner bus.
    `shunts` has the admittance at each end of each branch, per unit and behind its tap; it takes
    the place of `BR_B`. `elements` has one entry for each branch.
    """

    net: Any
    bus: np.ndarray
    branch: np.ndarray
    shunts: np.ndarray
    elements: list[Element]
    node: np.ndarray
    sources: np.ndarray
    warnings: list[str]

    def at(self, table: Table, column: str = "bus") -> np.ndarray:
        """The row of each element's bus."""
        return self.node[table.places(column, Table(self.net, "bus"))]

    def supplied(self, table: Table) -> np.ndarray:
        """Which elements are in service, at buses that a slack reaches."""
        ends = [self.at(table, column) for column in BUS_COLUMNS[table.kind]]
        return table.in_service & (self.bus[ends, Bus.BUS_TYPE] != BusType.NONE).all(axis=0)


def circuit_of(net: Any) -> Circuit:
    passive = _passive(net)
    notes = choose_steps(passive)
    case, buses = _converted(passive), Table(net, "bus")
    lookups = passive._pd2ppc_lookups
    # Of buses that switches join, one row is used.
    kept = np.union1d(lookups["bus"][: len(buses)], np.arange(len(buses), len(case["bus"])))
    bus, wide = case["bus"][kept, : Bus.LAM_P], case["branch"].real
    node = np.searchsorted(kept, lookups["bus"][: len(buses)])
    sources = np.searchsorted(kept, lookups["aux"].get("xward", []))
    branch = wide[:, : Branch.PF].copy()
    branch[:, :2] = np.searchsorted(kept, branch[:, :2])
    bus[:, Bus.BUS_I] = np.arange(len(bus))
    bus[:, [Bus.VMIN, Bus.VMAX]] = NO_VOLTAGE_LIMITS

    at_from = wide[:, idx_brch.BR_G] + 1j * wide[:, idx_brch.BR_B]
    at_to = at_from + wide[:, idx_brch.BR_G_ASYM] + 1j * wide[:, idx_brch.BR_B_ASYM]
    shunts = np.column_stack([at_from, at_to]) / 2
    circuit = Circuit(net, bus, branch, shunts, _elements(net, passive), node, sources, notes)
    notes += _misfits(circuit)
    _energize(circuit)

    physics = np.c_[branch[:, [Branch.BR_R, Branch.BR_X, Branch.TAP, Branch.SHIFT]], shunts]
    uneven = wide[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any(axis=1)
    for bad, cause in (
        (~np.isfinite(physics).all(axis=1), "its data give no finite impedance and ratio"),
        (uneven, "an impedance that differs by direction is not modelled"),
    ):
        if (rows := np.flatnonzero(bad & (branch[:, Branch.BR_STATUS] != 0))).size:
            raise InputError(f"net.{circuit.elements[rows[0]]}: {cause}")
    return circuit


def _passive(original: Any) -> Any:
    """A copy without loads and sources. Its buses count from 0, since pandapower allocates an
    array as long as the highest index."""
    net, buses = copy.copy(original), Table(original, "bus")
    net["_pd2ppc_lookups"] = {}
    for kind in (*BUS_COLUMNS, *UNMODELLED):
        if kind in net and kind not in _PASSIVE:
            net[kind] = net[kind].iloc[:0]
    net["bus"] = buses.frame.filter(["vn_kv"]).assign(in_service=buses.in_service)
    net["bus"] = net["bus"].reset_index(drop=True)
    for kind, needed in _PASSIVE.items():
        table = Table(original, kind)
        columns = {column: table.places(column, buses) for column in BUS_COLUMNS[kind]}
        columns |= _checked_numbers(table, needed.split())
        if kind == "switch":
            joins = table.words("et") == "b"
            elements = np.where(joins, table.places("element", buses), table.numbers("element", -1))
            columns["element"], columns["z_ohm"] = elements.astype(int), table.numbers("z_ohm", 0)
            columns["closed"] = table.flags("closed", True)
        else:
            columns["in_service"] = table.in_service
        net[kind] = table.frame.assign(**columns)
        if kind in ("shunt", "ward"):
            net[kind] = net[kind][table.in_service].copy()
    return net


def _checked_numbers(table: Table, needed: list[str]) -> dict[str, np.ndarray]:
    """The converter names no element in its errors, and computes those out of service too."""
    on, columns = table.in_service, {}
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
        if name in _FLAGS:
            columns[name] = table.flags(name, False)
        for pattern, default in _OPTIONAL.items():
            if re.fullmatch(pattern, name):
                columns[name] = table.numbers(name, default)
    return columns


def _converted(net: Any) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            _init_runopp_options(
                net,
                calculate_voltage_angles=True,
                check_connectivity=False,
                switch_rx_ratio=2,
                delta=0.0,
                init="flat",
                numba=False,
                trafo3w_losses="hv",
            )
            net["_is_elements"] = _select_is_elements_numba(net)
            case = _init_ppc(net, mode="opf")
            for step in (
                _build_bus_ppc,
                _build_branch_ppc,
                _calc_shunts_and_add_on_ppc,
                _switch_branches,
                _branches_with_oos_buses,
            ):
                step(net, case)
    except Exception as error:  # it reports bad data as anything from KeyError to UserWarning
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"pandapower cannot compute its impedances: {cause}") from error
    return case


def _elements(net: Any, converted: Any) -> list[Element]:
    """The element of `net` behind each branch row. `converted` is the copy that was converted."""
    elements: list[Element] = []
    for kind in converted._pd2ppc_lookups["branch"]:
        table = Table(net, kind)
        is_branch = converted._impedance_bb_switches if kind == "switch" else slice(None)
        for ends in _ENDS[kind]:
            for position in np.arange(len(table))[is_branch]:
                elements.append(replace(table.element(position, len(elements)), ends=ends))
    return elements


def _misfits(circuit: Circuit) -> Iterator[str]:
    """Warnings of data that the converter passes over."""
    buses, trafos = Table(circuit.net, "bus"), Table(circuit.net, "trafo3w")
    other = buses.in_service & (buses.numbers("vn_kv") != circuit.bus[circuit.node, Bus.BASE_KV])
    if other.any():
        yield f"{buses.named(other)}: a switch joins it to a bus of another vn_kv, which is used"
    lost = trafos.in_service & ~np.isin(trafos.words("loss_side"), ("hv", "mv", "lv"))
    if "loss_side" in trafos.frame and lost.any():
        yield f"{trafos.named(lost)}: no iron losses, as in runpp: loss_side is not hv, mv or lv"


def _energize(circuit: Circuit) -> None:
    """Give each island one reference, and angles to start from; isolate those without a slack."""
    bus, branch = circuit.bus, circuit.branch
    usable = bus[:, Bus.BUS_TYPE] != BusType.NONE
    ends = branch[:, :2].astype(int)
    on = (branch[:, Branch.BR_STATUS] != 0) & usable[ends].all(axis=1)
    graph = sparse.csr_array((np.ones(on.sum()), tuple(ends[on].T)), (len(bus), len(bus)))
    drop = {}
    for (start, end), shift in zip(ends[on].tolist(), branch[on, Branch.SHIFT], strict=True):
        drop[start, end], drop[end, start] = shift, -shift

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
    """The row, angle and name of each."""
    slacks = []
    for table in (Table(circuit.net, "ext_grid"), Table(circuit.net, "gen")):
        rows, angles = circuit.at(table), table.numbers("va_degree", 0.0)
        is_slack = table.flags("slack", False) if table.kind == "gen" else True
        for k in np.flatnonzero(table.in_service & is_slack):
            slacks.append((int(rows[k]), float(angles[k]), f"{table.kind} {table.index[k]}"))
    return slacks
