"""A pandapower network as the problem that its ``runopp`` solves, through its own converter."""

import copy
import logging
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_runopp_options
from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch

from polyopf.errors import InputError
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, Cost, CostModel, Gen
from polyopf.opf.network.origin import Element, Origin

# runopp widens every limit by this much. It matters in one place: a controllable load whose PMAX
# is exactly 0 would be MATPOWER's dispatchable load, at constant power factor, and not a box.
RUNOPP_MARGIN_MW = 1e-10

_UNMODELLED = ("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
_DISPATCHED = ("ext_grid", "gen", "sgen_controllable", "load_controllable", "storage_controllable")
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# For each kind of branch, the names of the ends in each of its blocks of rows.
_ENDS: dict[str, list[tuple[str | None, str | None]]] = {
    "line": [("from", "to")],
    "impedance": [("from", "to")],
    "switch": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", None), (None, "mv"), (None, "lv")],
}


def network_from_pandapower(original: Any) -> Network:
    """Bus numbers are pandapower's bus indices. The caller's net is not changed."""
    name = str(original.name or "pandapower net")
    net = copy.deepcopy(original)
    for kind in _UNMODELLED:
        if kind in net and len(net[kind]):
            if net[kind].in_service.any():
                raise InputError(f"{name}: net.{kind} is not modelled; take it out of service")
            net[kind] = net[kind].iloc[:0]
    _check_limits_exist(net, name)
    case, internal = _convert(net, name)
    warnings = _drop_idle_costs(net)
    if warnings:
        case, internal = _convert(net, name)
    if not len(net.poly_cost) and not len(net.pwl_cost):
        warnings.append("the net has no costs, so total generation is minimized, as by runopp")
    if net.load.filter(regex="^const_[zi]_").to_numpy(dtype=float).any():
        warnings.append("voltage-dependent loads are taken at constant power, as by runopp")

    bus, gen = case["bus"][:, : Bus.LAM_P].copy(), case["gen"][:, : Gen.MU_PMAX].copy()
    branch = case["branch"].real.copy()
    branch[~internal["internal"]["branch_is"], Branch.BR_STATUS] = 0
    on = branch[:, Branch.BR_STATUS] != 0
    if (uneven := on & branch[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any(axis=1)).any():
        raise InputError(
            f"{name}: branch row {uneven.argmax() + 1}: an impedance that differs by direction "
            "is not modelled"
        )
    shunts = _move_shunts(bus, branch, case["baseMVA"])
    if branch[list(shunts), Branch.RATE_A].any():
        warnings.append("transformer ratings do not count the current of the iron losses")
    _open_limits(gen, net._options, case["baseMVA"])

    origin = Origin(_buses(net), _generators(net), _branches(net), shunts)
    numbers = _bus_numbers(origin, len(bus))
    for table, columns in (
        (bus, [Bus.BUS_I]),
        (gen, [Gen.GEN_BUS]),
        (branch, [Branch.F_BUS, Branch.T_BUS]),
    ):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    return Network(
        name=name,
        base_mva=case["baseMVA"],
        bus=bus,
        gen=gen,
        branch=branch[:, : Branch.PF],
        gencost=_costs(internal["gencost"], internal["internal"]["gen_is"]),
        warnings=tuple(warnings),
        origin=origin,
        current_limits=True,
    )


def _check_limits_exist(net: Any, name: str) -> None:
    """Like runopp, refuse a net that was made for power flow only, but say what it lacks."""
    for kind in ("gen", "sgen", "load", "storage"):
        table = net[kind]
        controllable = (
            table.controllable.eq(True).any() if "controllable" in table else kind == "gen"
        )
        missing = [column for column in _LIMITS if column not in table]
        if len(table) and controllable and missing:
            raise InputError(f"{name}: net.{kind} is controllable but has no {', '.join(missing)}")


def _convert(net: Any, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The case with all its rows, and its part in service, as ``runopp`` makes them.

    The public ``to_ppc`` wraps the same call, but drops rows and columns that are needed here.
    """
    try:
        _check_necessary_opf_parameters(net, logging.getLogger(__name__))
        _init_runopp_options(
            net,
            calculate_voltage_angles=True,
            check_connectivity=True,
            switch_rx_ratio=2,
            delta=0.0,
            init="flat",
            numba=False,
            trafo3w_losses="hv",
        )
        return _pd2ppc(net)
    except Exception as error:  # it reports bad data as anything from KeyError to UserWarning
        cause = " ".join(str(error).split())
        raise InputError(f"{name}: pandapower cannot convert it for an OPF: {cause}") from error


def _drop_idle_costs(net: Any) -> list[str]:
    """The converter can give the cost of an element that is not dispatched to the last one."""
    dispatched = {(element.kind, element.index) for element in _generators(net)}
    idle = []
    for table in ("poly_cost", "pwl_cost"):
        owners = list(zip(net[table].et, map(int, net[table].element), strict=True))
        unused = np.array([owner not in dispatched for owner in owners], dtype=bool)
        idle += [f"{kind} {index}" for kind, index in owners if (kind, index) not in dispatched]
        # The rows stay, at no cost to anyone: without any, the objective would be another.
        net[table].loc[unused, "et"] = "idle " + net[table].et[unused]
    if not idle:
        return []
    return [f"not in service or not controllable, so its cost is not counted: {', '.join(idle)}"]


def _move_shunts(
    bus: np.ndarray, branch: np.ndarray, base_mva: float
) -> dict[int, tuple[complex, complex]]:
    """Add to the buses the shunt admittance that BR_B cannot hold. Power balance is unchanged."""
    tap = np.where(branch[:, Branch.TAP] == 0, 1, branch[:, Branch.TAP])
    conductance = branch[:, idx_brch.BR_G]
    surplus = branch[:, idx_brch.BR_G_ASYM] + 1j * branch[:, idx_brch.BR_B_ASYM]
    shunts = base_mva / 2 * np.column_stack([conductance / tap**2, conductance + surplus])
    rows = np.flatnonzero(shunts.any(axis=1) & (branch[:, Branch.BR_STATUS] != 0))
    ends = branch[rows][:, [Branch.F_BUS, Branch.T_BUS]].astype(int)
    np.add.at(bus[:, Bus.GS], ends, shunts[rows].real)
    np.add.at(bus[:, Bus.BS], ends, shunts[rows].imag)
    return {int(row): (complex(shunts[row, 0]), complex(shunts[row, 1])) for row in rows}


def _open_limits(gen: np.ndarray, options: dict[str, Any], base_mva: float) -> None:
    """Say in MATPOWER's terms what pandapower says with stand-in values."""
    for columns, absent in (
        ([Gen.PMIN, Gen.PMAX], options["p_lim_default"]),
        ([Gen.QMIN, Gen.QMAX], options["q_lim_default"]),
    ):
        limits = gen[:, columns]
        gen[:, columns] = np.where(np.abs(limits) == absent, np.copysign(np.inf, limits), limits)
    gen[(gen[:, Gen.PMIN] < 0) & (gen[:, Gen.PMAX] == 0), Gen.PMAX] = RUNOPP_MARGIN_MW
    gen[np.isnan(gen[:, Gen.MBASE]), Gen.MBASE] = base_mva


def _costs(in_service: np.ndarray, on: np.ndarray) -> np.ndarray:
    rows = np.tile(on, len(in_service) // max(on.sum(), 1))
    costs = np.zeros((len(rows), in_service.shape[1]))
    costs[:, Cost.MODEL] = CostModel.POLYNOMIAL
    costs[rows] = in_service
    # Among piecewise costs, a linear one is the segment from PMIN to PMAX, which may be a point.
    for row in np.flatnonzero(costs[:, Cost.MODEL] == CostModel.PW_LINEAR):
        p0, cost, p1 = costs[row, Cost.COST : Cost.COST + 3]
        if costs[row, Cost.NCOST] == 2 and p0 == p1:
            costs[row] = 0
            costs[row, [Cost.MODEL, Cost.NCOST, Cost.COST]] = CostModel.POLYNOMIAL, 1, cost
    return costs


def _buses(net: Any) -> tuple[Element, ...]:
    rows = net._pd2ppc_lookups["bus"]
    return tuple(Element("bus", int(index), int(rows[index])) for index in net.bus.index)


def _generators(net: Any) -> tuple[Element, ...]:
    elements = []
    for group, (start, _) in net._gen_order.items():
        if group in _DISPATCHED:
            kind = group.removesuffix("_controllable")
            indices = net[kind].index[net._is_elements[group]]
            elements += [Element(kind, int(index), row) for row, index in enumerate(indices, start)]
    return tuple(elements)


def _branches(net: Any) -> tuple[Element, ...]:
    elements = []
    for kind, (start, _) in net._pd2ppc_lookups["branch"].items():
        indices = net[kind].index[net._impedance_bb_switches if kind == "switch" else slice(None)]
        for block, ends in enumerate(_ENDS.get(kind, [])):
            rows = enumerate(indices, start + block * len(indices))
            elements += [Element(kind, int(index), int(row), ends) for row, index in rows]
    return tuple(elements)


def _bus_numbers(origin: Origin, count: int) -> np.ndarray:
    """Each row's lowest pandapower index; auxiliary buses are numbered after all of those."""
    numbers = np.full(count, np.inf)
    indices = [element.index for element in origin.bus]
    np.minimum.at(numbers, [element.row for element in origin.bus], indices)
    auxiliary = np.isinf(numbers)
    numbers[auxiliary] = max(indices) + 1 + np.arange(auxiliary.sum())
    return numbers
