"""The exceptions a caller can catch, and how they quote a user's text."""

_EXCERPT_LENGTH = 60


class PolyopfError(Exception):
    """Base of every error that polyopf raises on purpose. Its text is one line."""


class InputError(PolyopfError, ValueError):
    """A file, problem or option is wrong. The text names the place and the cause."""


class TooLargeError(InputError):
    """A relaxation would not fit in memory. The text gives its size and what to try."""


class RelaxationSizeError(TooLargeError):
    """A relaxation is too large. Its arguments are the cause, and then each thing to try."""

    def __str__(self) -> str:
        cause, *remedies = self.args
        return f"{cause}; try {', or '.join(remedies)}" if remedies else cause


class MissingExtraError(PolyopfError, ImportError):
    """An optional package is needed. The text gives the command that installs it."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(purpose, extra)

    def __str__(self) -> str:
        purpose, extra = self.args
        return f'{purpose} needs the {extra} extra: in the checkout, run pip install ".[{extra}]"'


def excerpt(text: str) -> str:
    """A user's text, cut to fit in a one-line message."""
    line = " ".join(text.split())
    line = line if len(line) <= _EXCERPT_LENGTH else line[: _EXCERPT_LENGTH - 3] + "..."
    return printable(line)


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that it stays one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
