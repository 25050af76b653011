"""Between a ``Network`` and the fields of MATPOWER's ``mpc`` struct or PYPOWER's dict."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import MAX_CELLS, MAX_NESTING
from polyopf.opf.network import OPTIONAL_TABLES, REQUIRED_TABLES, Network
from polyopf.opf.network.columns import Branch, Gen
from polyopf.opf.network.validation import as_table, check_extra, errors_at

FIELD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")

# What a run of MATPOWER or PYPOWER leaves in its result: about that run, not about the network.
_SOLVER_STATE = {"order", "om", "raw", "x", "mu", "var", "lin", "nle", "nli", "nln", "qdc", "cost"}
# Fields of our own, which are 1 where a network from another tool differs from MATPOWER's.
_FLAGS = ("current_limits", "uses_dclines")
READ_FIELDS = {"version", "baseMVA", *_FLAGS, *REQUIRED_TABLES, *OPTIONAL_TABLES}
# As much as pandapower's runopp widens every limit by.
_MARGIN_MW = 1e-10


def network_from_fields(fields: Mapping[str, Any], name: str, source: str | None = None) -> Network:
    """Build the network, bringing version 1 up to version 2."""
    with errors_at(source or name):
        check_extra(fields)
        tables, extra, warnings = _split(fields)
    return Network(
        name=name,
        source=source,
        base_mva=_single(fields["baseMVA"]),
        extra=extra,
        warnings=tuple(warnings),
        **tables | {flag: _single(fields.get(flag)) == 1 for flag in _FLAGS},
    )


def fields_of(network: Network) -> dict[str, Any]:
    """The struct of a version 2 case, as the values of ``matlab.values``."""
    fields = {"version": "2", "baseMVA": np.full((1, 1), network.base_mva)}
    for name in REQUIRED_TABLES + OPTIONAL_TABLES:
        if (table := getattr(network, name)) is not None:
            fields[name] = table
    fields |= {flag: np.ones((1, 1)) for flag in _FLAGS if getattr(network, flag)}
    kept, lost = _storable(network.extra)
    if clash := [*lost, *READ_FIELDS.intersection(kept)]:
        raise InputError(f"{network.name}: the extra field {clash[0]!r} cannot be saved in a case")
    return fields | kept


def avoid_dispatchable_loads(gen: np.ndarray) -> np.ndarray:
    """A copy of a gen table in which no row looks like MATPOWER's dispatchable load.

    There, a PMAX of exactly 0 above a negative PMIN fixes the power factor. Other tools mean
    independent limits of P and Q, so such a PMAX is raised by a negligible amount.
    """
    gen = gen.astype(float)
    gen[(gen[:, Gen.PMIN] < 0) & (gen[:, Gen.PMAX] == 0), Gen.PMAX] = _MARGIN_MW
    return gen


def case_among(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The case in a workspace: ``mpc``, version 1's separate tables, or its one such struct."""
    if isinstance(variables.get("mpc"), dict):
        return variables["mpc"]
    cases = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if "bus" in variables or not cases:
        return {"version": "1", **variables}
    if len(cases) > 1:
        raise InputError(f"the file holds several cases {cases!r}; name the one to read mpc")
    return variables[cases[0]]


