"""Letters: the integers that stand for the factors of a monomial.

This is the only module that knows how they are packed, apart from the certificate checker, which
stands alone. With variables counted from 0, and `k = variable + 1`:

    0               padding in an array of monomials: the factor 1
    1               the imaginary unit, in exact polynomials only
    4k              a real variable; in a certificate, also the real part of a complex one
    4k + 1          the imaginary part of a complex variable, in a certificate only
    4k + 2, 4k + 3  a complex variable, and its conjugate
    FIRST_ERROR on  an error term: a number in [-1, 1], for the digits that an irrational loses

Letters sort by their variable. Each function takes a Python integer or an array of any shape, and
returns the same kind.
"""

from typing import Any, TypeVar

import numpy as np

Letters = TypeVar("Letters", int, np.ndarray)

IMAGINARY = 1
FIRST_ERROR = 2**30


def of_variable(variable: Letters, is_complex: Any = False) -> Letters:
    """The letter of a variable, which is counted from 0. It is not conjugated."""
    return 4 * (variable + 1) + 2 * is_complex


def variable(letter: Letters) -> Letters:
    """The variable of a letter, counted from 0; -1 for padding and for the imaginary unit."""
    return (letter >> 2) - 1


def number(letter: Letters) -> Letters:
    """The variable of a letter, counted from 1 as in a certificate; 0 for padding."""
    return letter >> 2


def with_variable(letter: Letters, new_variable: Any) -> Letters:
    """The same kind of letter (real, complex or conjugated) for another variable.

    Padding and the imaginary unit stay as they are if their new variable is -1.
    """
    return 4 * (new_variable + 1) + (letter & 3)


def marked(letter: Letters, is_complex: Any) -> Letters:
    """A real variable's letter as that of a complex variable, where `is_complex`."""
    return letter + 2 * is_complex


def imaginary_part(letter: Letters) -> Letters:
    """The letter of a complex variable's imaginary part, from that of its real part."""
    return letter + 1


def is_complex(letter: int | np.ndarray) -> Any:
    """Whether a letter is a complex variable or the conjugate of one."""
    return (letter & 2) != 0


def is_conjugate(letter: int | np.ndarray) -> Any:
    """Whether a letter is the conjugate of a complex variable."""
    return (letter & 3) == 3


def conjugate(letter: Letters) -> Letters:
    """The letter of the conjugate. All but those of complex variables stay as they are."""
    return letter ^ ((letter >> 1) & 1)


def unconjugated(letter: Letters) -> Letters:
    """The variable's own letter in place of its conjugate's. Other letters stay as they are."""
    return letter & ~((letter >> 1) & 1)


def of_error(index: int) -> int:
    """The letter of an error term, which is counted from 0."""
    return FIRST_ERROR + 4 * index


def is_error(letter: int | np.ndarray) -> Any:
    """Whether a letter is that of an error term."""
    return letter >= FIRST_ERROR
