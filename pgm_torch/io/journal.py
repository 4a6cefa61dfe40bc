"""An output that is written in chunks and can be resumed.

Finished chunks gather in `OUTPUT.partial`. `OUTPUT.progress` says how much of that is sound, and is
replaced every second, once that much has reached the disk. Only a complete run is renamed to `OUTPUT`.
"""

import json
import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from pgm_torch.common.errors import InputError, check_version
from pgm_torch.io.output import is_stream, move_into_place, write_text, write_whole
from pgm_torch.io.streams import PathLike

FORMAT = "pgm_torch.progress"
VERSION = 4
_SECONDS_BETWEEN_SAVES = 1.0

# Reads all that was written in chunks from the first file, and writes the output to the second.
Finish = Callable[[BinaryIO, BinaryIO], object]


@dataclass
class Progress:
    settings: dict[str, Any]
    """Every option that the output's bytes depend on."""
    chunks: int = 0
    size: int = 0
    checksum: int = 0
    """Of the input that those chunks came from."""
    tally: Counter[str] = field(default_factory=Counter)
    plan: dict[str, Any] = field(default_factory=dict)
    """What the run chose for itself, such as its chunks' sizes, and must keep to. Version 1 had none."""


def companions(path: PathLike | None) -> list[Path]:
    """The partial output and the progress file of `path`; a stream has neither."""
    if path is None or is_stream(path):
        return []
    return [Path(f"{Path(path).resolve()}.{suffix}") for suffix in ("partial", "progress")]


def saved_progress(path: PathLike | None, settings: dict[str, Any], defaults: dict[str, Any]) -> Progress:
    """Where an earlier run with the same settings stopped, or the start if there was none.

    An option that is newer than that run counts as having had its value in `defaults`.
    """
    if not companions(path):
        raise InputError("--resume needs the output file of the earlier run, given with -o")
    partial, record = companions(path)
    if not record.exists():
        return Progress(settings)
    try:
        saved = json.loads(record.read_bytes())
        if saved["format"] != FORMAT:
            raise ValueError(f"its format is {saved['format']!r}")
        version = check_version(saved["version"], VERSION)
        plan = dict(saved["plan"]) if version > 1 else {}
        if version < VERSION:
            plan[f"began_as_version_{version}"] = True
        chunks = int(saved["chunks"])
        size = int(saved["size"])
        checksum = int(saved["checksum"])
        progress = Progress(dict(saved["settings"]), chunks, size, checksum, Counter(saved["tally"]), plan)
        if partial.stat().st_size < progress.size:
            raise ValueError(f"{partial.name} has been cut short")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{record}: cannot resume: {error}. Run again without --resume") from None
    then, now = json.loads(json.dumps([settings | defaults | progress.settings, settings]))
    for key, value in now.items():
        if then[key] != value:
            raise InputError(f"cannot resume: {key} was {then[key]!r} in that run, and is now {value!r}")
    return replace(progress, settings=settings)


def first_version(path: PathLike | None) -> int:
    """The version with which the run for `path` began. What is wrong with its file is left for `saved_progress`."""
    try:
        saved = json.loads(companions(path)[1].read_bytes())
        marked = [version for version in range(1, VERSION) if f"began_as_version_{version}" in saved.get("plan", {})]
        return min(*marked, int(saved["version"]), VERSION)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return VERSION


@contextmanager
def claim_output(path: PathLike | None) -> Iterator[None]:
    """Refuse a second run with the same output. The system lifts the lock if this process dies."""
    if not companions(path):
        yield
        return
    lock = FileLock(companions(path)[0].with_suffix(".lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{path}: another run is writing this output; wait for it, or choose another path") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes it on release.
            os.unlink(lock.lock_file)
        lock.release()


class Journal:
    """Waiting for the disk is left to a thread of its own."""

    def __init__(self, file: BinaryIO, progress: Progress) -> None:
        self._file = file
        self.progress = progress
        self._written = self._saved = ""
        self._saver: Future[None] | None = None

    def append(self, data: bytes, checksum: int, tally: Counter[str]) -> None:
        if self._saver and self._saver.done():
            self._saver.result()
        self._file.write(data)
        self._file.flush()
        self.progress.chunks += 1
        self.progress.size += len(data)
        self.progress.checksum = checksum
        self.progress.tally.update(tally)
        self._written = json.dumps({"format": FORMAT, "version": VERSION, **vars(self.progress)})

    def _save(self, record: Path) -> None:
        if (written := self._written) != self._saved:
            os.fsync(self._file.fileno())
            write_text(record, written)
            self._saved = written

    @contextmanager
    def saving_to(self, record: Path) -> Iterator[None]:
        """By the clock, and when the block ends in any way."""
        has_ended = threading.Event()

        def keep_saving() -> None:
            while not has_ended.wait(_SECONDS_BETWEEN_SAVES):
                self._save(record)
            self._save(record)

        with ThreadPoolExecutor(1) as pool:
            self._saver = pool.submit(keep_saving)
            try:
                yield
            finally:
                has_ended.set()
        self._saver.result()


@contextmanager
def open_journal(path: PathLike | None, progress: Progress, finish: Finish | None = None) -> Iterator[Journal]:
    """Write on from `progress`, and put the output in place if the block ends well."""
    if path is None or is_stream(path):
        with write_whole(path) as stream, tempfile.TemporaryFile() if finish else nullcontext(stream) as held:
            yield Journal(held, progress)
            if finish:
                held.seek(0)
                finish(held, stream)
        return
    partial, record = companions(path)
    if not progress.chunks:
        record.unlink(missing_ok=True)
    try:
        with partial.open("ab") as file:
            file.truncate(progress.size)
            journal = Journal(file, progress)
            with journal.saving_to(record):
                yield journal
    except BaseException:
        if not record.exists():
            partial.unlink(missing_ok=True)
        raise
    if finish:
        with write_whole(path) as whole, partial.open("rb") as parts:
            finish(parts, whole)
    record.unlink(missing_ok=True)
    if finish:
        partial.unlink()
    else:
        move_into_place(partial, Path(path).resolve())