def version_2(fields: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The struct that ``loadcase`` gives, and warnings. Its numbers are checked once edited."""
    tables, extra, warnings = _split(fields)
    check_extra({name: value for name, value in fields.items() if name not in extra})
    read = {name: fields[name] for name in ("baseMVA", *_FLAGS) if name in fields}
    read |= {name: table for name, table in tables.items() if table is not None}
    kept, lost = _storable(read)
    if lost:
        raise InputError(f"{lost[0]} is not a matrix of real numbers")
    return kept | extra | {"version": "2"}, warnings


def _split(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The tables in version 2, the other fields that can be saved again, and warnings."""
    if missing := [name for name in ("baseMVA", *REQUIRED_TABLES) if name not in fields]:
        raise InputError(f"the case has no {', '.join(missing)}; it is cut off, or not a case")
    tables = {name: fields.get(name) for name in REQUIRED_TABLES + OPTIONAL_TABLES}
    warnings: list[str] = []
    if _is_version_1(fields):
        tables["gen"], tables["branch"], warnings = _upgrade(fields["gen"], fields["branch"])
    if not len(as_table("bus", fields["bus"])):
        raise InputError("the bus table is empty")
    taken = (
        READ_FIELDS | _SOLVER_STATE if "order" in fields and "success" in fields else READ_FIELDS
    )
    extra, lost = _storable({key: value for key, value in fields.items() if key not in taken})
    warnings += [f"the field {key!r} is of a kind that is not kept for saving" for key in lost]
    return tables, extra, warnings


def _single(value: Any) -> Any:
    """The one number or text in a value, or None."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value if isinstance(value, Real | str) else None


def _width(table: Any) -> int:
    return np.array(table, ndmin=2).shape[1]


def _is_version_1(fields: Mapping[str, Any]) -> bool:
    """Whether a case is of version 1, by its `version` or else by its gen table's width."""
    if "version" not in fields:
        as_table("gen", fields["gen"])
        return _width(fields["gen"]) <= Gen.APF
    version = _single(fields["version"])
    if version not in ("1", "2", 1, 2):
        raise InputError(f"the case's version is {str(version)[:20]!r}; only 1 and 2 are known")
    return version in ("1", 1)


def _upgrade(old_gen: Any, old_branch: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The gen and branch tables of a version 1 case in the columns of version 2, and warnings.

    Version 1 has results where version 2 has capability curves and angle limits.
    """
    gen = as_table("gen", old_gen)
    branch = as_table("branch", old_branch)
    gen_results = gen[:, Gen.PC1 : _width(old_gen)]
    flows = branch[:, Branch.ANGMIN : _width(old_branch)]
    gen = as_table("gen", gen[:, : Gen.PC1])
    branch = as_table("branch", branch[:, : Branch.ANGMIN])
    ignored = []
    if gen_results.shape[1] == Gen.MU_QMIN - Gen.APF:
        gen = np.hstack([gen, gen_results])
    elif gen_results.any():
        ignored.append("gen columns after PMIN")
    if flows.shape[1] in (Branch.QT - Branch.ANGMAX, Branch.MU_ST - Branch.ANGMAX):
        branch = np.hstack([branch, flows])
    elif flows.any() and not (np.abs(flows) >= 360).all():
        ignored.append("branch columns after BR_STATUS")
    warnings = [
        f"the {columns} are ignored, as MATPOWER ignores them in a version 1 case; "
        "set mpc.version = '2' if they are limits"
        for columns in ignored
    ]
    return gen, branch, warnings


def _storable(fields: Mapping[Any, Any]) -> tuple[dict[str, Any], list[Any]]:
    """The fields that a case file can hold, converted, and the names of the others."""
    kept: dict[str, Any] = {}
    lost = []
    for key, value in fields.items():
        try:
            kept |= _stored({key: value}, 0)
        except (TypeError, ValueError, OverflowError):
            lost.append(key)
    return kept, lost


def _stored(value: Any, depth: int) -> Any:
    """The value as one of ``matlab.values``; a ``TypeError`` or ``ValueError`` if it is none."""
    if depth > MAX_NESTING - 2:
        raise ValueError
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Mapping):
        if not all(FIELD_NAME.fullmatch(key) for key in value):
            raise ValueError
        return {key: _stored(each, depth + 1) for key, each in value.items()}
    if hasattr(value, "toarray") and np.prod(value.shape) <= MAX_CELLS:
        value = value.toarray()
    if value is None:
        return np.zeros((0, 0))
    if not isinstance(value, np.ndarray | np.generic | Real | list | tuple):
        raise TypeError
    array = np.asarray(value)
    if (
        array.ndim > 2
        or array.dtype.kind not in "biufUO"
        or (array.dtype == object and not array.ndim)
    ):
        raise TypeError
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=float, ndmin=2)
    items = np.array(value, dtype=object)
    cells = np.empty(items.shape if items.ndim == 2 else (items.size, 1), dtype=object)
    flat = cells.reshape(-1)
    for k, each in enumerate(items.flat):
        flat[k] = _stored(each, depth + 1)
    return cells
