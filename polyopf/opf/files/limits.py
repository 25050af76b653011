"""How much a case file may ask for, so that a damaged one cannot take the machine down.

The largest public case, case_SyntheticUSA, has 23 MB and 2.2 million cells in its largest table.
"""

import os

from polyopf.errors import InputError

# A file, and a .mat file once unpacked.
MAX_BYTES = 256 * 2**20
# Brackets, blocks, structs and cell arrays inside one another; Python's stack must hold it.
MAX_NESTING = 20
# The cells of one array: 160 MB of floats.
MAX_CELLS = 20_000_000
# The cells of all arrays that a file makes, which bounds its memory.
MAX_TOTAL_CELLS = 150_000_000
# Tokens read, and operations run, one at a time; this bounds the time.
MAX_STEPS = 1_000_000
# Rows of plain numbers or names are much cheaper. case_SyntheticUSA has 320,000.
PLAIN_ROWS_PER_STEP = 5
# Other cases that a case loads, itself or through those.
MAX_LOADS = 8


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content. The caller adds its name to an error."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            # A pipe's size is not known beforehand.
            fits = os.fstat(file.fileno()).st_size <= MAX_BYTES
            if fits and len(data := file.read(MAX_BYTES + 1)) <= MAX_BYTES:
                return data
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"the file is beyond the limit of {MAX_BYTES >> 20} MB")


def check_nesting(depth: int) -> None:
    """Refuse brackets, blocks or values that lie deeper than ``MAX_NESTING``."""
    if depth > MAX_NESTING:
        raise InputError(f"nesting goes beyond the limit of {MAX_NESTING} levels")


def check_size(cells: float) -> None:
    """Refuse an array of more than ``MAX_CELLS``."""
    if cells > MAX_CELLS:
        raise InputError(f"an array goes beyond the limit of {MAX_CELLS:,} cells")


class Budget:
    """The steps and the array cells that one file has used. Charge it before doing the work."""

    def __init__(self) -> None:
        self._cells = 0.0
        self._steps = 0

    def step(self, count: int = 1) -> None:
        """Count tokens or operations, and raise `InputError` past the limit."""
        self._steps += count
        if self._steps > MAX_STEPS:
            raise InputError(f"the file goes beyond the limit of {MAX_STEPS:,} steps")

    def allocate(self, rows: float, columns: float = 1) -> None:
        """Count the cells of a new array, and raise `InputError` past the limits."""
        # An empty array's other side counts, because indexing spells it out.
        cells = max(rows, 1) * max(columns, 1)
        check_size(cells)
        self._cells += cells
        if self._cells > MAX_TOTAL_CELLS:
            raise InputError(f"the file's arrays go beyond the limit of {MAX_TOTAL_CELLS:,} cells")
