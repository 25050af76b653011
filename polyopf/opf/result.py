"""What `opf.solve` returns. Each claim stands apart, and has been checked by itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from datetime import datetime
from html import escape
from os import PathLike
from typing import Any

import numpy as np

from polyopf.errors import MissingExtraError
from polyopf.opf.diagnosis.changes import Change, relaxed
from polyopf.opf.files import save_case, solved_network
from polyopf.opf.grid import Grid
from polyopf.opf.network import Network
from polyopf.opf.study.outcome import Outcome
from polyopf.opf.study.positions import moves
from polyopf.opf.verdict import controls_finding, cost_unit
from polyopf.opf.verification import save_certificate
from polyopf.options import OpfOptions
from polyopf.proofs.files import Evidence
from polyopf.reductions.reduction import Chain

SCHEMA = "polyopf.opf-result/1"

_MOST_SHOWN = 20  # of a model's variables and rows, in a notebook

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class RoundSummary:
    """One attempt at a bound, on the network that was relaxed.

    `lower_bound` is the best bound on the unpenalized cost so far. A penalized round also gives
    its own `penalized_bound`. `raised` lists the buses above first order, and `eigenvalue_ratios`
    has the largest over the second eigenvalue of each clique. `solver_status` is the conic solver's
    `ConicStatus`, or None for a step of another kind.
    """

    step: str
    lower_bound: float | None
    penalized_bound: float | None
    max_mismatch_mva: float | None
    raised: list[int]
    seconds: float
    eigenvalue_ratios: list[float] = field(repr=False)
    solver_status: str | None = None


@dataclass(frozen=True)
class RelaxationSummary:
    """Figures about the network that was relaxed, which differs from the user's if merged.

    `cost` is the unpenalized cost of the relaxation's point, made feasible on that network.
    `moved_vm` and `moved_va_deg` say how far a merged answer moved to fit the full network.
    """

    buses: int
    cost: float | None
    lower_bound: float | None
    gap: float | None
    max_mismatch_mva: float | None
    rounds: list[RoundSummary] = field(repr=False)
    penalty: float | None = None
    problematic_branches: list[int] = field(default_factory=list)
    moved_vm: float | None = None
    moved_va_deg: float | None = None


@dataclass(frozen=True, eq=False)
class OpfResult:
    """The answer for the user's network and true cost. Lists follow the input's rows.

    Without a dispatch, `diagnosis` names limits that must give for there to be one.
    `assumptions` names what the model held still or ignored, as the end of the `message` does.
    `start` compares the dispatch that the solve was given, if any, with this one.

    For a `Model` with its own objective, `cost` is the value of that, and a maximization has an
    `upper_bound`. `constraints` and `variables` are those that the model added. `controls` has the
    positions of what may move, and `saving` what they gain on a local solve that holds them still.
    """

    status: str
    message: str
    cost: float | None
    lower_bound: float | None
    certified: bool
    gap: float | None
    max_violation: float | None
    seconds: dict[str, float]
    warnings: list[str]
    relaxation: RelaxationSummary
    bus: Rows = field(repr=False)
    gen: Rows = field(repr=False)
    branch: Rows = field(repr=False)
    dcline: Rows = field(repr=False)
    binding: Rows = field(repr=False)
    network: Network = field(repr=False)
    options: OpfOptions = field(repr=False)
    _certificate: Evidence | None = field(repr=False)
    diagnosis: Rows = field(default_factory=list, repr=False)
    _changes: list[Change] = field(default_factory=list, repr=False)
    assumptions: list[str] = field(default_factory=list, repr=False)
    start: dict[str, Any] | None = field(default=None, repr=False)
    _proof_chain: Callable[[Grid], Chain] | None = field(default=None, repr=False)
    solved_at: datetime = field(default_factory=lambda: datetime.now().astimezone(), repr=False)
    upper_bound: float | None = field(default=None, repr=False)
    constraints: Rows = field(default_factory=list, repr=False)
    variables: Rows = field(default_factory=list, repr=False)
    controls: Rows = field(default_factory=list, repr=False)
    saving: float | None = field(default=None, repr=False)
    _outcome: Outcome = field(kw_only=True, repr=False)

    @property
    def maximize(self) -> bool:
        """Whether the objective was maximized. `relaxation` is then about its negative."""
        return self._outcome.study.maximize

    @property
    def unit(self) -> str:
        """The unit of `cost`, such as "$/h"; empty for a model's own objective."""
        return self._outcome.unit(cost_unit(self.network, self.options))

    @property
    def states(self) -> Sequence[dict[str, Any]]:
        """Of a model with periods, storage or outages: each period, then each outage in each.

        An entry has `name`, `period`, `outage`, `cost` and its own lists, such as `bus`.
        """
        return []

    @property
    def storage(self) -> Rows:
        """For each store: `name`, `bus`, and by period `p_mw` and `energy_mwh`."""
        return []

    @property
    def hours(self) -> float | None:
        """The length of a period, if the model has periods."""
        return None

    @property
    def security(self) -> dict[str, Any] | None:
        """Of a model with outages: the `cost_without` them, and the `states` that are `binding`."""
        return None

    def value(self, expression: Any) -> Any:
        """The value of any expression of the model at the dispatch; None if there is none."""
        return self._outcome.value(expression)

    def price(self, name: str) -> float | None:
        """The derivative of the objective by the right-hand side of the row with this name.

        It is None if there is no dispatch, or if no local solve gave its multipliers.
        """
        return self._outcome.price(name)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON: None for what is absent, and never NaN."""
        plain = ("status", "message", "cost", "lower_bound", "certified", "gap", "max_violation")
        lists = (
            "bus",
            "gen",
            "branch",
            "dcline",
            "binding",
            "diagnosis",
            "constraints",
            "variables",
        )
        net = {}
        if (origin := self.network.origin) and origin.is_net:
            net["net"] = origin.results(self.bus, self.gen, self.branch, self.dcline, self.controls)
        return {
            "schema": SCHEMA,
            "case": self.network.name,
            "objective": self.options.objective if self.unit else "own",
            "maximize": self.maximize,
            "upper_bound": self.upper_bound,
            "saving": self.saving,
            "controls": deepcopy(self.controls),
            "control_options": self.options.moving,
            **{name: getattr(self, name) for name in plain},
            "seconds": dict(self.seconds),
            "warnings": list(self.warnings),
            "assumptions": list(self.assumptions),
            **{name: [dict(row) for row in getattr(self, name)] for name in lists},
            **net,
            "hours": self.hours,
            "states": list(self.states),
            "storage": deepcopy(self.storage),
            "security": deepcopy(self.security),
            "start": deepcopy(self.start),
            "relaxation": asdict(self.relaxation),
        }

    def relaxed_network(self) -> Network:
        """The network with the limits of the `diagnosis` relaxed."""
        return relaxed(self.network, self._changes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solved MATPOWER case, as `.m` or `.mat`. Injections are taken off loads."""
        lists = self.bus, self.gen, self.branch
        save_case(solved_network(self._outcome.network, *lists, self.cost, self.dcline), path)

    def save_certificate(self, path: str | PathLike[str]) -> None:
        """Write the point and the exact proof, which `opf.verify` checks without a solver."""
        save_certificate(self, path)

    def tables(self) -> dict[str, Any]:
        """pandas tables: `bus` by number; `gen`, `branch` and `dcline` by row, counted from 1.

        For a pandapower net they are `res_bus`, `res_gen` and so on, by its elements' indices.
        A model's own `constraints` and `variables` are there by name, and so are any `controls`.
        """
        try:
            import pandas as pd
        except ImportError:
            raise MissingExtraError("tables()", "pandas") from None
        frames = {
            name: pd.DataFrame(rows).set_index("name")
            for name in ("constraints", "variables")
            if (rows := getattr(self, name))
        }
        if self.controls:
            frames["controls"] = pd.DataFrame(self.controls).drop(columns="source")
        if (origin := self.network.origin) and origin.is_net:
            lists = self.bus, self.gen, self.branch, self.dcline, self.controls
            return origin.tables(*lists) | frames
        for name in ("bus", "gen", "branch", "dcline"):
            if rows := getattr(self, name):
                frame = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="row"))
                frames[name] = frame.astype(dict.fromkeys(frame.select_dtypes(object), float))
        return frames | {"bus": frames["bus"].set_index("id")}

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        """The lists `bus`, `gen`, `branch` and `dcline` as NumPy columns, with NaN for None.

        `arrays()["bus"]["vm"]` has a voltage for each row of the case. An empty list is left out.
        """
        arrays = {}
        for name in ("bus", "gen", "branch", "dcline"):
            if rows := getattr(self, name):
                arrays[name] = {
                    key: np.array([np.nan if row[key] is None else row[key] for row in rows])
                    for key in rows[0]
                }
        return arrays

    def _repr_html_(self) -> str:
        unit = f" ({self.unit})" if self.unit else ""
        figures = (
            (f"cost{unit}" if unit else "objective", self.cost, ".10g"),
            (f"certified lower bound{unit}", self.lower_bound, ".10g"),
            (f"certified upper bound{unit}", self.upper_bound, ".10g"),
            ("relative gap", self.gap, ".2e"),
            ("largest violation (p.u.)", self.max_violation, ".1e"),
            ("seconds", self.seconds["total"], ".2f"),
            *((each["name"], each["value"], ".8g") for each in self.variables[:_MOST_SHOWN]),
            *((f"price of {x['name']}", x["price"], ".6g") for x in self.constraints[:_MOST_SHOWN]),
        )
        rows = [("case", self.network.name), (self.status, self.message)]
        rows += [(name, format(x, spec)) for name, x, spec in figures if x is not None]
        rows += [
            (f"relax {each['constraint']}", f"by {each['relax_by']:.10g} {each['unit']}")
            for each in self.diagnosis
        ]
        if self.controls and self.cost is not None:
            moved = controls_finding(self.controls, self.saving, self.unit, bool(self.hours))
            rows.append(("controls", moved))
            rows += [
                (name, "{} {} to {}".format(*x)) for name, *x in moves(self.controls)[:_MOST_SHOWN]
            ]
        rows += [("warning", warning) for warning in self.warnings]
        cells = "".join(
            f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(text)}</td></tr>'
            for name, text in rows
        )
        # Without these classes a notebook reads the text between two dollar signs as LaTeX.
        return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'
