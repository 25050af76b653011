"""Read certificate files of version 1: multipliers in a ZIP of JSON and `.npy` arrays."""

import io
import math
import os
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.legacy.unpacking import take, unpack
from polyopf.machine import free_memory
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.proofs.files import Claims, Proof, archive_at, read_header, unzipped
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_evidence

MAX_BYTES = 2**30
"""The most that a file may hold, unpacked."""

_MAX_MEMBERS = 200_000  # each lemma of bound tightening has a few dozen
_BYTES_PER_PRODUCT = 100  # of two terms, while a square is expanded
# What each status must bring: a point, and a bound. The others are free.
_NEEDS = {
    "optimal": (True, True),
    "feasible": (True, None),
    "bound_only": (False, True),
    "infeasible": (False, False),
}


def verify(subject: Subject, path: str | os.PathLike[str]) -> Verification:
    """Turn the file's multipliers into lemmas for the subject's problem, and check those."""
    return verify_evidence(subject, read_proof(path))


def read_proof(path: str | os.PathLike[str]) -> Proof:
    """The claims, points and multipliers of a file. Only its form is checked, not its claims."""
    header = read_header(path)
    with archive_at(path) as archive:
        members = {member.filename: member for member in archive.infolist()}
        if len(members) != len(archive.infolist()) or len(members) > _MAX_MEMBERS:
            raise InputError("the file has repeated parts, or too many")
        if sum(member.file_size for member in members.values()) > MAX_BYTES:
            raise InputError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MB")
        arrays = {
            name.removesuffix(".npy"): _array(unzipped(archive, member))
            for name, member in members.items()
            if name != "header.json"
        }
        points = take(arrays, "points", np.zeros((0, 0), complex))
        certificate = unpack(Certificate, arrays, "certificate") if arrays else None
        for name in arrays:
            raise InputError(f"{excerpt(name)} is unknown to this version of polyopf")
        claims = _claims(header.claims)
        if (claims.value is not None) != bool(points.size) or (len(points) and not points.size):
            raise InputError("a cost is claimed without a point, or a point without its cost")
        if certificate is not None:
            for part in (certificate, *(each.certificate for each in certificate.narrowing.lemmas)):
                _check_sizes(part)
        return Proof(header.front_end, header.options, claims, points, certificate)


def _array(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the word of the array's header."""
    stream = io.BytesIO(data)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError
    try:
        shape, by_columns, dtype = npy.read_array_header_1_0(stream)
    except TokenError:
        raise ValueError from None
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


def _check_sizes(certificate: Certificate) -> None:
    """Lengths that NumPy would broadcast, and squares too large to expand."""
    sums = certificate.sums
    roots = sums.roots
    lengths = {roots.count, len(sums.constraint), len(sums.component), len(sums.square)}
    if len(lengths) > 1 or certificate.ideal.count != len(certificate.ideal_constraint):
        raise InputError("the certificate's lists differ in length")
    # Each monomial is multiplied with at least all the terms of its longest root.
    place, index = mono.number(roots.monomials, sums.constraint[roots.row] + 1)
    longest = np.zeros(len(place))
    np.maximum.at(longest, index, roots.sizes[roots.row])
    if (needed := _BYTES_PER_PRODUCT * longest.sum()) > free_memory():
        raise TooLargeError(f"the certificate needs {needed / 1e9:,.1f} GB of memory to be checked")
