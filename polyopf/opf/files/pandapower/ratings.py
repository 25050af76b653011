"""Branches whose ratings hold ``loading_percent``, as ``runpp`` computes it, to its maximum.

pandapower has a shunt admittance and a rated current at each end of a branch. MATPOWER's row has
one susceptance and one rating. A row without shunts carries proportional currents at its ends, so
one rating serves both. A rated branch with shunts becomes two such rows: its equivalent T circuit.
"""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.opf.files.pandapower.circuit import Circuit
from polyopf.opf.files.pandapower.tables import Table
from polyopf.opf.network.columns import NO_VOLTAGE_LIMITS, Branch, Bus, BusType
from polyopf.opf.network.origin import LEAST_LEG, Element, Limit, Limits
from polyopf.opf.network.validation import listed


@dataclass(frozen=True, eq=False)
class RatedBranches:
    """The circuit's tables with ratings, and the fields of an `Origin` for them."""

    bus: np.ndarray
    branch: np.ndarray
    elements: tuple[Element, ...]
    shunts: dict[int, tuple[complex, complex]]
    halves: dict[int, int]
    limits: Limits


def rated_branches(circuit: Circuit, warnings: list[str]) -> RatedBranches:
    """Give each branch its `RATE_A`, and put the shunts that its row cannot hold on buses."""
    bus = circuit.bus.copy()
    branch = circuit.branch.copy()
    base = float(circuit.net.sn_mva)
    on = branch[:, Branch.BR_STATUS] != 0
    branch[~on] = np.nan_to_num(branch[~on])
    shunts = np.where(on[:, None], circuit.shunts, 0)
    full, percent = _full_loads(circuit)
    limit = full * percent[:, None] / 100
    limit[~(limit > 0)] = np.inf
    pairs = zip(circuit.elements, full.tolist(), strict=True)
    elements = [replace(element, rated=tuple(rated)) for element, rated in pairs]

    tap = branch[:, Branch.TAP]
    impedance = branch[:, Branch.BR_R] + 1j * branch[:, Branch.BR_X]
    # The part of each end's shunt that the row's own charging does not stand for.
    excess = shunts - 0.5j * branch[:, [Branch.BR_B]] * on[:, None]
    is_uneven = shunts.any(axis=1) & (limit[:, 0] != limit[:, 1])
    is_inexact = np.isfinite(limit).any(axis=1) & (excess.any(axis=1) | is_uneven)
    # The T circuit of a pi circuit: the shunt in its middle, and each leg's share of the impedance.
    middle = shunts.sum(axis=1) + impedance * shunts.prod(axis=1)
    shares = shunts[:, ::-1] / np.where(middle == 0, np.inf, middle)[:, None]
    is_split = is_inexact & (np.abs(shares).min(axis=1) > LEAST_LEG) & (impedance != 0)

    # Without shunts the to end carries `tap` times the current of the from end.
    behind_tap = np.minimum(limit[:, 0] * tap, np.where(is_split, np.inf, limit[:, 1]))
    rating = behind_tap / np.where(tap > 0, np.minimum(tap, 1), 1)
    branch[:, Branch.RATE_A] = np.where(shunts.any(axis=1) & ~is_split, limit.min(axis=1), rating)

    moved = np.flatnonzero(excess.any(axis=1) & ~is_split)
    outside = base * excess[moved] / np.c_[tap[moved] ** 2, np.ones(len(moved))]
    np.add.at(bus[:, Bus.GS], branch[moved, :2].astype(int), outside.real)
    np.add.at(bus[:, Bus.BS], branch[moved, :2].astype(int), outside.imag)

    split = np.flatnonzero(is_split)
    halves = {int(row): len(branch) + k for k, row in enumerate(split)}
    legs = impedance[split, None] * shares[split]
    bus, branch = _with_t_circuits(bus, branch, split, legs, base * middle[split])
    branch[len(on) :, Branch.RATE_A] = limit[split, 1]
    for row, second in halves.items():
        whole = elements[row]
        elements[row] = replace(whole, ends=(whole.ends[0], None))
        elements.append(replace(whole, row=second, ends=(None, whole.ends[1])))
    branch[~np.isfinite(branch[:, Branch.RATE_A]), Branch.RATE_A] = 0

    if inexact := [str(elements[row]) for row in np.flatnonzero(is_inexact & ~is_split)]:
        warnings.append(f"{listed(inexact)}: the rating does not count the current of its shunts")
    return RatedBranches(
        bus,
        branch,
        tuple(elements),
        {int(row): (start, end) for row, (start, end) in zip(moved, outside.tolist(), strict=True)},
        halves,
        _limits(elements, branch[:, Branch.RATE_A], np.append(percent, percent[split])),
    )


