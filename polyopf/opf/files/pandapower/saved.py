"""Read what ``pandapower.to_json`` writes, as data.

pandapower's own reader imports the modules and calls the classes that a file names. This one takes
only tables of plain values, and leaves out controllers, characteristics and any other object.
"""

import json
import re
from typing import Any

import pandas as pd
from pandapower import create_empty_network

from polyopf.errors import InputError
from polyopf.opf.files.pandapower.converter import upgrade
from polyopf.opf.files.pandapower.tables import BUS_COLUMNS, Table

_NEEDED = ("bus", "line", "trafo", "load", "ext_grid", "switch")
_SETTINGS = ("name", "sn_mva", "f_hz", "version", "format_version", "user_pf_options")
# Tables of objects and of drawings. An OPF reads none of them.
_SKIPPED = re.compile(r"_.*|res_.*|.*_geodata|(q_capability_)?characteristic(_temp)?|.*_spline")
_TYPES = re.compile(r"bool|boolean|U?Int(8|16|32|64)|u?int(8|16|32|64)|float(32|64)")


def read_net(text: str) -> Any:
    """The net in a file's text, brought up to the installed pandapower's format."""
    fields = _fields(text)
    net = create_empty_network()
    net.pop("format_version")
    for name, value in fields.items():
        if _class_of(value) in ("DataFrame", "GeoDataFrame") and not _SKIPPED.fullmatch(name):
            net[name] = _frame(name, value)
        elif name in _SETTINGS:
            net[name] = _plain(value)
        elif name in ("bus", *BUS_COLUMNS, "poly_cost", "pwl_cost"):
            raise InputError(f"net.{name} is not a table")
    if missing := [name for name in (*_NEEDED, "version", "f_hz") if name not in fields]:
        raise InputError(f"the net has no {', '.join(missing)}")
    if not re.match(r"[2-9]\.|\d\d+\.", str(net.version)) or "sn_mva" not in fields:
        raise InputError("the net is older than pandapower 2; open it there and save it again")
    if not isinstance(net.user_pf_options, dict):
        raise InputError("net.user_pf_options is not a dictionary")
    for table in Table.each(net, "trafo", "trafo3w"):
        table.refuse(
            table.flags("tap_dependent_impedance", False),
            "its characteristic is an object, which is not read from a file; "
            "use tap_dependency_table, or pass the net in Python",
        )
    upgrade(net)
    return net


def read_results(text: str) -> dict[str, pd.DataFrame]:
    """The result tables in a file's text by name, such as `res_bus`."""
    return {
        name: _frame(name, value)
        for name, value in _fields(text).items()
        if name.startswith("res_") and _class_of(value) == "DataFrame"
    }


def _fields(text: str) -> dict[str, Any]:
    """The saved net's tables and settings by name, as JSON holds them."""
    saved = _parsed(text, "")
    if _class_of(saved) == "pandapowerNet":
        saved = saved.get("_object")
        saved = _parsed(saved, "the net's text, ") if isinstance(saved, str) else saved
    if not isinstance(saved, dict) or _class_of(saved.get("bus")) is None:
        raise InputError(
            "this is not a net that pandapower.to_json saved; polyopf minimize reads POEMA files"
        )
    return saved


def _parsed(text: str, within: str) -> Any:
    """The value of JSON text. An error starts with `within`, which says what the text is."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"this is cut off or not JSON ({error.msg.removesuffix(' at')})"
        raise InputError(f"{within}line {error.lineno}, column {error.colno}: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{within}the JSON is nested too deeply, or a number is too long"
        ) from None


def _class_of(value: Any) -> Any:
    return value.get("_class") if isinstance(value, dict) else None


def _plain(value: Any) -> Any:
    """A number, text or list as it is, also if NumPy's type is named. Any other object is None."""
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if not isinstance(value, dict):
        return value
    if "_class" not in value:
        return {key: _plain(each) for key, each in value.items()}
    content = value.get("_object")
    if value.get("_module") not in ("numpy", "builtins"):
        return None
    if isinstance(content, str) and re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", content):
        return float(content)
    return _plain(content)


def _frame(name: str, saved: dict[str, Any]) -> pd.DataFrame:
    """The table `name` from its saved form, which is by rows ("split") or by columns."""
    content: Any = saved.get("_object")
    content = _parsed(content, f"net.{name}, ") if isinstance(content, str) else content
    try:
        if saved.get("orient", "split") == "split":
            columns = content["columns"]
            index = content["index"]
            rows = content["data"]
        else:
            columns = list(content)
            labels = list(content[columns[0]]) if columns else []
            index = [int(label) if label.isdecimal() else label for label in labels]
            rows = [[content[column][label] for column in columns] for label in labels]
        columns = [str(column) for column in columns]
        types = dict(saved.get("dtype") or {})
        if len(set(columns)) < len(columns):
            raise InputError(f"net.{name}: a column comes twice")
        for label, row in zip(index, rows, strict=True):
            if len(row) != len(columns):
                raise InputError(
                    f"net.{name} {label}: {len(row)} values for {len(columns)} columns"
                )
        frame = pd.DataFrame(_plain(rows), index or pd.Index([], "int64"), columns, dtype=object)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"net.{name} is not a table of columns, index and data") from None
    for column in columns:
        if column == "geo":
            frame[column] = None
        elif _TYPES.fullmatch(kind := str(types.get(column))):
            frame[column] = _typed(Table({name: frame}, name), column, kind)
    return frame


def _typed(table: Table, column: str, kind: str) -> pd.Series:
    """The column in its type, unless that would change a value."""
    values = pd.Series(table.numbers(column), table.frame.index)
    try:
        typed = values.astype("float64" if kind.startswith("float") else kind)
    except (TypeError, ValueError):
        return values
    return typed if typed.astype(float).equals(values) else values
