"""The certificate file: claims, points and multipliers in a ZIP of JSON and `.npy` arrays."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from polyopf.errors import InputError
from polyopf.model.certificate import Certificate, Split
from polyopf.output import write_whole
from polyopf.proofs.packing import pack, take, unpack
from polyopf.readers.statement import excerpt

FORMAT, VERSION = "polyopf.certificate", 1
MAX_BYTES = 2**30
"""The most that a file may hold, unpacked."""

_HEADER = "header.json"
_MAX_HEADER_BYTES = 2**16
_MAX_MEMBERS = 200_000  # each lemma of bound tightening has a few dozen
# What each status must bring: a point, and a bound. The others are free.
_NEEDS = {
    "optimal": (True, True),
    "feasible": (True, None),
    "bound_only": (False, True),
    "infeasible": (False, False),
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, EOFError, OSError, OverflowError)
_NONSENSE = (ValueError, TypeError, SyntaxError, RuntimeError)


@dataclass(frozen=True)
class Claims:
    """What a result said, as a minimization. `optimal` means a gap of at most `gap`."""

    status: str
    value: float | None
    lower_bound: float | None
    gap: float


@dataclass(frozen=True, eq=False)
class Proof:
    """Claims and their evidence: `points` has one feasible point a row, or none.

    `front_end` names who can rebuild the problem, and `options` holds what it needs for that.
    """

    front_end: str
    options: Mapping[str, Any]
    claims: Claims
    points: np.ndarray
    certificate: Certificate | Split | None


def write_proof(proof: Proof, path: str | os.PathLike[str]) -> None:
    """Write to exactly this path, whole or not at all. Equal proofs give equal files."""
    if proof.claims.status not in _NEEDS:
        raise InputError(f"cannot write {os.fspath(path)}: there is neither a point nor a bound")
    header = {"format": FORMAT, "version": VERSION, "front_end": proof.front_end}
    header |= {"options": dict(proof.options), "claims": asdict(proof.claims)}
    members = {_HEADER: json.dumps(header, indent=1, allow_nan=False, default=float).encode()}
    arrays = {"points": proof.points.astype("<c16")}
    if proof.certificate is not None:
        arrays.update(pack(proof.certificate, "certificate"))
    for name, array in arrays.items():
        npy.write_array(stream := io.BytesIO(), array, (1, 0), allow_pickle=False)
        members[f"{name}.npy"] = stream.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    write_whole(path, content.getvalue())


def read_proof(path: str | os.PathLike[str]) -> Proof:
    """Read a file that anyone may have made. Only its form is checked here, not its claims."""
    try:
        header, arrays = _members(_content(path))
        points = take(arrays, "points", np.zeros((0, 0), complex))
        certificate = unpack(Certificate, arrays, "certificate") if arrays else None
        for name in arrays:
            raise InputError(f"{excerpt(name)} is unknown to this version of polyopf")
        front_end, options = header.get("front_end"), header.get("options")
        if not (isinstance(front_end, str) and isinstance(options, dict)):
            raise InputError("the header does not say what problem it is for")
        claims = _claims(header.get("claims"))
        if (claims.value is not None) != bool(points.size) or (len(points) and not points.size):
            raise InputError("a cost is claimed without a point, or a point without its cost")
        return Proof(front_end, options, claims, points, certificate)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            start = file.read(2)
            if start != b"PK":
                raise InputError("not a polyopf certificate" if start else "the file is empty")
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise InputError(f"larger than the limit of {MAX_BYTES >> 20} MB")
            return start + file.read()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _members(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.filename: member for member in archive.infolist()}
            if _HEADER not in members or members[_HEADER].file_size > _MAX_HEADER_BYTES:
                raise InputError("not a polyopf certificate")
            if len(members) != len(archive.infolist()) or len(members) > _MAX_MEMBERS:
                raise InputError("the file has repeated parts, or too many")
            if sum(member.file_size for member in members.values()) > MAX_BYTES:
                raise InputError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MB")
            header = _header(_unzipped(archive, members.pop(_HEADER)))
            return header, {
                name.removesuffix(".npy"): _array(_unzipped(archive, member))
                for name, member in members.items()
            }
    except InputError:
        raise
    except (*_DAMAGE, *_NONSENSE):
        raise InputError("the file is damaged or cut off") from None


def _unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """At most the size that the member declares, which only these methods keep to."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as file:
        return file.read(member.file_size)


def _header(text: bytes) -> dict[str, Any]:
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError("not a polyopf certificate")
    if type(version := header.get("version")) is not int or version < 1:
        raise InputError("the header has no version")
    if version > VERSION:
        raise InputError(
            f"its format has version {excerpt(str(version))}, and this polyopf reads up to "
            f"{VERSION}: upgrade polyopf"
        )
    return header


def _array(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the word of the array's header."""
    stream = io.BytesIO(data)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError
    shape, by_columns, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "bifc" or not all(0 <= length <= MAX_BYTES for length in shape):
        raise ValueError
    values = np.frombuffer(data, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if by_columns else "C")


def _claims(given: Any) -> Claims:
    try:
        status = given["status"]
        value, bound, gap = (_number(given[key]) for key in ("value", "lower_bound", "gap"))
        found = zip(_NEEDS[status], (value, bound), strict=True)
    except (KeyError, TypeError, OverflowError):
        raise InputError("the header's claims cannot be read") from None
    if gap is None or any(need not in (None, x is not None) for need, x in found):
        raise InputError(f"the header's claims do not go with the status {status}")
    return Claims(status, value, bound, gap)


def _number(value: Any) -> float | None:
    if value is not None and not (type(value) in (int, float) and math.isfinite(value)):
        raise TypeError
    return None if value is None else float(value)
