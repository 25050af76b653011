"""A bad option is refused by name, before any work."""

from dataclasses import fields

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.options import OpfOptions, PolynomialOptions

BAD = {
    "gap": [0, -1e-4, np.nan, np.inf, "1e-4", None, True, 1j, [1e-4]],
    "time_limit": [0, -1, np.nan, "60"],
    "order": [0, -1, 1.5, 2.0, "2", True],
    "dense": [1, "yes", None],
    "hierarchy": ["Real", "", None, 1],
    "minors": [0, "no"],
    "backend": [None, 3],
    "objective": ["losses", None],
    "method": ["local", None],
    "merge": [-1e-3, np.nan, np.inf, "auto", True],
    "penalty": [-1, np.nan, "automatic", True],
    "line_penalty": [-1, "auto"],
    "mismatch": [0, "1"],
    "raise_count": [0, 1.5],
    "dclines": ["false", None],
    "term_sparsity": [-1, 0.5],
    "max_minimizers": [0, None],
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, each.name) for kind in (OpfOptions, PolynomialOptions) for each in fields(kind)],
)
def test_a_bad_value_is_refused_in_one_line(kind, name):
    for value in [*BAD.get(name, []), object()]:
        with pytest.raises(InputError, match=f"^{name} must be .*, not ") as refusal:
            kind.of({name: value})
        assert str(refusal.value).endswith(repr(value))


@pytest.mark.parametrize(
    "given",
    [
        {"merge": 0, "penalty": 0, "line_penalty": 0.0},
        {"penalty": "auto", "time_limit": 5},
        {"order": np.int64(2), "gap": np.float32(0.5)},
    ],
)
def test_good_values_are_kept(given):
    options = OpfOptions.of(given)
    assert {name: getattr(options, name) for name in given} == given


def test_an_unknown_option_lists_the_known():
    with pytest.raises(InputError, match=r"unknown option 'timelimit'.*time_limit"):
        OpfOptions.of({"timelimit": 1})
    with pytest.raises(InputError, match="unknown option 'merge'"):
        PolynomialOptions.of({"merge": 0.1})


def test_options_are_checked_before_the_case_is_read():
    with pytest.raises(InputError, match="gap must be"):
        opf.solve("no such case", gap=-1)


def test_an_unknown_backend_is_refused_even_if_none_is_needed():
    with pytest.raises(InputError, match="unknown backend 'mosek'"):
        opf.solve("case14", backend="mosek")
