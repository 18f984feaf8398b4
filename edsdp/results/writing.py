"""Writing a set of files into a folder, all of them or none."""

from __future__ import annotations

import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from edsdp.errors import InputError


def check_folder(folder: Path, names: Collection[str], ours: Collection[str] = ()) -> None:
    """Raise InputError unless `names` can be written in `folder` over nothing but the files in `ours`."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if _exists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: this is not a folder. Choose another place to write to.")
        tempfile.TemporaryFile(dir=nearest).close()
        subfolders = sorted({str(parent) for name in names for parent in PurePosixPath(name).parents})
        taken = [name for name in subfolders if _exists(folder / name) and not (folder / name).is_dir()]
        taken = taken or [
            name
            for name in names
            if _exists(folder / name) and (name not in ours or (folder / name).is_dir())
        ]
    except OSError as error:
        raise cannot_write(folder, error) from None
    if taken:
        raise InputError(
            f"{folder}: writing here would replace your own {', '.join(taken)}. "
            f"Move {'it' if len(taken) == 1 else 'them'} away, or choose another folder."
        )


def write_files(folder: Path, files: Mapping[str, bytes], ours: Collection[str] = ()) -> None:
    """Put `files` in `folder` in place of those named in `ours`, and leave all else there alone.

    After an error or Ctrl-C the folder is as it was, or complete. The last of `files` is taken away first
    and put in place last, so that it never stands beside a mixed set, even if the process is killed.
    """
    check_folder(folder, files, ours)
    folder = folder.resolve()
    # A new folder appears by one rename, together with any parents that it lacks.
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    top = missing[-1] if missing else folder
    stage = (top.parent if missing else folder) / f".edsdp-{secrets.token_hex(6)}"
    try:
        for name, content in files.items():
            path = stage / "new" / folder.relative_to(top) / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        with _uninterrupted():
            if missing:
                _adopt(stage / "new", top)
            else:
                old = [
                    name for name in dict.fromkeys([*reversed(list(files)), *ours]) if _exists(folder / name)
                ]
                _move_all(
                    [(folder / name, stage / "old" / name) for name in old]
                    + [(stage / "new" / name, folder / name) for name in files]
                )
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        with _uninterrupted():
            shutil.rmtree(stage, ignore_errors=True)


def cannot_write(folder: Path, error: OSError) -> InputError:
    return InputError(f"{folder}: cannot write here ({error.strerror or error}). Choose another folder.")


def _exists(path: Path) -> bool:
    """Unlike Path.exists, count a broken link, and let a name that is too long raise its error."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _adopt(source: Path, target: Path) -> None:
    """Rename a folder, or its only child if another run has just made the same parent."""
    try:
        os.rename(source, target)
    except OSError:
        children = list(source.iterdir())
        if not (target.is_dir() and len(children) == 1 and children[0].is_dir()):
            raise
        _adopt(children[0], target / children[0].name)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            with suppress(OSError):
                shutil.move(target, source)
        raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
