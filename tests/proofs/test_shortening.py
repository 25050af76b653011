"""A shortened proof has the solve's bound in far fewer numbers, however it is shared out."""

import json
import logging
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polyopf import opf
from polyopf.certify import checker
from polyopf.model.certificate import Lemma
from polyopf.opf.verification import grid_of, subject_of
from polyopf.proofs import sharing, shortening
from polyopf.proofs.files import Claims, Proof, written_problem
from polyopf.proofs.writing import exact_lemmas
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.local_solve import local_solve
from tests.search.searches import follow, grid_search

CASE = "pglib_opf_case14_ieee__sad"
TIGHT = "pglib_opf_case3_lmbd__api"
OPTIONS = {"objective": "cost", "dclines": False}


@pytest.fixture(autouse=True)
def shorten_small_certificates(monkeypatch):
    monkeypatch.setattr(shortening, "_MIN_NUMBERS", 0)


@cache
def tightened():
    search = grid_search(opf.load_network(TIGHT), cuts=True, gap=5e-4)
    return follow(search, local_solve, first_order, tighten_bounds)


@cache
def subject(case):
    return subject_of(grid_of(opf.load_network(case), OPTIONS))


def lemmas_of(case, certificate, claimed=np.inf, threads=1):
    claims = Claims("bound_only", None, None, 0)
    proof = Proof("opf", OPTIONS, claims, np.zeros((0, 0)), certificate, threads=threads)
    return exact_lemmas(subject(case), proof, claimed)[0]


def proven(case, lines):
    stated = checker.Checker(written_problem(subject(case).statement))
    return checker.proven_bound(stated, map(json.loads, lines))[0]


def with_diagonal(lines):
    return [k for k, line in enumerate(lines) if "diagonal" in line]


@pytest.mark.parametrize(("case", "order"), [(CASE, 1), ("case30", 1), ("case9", 2)])
def test_the_short_form_proves_the_same_bound(case, order):
    result = opf.solve(case, order=order, threads=1)
    full = lemmas_of(case, result._certificate)
    short = lemmas_of(case, result._certificate, result.lower_bound)
    assert proven(case, short) == result.lower_bound
    assert (len(with_diagonal(full)), len(with_diagonal(short))) == (0, 1)
    assert max(map(len, short)) < max(map(len, full))


def test_infeasibility_is_shortened(tmp_path):
    network = opf.load_network("case30").scale_load(1.5)
    opf.solve(network, threads=1).save_certificate(tmp_path / "proof")
    assert opf.verify(network, tmp_path / "proof").status == "infeasible"
    assert b"diagonal" in zipfile.ZipFile(tmp_path / "proof").read("lemmas.jsonl")


def test_ranges_are_shortened_without_loss():
    search = tightened()
    short = lemmas_of(TIGHT, search.proof, search.bound)
    assert proven(TIGHT, short) == search.bound
    assert len(with_diagonal(short)) > len(search.proof.narrowing.lemmas) / 2


def test_a_range_that_nothing_cites_is_left_out():
    search = tightened()
    narrowing = search.proof.narrowing
    *earlier, last = narrowing.lemmas
    weaker = Lemma(last.factor, last.upper, last.bound - 1e-9, last.certificate, last.after)
    longer = replace(search.proof, narrowing=replace(narrowing, lemmas=(*earlier, weaker, last)))
    assert lemmas_of(TIGHT, longer, search.bound) == lemmas_of(TIGHT, search.proof, search.bound)


def test_a_changed_multiplier_is_rejected():
    result = opf.solve(CASE, order=1, threads=1)
    lines = lemmas_of(CASE, result._certificate, result.lower_bound)
    (place,) = with_diagonal(lines)
    genuine = json.loads(lines[place])
    weights = [abs(checker.number(term[0])) for term in genuine["terms"]]
    changes = [("terms", k, 0, weights[k] / 100) for k in np.argsort(weights)[-10:]]
    changes += [("diagonal", k, 1, result.cost / 100) for k in range(len(genuine["diagonal"]))]
    for field, k, entry, change in changes:
        for sign in 1, -1:
            lemma = json.loads(lines[place])
            lemma[field][k][entry] = float(checker.number(lemma[field][k][entry]) + sign * change)
            changed = [*lines[:place], json.dumps(lemma), *lines[place + 1 :]]
            assert proven(CASE, changed) == -np.inf


@pytest.fixture
def share_all_work(monkeypatch):
    monkeypatch.setattr(sharing, "_MIN_SECONDS_FORKED", 1e-9)
    monkeypatch.setattr(sharing, "_MIN_SECONDS_SPAWNED", 1e-9)
    monkeypatch.setattr(sharing, "_PROBING_SECONDS", 0)


@pytest.mark.usefixtures("share_all_work")
@pytest.mark.parametrize("workers", ["fork", "spawn"])
def test_several_processes_prove_the_same_bound(workers, monkeypatch):
    search = tightened()
    monkeypatch.setenv("POLYOPF_WORKERS", workers)
    assert proven(TIGHT, lemmas_of(TIGHT, search.proof, search.bound, threads=2)) == search.bound


@pytest.mark.usefixtures("share_all_work")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_short_form_that_fails_is_written_in_full(threads, monkeypatch):
    search = tightened()
    monkeypatch.setattr(shortening, "_definite_order", lambda form: np.arange(form.shape[0]))
    assert proven(TIGHT, lemmas_of(TIGHT, search.proof, search.bound, threads)) == search.bound


def test_long_writing_tells_its_progress(monkeypatch, caplog):
    search = tightened()
    monkeypatch.setattr(sharing, "_SECONDS_BETWEEN_LINES", 0)
    with caplog.at_level(logging.INFO, "polyopf"):
        lemmas_of(TIGHT, search.proof, search.bound)
    assert "writing the certificate: 1 of" in caplog.text


def test_rounded_numbers_have_few_digits():
    values = np.array([1 / 3, -2e-7 / 3, 12345.678, -1e-9])
    rounded = shortening.decimals(values, np.array([1e-3, 2e-10, 100, 1e-3]))
    assert json.dumps(rounded.tolist()) == "[0.333, -6.67e-08, 12300.0, 0.0]"
