"""The certificate file reads back exactly, and anything else is refused in one line."""

import io
import json
import zipfile
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError, TooLargeError
from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.model.certificate import SumOfSquares
from polyopf.opf.verification import proof_of, verify_proof
from polyopf.proofs import files as proofs
from polyopf.proofs.files import read_proof, write_proof
from polyopf.proofs.packing import pack, unpack
from tests.opf.oracles import tiny

ROOTS = "certificate.sums.roots"


@cache
def genuine():
    return proof_of(opf.solve(tiny("flow_limit"), order=2))


@pytest.fixture
def path(tmp_path):
    write_proof(genuine(), tmp_path / "proof")
    return tmp_path / "proof"


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def rewrite(path, name, change):
    """Replace a member by `change` of its content; None removes it."""
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    if name == "header.json":
        members[name] = json.dumps(json.loads(members[name]) | change).encode()
    else:
        old = members.pop(f"{name}.npy", None)
        new = change(old and np.load(io.BytesIO(old)))
        if new is not None:
            members[f"{name}.npy"] = new if isinstance(new, bytes) else npy(new)
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in members.items():
            archive.writestr(each, data)


def test_a_proof_reads_back_to_the_same_file(path, tmp_path):
    write_proof(read_proof(path), tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()
    assert read_proof(path).claims == genuine().claims
    with np.load(path, allow_pickle=False) as arrays:
        assert np.array_equal(arrays["certificate.weights"], genuine().certificate.weights)


def test_a_record_may_gain_fields():
    @dataclass
    class Old:
        values: np.ndarray

    @dataclass
    class New(Old):
        pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
        flag: bool = True

    new = unpack(New, dict(pack(Old(np.ones(3)), "r")), "r")
    assert (new.values.tolist(), new.pairs.shape, new.flag) == ([1, 1, 1], (0, 2), True)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("header.json", {"version": 2}, "version 2.*upgrade"),
        ("header.json", {"version": "1"}, "no version"),
        ("header.json", {"format": "other"}, "not a polyopf certificate"),
        ("header.json", {"options": 3}, "what problem"),
        ("header.json", {"claims": []}, "claims cannot be read"),
        ("points", lambda a: None, "points is missing"),
        ("points", lambda a: a[:0], "without a point"),
        ("points", lambda a: a * np.nan, "NaN"),
        ("points", lambda a: np.array([print], object), "damaged"),
        ("points", lambda a: npy(a).replace(b"(1, 4), }     ", b"(99999999,4),}"), "damaged"),
        ("surprise", lambda a: np.ones(1), "surprise is unknown"),
        ("certificate.weights", lambda a: a + 1j, "real numbers"),
        ("certificate.weights", lambda a: a[None], "shape"),
        ("certificate.infeasible", lambda a: np.array(0.5), "booleans"),
        ("certificate.restatement.products", lambda a: np.zeros((1, 3), int), "shape"),
        ("certificate.sums.square", lambda a: a + 2**40, "out of range"),
        (f"{ROOTS}.coefficients", lambda a: np.ones(len(a), int), "complex numbers"),
        (f"{ROOTS}.count", lambda a: a * 0 + 2**30, "polynomials"),
        (f"{ROOTS}.row", lambda a: a[::-1], "polynomials"),
        (f"{ROOTS}.monomials", lambda a: a[:, ::-1], "polynomials"),
    ],
)
def test_a_malformed_file_is_refused(path, name, change, cause):
    rewrite(path, name, change)
    with pytest.raises(InputError, match=f"proof: .*{cause}"):
        read_proof(path)


@pytest.mark.parametrize(
    "claims",
    [{"lower_bound": None}, {"value": float("nan")}, {"value": 10**400}, {"status": "failed"}],
)
def test_a_status_must_bring_its_figures(path, claims):
    rewrite(path, "header.json", {"claims": vars(genuine().claims) | claims})
    with pytest.raises(InputError, match="claims"):
        read_proof(path)


def test_damage_anywhere_is_refused_or_harmless(path):
    rng, content = np.random.default_rng(0), path.read_bytes()
    for place in rng.integers(len(content), size=150):
        path.write_bytes(content[:place])
        with pytest.raises(InputError, match=r"^[^\n]*$"):
            read_proof(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            write_proof(read_proof(path), path)
        except InputError:
            continue
        assert path.read_bytes() == content


def test_no_changed_array_proves_more_than_the_optimum(path):
    rng, content, network = np.random.default_rng(0), path.read_bytes(), tiny("flow_limit")
    unpointed = vars(genuine().claims) | {"status": "bound_only", "value": None}
    changes = (lambda a: a[1:], lambda a: rng.permutation(a), lambda a: a * 3, lambda a: a[:1])
    bounds = []
    for name, array in pack(genuine().certificate, "certificate"):
        for change in changes if array.ndim and array.size else ():
            path.write_bytes(content)
            rewrite(path, "header.json", {"claims": unpointed})
            rewrite(path, "points", lambda a: a[:0])
            rewrite(path, name, change)
            try:
                found = opf.verify(network, path)
            except InputError:
                continue
            assert found.status != "infeasible"
            bounds.append(found.lower_bound or 0)
    assert len(bounds) > 5
    assert max(bounds) <= 1800.5402


def test_sizes_are_limited(path, monkeypatch):
    letters = mono.letters(np.arange(10**6))[:, None]
    root = Polynomials.of_monomials(letters).summed()
    huge = replace(genuine().certificate, sums=SumOfSquares.plain(root))
    with pytest.raises(TooLargeError, match="GB of memory"):
        verify_proof(tiny("flow_limit"), replace(genuine(), certificate=huge))
    write_proof(replace(genuine(), points=np.zeros((1, 10**5))), path)
    monkeypatch.setattr(proofs, "MAX_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacked, it is larger"):
        read_proof(path)
