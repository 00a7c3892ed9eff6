"""Writing a file whole or not at all, and never over one that should be kept."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Return `path` if a file could be put there."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder")
    if target.exists():
        if not target.is_file():
            raise ValueError(f"cannot write {target}: it is a pipe or a device, not a file")
        # Replacing a file ignores its mode, and so does root.
        if not (target.stat().st_mode & stat.S_IWUSR and os.access(target, os.W_OK)):
            raise PermissionError(f"cannot write {target}: it is read-only")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    trial = _partial(target.resolve())
    try:
        trial.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from None
    trial.unlink()
    return target


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path`, and takes its mode, only if the block finishes."""
    target = check_writable(path).resolve()
    partial = _partial(target)
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _partial(target: Path) -> Path:
    return target.with_name(f".gtd-lpd.{secrets.token_hex(4)}.partial")
