"""What a net holds that the model keeps still or leaves out, and that could change a verdict."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from polyopf.opf.files.pandapower.circuit import Circuit
from polyopf.opf.files.pandapower.devices import has_taps, line_rows
from polyopf.opf.files.pandapower.tables import BUS_COLUMNS, FLEXIBLE, UNMODELLED, Table
from polyopf.opf.network.devices import Device, Hold, freeing_places

# The options of a power flow that change the network, with the values that an OPF has.
_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "tdpf": False,
    "neglect_open_switch_branches": False,
}

Finding = tuple[str, Table, np.ndarray]
"""A phrase with a place for the elements' names, their table, and which of its rows they are."""


def holds(circuit: Circuit, devices: Sequence[Device]) -> tuple[Hold, ...]:
    """What an operator could move, and the model holds as the net gives it."""
    owned = defaultdict(list)
    for device in devices:
        owned[device.table, device.index].append(device)
    movable = {each.place for each in devices if not each.obstacle}
    places = {key: freeing_places(own, movable) for key, own in owned.items()}
    switches = Table(circuit.net, "switch")
    rows = line_rows(circuit)
    for index, kind, line in zip(
        switches.index, switches.words("et"), switches.numbers("element"), strict=True
    ):
        if kind == "l" and line in rows:
            places["switch", index] = (("closed", rows[line]),)
    return tuple(
        Hold(text.format(f"{table.kind} {{}}"), index, places.get((table.kind, index), ()))
        for text, table, chosen in _held(circuit)
        for index in table.frame.index[chosen].tolist()
    )


def ignored(circuit: Circuit) -> tuple[str, ...]:
    """Phrases for the net's data that limit the real network, and not the model."""
    findings = _ignored(circuit)
    return tuple(text.format(table.named(rows)) for text, table, rows in findings if rows.any())


def _held(circuit: Circuit) -> Iterator[Finding]:
    for table in Table.each(circuit.net, "trafo", "trafo3w"):
        movable = has_taps(table, "tap") | has_taps(table, "tap2")
        yield "the tap changer of {}", table, table.in_service & movable
    shunts = Table(circuit.net, "shunt")
    yield "the step of {}", shunts, circuit.supplied(shunts)
    switches = Table(circuit.net, "switch")
    closed = switches.flags("closed", True)
    yield "{} open", switches, ~closed
    yield "{} closed", switches, closed
    for table in Table.each(circuit.net, "ext_grid", "gen", *FLEXIBLE):
        fixed = circuit.supplied(table) & ~table.controllable
        if table.kind in FLEXIBLE:
            has_range = _has_range(table, "p_mw") | _has_range(table, "q_mvar")
            yield "the power of {} (limits given, but not controllable)", table, fixed & has_range
        else:
            what = "power and voltage" if table.kind == "gen" else "voltage"
            yield f"the {what} of {{}} (not controllable)", table, fixed
    links = Table(circuit.net, "dcline")
    yield "the direction of {}", links, circuit.supplied(links)


def _has_range(table: Table, power: str) -> np.ndarray:
    """Which elements have a limit on `p_mw` or `q_mvar` that leaves it more than one value."""
    lower = table.numbers(f"min_{power}", -np.inf)
    upper = table.numbers(f"max_{power}", np.inf)
    return (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))


def _ignored(circuit: Circuit) -> Iterator[Finding]:
    stores = Table(circuit.net, "storage")
    is_active = stores.controllable | (stores.numbers("p_mw", 0) != 0)
    yield "the energy of {}", stores, circuit.supplied(stores) & is_active
    for table in Table.each(circuit.net, "gen", "sgen", "storage"):
        p, q = (
            np.maximum(-table.numbers(f"min_{x}", -np.inf), table.numbers(f"max_{x}", np.inf))
            for x in ("p_mw", "q_mvar")
        )
        may_exceed = table.controllable & (np.hypot(p, q) > table.numbers("sn_mva"))
        yield "the sn_mva of {}", table, circuit.supplied(table) & may_exceed
    for table in Table.each(circuit.net, "line", "trafo", "trafo3w"):
        unlimited = table.in_service & ~(table.numbers("max_loading_percent") > 0)
        yield "the rating of {} (no max_loading_percent)", table, unlimited
    switches = Table(circuit.net, "switch")
    is_rated = np.isfinite(switches.numbers("in_ka"))
    yield "the in_ka of {}", switches, switches.flags("closed", True) & is_rated
    links = Table(circuit.net, "dcline")
    yield "the voltage set points of {}", links, circuit.supplied(links)


def short_of_energy(circuit: Circuit) -> Iterator[str]:
    """A warning of the stores that may run empty or full within the hour that a cost is for."""
    stores = Table(circuit.net, "storage")
    fixed = stores.numbers("p_mw", 0) * stores.numbers("scaling", 1)
    least = np.where(stores.controllable, stores.numbers("min_p_mw", -np.inf), fixed)
    most = np.where(stores.controllable, stores.numbers("max_p_mw", np.inf), fixed)
    capacity = stores.numbers("max_e_mwh")
    reserve = stores.numbers("min_e_mwh", 0)
    share = stores.numbers("soc_percent") / 100
    # An unknown state of charge gets the benefit of the doubt, both ways.
    can_give = np.nan_to_num(share, nan=1) * capacity - reserve
    can_take = capacity - np.where(np.isnan(share), reserve, share * capacity)
    is_short = (-least > np.maximum(can_give, 0)) | (most > np.maximum(can_take, 0))
    if (is_short := is_short & circuit.supplied(stores)).any():
        yield (
            f"{stores.named(is_short)}: may run empty or full within an hour; its energy "
            "(soc_percent, min_e_mwh, max_e_mwh) is ignored, as by runopp, so limit its power"
        )


def not_applied(net: Any) -> Iterator[str]:
    """Warnings of what a net holds besides its elements, and a user could take to count."""
    controllers = Table(net, "controller")
    if controllers.in_service.any():
        yield f"{controllers.named(controllers.in_service)}: not run, as by runopp"
    options = net.get("user_pf_options") or {}
    if other := [name for name, usual in _OPTIONS.items() if options.get(name, usual) != usual]:
        yield f"user_pf_options {', '.join(other)}: not applied, as by runopp"
    for kind, frame in net.items():
        known = kind in BUS_COLUMNS or kind in UNMODELLED or str(kind).startswith(("_", "res_"))
        is_equipment = isinstance(frame, pd.DataFrame) and "in_service" in frame and len(frame)
        if not known and is_equipment and {"bus", "from_bus"} & set(frame.columns):
            yield f"net.{kind} is not a table that polyopf knows, and is left out"
