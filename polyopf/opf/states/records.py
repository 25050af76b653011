"""A model's periods and outages, and what couples them, as plain records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch
from polyopf.opf.network.validation import listed
from polyopf.opf.study.records import Study


@dataclass(frozen=True)
class Outage:
    """The loss of a `row` (from 0) of the `table` branch or gen, which messages call `label`.

    Units then move by at most `redispatch_mw`, and ratings are `emergency` times the case's.
    """

    table: str
    row: int
    label: str
    redispatch_mw: float
    emergency: float

    def __call__(self, network: Network) -> Network:
        """The network after the outage."""
        if self.table == "gen":
            network = network.take_out_generator_row(self.row + 1)
        else:
            network = network.take_out_branch_row(self.row + 1)
        if self.emergency == 1:
            return network
        branch = network.branch.copy()
        branch[:, Branch.RATE_A] *= self.emergency
        return replace(network, branch=branch)


class Key(NamedTuple):
    """One state: a period, intact or after an outage."""

    period: int
    outage: Outage | None = None

    @property
    def prefix(self) -> str:
        """What stands before `bus`, `gen` and `branch` in the state's atoms."""
        period = f"period[{self.period}]." if self.period else ""
        if self.outage is None:
            return period
        return f"outage({self.outage.table}={self.outage.row + 1}).{period}"


@dataclass(frozen=True)
class Store:
    """Storage at a `bus`, by its number. It holds from `least_mwh` to `energy_mwh`.

    That of a pandapower net is the generator in `row` (from 0), which has its limits of power.
    """

    name: str
    bus: int
    energy_mwh: float
    power_mw: float
    efficiency: float
    initial_mwh: float
    least_mwh: float = 0.0
    row: int | None = None

    def variable(self, quantity: str, period: int) -> str:
        """The name of its `charge`, `discharge` or `energy` among the model's variables."""
        return f"{self.name} {quantity}[{period}]"


@dataclass(frozen=True)
class Commitment:
    """What ties a unit's periods. Without a `startup_cost`, the case's own holds."""

    startup_cost: float | None
    min_up_periods: int
    min_down_periods: int


@dataclass(frozen=True, eq=False)
class States:
    """The `networks` of the periods, each `hours` long, and all that is added to them.

    `ramps` (MW per hour) and `commitments` go by generator row, from 0.
    `left_out` has the rows of the branches whose
    outage was asked for with all others, but would split the network.
    """

    networks: tuple[Network, ...]
    hours: float = 1.0
    has_periods: bool = False
    ramps: Mapping[int, float] = field(default_factory=dict)
    commitments: Mapping[int, Commitment] = field(default_factory=dict)
    stores: tuple[Store, ...] = ()
    outages: tuple[Outage, ...] = ()
    left_out: tuple[int, ...] = ()

    @property
    def is_single(self) -> bool:
        """Whether this is the plain problem of one network."""
        return not (self.has_periods or self.stores or self.outages or self.left_out)

    @property
    def periods(self) -> list[Key]:
        return list(map(Key, range(len(self.networks))))

    @property
    def after_outages(self) -> list[Key]:
        """Each outage in each period."""
        return [Key(t, outage) for outage in self.outages for t in range(len(self.networks))]

    @property
    def unfollowed(self) -> str | None:
        """The names of a net's stores whose energy is not modelled; None if that of none is."""
        origin = self.networks[0].origin
        modelled = {store.name for store in self.stores if store.row is not None}
        if origin is None or not modelled:
            return None
        others = [index for index in origin.energies if f"storage {index}" not in modelled]
        return f"storage {listed(others)}" if others else ""

    @property
    def described(self) -> Network:
        """The first period's network, which no longer says that modelled energies are ignored."""
        network = self.networks[0]
        if network.origin is None or (others := self.unfollowed) is None:
            return network
        ignored = [x for x in network.origin.ignored if not x.startswith("the energy of")]
        ignored += [f"the energy of {others}"] * bool(others)
        return replace(network, origin=replace(network.origin, ignored=tuple(ignored)))

    def name(self, key: Key) -> str:
        """What messages call a state."""
        period = [f"period {key.period}"] * self.has_periods
        outage = [] if key.outage is None else [f"after the outage of {key.outage.label}"]
        return ", ".join(period + outage) or "intact"

    def named_by(self, study: Study) -> list[Key]:
        """The states after outages whose quantities a study uses."""
        used = {atom.table.rpartition(".")[0] for atom in study.atoms.within(study.polynomials)}
        return [key for key in self.after_outages if key.prefix[:-1] in used]
