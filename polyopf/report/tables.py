"""The report's tables, as text in rows and columns. The template escapes all of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, inf, isfinite

from polyopf.opf import OpfResult
from polyopf.opf.binding import costliest_first, limit_name
from polyopf.opf.elements import caption, dispatched, elements, power_decimals
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.opf.network.origin import Element, Origin
from polyopf.opf.states import summary
from polyopf.opf.study.positions import moves
from polyopf.opf.verdict import cost_unit, price_unit
from polyopf.report.wording import ABSENT, bound, brief, counted, number, upper_bound

_TABLES = ("branch", "dcline", "bus", "gen")
_TEXT_HEADINGS = {
    "Control",
    "Step",
    "Equipment",
    "Element",
    "Name",
    "Limit",
    "At",
    "Unit",
    "State",
    "Sense",
}

Columns = dict[str, Sequence[object]]


@dataclass(frozen=True)
class Table:
    """`words` says which columns hold text; the others hold numbers."""

    headings: list[str]
    words: list[bool]
    rows: list[tuple[str, ...]]


def _table(columns: Columns) -> Table:
    """The table of some columns, by heading. Those with nothing in them are left out."""
    cells = {heading: list(map(str, column)) for heading, column in columns.items()}
    cells = {heading: column for heading, column in cells.items() if set(column) - {"", ABSENT}}
    rows = list(zip(*cells.values(), strict=True))
    return Table(list(cells), [heading in _TEXT_HEADINGS for heading in cells], rows)


def rounds(result: OpfResult) -> Table:
    """One row for each attempt at a bound."""
    each = result.relaxation.rounds
    unit = f", {result.unit}" if result.unit else ""

    def shown(value: float | None) -> str:
        return upper_bound(value and -value) if result.maximize else bound(value)

    columns: Columns = {
        "Round": range(1, len(each) + 1),
        "Step": [one.step for one in each],
        f"Bound{unit}": [shown(one.lower_bound) for one in each],
        f"Penalized bound{unit}": [shown(one.penalized_bound) for one in each],
        "Relaxation's mismatch, MVA": [brief(one.max_mismatch_mva) for one in each],
        "Raised buses": [len(one.raised) or ABSENT for one in each],
        "Seconds": [number(one.seconds) for one in each],
    }
    return _table(columns)


def binding(result: OpfResult) -> Table:
    """One row for each limit, the costliest first."""
    decimals = power_decimals(result.gen)
    names: dict[object, str] = {}
    for table in _TABLES:
        for each in elements(result.network, table):
            names |= dict.fromkeys([(table, each.row + 1), str(each)], each.name)

    def name(entry: dict) -> str:
        key = entry["label"] if "net_unit" in entry else (entry["element"], entry["row"])
        return names.get(key, "")

    limits = costliest_first(result.binding)
    digits = {"pu": 4, "%": 2, "deg": 2}
    unit = result.unit and cost_unit(result.network, result.options)
    columns: Columns = {
        "Equipment": [each.entry["label"] for each in limits],
        "Name": [name(each.entry) for each in limits],
        "Limit": [each.name for each in limits],
        "Value": [number(each.value, digits.get(each.unit, decimals)) for each in limits],
        "Bound": [number(each.bound, digits.get(each.unit, decimals)) for each in limits],
        "Unit": [each.unit for each in limits],
        "Easing by": ["" if each.saving is None else each.step for each in limits],
        f"Saves, {unit}" if unit else "Gains": [number(each.saving, 3) for each in limits],
    }
    return _table(columns)


def constraints(result: OpfResult) -> Table:
    """A study's own rows."""
    rows = result.constraints
    columns: Columns = {
        "Name": [row["name"] for row in rows],
        "Value": [_digits(row["value"]) for row in rows],
        "Sense": [row["sense"] for row in rows],
        "Bound": [_digits(row["limit"]) for row in rows],
        "Price": [_digits(row["price"]) if row["binding"] else ABSENT for row in rows],
        "State": ["binding" * row["binding"] for row in rows],
    }
    return _table(columns)


def variables(result: OpfResult) -> Table:
    """A study's own variables."""
    rows = result.variables
    columns: Columns = {"Name": [row["name"] for row in rows]}
    for key in ("value", "lower", "upper"):
        columns[key.capitalize()] = [_digits(row[key]) for row in rows]
    return _table(columns)


