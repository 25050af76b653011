"""The result of a model with states: that of its first period, and lists for all states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from polyopf.opf.assembly import assemble
from polyopf.opf.binding import BINDING_DISTANCE, binding_limits
from polyopf.opf.components.state import Component
from polyopf.opf.diagnosis.changes import entries
from polyopf.opf.diagnosis.method import Diagnosis
from polyopf.opf.grid import check
from polyopf.opf.grid.operation import operated
from polyopf.opf.network.validation import listed
from polyopf.opf.result import OpfResult, RelaxationSummary, Rows
from polyopf.opf.states import certificates, couplings
from polyopf.opf.states.outcome import Point, Proof, StatesOutcome
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.opf.study.outcome import Outcome, row_prices
from polyopf.opf.study.values import variable_label
from polyopf.opf.tables import tables
from polyopf.opf.verification import proof_of
from polyopf.options import OpfOptions

# An outage binds if a price in its state is above this share of the intact network's largest.
_BINDING_PRICE_SHARE = 1e-4
_TABLES = "bus", "gen", "branch", "dcline"


@dataclass(frozen=True, eq=False, repr=False)
class StatesResult(OpfResult):
    """An `OpfResult` whose lists are the first period's, intact, and whose `cost` is of all."""

    _point: Point | None = field(kw_only=True)
    _searched: Stack = field(kw_only=True)
    _added: Sequence[Component] = field(kw_only=True)
    _unsecured: float | None = field(kw_only=True)

    @property
    def _whole(self) -> Whole:
        return self._searched.whole

    @cached_property
    def states(self) -> Sequence[dict[str, Any]]:
        states = self._whole.states
        return _Lazy(self._state, states.periods + states.after_outages if self._point else [])

    def _state(self, key: Key) -> dict[str, Any]:
        assert self._point is not None
        grid = self._whole.grid(key)
        dispatch = self._point.parts[key]
        controls = Outcome(self._whole.study, grid, dispatch).controls()
        grid, dispatch = operated(grid, dispatch)
        prices = self._point.prices_of(key)
        is_priced = key.outage is None and self._whole.study.objective is None
        ramps = [] if key.outage else self._ramps[key.period]
        return {
            **self._heading(key),
            "cost": check.cost(grid, dispatch) if is_priced else None,
            **tables(grid.network, grid, dispatch, prices),
            "binding": ramps + binding_limits(grid, dispatch, prices),
            "controls": controls,
        }

    def _heading(self, key: Key) -> dict[str, Any]:
        lost = key.outage
        outage = lost and {"element": lost.table, "row": lost.row + 1, "label": lost.label}
        return {"name": self._whole.states.name(key), "period": key.period, "outage": outage}

    @cached_property
    def _ramps(self) -> list[Rows]:
        """For each period, the ramp limits that were reached on the way into it."""
        assert self._point is not None
        whole, stated, prices = self._whole, self._point.stated, self._point.prices
        found: list[Rows] = [[] for _ in whole.states.networks]
        point = stated.state.point(self._point.dispatch)
        constraints = stated.problem.constraints
        for rows in stated.state.own_limits:
            if rows.elements.table != couplings.RAMPS or rows.limits is None:
                continue
            side = rows.ids[0].side
            excess = rows.excess(point, side)
            starts = constraints.starts[constraints.find(rows.ids)]
            for k in np.flatnonzero(excess >= -BINDING_DISTANCE).tolist():
                period, row = divmod(int(rows.elements.rows[k]), whole.count("gen"))
                scale, bound = float(rows.limits.scale[k]), abs(float(rows.limits.limit[k]))
                per_hour = scale / whole.states.hours
                weights = prices.multipliers if prices else None
                entry = {
                    "element": "gen",
                    "row": row + 1,
                    "label": whole.first.origin.label("gen", row).replace(" row", ""),
                    "limit": "ramp_down" if side == "min" else "ramp_up",
                    "value": bound + float(excess[k]) / scale,
                    "bound": bound,
                    "unit": "MW",
                    "price": None if weights is None else abs(float(weights[starts[k]])) * per_hour,
                }
                found[period].append(entry)
        return found

    @cached_property
    def storage(self) -> Rows:
        point = self._point
        if point is None:
            return []
        whole = self._whole
        periods = range(len(whole.states.networks))
        variables = point.variables
        found = []
        for store in whole.states.stores:
            if store.row is None:
                p = [np.diff(couplings.powers(variables, store, t))[0] for t in periods]
            else:
                unit = np.argmax(whole.first.units.row == store.row)
                p = [point.parts[Key(t)].output[unit].real * whole.first.base_mva for t in periods]
            energy = [variables[variable_label(store.variable("energy", t))] for t in periods]
            given = {x: getattr(store, x) for x in ("name", "bus", "initial_mwh")}
            columns = {"p_mw": list(map(float, p)), "energy_mwh": [x.real for x in energy]}
            found.append(given | {"capacity_mwh": store.energy_mwh} | columns)
        return found

    @property
    def hours(self) -> float | None:
        return self._whole.states.hours if self._whole.states.has_periods else None

    @cached_property
    def security(self) -> dict[str, Any] | None:
        states = self._whole.states
        if not (states.outages or states.left_out):
            return None
        unsecured = self._unsecured and self._whole.study.sign * self._unsecured
        first = len(states.networks)
        return {
            "outages": len(states.outages),
            "left_out": [row + 1 for row in states.left_out],
            "cost_without": unsecured,
            "binding": [k for k, x in enumerate(states.after_outages, first) if self._binds(x)],
        }

    def _binds(self, key: Key) -> bool:
        prices = self._point and self._point.prices_of(key)
        intact = self._point and prices and self._point.prices_of(Key(key.period))
        if not (prices and intact):
            return False
        scale = max(np.abs(intact.bus).max(), 1 / self._whole.first.base_mva)
        return bool(np.abs(prices.bus).max() > _BINDING_PRICE_SHARE * scale)

    def save_certificate(self, path: str | PathLike[str]) -> None:
        certificates.save(proof_of(self), self._searched, self._added, self._point, path)

    def tables(self) -> dict[str, Any]:
        frames = super().tables()
        if self._point is None:
            return frames
        import pandas as pd

        headings = []
        parts: dict[str, dict[int, Any]] = {}
        for number, state in enumerate(self.states):
            headings.append({key: state[key] for key in ("name", "period", "cost")})
            lists = {name: state[name] for name in (*_TABLES, "controls")}
            own = OpfResult.tables(replace(self, **lists, constraints=[], variables=[]))
            for name, frame in own.items():
                parts.setdefault(name, {})[number] = frame
        frames["states"] = pd.DataFrame(headings).rename_axis("state")
        frames |= {f"{x}_by_state": pd.concat(each, names=["state"]) for x, each in parts.items()}
        if stores := {
            each["name"]: pd.DataFrame({key: each[key] for key in ("p_mw", "energy_mwh")})
            for each in self.storage
        }:
            frames["storage"] = pd.concat(stores, names=["name", "period"])
        return frames


