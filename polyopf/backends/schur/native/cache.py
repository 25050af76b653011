"""Where compiled kernels are kept, and in what form."""

import hashlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from polyopf.backends.schur.native.linking import Library, processor

STALE_SECONDS = 10.0
"""A process that compiles renews its claim. One this old was left by a process that died."""

_HERE = Path(__file__).parent
_DIGEST_BYTES = 32


@cache
def file_name() -> str:
    """The name of the cache file, which changes with the kernels, LLVM and the processor."""
    import llvmlite

    digest = hashlib.sha256(repr((llvmlite.__version__, processor())).encode())
    for path in sorted([*_HERE.glob("*.py"), *_HERE.with_name("kernels").glob("*.py")]):
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:24]}.bin"


def folders() -> Iterator[Path]:
    """Where the file may be, in order. The last serves a read-only installation and home."""
    if chosen := os.environ.get("POLYOPF_CACHE_DIR"):
        yield Path(chosen).absolute()
    else:
        yield _HERE / "__pycache__"
        with suppress(RuntimeError):  # there is no home
            base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
            yield Path(base or Path.home() / ".cache") / "polyopf"
    with suppress(OSError):
        yield _private_temporary_folder()


def _private_temporary_folder() -> Path:
    """The user's own temporary folder. Code is run from it, so nobody else may write there."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"polyopf-{user or 0}")
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    status = folder.lstat()
    if user is not None and (status.st_uid != user or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


def read() -> Library | None:
    """The first undamaged copy that any folder has, or None."""
    for folder in folders():
        with suppress(OSError):
            content = (folder / file_name()).read_bytes()
            digest = content[:_DIGEST_BYTES]
            body = content[_DIGEST_BYTES:]
            if hashlib.sha256(body).digest() == digest:
                header, _, code = body.partition(b"\n")
                return Library(code=code, **json.loads(header))
    return None


def write(path: Path, library: Library) -> None:
    """Store a digest, a line of JSON and the object file, whole or not at all."""
    header = {"kinds": library.kinds, "numba_cache": library.numba_cache}
    body = json.dumps(header).encode() + b"\n" + library.code
    draft = path.with_suffix(f".{os.getpid()}")
    try:
        draft.write_bytes(hashlib.sha256(body).digest() + body)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def claim_of(path: Path) -> Path:
    """The file whose presence says that some process is compiling to `path`."""
    return path.with_suffix(".claim")


def claim() -> Path | None:
    """Reserve the job of compiling: the file to write, or None if another process has it."""
    for folder in folders():
        path = folder / file_name()
        with suppress(OSError):
            if abs(time.time() - claim_of(path).stat().st_mtime) > STALE_SECONDS:
                claim_of(path).unlink()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                claim_of(path).touch(exist_ok=False)
            except FileExistsError:
                if os.access(folder, os.W_OK):
                    return None
                raise
            return path
    raise OSError("no folder can be written to; set POLYOPF_CACHE_DIR to one")
