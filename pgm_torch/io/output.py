"""Writing results so that an output appears whole or not at all, and never replaces an input."""

import glob
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import PathLike

_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_LONGEST_DRAFT_NAME = 40


def is_stream(path: PathLike | None) -> bool:
    """Whether `path` is standard output, a pipe or a device, which cannot be renamed into place."""
    if path is None or os.fspath(path) in ("-", "/dev/stdout"):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _same_file(output: PathLike, other: PathLike) -> bool:
    try:
        if os.fspath(other) == "-":
            return os.path.samestat(os.stat(output), os.fstat(sys.stdin.fileno()))
        return os.path.samefile(output, other)
    except (OSError, ValueError):
        return os.path.realpath(output) == os.path.realpath(other)


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """Fail now, before any work, if an output cannot be written or would replace another file of the run.

    Drafts of the outputs that an earlier, killed run left behind are removed.
    """
    taken = [(path, "input") for path in inputs if path is not None]
    for path in outputs:
        if path is None or is_stream(path):
            continue
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"{path}: the output would replace the {role} {other}; choose another path")
        if os.path.isdir(path) or os.fspath(path).endswith(os.sep):
            raise InputError(f"{path}: the output must be a file, but this is a folder")
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise InputError(f"{path}: cannot be written: the file is read-only")
        try:
            tempfile.TemporaryFile(dir=Path(path).resolve().parent).close()
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        remove_stale_drafts(Path(path).resolve())
        taken.append((path, "other output"))


def _draft_prefix(target: Path) -> str:
    """A long name is shortened to leave room for the rest, and a checksum then tells it from similar ones."""
    if len(target.name) <= _LONGEST_DRAFT_NAME:
        return f".{target.name}."
    return f".{target.name[:_LONGEST_DRAFT_NAME]}-{zlib.crc32(encode(target.name)):08x}."


def draft_of(target: Path) -> Path:
    """Where to build `target`: beside it, so that renaming it into place is atomic."""
    return target.with_name(f"{_draft_prefix(target)}{os.getpid()}.tmp")


def _is_another_live_process(pid: int) -> bool:
    if pid == os.getpid() or os.name != "posix":
        return False  # Windows has no harmless signal to ask with, but it refuses to delete a file that is open.
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass  # It belongs to another user.
    return True


def remove_stale_drafts(target: Path) -> None:
    """Delete the drafts of `target` that killed processes have left behind."""
    prefix = _draft_prefix(target)
    for draft in target.parent.glob(f"{glob.escape(prefix)}*.tmp"):
        pid = draft.name.removeprefix(prefix).removesuffix(".tmp")
        if not re.fullmatch("[0-9]{1,9}", pid) or _is_another_live_process(int(pid)):
            continue
        with suppress(OSError):
            if draft.is_dir():
                shutil.rmtree(draft)
            else:
                draft.unlink()


def move_into_place(finished: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, finished)
    os.replace(finished, target)


@contextmanager
def write_whole(path: PathLike | None) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only if the block ends well. None means standard output."""
    if path is None or os.fspath(path) in ("-", "/dev/stdout"):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif is_stream(path):
        with open(path, "wb") as stream:
            yield stream
    else:
        target = Path(path).resolve()
        draft = draft_of(target)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            move_into_place(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def encode(text: str) -> bytes:
    """UTF-8, with any bytes of a legacy code page or file name put back as they came."""
    return text.encode("utf-8", "surrogateescape")


def write_text(path: PathLike | None, text: str) -> None:
    with write_whole(path) as file:
        file.write(encode(text))


def unused_path(stem: str, suffix: str, family: bool = False) -> Path:
    """A name that no file has. With `family`, the numbered names that are made from it are free too."""
    endings = [suffix, f"_1{suffix}"] if family else [suffix]
    candidate = stem
    number = 1
    while any(os.path.lexists(candidate + ending) for ending in endings):
        number += 1
        candidate = f"{stem}-{number}"
    return Path(candidate + suffix)


def inert(field: str) -> str:
    """`field` in a form that a spreadsheet shows as text and does not run as a formula."""
    if field[:1].isalnum():
        return field
    risky = field.lstrip().startswith(("=", "+", "-", "@")) or field.startswith(("\t", "\r"))
    return "'" + field if risky and not _PLAIN_NUMBER.fullmatch(field) else field
