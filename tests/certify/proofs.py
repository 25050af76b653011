"""Write small proofs as text in x, y (real), n (integer) and z, w (complex)."""

import json
import zipfile

import sympy as sp

from polyopf.certify import checker

KINDS = {"x": "real", "y": "real", "n": "integer", "z": "complex", "w": "complex"}
# `Z` is the conjugate of `z`, `a` and `b` are its parts, and `t` is the first defined variable.
LETTERS = {"x": 4, "y": 8, "n": 12, "z": 18, "Z": 19, "a": 16, "b": 17, "w": 22, "W": 23, "t": 24}
SYMBOLS = {name: sp.Symbol(name) for name in LETTERS}


def poly(text):
    terms = []
    for powers, value in sp.Poly(sp.sympify(text, SYMBOLS), *SYMBOLS.values()).terms():
        word = [x for x, power in zip(LETTERS.values(), powers, strict=True) for _ in range(power)]
        for part, unit in zip(value.as_real_imag(), ([], [1]), strict=True):
            terms += [[f"{part.p}/{part.q}", *unit, *word]] * bool(part)
    return terms


def problem(objective, *constraints):
    """A constraint is `p` for `p >= 0`, or a relation and its polynomials."""
    listed = [("nonnegative", each) if isinstance(each, str) else each for each in constraints]
    return {
        "maximize": False,
        "variables": list(KINDS.items()),
        "objective": poly(objective),
        "constraints": [["", relation, list(map(poly, parts))] for relation, *parts in listed],
    }


def claim(text, *terms, **more):
    return {"reason": "combination", "claim": poly(text), "terms": list(terms), **more}


def summed(*terms):
    return {"reason": "combination", "terms": list(terms)}


def assume(text, reason="assumption"):
    return {"reason": reason, "claim": poly(text)}


def otherwise(text):
    return assume(text, "otherwise")


def square(text):
    terms = poly(text)
    return {"squares": [[[word for _, *word in terms], [[value for value, *_ in terms]]]]}


SPLIT = {"reason": "split"}
NO_CLAIMS = {"status": "bound_only", "value": None, "lower_bound": None, "gap": 1e-4}


def checked(stated, lemmas=(), points=(), **claims):
    return checker.check(checker.Checker(stated), NO_CLAIMS | claims, list(points), lemmas)


def write(path, stated, lemmas, points=(), **claims):
    header = {"format": checker.FORMAT, "version": 2, "claims": NO_CLAIMS | claims}
    texts = [*map(json.dumps, (header, stated, list(points))), "\n".join(map(json.dumps, lemmas))]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in zip(checker.PARTS, texts, strict=True):
            archive.writestr(name, text)
    return path