def _full_loads(circuit: Circuit) -> tuple[np.ndarray, np.ndarray]:
    """Each end's rated current in MVA at 1 per unit, or NaN; and the percentage that is allowed."""
    kv = circuit.bus[circuit.branch[:, :2].astype(int), Bus.BASE_KV]
    full = np.full(kv.shape, np.nan)
    percent = np.full(len(kv), np.nan)
    blocks: dict[tuple, list[int]] = {}
    for element in circuit.elements:
        blocks.setdefault((element.kind, element.ends), []).append(element.row)
    for (kind, ends), rows in blocks.items():
        if kind in ("switch", "xward"):
            continue
        table = Table(circuit.net, kind)
        percent[rows] = 100 if kind == "impedance" else table.numbers("max_loading_percent")
        factor = table.numbers("df", 1) * table.numbers("parallel", 1)
        for side, end in enumerate(ends):
            if kind == "line":
                full[rows, side] = np.sqrt(3) * kv[rows, side] * table.numbers("max_i_ka") * factor
            elif kind == "impedance":
                full[rows, side] = table.numbers("sn_mva")
            elif end is not None:
                mva = table.numbers("sn_mva") * factor
                mva = mva if kind == "trafo" else table.numbers(f"sn_{end}_mva")
                with np.errstate(all="ignore"):
                    full[rows, side] = mva * kv[rows, side] / table.numbers(f"vn_{end}_kv")
        negative = (percent[rows] < 0) | (full[rows] < 0).any(axis=1)
        table.refuse(table.in_service & negative, "its rating is negative")
    return full, percent


def _with_t_circuits(
    bus: np.ndarray, branch: np.ndarray, rows: np.ndarray, legs: np.ndarray, shunt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each of these rows ends at a new bus with the `shunt`, from which a new row leads on."""
    middle = bus[branch[rows, Branch.T_BUS].astype(int)]
    second = branch[rows]
    middle[:, Bus.BUS_I] = len(bus) + np.arange(len(rows))
    middle[:, [Bus.BUS_TYPE, Bus.PD, Bus.QD]] = BusType.PQ, 0, 0
    middle[:, [Bus.VMIN, Bus.VMAX]] = NO_VOLTAGE_LIMITS
    middle[:, Bus.GS] = shunt.real
    middle[:, Bus.BS] = shunt.imag
    first = second.copy()
    first[:, Branch.T_BUS] = middle[:, Bus.BUS_I]
    second[:, Branch.F_BUS] = middle[:, Bus.BUS_I]
    second[:, [Branch.TAP, Branch.SHIFT]] = 1, 0
    for half, leg in zip((first, second), legs.T, strict=True):
        half[:, Branch.BR_R] = leg.real
        half[:, Branch.BR_X] = leg.imag
        half[:, Branch.BR_B] = 0
    branch = np.vstack([branch, second])
    branch[rows] = first
    return np.vstack([bus, middle]), branch


def _limits(elements: list[Element], rating: np.ndarray, percent: np.ndarray) -> Limits:
    """The percentage of loading that stands behind each row's `rating`."""
    limits: Limits = {}
    for row in np.flatnonzero(rating).tolist():
        column = "loading" if elements[row].kind == "impedance" else "max_loading_percent"
        allowed = float(percent[row])
        scale = float(rating[row]) / allowed
        limits["branch", row, "RATE_A"] = [Limit(elements[row], column, allowed, "%", scale)]
    return limits
