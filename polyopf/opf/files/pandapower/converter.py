"""Every call into pandapower's code. Its converter is private, and may change in any release.

Only those steps of the converter are used that `runpp` and `runopp` share.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from inspect import ismodule
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus

_TESTED_VERSION = "3.5"


@dataclass(frozen=True, eq=False)
class Converted:
    """MATPOWER's `bus` and `branch` tables of a net. A bus's number is its row."""

    bus: np.ndarray
    branch: np.ndarray

    shunts: np.ndarray
    """The admittance at each end of each branch, per unit and behind its tap: (branches, 2)."""

    is_asymmetric: np.ndarray
    """Which branches have an impedance that differs by direction."""

    bus_rows: np.ndarray
    """The row of each bus of the net. Buses that closed switches join share one."""

    source_rows: np.ndarray
    """The row of the bus inside each xward."""

    branch_kinds: list[str]
    """The net's tables that the branches come from, in the order of their rows."""

    is_switch_a_branch: np.ndarray


def convert(net: Any) -> Converted:
    """Run the converter on a net whose buses count from 0. It writes into the net."""
    with _calling("compute its impedances"):
        from pandapower import auxiliary, build_branch, build_bus, pd2ppc
        from pandapower.pypower import idx_brch

        net["_pd2ppc_lookups"] = {}
        auxiliary._init_runopp_options(
            net,
            calculate_voltage_angles=True,
            check_connectivity=False,
            switch_rx_ratio=2,
            delta=0.0,
            init="flat",
            numba=False,
            trafo3w_losses="hv",
        )
        net["_is_elements"] = auxiliary._select_is_elements_numba(net)
        case = pd2ppc._init_ppc(net, mode="opf")
        build_bus._build_bus_ppc(net, case)
        build_branch._build_branch_ppc(net, case)
        build_bus._calc_shunts_and_add_on_ppc(net, case)
        build_branch._switch_branches(net, case)
        build_branch._branches_with_oos_buses(net, case)

        lookups = net._pd2ppc_lookups
        own = lookups["bus"][: len(net.bus)]
        # Of buses that switches join, one row is used. Auxiliary buses come after the net's.
        kept = np.union1d(own, np.arange(len(own), len(case["bus"])))
        bus = case["bus"][kept, : Bus.LAM_P]
        bus[:, Bus.BUS_I] = np.arange(len(bus))
        wide = case["branch"].real
        branch = wide[:, : Branch.PF].copy()
        branch[:, :2] = np.searchsorted(kept, branch[:, :2])
        at_from = wide[:, idx_brch.BR_G] + 1j * wide[:, idx_brch.BR_B]
        at_to = at_from + wide[:, idx_brch.BR_G_ASYM] + 1j * wide[:, idx_brch.BR_B_ASYM]
        return Converted(
            bus,
            branch,
            shunts=np.column_stack([at_from, at_to]) / 2,
            is_asymmetric=wide[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any(axis=1),
            bus_rows=np.searchsorted(kept, own),
            source_rows=np.searchsorted(kept, lookups["aux"].get("xward", [])),
            branch_kinds=list(lookups["branch"]),
            is_switch_a_branch=net._impedance_bb_switches,
        )


def upgrade(net: Any) -> None:
    """Bring a net that an earlier pandapower saved up to the installed format."""
    controllers = net["controller"]
    net["controller"] = controllers.iloc[:0]  # their objects were not read
    net.setdefault("format_version", net.version)
    with _calling("bring the net up to date"):
        from pandapower.convert_format import convert_format

        convert_format(net)
    net["controller"] = controllers


@contextmanager
def _calling(purpose: str) -> Iterator[None]:
    """Silence pandapower's warnings, and turn whatever it raises into an `InputError`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # it reports bad data as anything from KeyError to UserWarning
        installed = version("pandapower")
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        is_gone = isinstance(error, ImportError) or ismodule(getattr(error, "obj", None))
        if is_gone or not installed.startswith(f"{_TESTED_VERSION}."):
            cause += (
                f"; polyopf calls private parts of pandapower, which may differ in {installed}: "
                f'pip install "pandapower=={_TESTED_VERSION}.*"'
            )
        raise InputError(f"pandapower cannot {purpose}: {cause}") from error
