"""Files that earlier releases wrote keep their meaning.

Before a release, store its own with `python -m tests.test_released`. Never replace a released one.
"""

import json
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from sympy.abc import x, y

import polyopf
from polyopf import opf
from tests.opf.controls.test_enumeration import CONTROLS, model_of, random_network
from tests.opf.oracles import TINY
from tests.search.dual import test_tightening as tightening

VERSION = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"][
    "version"
]
RELEASED = Path(__file__).parent / "data" / "released"
CASE = TINY / "flow_limit.m"
POLYNOMIAL = x * y**2 - x**2, [x >= 0, y >= 1, x + y <= 3]

each_release = pytest.mark.parametrize("folder", sorted(RELEASED.glob("*")), ids=lambda f: f.name)


def solved():
    return opf.solve(CASE, order=2)


def study():
    m = opf.Model(CASE)
    panels = m.variable("panels", 0, 3, integer=True)
    m.inject(2, p=5 * panels, q=panels)
    m.require(m.branch[1].pf ** 2 + 100 / (1 + panels) <= 1600, name="mine")
    m.minimize(m.cost + 100 * panels)
    return m


def controls():
    m = model_of(random_network(0), CONTROLS["all"])
    m.control_shift(2, -4, 4, steps=3)
    m.require(sum(bus.vm for bus in m.bus.values()) <= 4.1)
    return m


def radial():
    return model_of(random_network(1), CONTROLS["radial with taps"])


def states():
    network = opf.load_network(CASE).add_branch(1, 2, x_pu=0.1)
    m = opf.Model([network.scale_load(0.5), network], hours=2)
    m.limit_ramp(1, 10)
    m.add_storage(2, energy_mwh=20, power_mw=10, efficiency=0.9, initial_mwh=5)
    m.add_outage(branch=2, redispatch_mw=20)
    return m


MODELS = {model.__name__: model for model in (study, controls, radial, states)}


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{path}.{name}")}
    return {path}


def test_this_release_is_stored():
    assert (RELEASED / VERSION / "certificate").exists()


@each_release
def test_a_certificate_still_proves_its_claims(folder):
    found = opf.verify(CASE, folder / "certificate")
    assert (found.faults, found.status) == ([], "optimal")


@each_release
def test_a_certificate_with_cuts_and_lemmas_still_proves_its_bound(folder):
    name = "narrowed" if folder.name == "0.1.0" else "tightened"
    found = opf.verify(tightening.CASE, folder / name)
    assert (found.faults, found.lower_bound > 11200) == ([], True)


def test_a_certificate_with_rounded_limits_on_currents_still_proves_its_claims():
    network = replace(opf.load_network(CASE), current_limits=True)
    found = opf.verify(
        network.set_branch_limits(1, 2, rate_mva=47), RELEASED / "0.2.0" / "currents"
    )
    assert (found.faults, found.status) == ([], "optimal")
    assert not opf.verify(network, RELEASED / "0.2.0" / "currents")


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/models/*")), ids=lambda p: f"{p.parts[-3]}-{p.name}"
)
def test_a_models_certificate_still_proves_its_claims(path):
    found = MODELS[path.name]().verify(path)
    assert (found.faults, found.status) == ([], "optimal")


@each_release
def test_a_polynomial_certificate_still_proves_its_claims(folder):
    found = polyopf.verify(*POLYNOMIAL, folder / "polynomial")
    assert (found.faults, found.status) == ([], "optimal")


@each_release
def test_a_result_has_lost_no_field(folder):
    old, new = json.loads((folder / "result.json").read_text()), solved().to_dict()
    assert keys(old) <= keys(new)
    assert (new["schema"], new["status"]) == (old["schema"], old["status"])
    assert new["cost"] == pytest.approx(old["cost"])


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/polynomial.json")), ids=lambda p: p.parent.name
)
def test_a_polynomial_result_has_lost_no_field(path):
    old, new = json.loads(path.read_text()), polyopf.minimize(*POLYNOMIAL).to_dict()
    assert keys(old) <= keys(new)
    assert (new["schema"], new["status"]) == (old["schema"], old["status"])
    assert new["value"] == pytest.approx(old["value"])


if __name__ == "__main__":
    (folder := RELEASED / VERSION).mkdir()
    (result := solved()).save_certificate(folder / "certificate")
    (folder / "result.json").write_text(json.dumps(result.to_dict(), indent=1) + "\n")
    (least := polyopf.minimize(*POLYNOMIAL)).save_certificate(folder / "polynomial")
    (folder / "polynomial.json").write_text(json.dumps(least.to_dict(), indent=1) + "\n")
    search = tightening.tightened()[2]
    tightening.saved(folder / "tightened", search.proof, search.bound)
    (folder / "models").mkdir()
    for name, model in MODELS.items():
        model().solve(gap=0.05).save_certificate(folder / "models" / name)
