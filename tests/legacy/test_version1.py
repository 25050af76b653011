"""A file of version 1 is read whole and checked exactly, and anything else is refused."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError, TooLargeError
from polyopf.legacy import version1
from polyopf.legacy.version1 import read_proof
from polyopf.model import monomials as mono
from polyopf.polynomial.verification import verify_problem
from polyopf.readers.expressions import parse_problem
from tests.opf.oracles import tiny

DATA = Path(__file__).parents[1] / "data"
GENUINE = DATA / "released" / "0.1.0" / "certificate"
ROOTS = "certificate.sums.roots"


def genuine():
    return read_proof(GENUINE)


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(GENUINE, tmp_path / "proof"))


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


@pytest.mark.parametrize("claim", ["infeasible", "bound_8e8", "dear_point"])
def test_numbers_that_underflow_prove_nothing(claim):
    found = opf.verify("case9", DATA / "forged-1" / f"case9_{claim}.proof")
    assert not found
    assert found.status != "infeasible"
    assert (found.lower_bound or 0) <= 5296.69


@pytest.mark.parametrize(
    ("name", "cost", "constraint"),
    [("far_point", "x - y", "x - y >= 1"), ("minus_30", "x", "x^2/10^9 <= 1/10^9")],
)
def test_a_point_is_judged_exactly_and_to_scale(name, cost, constraint):
    problem = parse_problem(cost, [constraint])
    found = verify_problem(problem, False, DATA / "forged-1" / f"{name}.proof")
    assert "not feasible" in found.faults[0]


def test_projections_may_have_any_width(path):
    rewrite(path, "certificate.restatement.projections", lambda a: np.zeros((1, 5), int))
    assert read_proof(path).certificate.restatement.projections.shape == (1, 5)


def test_lemmas_within_lemmas_are_refused(path):
    shutil.copy(GENUINE.with_name("narrowed"), path)
    inner = "certificate" + ".narrowing.lemmas.0.certificate" * 2
    rewrite(path, f"{inner}.weights", lambda a: np.ones(1))
    with pytest.raises(InputError, match="nested too deeply"):
        read_proof(path)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("header.json", {"version": 4}, "version 4.*upgrade"),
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
    claims, points = genuine().claims, genuine().points.tolist()
    for place in rng.integers(len(content), size=100):
        path.write_bytes(content[:place])
        with pytest.raises(InputError, match=r"^[^\n]*$"):
            read_proof(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            found = read_proof(path)
        except InputError:
            continue
        assert (found.claims, found.points.tolist()) == (claims, points)
        assert np.array_equal(found.certificate.weights, genuine().certificate.weights)


def test_no_changed_array_proves_more_than_the_optimum(path):
    rng, content, network = np.random.default_rng(0), path.read_bytes(), tiny("flow_limit")
    unpointed = vars(genuine().claims) | {"status": "bound_only", "value": None}
    changes = (lambda a: a[1:], lambda a: rng.permutation(a), lambda a: a * 3, lambda a: a[:1])
    bounds = []
    with np.load(GENUINE) as stored:
        arrays = {name: stored[name] for name in stored if name.startswith("certificate")}
    for name, array in arrays.items():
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
    count = 10**6
    rewrite(
        path, f"{ROOTS}.monomials", lambda a: mono.letters(np.arange(count))[:, None] + np.int64(0)
    )
    rewrite(path, f"{ROOTS}.row", lambda a: np.zeros(count, int))
    rewrite(path, f"{ROOTS}.coefficients", lambda a: np.ones(count))
    with pytest.raises(TooLargeError, match="GB of memory"):
        read_proof(path)
    monkeypatch.setattr(version1, "MAX_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacked, it is larger"):
        read_proof(path)