class _Lazy(Sequence[dict[str, Any]]):
    """A list whose entries are made when they are read. All at once could fill the memory."""

    def __init__(self, entry: Any, keys: list[Key]) -> None:
        self._entry = entry
        self._keys = keys

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: Any) -> Any:
        keys = self._keys[index]
        return list(map(self._entry, keys)) if isinstance(index, slice) else self._entry(keys)

    def __repr__(self) -> str:
        return f"<{len(self)} states>"


def result_of(
    proof: Proof,
    point: Point | None,
    unsecured: float | None,
    options: OpfOptions,
    began: float,
) -> StatesResult:
    """The result of a solve. `unsecured` is the value without any outage, if one is known."""
    whole = proof.stack.whole
    grid = whole.first
    outcome = StatesOutcome(whole.study, grid, None, whole=whole, parts={})
    if point is not None:
        multipliers = point.prices.multipliers if point.prices else None
        own = Outcome.of(
            whole.study,
            point.stated,
            point.dispatch,
            row_prices(whole.study, point.stated, multipliers),
        )
        outcome = replace(
            outcome,
            dispatch=replace(point.parts[Key(0)], variables=point.variables),
            judged=(point.value, point.violation),
            prices=own.prices,
            binding=own.binding,
            parts=point.parts,
        )
    diagnosis = proof.diagnosis and _in_states(proof.stack, proof.diagnosis)
    result = assemble(
        whole.states.described,
        grid,
        options,
        proof.search,
        _in_case_numbers(whole, proof.summary),
        dispatch=outcome.dispatch,
        prices=point.prices_of(Key(0)) if point else None,
        diagnosis=diagnosis,
        merged=False,
        stopped=proof.stopped,
        warnings=tuple(_warnings(proof.stack, diagnosis)),
        began=began,
        outcome=outcome,
    )
    if result.status == "infeasible" and unsecured is not None:
        outages = [key.outage.label for key in proof.stack.more if key.outage]
        if labels := list(dict.fromkeys(outages)):
            cause = f"not secure against the outage of {listed(labels)}"
            result = replace(result, message=f"{cause}; {result.message}")
    return StatesResult(
        **{each.name: getattr(result, each.name) for each in fields(result)},
        _point=point,
        _searched=proof.stack,
        _added=proof.formulation.stated.added,
        _unsecured=unsecured,
    )


def _warnings(stack: Stack, diagnosis: Diagnosis | None) -> Iterator[str]:
    whole = stack.whole
    states = whole.states
    given = dict.fromkeys(x for key in states.periods for x in whole.grid(key).warnings)
    yield from (x for x in given if states.unfollowed is None or "(soc_percent, " not in x)
    if states.unfollowed:
        yield (
            f"{states.unfollowed}: its energy is not followed over the periods; for that it must "
            "be in service and controllable, and have a max_e_mwh"
        )
    if states.left_out:
        names = whole.first.origin.named("branch", states.left_out)
        yield f"{names}: not secured, since each of these outages would split the network"
    if diagnosis and (others := len(states.periods + states.after_outages) - len(stack.keys)):
        yield f"the diagnosis leaves out {others} states after outages, which may need more changes"


def _in_case_numbers(whole: Whole, summary: RelaxationSummary) -> RelaxationSummary:
    """The figures of a stack's search, with the case's own bus numbers and rows."""
    rounds = [
        replace(each, raised=sorted({bus % whole.stride for bus in each.raised}))
        for each in summary.rounds
    ]
    rows = {(row - 1) % whole.count("branch") + 1 for row in summary.problematic_branches}
    return replace(summary, rounds=rounds, problematic_branches=sorted(rows))


def _in_states(stack: Stack, diagnosis: Diagnosis) -> Diagnosis:
    """A stack's diagnosis with each limit named in its state. `changes` are the first state's."""
    whole = stack.whole
    found = []
    for change in diagnosis.changes:
        if change.name is not None:
            found += entries(whole.first.network, [change])
            continue
        place, row = divmod(change.row, whole.count(change.key[0]))
        name = whole.states.name(stack.keys[place])
        for entry in entries(stack.grids[place].network, [replace(change, row=row)]):
            found.append(entry | {"constraint": f"{entry['constraint']} ({name})"})
    first = [x for x in diagnosis.changes if x.name is None and x.row < whole.count(x.key[0])]
    cut_off = sorted({bus % whole.stride for bus in diagnosis.cut_off})
    return Diagnosis(first, found, diagnosis.dispatch, cut_off)
