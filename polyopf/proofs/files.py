"""Write certificate files of the latest version, and tell which version a file has."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from polyopf.certify import checker
from polyopf.certify.checker import FORMAT, MAX_BYTES, PARTS, VERSION
from polyopf.errors import InputError, excerpt
from polyopf.model.certificate import Certificate
from polyopf.model.exact import Rational, Terms
from polyopf.output import write_whole
from polyopf.proofs.statement import Statement
from polyopf.proofs.tree import TreeProof

_MAX_HEADER_BYTES = 2**16
_COMPRESSION_LEVEL = 6
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError
_MALFORMED = ValueError, TypeError, SyntaxError, RuntimeError


@dataclass(frozen=True)
class Claims:
    """What a result said, as a minimization. `optimal` means a gap of at most `gap`."""

    status: str
    value: float | None
    lower_bound: float | None
    gap: float


@dataclass(frozen=True, eq=False)
class Lemmas:
    """Lines of a file that have passed the checker, and their bound, rounded down."""

    lines: list[str]
    bound: float


Evidence = Certificate | TreeProof | Lemmas


@dataclass(frozen=True, eq=False)
class Proof:
    """Claims and their evidence in floating point: `points` has one feasible point a row, or none.

    `front_end` names who can rebuild the problem, and `options` holds what it needs for that.
    """

    front_end: str
    options: Mapping[str, Any]
    claims: Claims
    points: np.ndarray
    certificate: Evidence | None
    annex: Mapping[str, Any] = field(default_factory=dict)
    """Further fields of `problem.json`, which the checker does not read."""
    fractions: Mapping[int, Rational] = field(default_factory=dict)
    """Exact values for some entries of the points, in place of their doubles."""
    threads: int = 1
    """How many processes may write the lemmas."""


@dataclass(frozen=True)
class Header:
    """What `header.json` says. The `claims` are as the file has them, and are not checked yet."""

    version: int
    front_end: str
    options: Mapping[str, Any]
    claims: Any


def written(value: Rational | float) -> int | float | str:
    """A number as a file has it: an integer, a double, or the text of a fraction."""
    if isinstance(value, float):
        return value
    top, bottom = value.as_integer_ratio()
    if bottom == 1:
        return top
    is_double = not bottom & (bottom - 1) and top.bit_length() <= 53 and bottom.bit_length() < 1000
    return top / bottom if is_double else f"{top}/{bottom}"


def written_terms(terms: Terms) -> list[list]:
    """A polynomial as a file has it: for each term, its coefficient and then its letters."""
    return [[written(value), *monomial] for monomial, value in terms.items()]


def written_problem(statement: Statement) -> dict[str, Any]:
    """A statement as `problem.json` has it."""
    return {
        "maximize": statement.maximize,
        "variables": statement.variables,
        "objective": written_terms(statement.objective),
        "constraints": [
            [label, relation, [written_terms(terms) for terms in parts]]
            for label, (relation, parts) in zip(
                statement.labels, statement.constraints, strict=True
            )
        ],
    }


def json_text(value: Any) -> str:
    """Compact JSON."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=float)


def write_file(
    path: str | os.PathLike[str],
    proof: Proof,
    problem: dict[str, Any],
    points: list[list],
    lemmas: Iterable[str],
    existence: Mapping[str, Any],
) -> None:
    """Write to exactly this path, whole or not at all. Equal proofs give equal files."""
    header = {"format": FORMAT, "version": VERSION, "front_end": proof.front_end}
    header |= {"options": dict(proof.options), "claims": asdict(proof.claims)}
    for point in points:
        for index, value in proof.fractions.items():
            point[index] = written(value)
    listed = json_text(points)
    width = len(problem["variables"])
    if _count_items(listed.encode()) > checker.FREE_ITEMS + checker.ITEMS_PER_VARIABLE * width:
        raise InputError(
            f"cannot write {os.fspath(path)}: {len(points):,} points are more than a certificate"
            " holds; lower max_minimizers"
        )
    texts = [json_text(header)], [json_text({**problem, **proof.annex})], [listed], lemmas
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, lines in zip(PARTS, texts, strict=True):
            _write_part(archive, name, [f"{line}\n".encode() for line in lines])
        _write_part(archive, checker.EXISTENCE, [f"{json_text(existence)}\n".encode()])
    write_whole(path, content.getvalue())


def _count_items(text: bytes) -> int:
    """The size of some JSON by which the checker limits it."""
    return sum(map(text.count, checker.ITEMS))


def _write_part(archive: zipfile.ZipFile, name: str, lines: list[bytes]) -> None:
    """Deflate a part, unless that makes it so small that the checker would refuse to unpack it."""
    data = b"".join(lines)
    info = zipfile.ZipInfo(name)
    items = max(map(_count_items, lines), default=0)
    method = zipfile.ZIP_DEFLATED
    if items > checker.FREE_ITEMS:
        packed = zlib.compress(data, _COMPRESSION_LEVEL, -zlib.MAX_WBITS)
        most = checker.FREE_ITEMS + checker.ITEMS_PER_PACKED_BYTE * len(packed)
        method = method if items <= most else zipfile.ZIP_STORED
    archive.writestr(info, data, method, _COMPRESSION_LEVEL)


@contextmanager
def archive_at(path: str | os.PathLike[str]) -> Iterator[zipfile.ZipFile]:
    """Open a file that anyone may have made. An error in the block is told with its path."""
    try:
        try:
            file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        with file:
            if (start := file.read(2)) != b"PK":
                raise InputError("not a polyopf certificate" if start else "the file is empty")
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise InputError(f"larger than the limit of {MAX_BYTES >> 20} MB")
            with zipfile.ZipFile(file) as archive:
                yield archive
    except checker.Invalid as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except InputError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None
    except (*_DAMAGE, *_MALFORMED):
        raise InputError(f"{os.fspath(path)}: the file is damaged or cut off") from None


def unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """A member's bytes: no more than it declares, which only stored and deflated ones keep to."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as file:
        return file.read(member.file_size)


def read_header(path: str | os.PathLike[str]) -> Header:
    """The header of a certificate of any version that can be read; else `InputError`."""
    with archive_at(path) as archive:
        member = archive.NameToInfo.get(PARTS[0])
        fits = member is not None and member.file_size <= _MAX_HEADER_BYTES
        header = json.loads(unzipped(archive, member)) if member and fits else None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError("not a polyopf certificate")
        if type(version := header.get("version")) is not int or version < 1:
            raise InputError("the header has no version")
        if version > VERSION:
            raise InputError(
                f"its format has version {excerpt(str(version))}, and this polyopf reads up to "
                f"{VERSION}: upgrade polyopf"
            )
        front_end = header.get("front_end")
        options = header.get("options")
        if not (isinstance(front_end, str) and isinstance(options, dict)):
            raise InputError("the header does not say what problem it is for")
        return Header(version, front_end, options, header.get("claims"))
