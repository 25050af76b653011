"""Read MATLAB's ``-v7.3`` format: HDF5, with each array transposed and its class an attribute."""

import io
import math
from typing import Any

import numpy as np

from polyopf.errors import InputError, MissingExtraError
from polyopf.opf.files.limits import MAX_CELLS, Budget, check_nesting
from polyopf.opf.files.mat import Unreadable

_HEADER_BYTES = 512
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC = ("double", "single", "logical", "int", "uint")


def is_mat73(data: bytes) -> bool:
    """Whether a file is HDF5 behind MATLAB's header."""
    return data.startswith(_SIGNATURE, _HEADER_BYTES)


def read_mat73(data: bytes) -> dict[str, Any]:
    """The file's variables, as the values of ``matlab.values`` or ``Unreadable``."""
    try:
        import h5py
    except ImportError:
        raise MissingExtraError("a .mat file of version 7.3", "hdf5") from None
    reader = _Reader(h5py)
    try:
        with h5py.File(io.BytesIO(data)) as file:
            return reader.members(file, 0)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, OverflowError):
        raise InputError(f"the .mat file is damaged or cut off{reader.place}") from None


class _Reader:
    """Reads a file's groups and datasets. ``place`` names the last one, for an error."""

    def __init__(self, h5py: Any) -> None:
        self._h5py = h5py
        self._budget = Budget()
        self.place = ""

    def members(self, group: Any, depth: int) -> dict[str, Any]:
        """The variables of the file, or the fields of a struct, by name."""
        # Names such as #refs# hold the contents of cell arrays.
        names = [name for name in group if not name.startswith("#")]
        return {name: self._value(self._member(group, name), depth + 1) for name in names}

    def _member(self, group: Any, name: str) -> Any:
        self.place = f" at {group.name.rstrip('/')}/{name}"[:80]
        # MATLAB writes no other kind of link, and one could lead to another file.
        if not isinstance(group.get(name, getlink=True), self._h5py.HardLink):
            raise ValueError
        return group[name]

    def _value(self, node: Any, depth: int) -> Any:
        """The MATLAB value that a group or a dataset holds."""
        check_nesting(depth)
        self._budget.step(10)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if isinstance(node, self._h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return self._sparse(node)
            return self.members(node, depth) if kind == "struct" else Unreadable()
        if node.attrs.get("MATLAB_empty", 0):
            return "" if kind == "char" else np.zeros((0, 0))
        if node.ndim != 2 or node.dtype.names:
            return Unreadable()
        if kind == "cell":
            references = self._array(node).T
            cells = np.empty(references.shape, dtype=object)
            for place, reference in np.ndenumerate(references):
                cells[place] = self._value(node.file[reference], depth + 1)
            return cells
        if kind == "char":
            codes = self._array(node).T.astype("<u2")
            self._budget.step(len(codes))
            rows = [row.tobytes().decode("utf-16-le", "replace") for row in codes]
            return rows[0] if len(rows) == 1 else np.array(rows, dtype=object)[:, None]
        return self._array(node).T.astype(float) if kind.startswith(_NUMERIC) else Unreadable()

    def _array(self, dataset: Any) -> np.ndarray:
        if not isinstance(dataset, self._h5py.Dataset) or dataset.external or dataset.is_virtual:
            raise ValueError
        self._budget.allocate(math.prod(dataset.shape) * max(dataset.dtype.itemsize // 8, 1))
        return dataset[()]

    def _sparse(self, group: Any) -> Any:
        """A matrix that is stored as compressed columns, made dense."""
        starts = self._array(self._member(group, "jc")).astype(np.int64)
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        if math.prod(shape) > MAX_CELLS:
            return Unreadable()
        self._budget.allocate(*shape)
        dense = np.zeros(shape)
        if "data" in group:
            rows, entries = (self._array(self._member(group, name)) for name in ("ir", "data"))
            if entries.dtype.names:
                return Unreadable()
            dense[rows, np.searchsorted(starts, np.arange(len(rows)), "right") - 1] = entries
        return dense
