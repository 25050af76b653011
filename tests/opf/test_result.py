"""Prices, tables and the notebook view of a result."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError, MissingExtraError
from polyopf.opf.network.columns import Bus
from tests.opf.oracles import solved, tiny


@pytest.mark.parametrize("name", ["case9", "case30", "case118"])
def test_prices_are_pypowers(name):
    network, _, theirs = solved(name)
    result = opf.solve(network, order=1)
    assert result.cost == pytest.approx(theirs["f"], rel=1e-6)
    prices = result.tables()["bus"][["lam_p", "lam_q"]]
    np.testing.assert_allclose(prices, theirs["bus"][:, [Bus.LAM_P, Bus.LAM_Q]], atol=1e-3)


def test_tables_are_indexed_by_bus_number_and_row():
    result = opf.solve(tiny("odd_numbers"))
    tables = result.tables()
    assert list(tables) == ["bus", "gen", "branch"]
    assert tables["bus"].index.tolist() == result.network.bus[:, Bus.BUS_I].tolist()
    assert tables["gen"].loc[1, "pg_mw"] == result.gen[0]["pg_mw"]


def test_a_result_without_a_point(tmp_path):
    result = opf.solve(tiny("infeasible"))
    assert np.isnan(result.tables()["bus"].vm).all()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["cost"] is None
    with pytest.raises(InputError, match="no operating point"):
        result.save(tmp_path / "solved.m")
    assert not list(tmp_path.iterdir())


def test_tables_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(MissingExtraError, match=r"pip install .*\[pandas\]"):
        opf.solve(tiny("base")).tables()


def test_names_stay_text_in_a_notebook():
    page = opf.solve(replace(tiny("base"), name="<img src=x>"))._repr_html_()
    assert "<img" not in page
    assert "&lt;img src=x&gt;" in page
    assert "optimal" in page


def test_arrays_are_the_lists_by_column():
    result = opf.solve(tiny("isolated_bus"))
    arrays = result.arrays()
    assert list(arrays) == ["bus", "gen", "branch"]
    assert arrays["gen"]["pg_mw"].tolist() == [row["pg_mw"] for row in result.gen]
    assert [arrays["bus"][key].dtype.kind for key in ("id", "lam_p", "in_service")] == list("ifb")
    assert (np.isnan(arrays["bus"]["lam_p"]) == ~arrays["bus"]["in_service"]).all()