def periods(result: OpfResult) -> Table:
    """The totals of each period, and what each store does in it."""
    each = summary.periods(result)
    decimals = power_decimals(result.gen)
    columns: Columns = {
        "Period": range(len(each)),
        "Cost per hour": [number(one.cost) for one in each],
        "Generation, MW": [number(sum(one.generation_mw), decimals) for one in each],
        "Lowest price": [number(min(one.prices, default=None)) for one in each],
        "Highest price": [number(max(one.prices, default=None)) for one in each],
    }
    for store in result.storage:
        for key, unit in (("p_mw", "MW"), ("energy_mwh", "MWh")):
            columns[f"{store['name']}, {unit}"] = [number(x, decimals) for x in store[key]]
    return _table(columns)


def outages(result: OpfResult) -> Table:
    """The states after outages that bind, each with its costliest limit."""
    found = summary.binding_outages(result)
    limits = [limit for _, limit in found]
    columns: Columns = {
        "State": [name for name, _ in found],
        "Equipment": [x.entry["label"] if x else "" for x in limits],
        "Limit": [x.name if x else "" for x in limits],
        "Easing by": [x.step if x else "" for x in limits],
        "Saves per hour": [number(x.saving if x else None, 3) for x in limits],
    }
    return _table(columns)


def controls(result: OpfResult, every: bool = False) -> Table:
    """The controls that moved, or `every` one."""
    columns = zip(*moves(result.controls, every), strict=True)
    return _table(dict(zip(("Element", "Control", "Given", "Chosen"), columns, strict=False)))


def _digits(value: float | None) -> str:
    """A figure in the user's own unit, whose size is not known."""
    return ABSENT if value is None else f"{value:z,.7g}"


def diagnosis(result: OpfResult) -> Table:
    """Nothing is rounded: a smaller amount might not be enough."""
    rows = result.diagnosis
    columns: Columns = {
        "Limit": [row["constraint"] for row in rows],
        "At": [row["at"] for row in rows],
        "Given": [f"{row['limit']:z,.12g}" for row in rows],
        "Relaxed": [f"{row['relaxed']:z,.12g}" for row in rows],
        "By": [f"{row['relax_by']:,.12g}" for row in rows],
        "Unit": [row["unit"] for row in rows],
    }
    return _table(columns)


def generators(result: OpfResult) -> Table:
    """What is dispatched. A net's loads and stores count what they consume, as pandapower does."""
    network = result.network
    units = dispatched(network)
    decimals = power_decimals(result.gen)
    is_net = network.origin and network.origin.is_net
    columns: Columns = {
        "Element" if is_net else "Row": [caption(network, each) for each in units],
        "Bus": [each.buses[0] for each in units],
        "Name": [each.name for each in units],
    }
    for heading, key in (("P, MW", "pg_mw"), ("Q, MVAr", "qg_mvar")):
        columns[heading] = [number(u.sign * result.gen[u.row][key], decimals) for u in units]
    for power, limits in (("P", [Gen.PMIN, Gen.PMAX]), ("Q", [Gen.QMIN, Gen.QMAX])):
        ranges = [sorted(each.sign * network.gen[each.row, limits]) for each in units]
        for side, ends in zip(("min", "max"), zip(*ranges, strict=True), strict=False):
            columns[f"{power} {side}"] = [
                number(end if isfinite(end) else None, decimals - 1) for end in ends
            ]
    return _table(columns | {"State": _states(result, "gen", units)})


def details(result: OpfResult) -> dict[str, Table]:
    """Every bus and branch: a table for each kind of element, by a title that counts them."""
    kinds: dict[tuple[str, str], list[Element]] = defaultdict(list)
    for table in ("branch", "dcline"):
        for each in elements(result.network, table):
            kinds[table, each.kind].append(each)
    buses = _buses(result)
    found = {counted(len(buses.rows), "bus"): buses}
    origin = result.network.origin or Origin()
    net = origin.results(result.bus, result.gen, result.branch, result.dcline)
    for (table, kind), members in kinds.items():
        if kind == f"{table} row":
            title = counted(len(members), "branch" if table == "branch" else "DC line")
            found[title] = _flows(result, table, members)
        elif rows := net.get(f"res_{kind}"):
            found[counted(len(rows), kind)] = _net_flows(result, table, members, rows)
    return found


