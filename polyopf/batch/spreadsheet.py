"""CSV that a spreadsheet can safely open."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# A spreadsheet set to another locale starts new cells at semicolons, even inside quotes.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-+=@\uff0b\uff0d\uff1d\uff20])")


def write_sheet(rows: Iterable[Sequence[object]]) -> str:
    """CSV with one line a row, in which an apostrophe keeps text from being a formula."""
    file = io.StringIO()
    csv.writer(file).writerows([_as_text(c) if isinstance(c, str) else c for c in r] for r in rows)
    text = file.getvalue()
    return text if text.isascii() else "\ufeff" + text  # or Excel assumes a legacy code page


def _as_text(cell: str) -> str:
    return _FORMULA.sub(r"\1'", "".join(c if c.isprintable() else " " for c in cell))
