"""Write output files whole or not at all."""

import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path

from polyopf.errors import InputError

__all__ = ["check_writable", "descriptor_of", "write_whole"]

_STANDARD = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}
_MAX_LINKS = 40
# Windows replaces no file that is open. A virus scanner or an indexer soon lets go of one.
_RETRY_SECONDS = 0.02, 0.1, 0.5
_IN_USE = "another program has it open, or it may not be changed"


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ``InputError`` now if ``write_whole`` could not write here. Nothing is left behind."""
    try:
        if (descriptor := descriptor_of(path)) is not None:
            os.write(descriptor, b"")
            return
        target = _target(path)
        if not _is_stream(target):
            draft = _draft_beside(target)
            draft.touch(exist_ok=False)
            draft.unlink()
            if target.exists():
                _retry_while_in_use(path, lambda: target.open("r+b").close())
    except OSError as error:
        raise _refusal(path, error.strerror) from None


def write_whole(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one. Text is UTF-8."""
    content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    try:
        if (descriptor := descriptor_of(path)) is not None:
            sys.stdout.flush()
            sys.stderr.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
        elif _is_stream(target := _target(path)):
            target.write_bytes(content)
        else:
            _replace(target, content)
    except OSError as error:
        raise _refusal(path, error.strerror) from None


def descriptor_of(path: str | os.PathLike[str]) -> int | None:
    """The open stream that a name such as /dev/stderr or /dev/fd/3 stands for.

    It is written where it stands: opening it anew would truncate the log that it goes to.
    """
    name = os.path.expanduser(path)
    if name in _STANDARD:  # on Windows too, which has no such folder
        return _STANDARD[name]
    for _ in range(_MAX_LINKS if "\0" not in name else 0):
        folder = os.path.realpath(os.path.dirname(name))
        name = os.path.join(folder, os.path.basename(name))
        if name in _STANDARD:
            return _STANDARD[name]
        if found := re.fullmatch(
            rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d{{1,9}})", name
        ):
            return int(found[1])
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def _replace(target: Path, content: bytes) -> None:
    """Write a temporary file beside the target, and rename it to the target."""
    draft = _draft_beside(target)
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        _retry_while_in_use(target, lambda: os.replace(draft, target))
    finally:
        draft.unlink(missing_ok=True)


def _retry_while_in_use(path: str | os.PathLike[str], action: Callable[[], None]) -> None:
    """Do something to a file that another program may have open for a moment."""
    for pause in (*_RETRY_SECONDS, 0):
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    raise _refusal(path, _IN_USE)


def _target(path: str | os.PathLike[str]) -> Path:
    """The file that ``path`` stands for: a symbolic link is written through, not replaced."""
    text = os.fspath(path)
    if not text or "\0" in text:
        raise _refusal(repr(text), "that is not a file name")
    target = Path(os.path.expanduser(text))
    if target.is_dir() or text.endswith(("/", os.sep)):
        raise _refusal(path, "it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise _refusal(path, "it is read-only")
    if _is_stream(target):
        return target
    target = Path(os.path.realpath(target))
    if not target.parent.is_dir():
        raise _refusal(path, f"there is no folder {target.parent}")
    return target


def _is_stream(target: Path) -> bool:
    """A device or a pipe, such as /dev/null, which a rename would destroy."""
    return target.exists() and not target.is_file()


def _draft_beside(target: Path) -> Path:
    # A rename is atomic only within one file system.
    return target.with_name(f".polyopf-{secrets.token_hex(6)}.tmp")


def _refusal(path: str | os.PathLike[str], cause: str | None) -> InputError:
    return InputError(f"cannot write {os.fspath(path)}: {cause}")
