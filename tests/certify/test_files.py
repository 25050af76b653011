"""The checker stands alone, refuses damaged files, and is fooled by no change to a proof."""

import ast
import copy
import json
import shutil
import subprocess
import sys
import zipfile
from contextlib import suppress
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner

import polyopf
from polyopf import opf
from polyopf.certify import checker
from polyopf.cli import main
from polyopf.errors import InputError
from polyopf.polynomial.verification import subject_of
from polyopf.proofs.files import Claims, Proof, written, written_problem
from polyopf.proofs.writing import exact_lemmas, exact_points, write_certificate
from polyopf.readers.symbolic import read_sympy
from tests.certify.proofs import NO_CLAIMS, SPLIT, checked, claim, problem, summed, write
from tests.proofs.evidence import random_evidence
from tests.test_released import CASE, POLYNOMIAL

STORED = Path(__file__).parents[1] / "data" / "released" / "0.2.0"
SIMPLE = problem("x", "x - 1"), [summed([1, 0])]


def run(path, capsys):
    code = checker.main([str(path)])
    return code, json.loads(capsys.readouterr().out)


@pytest.fixture(autouse=True)
def keep_collecting_garbage(monkeypatch):
    monkeypatch.setattr(checker.gc, "disable", lambda: None)


def test_it_is_short_and_imports_only_the_standard_library():
    source = Path(checker.__file__).read_text()
    assert len(source.splitlines()) <= 800
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", node.names[0].name)
            assert module.partition(".")[0] in sys.stdlib_module_names


def test_it_runs_when_copied_anywhere(tmp_path):
    shutil.copy(checker.__file__, tmp_path)
    command = [sys.executable, "-I", "-S", "checker.py", STORED / "certificate"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert (found["status"], found["lower_bound"]) == ("optimal", pytest.approx(1800.54, abs=0.01))


@pytest.mark.parametrize("wrong", [None, 0, 1, 2])
def test_each_claim_is_checked_by_one_of_several_processes(wrong, tmp_path):
    shutil.copy(checker.__file__, tmp_path)
    lemmas = [claim("y" if k == wrong else "x") for k in range(3)]
    path = write(tmp_path / "proof", problem("x", "x"), [*lemmas, claim("x")], lower_bound=0)
    command = [sys.executable, "-I", "-S", "checker.py", path, "3"]
    found = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True).stdout)
    assert found == checker.check_file(path)
    assert found["lower_bound"] == (0 if wrong is None else None)


@pytest.mark.parametrize("wrong", [None, 0, 1])
def test_verify_shares_out_the_claims(wrong, tmp_path, monkeypatch):
    monkeypatch.setattr(checker, "BYTES_PER_PROCESS", 1)
    monkeypatch.setattr("polyopf.proofs.verification.available_cores", lambda: 2)
    x = sp.Symbol("x")
    polyopf.minimize(x, [x >= 0]).save_certificate(tmp_path / "proof")
    lemmas = [claim("x - 1" if k == wrong else "x") for k in range(2)] + [claim("x")]
    text = "\n".join(map(json.dumps, lemmas))
    path = replaced(tmp_path / "proof", "lemmas.jsonl", text, tmp_path)
    assert polyopf.verify(x, [x >= 0], path).lower_bound == (0 if wrong is None else None)


def test_exit_codes(tmp_path, capsys):
    assert run(write(tmp_path / "a", *SIMPLE, lower_bound=1), capsys)[0] == 0
    assert run(write(tmp_path / "a", *SIMPLE, lower_bound=2), capsys)[0] == 1
    assert "cannot be read" in run(tmp_path / "missing", capsys)[1]["error"]
    assert "version 2" in run(STORED.with_name("0.1.0") / "certificate", capsys)[1]["error"]
    assert checker.main([]) == 2


