"""Files that are safe to keep: sets of them are written whole or not at all.

A set is replaced by way of a hidden stage, in steps of which each is a rename:

1. The new files are written to the stage's ``new``.
2. The old files move to the stage's ``old``.
3. ``old`` is renamed ``replaced``. From here on the new set counts.
4. The new files move into the folder.

So a writer that is killed leaves a stage that says what the folder lacks: what is in ``old``
before step 3, and what is in ``new`` after it. :func:`recover` moves that in, and never removes a
file from the folder.
"""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

from edsdp.errors import InputError

_STAGE = ".edsdp-stage-"


def check_folder(folder: Path, names: Collection[str], ours: Collection[str] = ()) -> None:
    """Raise InputError unless `names` can be written in `folder` over nothing but `ours`."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if _exists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: this is not a folder. Choose another place to write to.")
        tempfile.TemporaryFile(dir=nearest).close()
        taken = _in_the_way(folder, names, ours)
    except OSError as error:
        raise cannot_write(folder, error) from None
    if taken:
        raise InputError(
            f"{folder}: writing here would replace your own {', '.join(taken)}. "
            f"Move {'it' if len(taken) == 1 else 'them'} away, or choose another folder."
        )


def _in_the_way(folder: Path, names: Collection[str], ours: Collection[str]) -> list[str]:
    """What is not ours and stands where a subfolder or, failing that, a file of ours would go."""
    subfolders = sorted({str(parent) for name in names for parent in PurePosixPath(name).parents})
    taken = [name for name in subfolders if _exists(folder / name) and not (folder / name).is_dir()]
    if taken:
        return taken
    present = [name for name in names if _exists(folder / name)]
    return [name for name in present if name not in ours or (folder / name).is_dir()]


def write_files(folder: Path, files: Mapping[str, bytes], ours: Collection[str] = ()) -> None:
    """Put `files` in `folder` in place of those named in `ours`, and leave all else there alone.

    After an error or Ctrl-C the folder is as it was, or complete. The last of `files` is taken
    away first and put in place last, so that it never stands beside a mixed set, even if the
    process is killed.
    """
    last = list(files)[-1]
    recover(folder, last)
    check_folder(folder, files, ours)
    missing = [path for path in (folder.resolve(), *folder.resolve().parents) if not path.exists()]
    if missing:
        # A new folder is staged beside its place, and so was that of any writer that was killed.
        stage_in = missing[0].parent
        recover(stage_in, last)
    else:
        stage_in = folder.resolve()
    stage = stage_in / f"{_STAGE}{secrets.token_hex(6)}"
    try:
        stage.parent.mkdir(parents=True, exist_ok=True)
        with _locked(stage.parent), ExitStack() as cleanup:
            cleanup.callback(_close_stage, stage, last)
            for name, content in files.items():
                (stage / "new" / name).parent.mkdir(parents=True, exist_ok=True)
                (stage / "new" / name).write_bytes(content)
            if missing:
                os.rename(stage / "new", missing[0])
            else:
                _replace(stage, list(files), ours)
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        for parent in missing[1:]:
            with suppress(OSError):  # Only those that are left empty go.
                parent.rmdir()


def recover(folder: Path, last: str) -> None:
    """Make a folder whole again if a writer was killed in it. The file `last` goes in last."""
    try:
        if not any(folder.glob(f"{_STAGE}*")):
            return
        with _locked(folder) as is_alone:
            for stage in folder.resolve().glob(f"{_STAGE}*"):
                # With no lock, a stage that has not touched the folder yet may be a live writer's.
                if is_alone or _lacking(stage)[1]:
                    _close_stage(stage, last)
    except OSError as error:
        raise cannot_write(folder, error) from None


def cannot_write(folder: Path, error: OSError) -> InputError:
    """The error that gives the system's reason, and the cure."""
    return InputError(
        f"{folder}: cannot write here ({error.strerror or error}). Choose another folder."
    )


def checksum(content: bytes) -> str:
    """What shows whether a file was edited. A change of line endings, as by git, is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _exists(path: Path) -> bool:
    """Unlike Path.exists, count a broken link, and let a name that is too long raise an error."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _replace(stage: Path, names: list[str], ours: Collection[str]) -> None:
    """Steps 2 to 4. An error takes them back in reverse order, so a kill then is no worse."""
    folder = stage.parent
    old = [name for name in dict.fromkeys([*reversed(names), *ours]) if _exists(folder / name)]
    moves = [(folder / name, stage / "old" / name) for name in old]
    moves.append((stage / "old", stage / "replaced"))
    moves += [(stage / "new" / name, folder / name) for name in names]
    (stage / "old").mkdir()
    done = []
    with _uninterrupted():
        try:
            for source, target in moves:
                _move(source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                _move(target, source)
            raise


def _lacking(stage: Path) -> tuple[Path, list[str]]:
    """The part of a stage that holds what its folder lacks, and the files there."""
    part = stage / ("new" if (stage / "replaced").exists() else "old")
    if part.resolve() != part:  # A link may lead to anyone's files.
        return part, []
    paths = part.rglob("*")
    return part, [path.relative_to(part).as_posix() for path in paths if not path.is_dir()]


def _close_stage(stage: Path, last: str) -> None:
    """Give the folder what it lacks, if anything, and remove the stage."""
    with _uninterrupted():
        part, names = _lacking(stage)
        if names:
            check_folder(stage.parent, names)
        for name in sorted(names, key=lambda name: name == last):
            _move(part / name, stage.parent / name)
        shutil.rmtree(stage, ignore_errors=True)


def _move(source: Path, target: Path) -> None:
    """Rename a file or a folder, and make the parents that it needs."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(source, target)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Wait for any other writer in a folder, and keep the next out. False if there are no locks."""
    with ExitStack() as held:
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            is_locked = True
        except (ImportError, OSError):
            is_locked = False
        yield is_locked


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
