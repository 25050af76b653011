"""Write output files whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path

from polyopf.errors import InputError

__all__ = ["check_writable", "write_whole"]


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ``InputError`` now if ``write_whole`` could not write here. Nothing is left behind."""
    try:
        target = _target(path)
        if not _is_stream(target):
            draft = _draft_beside(target)
            draft.touch(exist_ok=False)
            draft.unlink()
    except OSError as error:
        raise _refusal(path, error.strerror) from None


def write_whole(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one. Text is UTF-8."""
    content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    try:
        target = _target(path)
        if _is_stream(target):
            target.write_bytes(content)
        else:
            _replace(target, content)
    except OSError as error:
        raise _refusal(path, error.strerror) from None


def _replace(target: Path, content: bytes) -> None:
    draft = _draft_beside(target)
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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
