"""`opf.Model`, and `opf.solve`, which is a model with nothing added."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from polyopf.backends import get_backend
from polyopf.errors import InputError, excerpt
from polyopf.opf.components.state import Component
from polyopf.opf.components.stated import Stated
from polyopf.opf.files import load_network
from polyopf.opf.grid import Grid
from polyopf.opf.grid.controls import Controls
from polyopf.opf.network.validation import errors_at
from polyopf.opf.result import OpfResult
from polyopf.opf.solving import check_options, solve_study
from polyopf.opf.states import certificates, planning
from polyopf.opf.states.planning import StateTables, Storage
from polyopf.opf.states.records import Key, Store
from polyopf.opf.states.solving import solve_states
from polyopf.opf.states.stacking import Whole
from polyopf.opf.study.component import components_of, without_angles
from polyopf.opf.study.controls import check_controls, check_limits, checked_range, checked_rows
from polyopf.opf.study.draft import COST, LOSS, Draft
from polyopf.opf.study.expressions import Comparison, Expression, expression_of
from polyopf.opf.study.files import StudyFile
from polyopf.opf.study.movable import movable
from polyopf.opf.study.nets import NetTables
from polyopf.opf.study.records import Study
from polyopf.opf.study.tables import BranchEntry, BusEntry, GenEntry, Tables
from polyopf.opf.verification import check_moving, header_options, verify_study
from polyopf.options import OpfOptions
from polyopf.proofs.verification import Verification

if TYPE_CHECKING:
    import sympy as sp


def solve(case: Any, *, start: Any = None, **keywords: Any) -> OpfResult:
    """Solve the case given as a path, known name, `Network`, PYPOWER dict or pandapower net.

    `start` is a dispatch to begin from and to compare with, in any form that `check` takes.
    The other keywords are the fields of `OpfOptions`. Ctrl-C returns the best result so far.
    """
    began = time.monotonic()
    options = OpfOptions.of(keywords)
    get_backend(options.backend)  # an unknown one is refused before any work
    return Model(load_network(case), **options.moving)._solve(options, start, began)


class Model:
    """A network's optimal power flow, to which you add variables, rows and an objective.

    `case` is whatever `opf.solve` takes. `objective`, `dclines`, `controls`, `commit` and
    `reconfigure` are its options of those names.
    `study` is the path of a study file, whose additions the model starts with.
    A list of cases with the same equipment is a series of periods, each `hours` long.
    Units are MW, MVAr, per unit voltage, degrees and money.
    """

    def __init__(
        self,
        case: Any,
        *,
        hours: float = 1,
        objective: str = "cost",
        dclines: bool = False,
        controls: str | Iterable[str] | None = None,
        commit: bool = False,
        reconfigure: bool = False,
        study: str | os.PathLike[str] | StudyFile | None = None,
    ) -> None:
        self._options: dict[str, Any] = {"objective": objective, "dclines": dclines}
        self._options |= {"controls": controls, "commit": commit, "reconfigure": reconfigure}
        options = OpfOptions.of(self._options)
        self._moving = options.moving
        states = planning.states_of(case, hours)
        networks, moving = zip(*(movable(x, options) for x in states.networks), strict=True)
        self._states = replace(states, networks=networks)
        self.network = self._states.networks[0]
        self._draft = Draft(networks)
        self._controls = Controls()
        self._periods = [StateTables(self, key) for key in self._states.periods]
        self._from_options = moving[0]
        if moving[0]:
            self._control(**vars(moving[0]))
        if moving[0].committed:
            self.allow_commitment(row + 1 for row in moving[0].committed)
        for store in planning.net_stores(self.network) if self._states.has_periods else ():
            self._add_store(store)
        if study is not None:
            StudyFile.read(study).apply(self)

    @cached_property
    def _tables(self) -> Tables:
        return self._tables_of(Key(0))

    def _tables_of(self, key: Key) -> Tables:
        network = self._controls.available(self._states.networks[key.period])
        grid = Grid.of(key.outage(network) if key.outage else network, "loss")
        return Tables(grid, self._draft.atoms, key.prefix)

    @property
    def period(self) -> Sequence[StateTables]:
        """The periods, from 0, each with the three tables. The model's own are the first's."""
        return self._periods

    @property
    def bus(self) -> Mapping[int, BusEntry]:
        """The buses in service, by number: `v`, `vm`, `bs`, and the numbers `pd` and `qd`."""
        return self._tables.bus

    @property
    def gen(self) -> Mapping[int, GenEntry]:
        """The generators in service, by row from 1: `p`, `q` and `on`."""
        return self._tables.gen

    @property
    def branch(self) -> Mapping[int, BranchEntry]:
        """The branches in service, by row from 1: `pf`, `qf`, `pt`, `qt`, `tap`, `shift`, `on`."""
        return self._tables.branch

    @property
    def net(self) -> NetTables:
        """A pandapower net's elements by its own indices, such as `net.line[3].p_from_mw`."""
        return self._periods[0].net

    @cached_property
    def cost(self) -> Expression:
        """The generators' cost per hour; with periods, their sum times `hours`."""
        Grid.of(self.network, "cost")  # so that missing costs are refused at the user's line
        return self._draft.expression(COST) * self._states.hours

    @property
    def loss(self) -> Expression:
        """The MW lost in branches: the sum of `pf + pt`; with periods, the MWh lost in all."""
        return self._draft.expression(LOSS) * self._states.hours

    def variable(
        self, name: str, lower: Any = None, upper: Any = None, *, integer: bool = False
    ) -> Expression:
        """Add a variable between two numbers, and return it. Bounds help the proof: give them."""
        return self._draft.variable(name, lower, upper, integer)

    def require(self, row: Comparison | Iterable[Comparison], name: str | None = None) -> None:
        """Add a constraint such as `x <= 30`. Its `name` is for its price and for reports.

        Several constraints in a list get the names `name[1]`, `name[2]` and so on.
        """
        self._draft.require(row, name)

    def inject(self, bus: int | BusEntry, p: Any = 0, q: Any = 0) -> None:
        """Bring `p` MW and `q` MVAr into a bus. They are numbers or expressions.

        A bus's number stands for it in all periods, and an entry like `period[3].bus[5]` in one.
        """
        entry = bus if isinstance(bus, BusEntry) else self._tables.bus[bus]
        expression_of(entry.vm, self._draft.atoms)
        periods = {key.prefix: key.period for key in self._states.periods}
        if entry._tables.prefix not in periods:
            raise InputError(f"{entry}: inject into the intact network; an outage keeps that power")
        period = periods[entry._tables.prefix] if entry is bus else None
        self._draft.inject(entry._index, p, q, period)

    def minimize(self, objective: Any) -> None:
        """Make an expression the objective, in place of the cost or of an earlier one."""
        self._set_objective(objective, False)

    def maximize(self, objective: Any) -> None:
        """The same for an expression to make largest. The result then has an `upper_bound`."""
        self._set_objective(objective, True)

    def control_tap(self, row: int, low: float, high: float, steps: int | None = None) -> None:
        """Let a branch's TAP be chosen: any from `low` to `high`, or one of equal `steps`."""
        what = f"the tap of {self.branch[row]}"
        chosen = checked_range(what, low, high, steps)
        if low <= 0:
            raise InputError(f"{what}: a ratio is positive, and {low} is not")
        self._control(tap={**self._controls.tap, int(row) - 1: chosen})

    def control_shift(self, row: int, low: float, high: float, steps: int | None = None) -> None:
        """Let a branch's SHIFT be chosen in the same way, in degrees."""
        what = f"the shift of {self.branch[row]}"
        chosen = checked_range(what, low, high, steps)
        if high - low > 360:
            raise InputError(f"{what}: its range is more than a whole turn")
        self._control(shift={**self._controls.shift, int(row) - 1: chosen})

    def control_shunt(self, bus: int, low: float, high: float, steps: int | None = None) -> None:
        """Let a bus's BS be chosen in the same way, in MVAr at 1 per unit."""
        entry = self._tables.bus[bus]
        row = int(self._tables.grid.buses.row[entry._index])
        chosen = checked_range(f"the shunt of {entry}", low, high, steps)
        self._control(bs={**self._controls.bs, row: chosen})

    def allow_commitment(
        self,
        rows: int | Iterable[int],
        *,
        startup_cost: float | None = None,
        min_up_hours: float = 0,
        min_down_hours: float = 0,
    ) -> None:
        """Let generators be on or off. One that is off has no output and no cost.

        Between periods, a start costs `startup_cost` or else the case's STARTUP, and a unit stays
        on, and off, for at least so many hours.
        """
        chosen = checked_rows(self.network, "gen", rows)
        rule = planning.commitment(self._states, startup_cost, min_up_hours, min_down_hours)
        self._control(committed=self._controls.committed | chosen)
        rules = {**self._states.commitments, **dict.fromkeys(chosen, rule)}
        self._states = replace(self._states, commitments=rules)

    def allow_switching(self, rows: int | Iterable[int], radial: bool = False) -> None:
        """Let branches be open or closed, also those that are out of service.

        If `radial`, each bus must have one path to one reference bus.
        """
        switched = self._controls.switched | checked_rows(self.network, "branch", rows)
        switched -= self._tables.grid.origin.lost
        self._control(switched=switched, radial=self._controls.radial or bool(radial))

    def limit_ramp(self, row: int, mw_per_hour: float | None = None) -> None:
        """Limit a generator's change between periods; by default, as its RAMP columns do."""
        self._tables.gen[row]
        self._states = planning.with_ramp(self._states, int(row) - 1, mw_per_hour)

    def add_storage(
        self, bus: int, energy_mwh: float, power_mw: float, efficiency: float, initial_mwh: float
    ) -> Storage:
        """Add a store, which ends with at least `initial_mwh`, and return its `p` and `energy`.

        It loses by `efficiency` on the way in, and again on the way out.
        """
        number = self._tables.bus[bus]._key
        limits = energy_mwh, power_mw, efficiency, initial_mwh
        return self._add_store(planning.new_store(self._states, number, *limits))

    def _add_store(self, store: Store) -> Storage:
        storage = planning.declared(self, store)
        self._states = replace(self._states, stores=(*self._states.stores, store))
        return storage

    def add_outage(
        self,
        *,
        branch: int | None = None,
        gen: int | None = None,
        redispatch_mw: float = 0,
        emergency: float = 1,
    ) -> StateTables:
        """Require that the loss of a branch or a generator can be survived; return that state.

        Units at a reference bus are then free, and others move by at most `redispatch_mw`. Stores
        keep their power. Ratings are `emergency` times the case's.
        """
        if (branch is None) == (gen is None):
            raise InputError("an outage is of one branch or of one gen: give one of their rows")
        entry = self._tables.gen[gen] if gen is not None else self._tables.branch[branch or 0]
        grid = self._tables.grid
        self._states = planning.with_outage(
            self._states, grid, entry._table, entry._key - 1, redispatch_mw, emergency
        )
        return StateTables(self, Key(0, self._states.outages[-1]))

    def add_outages(
        self, rows: Iterable[int] | None = None, *, redispatch_mw: float = 0, emergency: float = 1
    ) -> list[int]:
        """Add the outage of each of these branches, or of all others, as `add_outage` does.

        Returns the rows that were left out, because their outage would split the network.
        """
        if isinstance(rows, str) or not isinstance(rows, Iterable | None):
            raise InputError(
                f"give a list of branch rows, or none for all, not {excerpt(repr(rows))}"
            )
        chosen = None if rows is None else [self._tables.branch[row]._key - 1 for row in rows]
        self._states, left_out = planning.with_branch_outages(
            self._states, self._tables.grid, chosen, redispatch_mw, emergency
        )
        return [row + 1 for row in left_out]

    def add_component(self, component: Component) -> None:
        """Add a function that states rows on a `State`. That class may change in a release."""
        self._draft.components.append(component)

    def solve(
        self, *, start: Any = None, scheduler: str | None = None, **keywords: Any
    ) -> OpfResult:
        """Solve the model as it stands, with the keywords of `opf.solve`.

        With periods or outages, `scheduler` is the address of a Dask cluster for their states.
        """
        began = time.monotonic()
        options = OpfOptions.of(self._options | keywords)
        if options.moving != self._moving:
            raise InputError(
                "controls, commit and reconfigure are keywords of Model: give them there"
            )
        get_backend(options.backend)
        return self._solve(options, start, began, scheduler)

    def verify(self, certificate: str | os.PathLike[str]) -> Verification:
        """Check a certificate exactly, and that it is for this very model: true if all holds."""
        options = header_options(certificate)
        check_moving(options, self._moving)
        is_loss = "loss" in (self._options["objective"], options["objective"])
        stated = OpfOptions(
            objective="loss" if is_loss and self._draft.objective is None else "cost",
            dclines=self._options["dclines"] or options["dclines"],
        )
        study, grid = self._study(stated)
        if not self._states.is_single:
            return certificates.verify(
                Whole(self._states, study, grid, stated.dclines), certificate
            )
        return verify_study(study, grid, certificate)

    def polynomials(self) -> tuple[sp.Expr, list[sp.Rel]]:
        """What is minimized, and the constraints, in SymPy: the arguments of `polyopf.minimize`.

        Powers are per unit, voltages are real and imaginary parts, and each reference bus is at
        the file's angle. Of a maximization, this is the objective's negative. Whole-numbered
        variables are integer symbols. A radial study with switches has no angles, as in its solve.
        """
        from polyopf.opf.study.symbolic import polynomials_of, tight_cones  # SymPy is slow

        options = OpfOptions.of(self._options)
        study, grid = self._study(options)
        if self._states.is_single:
            added = components_of(study, grid)
            if grid.controls.switched and (radial := without_angles(study, grid)):
                return polynomials_of(Stated.of(radial, [*added, tight_cones]))
        else:
            stack, added = certificates.complete(Whole(self._states, study, grid, options.dclines))
            grid = stack.grid
        return polynomials_of(Stated.of(grid, [*added, _hold_reference]))

    def __repr__(self) -> str:
        added = f"{len(self._draft.variables)} variables and {len(self._draft.rows)} rows added"
        return f"<Model of {self.network.name}: {added}>"

    def _solve(
        self, options: OpfOptions, start: Any, began: float, scheduler: str | None = None
    ) -> OpfResult:
        study, grid = self._study(options)
        check_options(study, options)
        if not self._states.is_single:
            whole = Whole(self._states, study, grid, options.dclines)
            return solve_states(whole, options, start, began, scheduler)
        if scheduler is not None:
            raise InputError("scheduler is for periods and outages, and there are none: omit it")
        return solve_study(study, grid, options, start, began)

    def _study(self, options: OpfOptions) -> tuple[Study, Grid]:
        """The additions so far, and the grid for them. It has costs only if they count."""
        study = self._draft.study(self._controls, self._from_options)
        objective = options.objective
        if self._draft.objective is not None:
            _refuse_loss(objective)
            objective = "cost" if study.uses("cost") else "loss"
        elif objective == "loss" and study.uses("cost"):
            outputs = (gen.p for period in self._periods for gen in period.gen.values())
            generation = self._draft.terms(sum(outputs) * self._states.hours)
            study = replace(study, objective=generation)
            objective = "cost"
        return study, Grid.with_controls(self.network, self._controls, objective, options.dclines)

    def _control(self, **changes: Any) -> None:
        """Change some fields of the controls, if the result is allowed."""
        controls = replace(self._controls, **changes)
        tables = self._tables
        if changes.keys() & {"committed", "switched"}:
            tables = Tables(Grid.of(controls.available(self.network), "loss"), self._draft.atoms)
        check_controls(replace(tables.grid, controls=controls))
        for period, network in enumerate(self._states.networks[1:], 1):
            with errors_at(f"period {period}"):
                check_limits(tables.grid, network, controls)
        self._controls = controls
        self._tables = tables

    def _set_objective(self, objective: Any, maximize: bool) -> None:
        _refuse_loss(self._options["objective"])
        self._draft.set_objective(objective, maximize)


def _hold_reference(state: Any) -> None:
    state.needs_reference = True


def _refuse_loss(objective: object) -> None:
    if objective == "loss":
        raise InputError(
            'objective="loss" is a second objective beside minimize or maximize: omit it, '
            "and use model.loss in the expression if you need it"
        )