@pytest.mark.parametrize(
    ("name", "content", "method", "cause"),
    [
        ("header.json", '{"format": "polyopf.certificate", "version": 4}', 8, "not of version 2"),
        ("problem.json", "[" * 10**5, 8, "damaged"),
        ("points.json", "[[NaN, 0, 0, [0, 0], [0, 0]]]", 8, "damaged"),
        ("points.json", "[]", zipfile.ZIP_BZIP2, "unknown compression"),
        ("lemmas.jsonl", " ", 8, "too large"),
        ("lemmas.jsonl", "[" * 10**5, 8, "nested too deeply"),
        ("lemmas.jsonl", "{", 8, "damaged"),
        ("more", "", 8, "not a certificate"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_malformed_file_is_refused(name, content, method, cause, tmp_path, capsys):
    with zipfile.ZipFile(write(path := tmp_path / "proof", *SIMPLE)) as archive:
        parts = {each: archive.read(each) for each in archive.namelist() if each != name}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in parts.items():
            archive.writestr(each, data)
        archive.writestr(name, content * (2**27 if "large" in cause else 1), method, 1)
    code, found = run(path, capsys)
    assert (code, found["lower_bound"]) == (2, None)
    assert cause in found["error"]


def replaced(path, name, content, folder):
    """A copy of a certificate with other content in one part."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(folder / "copy", "w", 8) as new:
        for each in old.namelist():
            new.writestr(each, content if each == name else old.read(each), compresslevel=1)
    return folder / "copy"


@pytest.mark.parametrize("name", checker.PARTS)
@pytest.mark.parametrize("item", ["[],", "0,", '{"":0},'])
def test_a_part_with_too_many_items_is_not_parsed(name, item, tmp_path, capsys, monkeypatch):
    path = replaced(STORED / "polynomial", name, f"[{item * 2_500_000}0]", tmp_path)
    loads = json.loads
    monkeypatch.setattr(json, "loads", lambda text: loads(text) if len(text) < 10**6 else 1 / 0)
    code, found = run(path, capsys)
    assert code == 2
    assert f"{name} is too large" in found["error"]
    with pytest.raises(InputError, match=f"{name} is too large|not a polyopf certificate"):
        polyopf.verify(*POLYNOMIAL, path)


def test_verify_limits_the_problem_by_the_one_that_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr(checker, "FREE_ITEMS", 100)
    noise = json.dumps(np.random.default_rng(0).random(10**4).tolist())
    for name in checker.PARTS[1:3]:
        monkeypatch.setattr(checker, "ITEMS_PER_VARIABLE", 10)
        with pytest.raises(InputError, match=f"{name} is too large"):
            polyopf.verify(*POLYNOMIAL, replaced(STORED / "polynomial", name, noise, tmp_path))


def test_what_is_written_is_within_the_limits(tmp_path, monkeypatch):
    x = sp.Symbol("x")
    given = x, [x >= 1, polyopf.PSD(x * sp.eye(40))]  # its zeros deflate to almost nothing
    monkeypatch.setattr(checker, "FREE_ITEMS", 0)
    proof = Proof(
        "polynomial", {"maximize": False}, Claims("feasible", 1, None, 0), np.ones((1, 1)), None
    )
    write_certificate(subject_of(read_sympy(*given).problem), proof, tmp_path / "proof")
    assert zipfile.ZipFile(tmp_path / "proof").getinfo("problem.json").compress_type == 0
    assert polyopf.verify(*given, tmp_path / "proof")


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError, "out of memory"), (RecursionError, "too deeply"), (SystemError, "SystemError")],
)
@pytest.mark.parametrize("step", ["__init__", "add", "judge"])
def test_a_check_that_cannot_finish_refutes_nothing(error, words, step, capsys, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(checker.Checker, step, fail)
    code, found = run(STORED / "certificate", capsys)
    assert code == 2
    assert words in found["error"]
    done = CliRunner().invoke(main, ["verify", str(CASE), str(STORED / "certificate")])
    assert done.exit_code == 2
    assert words in done.stderr


def test_damage_anywhere_is_refused_or_harmless(tmp_path, capsys):
    content, path = (STORED / "polynomial").read_bytes(), tmp_path / "proof"
    intact = run(STORED / "polynomial", capsys)
    for place in np.random.default_rng(0).integers(len(content), size=300):
        path.write_bytes(content[:place])
        assert run(path, capsys)[0] == 2
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        found = run(path, capsys)
        assert found[0] == 2 or found == intact


@cache
def genuine(seed):
    """A stated problem, lemmas of every kind for it, and the value of a feasible point."""
    subject, certificate, point = random_evidence(seed)
    stated = json.loads(json.dumps(written_problem(subject.statement)))
    proof = Proof("polynomial", {}, Claims("bound_only", None, None, 0), point[None], certificate)
    lemmas = [json.loads(line) for line in exact_lemmas(subject, proof)[0]]
    value = checker.Checker(stated).judge(exact_points(subject, proof.points)[0])[0]
    return stated, lemmas, value + Fraction(1, 10**6)  # the point meets equalities only nearly


ODD = [0, -1, 1, 5e-324, 1e308, -1e308, 10**400, 2**31, "1/0", "-1/3", None, [], {}, "x", True]


def changed(lemmas, random):
    lemmas = copy.deepcopy(lemmas)
    first, second = random.integers(len(lemmas), size=2)
    kind = random.integers(8)
    if kind == 0:
        del lemmas[first]
    elif kind == 1:
        lemmas.insert(first, lemmas[second])
    elif kind == 2:
        lemmas[first], lemmas[second] = lemmas[second], lemmas[first]
    elif kind == 3:
        lemmas[first] = {"reason": "assumption", "claim": [[-1]]}
    else:
        change_within(lemmas, first, random)
    return lemmas


def change_within(holder, key, random):
    """Replace some part of `holder[key]`, mostly a number."""
    while isinstance(inner := holder[key], list | dict) and inner and random.random() < 0.97:
        keys = list(inner) if isinstance(inner, dict) else range(len(inner))
        holder, key = inner, keys[random.integers(len(keys))]
    if type(inner) is float and random.random() < 0.75:
        holder[key] = inner * float(random.choice([-1, 0, 0.5, 1.001, 1e-170, 1e170]))
    elif type(inner) is int and random.random() < 0.75:
        holder[key] = inner + int(random.integers(-4, 5))
    else:
        holder[key] = ODD[random.integers(len(ODD))]


def above(stated, bound, sign=1):
    """`sign * (objective - bound)`."""
    terms = [*stated["objective"], [written(-Fraction(bound))]]
    return [[written(sign * checker.number(value)), *word] for value, *word in terms]


def boasting(stated, lemmas, bound):
    """The last claim is raised to the bound."""
    return [*lemmas[:-1], lemmas[-1] | {"claim": above(stated, bound)}]


def forgeries(stated, lemmas, value):
    """Endings for a true proof, each of which would show that the cost is above `value`."""
    line = len(stated["constraints"]) + len(lemmas)  # the next one
    least = checked(stated, lemmas)["lower_bound"]
    wish = {"reason": "combination", "claim": above(stated, value + 1), "terms": []}
    assumed = {"reason": "assumption", "claim": wish["claim"]}
    letters = [4 * k + 2 * (v[1] == "complex") for k, v in enumerate(stated["variables"], 1)]

    def otherwise(bound):
        return {"reason": "otherwise", "claim": above(stated, bound, -1)}

    def citing(*factors, weight=1, **more):
        return wish | {"terms": [[weight, *factors]], **more}

    yield from ([citing(cited)] for cited in (line, line + 1, -1, 10**30))
    yield [citing(line + 1), citing(line)]
    yield [assumed]
    yield [assumed, SPLIT]
    yield [assumed, otherwise(value + 1), citing(line), SPLIT]
    yield [assumed, otherwise(value + 1), SPLIT]
    yield [assumed, otherwise(least - 1), summed([1, line - 1], [1, line + 1]), SPLIT]
    for scale in 5e-324, 1e-170, 1e170, 1e308, 0, -1:
        moves = [[letter, 0, scale] for letter in letters]
        yield [citing(line - 1, coordinates=moves)]
        yield [citing(line - 1, coordinates=moves + [[letter, 0, 1] for letter in letters])]
        yield [citing(line - 1, weight=scale)]
    for basis in [[], []], [[1], []], [[1, 1], []], [[0], []], [[-4], [4 * 10**6]]:
        for row in [1e9, -1e9], [1e9], [1e9, 1e9, 1e9]:
            yield [wish | {"terms": [[1, line - 1], [1, {"squares": [[basis, [row]]]}]]}]


@pytest.mark.parametrize("seed", range(6))
def test_no_forged_ending_proves_more_than_a_feasible_value(seed):
    stated, lemmas, value = genuine(seed)
    proven = checker.Checker(stated)
    for lemma in lemmas:
        proven.add(lemma)
    for ending in forgeries(stated, lemmas, value):
        found = checker.check(copy.deepcopy(proven), NO_CLAIMS, [], ending)
        assert (found["status"], found["lower_bound"]) == ("failed", None), ending


@pytest.mark.parametrize("seed", range(6))
def test_no_change_proves_more_than_a_feasible_value(seed):
    stated, lemmas, value = genuine(seed)
    assert checked(stated, lemmas)["lower_bound"] <= value
    random, accepted = np.random.default_rng(seed), 0
    for trial in range(40):
        forged = changed(boasting(stated, lemmas, value + 1) if trial % 4 == 0 else lemmas, random)
        found = checked(stated, forged)
        assert found["status"] != "infeasible"
        assert found["lower_bound"] is None or found["lower_bound"] <= value
        accepted += found["lower_bound"] is not None
    assert accepted < 40


@pytest.mark.parametrize(
    ("name", "verify"),
    [
        ("polynomial", partial(polyopf.verify, *POLYNOMIAL)),
        ("certificate", partial(opf.verify, CASE)),
    ],
)
def test_no_change_to_any_part_fools_or_crashes_verify(name, verify, tmp_path, capsys):
    value, random = verify(STORED / name).value, np.random.default_rng(0)
    with zipfile.ZipFile(STORED / name) as archive:
        texts = [archive.read(part).splitlines() for part in checker.PARTS]
    for trial in range(120):
        parts = [list(map(json.loads, lines)) for lines in texts]
        change_within(parts, trial % 4, random)
        with zipfile.ZipFile(path := tmp_path / "proof", "w") as archive:
            for part, lines in zip(checker.PARTS, parts, strict=True):
                listed = lines if isinstance(lines, list) else [lines]
                archive.writestr(part, "\n".join(map(json.dumps, listed)))
        code, _ = run(path, capsys)
        with suppress(InputError):
            found = verify(path)
            assert found.status != "infeasible"
            assert found.lower_bound is None or found.lower_bound <= value + 1e-6 * abs(value)
            assert code == 0 or not found.verified