def _buses(result: OpfResult) -> Table:
    """Of a net's buses that switches join, the first shows the load of all."""
    network = result.network
    buses = elements(network, "bus")
    rows = [result.bus[each.row] for each in buses]
    loads = network.bus[[each.row for each in buses]][:, [Bus.PD, Bus.QD]].tolist()
    states = _states(result, "bus", buses)
    for place, (each, row) in enumerate(zip(buses, rows, strict=True)):
        if each.index != row["id"]:
            loads[place] = None, None
            states[place] = ", ".join(filter(None, [f"joined to bus {row['id']}", states[place]]))
    unit = price_unit(result.unit)
    decimals = power_decimals(result.gen)
    columns: Columns = {
        "Bus": [each.index for each in buses],
        "Name": [each.name for each in buses],
        "Voltage, pu": [number(row["vm"], 4) for row in rows],
        "Angle, deg": [number(row["va_deg"]) for row in rows],
        f"Price, {unit}": [number(row["lam_p"], 3) for row in rows],
        "Load, MW": [number(p, decimals) for p, _ in loads],
        "Load, MVAr": [number(q, decimals) for _, q in loads],
        "State": states,
    }
    return _table(columns)


def _flows(result: OpfResult, table: str, members: list[Element]) -> Table:
    """Some rows of the `table` of branches or of DC lines."""
    rows = [getattr(result, table)[each.row] for each in members]
    decimals = power_decimals(result.gen)
    columns: Columns = {
        "Row": [each.index for each in members],
        "From": [row["from"] for row in rows],
        "To": [row["to"] for row in rows],
        "Name": [each.name for each in members],
        "From, MW": [number(row["pf_mw"], decimals) for row in rows],
        "From, MVAr": [number(row["qf_mvar"], decimals) for row in rows],
        "To, MW": [number(row["pt_mw"], decimals) for row in rows],
        "To, MVAr": [number(row["qt_mvar"], decimals) for row in rows],
        "Loading, %": _loadings(result, members) if table == "branch" else [],
        "State": _states(result, table, members),
    }
    return _table(columns)


def _net_flows(result: OpfResult, table: str, members: list[Element], rows: Sequence) -> Table:
    """The `rows` of a net's result table, such as `res_line`, under pandapower's own headings."""
    by_index = {each.index: each for each in members}
    shown = [by_index[row["index"]] for row in rows]
    decimals = power_decimals(result.gen)
    columns: Columns = {
        "Element": shown,
        "Name": [each.name for each in shown],
        "At": [each.place for each in shown],
    }
    flows = [key for key in rows[0] if key.endswith(("_mw", "_mvar"))]
    columns |= {key: [number(row[key], decimals) for row in rows] for key in flows}
    columns["loading_percent"] = [number(row.get("loading_percent"), 1) for row in rows]
    return _table(columns | {"State": _states(result, table, shown)})


def _loadings(result: OpfResult, branches: list[Element]) -> list[str]:
    """Each branch's flow, or current, at its more loaded end, in percent of its rating."""
    network = result.network
    vm = {row["id"]: row["vm"] if network.current_limits else 1.0 for row in result.bus}

    def loading(row: dict, rating: float) -> float | None:
        if not (row["in_service"] and 0 < rating < inf):
            return None
        at_from = hypot(row["pf_mw"], row["qf_mvar"]) / (vm[row["from"]] or 1.0)
        at_to = hypot(row["pt_mw"], row["qt_mvar"]) / (vm[row["to"]] or 1.0)
        return 100 * max(at_from, at_to) / rating

    ratings = network.branch[:, Branch.RATE_A]
    return [number(loading(result.branch[each.row], ratings[each.row]), 1) for each in branches]


def _states(result: OpfResult, table: str, members: list[Element]) -> list[str]:
    """For each element, the limits that it has reached, or that it is out of service."""
    origin = result.network.origin
    reached: dict[object, dict[str, None]] = defaultdict(dict)
    for entry in result.binding:
        if entry["element"] == table:
            key = entry["label"] if entry.get("net_table") else entry["row"] - 1
            reached[key][limit_name(entry)] = None
    rows = getattr(result, table)
    return [
        ", ".join(reached[str(each)] | reached[each.row])
        if rows[each.row]["in_service"]
        else "out of service" + ", or not supplied" * bool(origin and origin.is_net)
        for each in members
    ]
