"""A long run: work in chunks, shared among ranks, saved as it goes, and resumed after a break."""

import os
import zlib
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from pgm_torch.cli import ranks
from pgm_torch.cli.console import is_leader, is_watched, warn
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import task
from pgm_torch.io.journal import Finish, Progress, companions, open_journal, saved_progress

Content = TypeVar("Content")
Plan = dict[str, Any]

_MOST_ITEMS_AHEAD = 1 << 17


class Chunk(NamedTuple, Generic[Content]):
    content: Content
    items: int
    checksum: int
    """Of all the input up to its end."""


class Outcome(NamedTuple):
    """What one chunk of work gives."""

    output: bytes
    tally: Counter[str]
    warnings: list[str]


@dataclass(frozen=True)
class Job(Generic[Content]):
    unit: str
    settings: dict[str, Any]
    """The options that the output depends on."""
    plan: Callable[[Progress], Plan]
    """What the run chooses for itself, such as its chunks' sizes. Only the first rank is asked."""
    chunks: Callable[[Plan], Iterator[Chunk[Content]]]
    """All of them, from the first. They depend on the input and the plan alone."""
    work: Callable[[Content], Outcome]
    finish: Finish | None = None
    may_read_ahead: bool = True


def file_checksum(path: str | None) -> int | None:
    """For the settings of a job whose output depends on that file. None if it is no plain file."""
    if path is None or not os.path.isfile(path):
        return None
    return zlib.crc32(Path(path).read_bytes())


def _starting_point(job: Job[Content], options: Namespace, path: str | None) -> Progress:
    """A resumed run keeps to the choices that are in its plan."""
    if options.resume:
        progress = saved_progress(path, job.settings, options.defaults)
    else:
        progress = Progress(job.settings)
        if any(file.exists() for file in companions(path)):
            warn(f"starting {path} afresh; --resume would have carried on the earlier run")
    progress.plan = job.plan(progress) | progress.plan
    return progress


def _skip_finished(chunks: Iterator[Chunk[Content]], progress: Progress) -> None:
    checksums = [chunk.checksum for chunk in islice(chunks, progress.chunks)]
    if progress.chunks and (len(checksums) < progress.chunks or checksums[-1] != progress.checksum):
        raise InputError("cannot resume: the input is not that of the earlier run. Run again without --resume")


def _count_ahead(chunks: Iterator[Chunk[Content]]) -> tuple[Iterator[Chunk[Content]], int | None]:
    """The same chunks, and their items if they are few enough to hold. A fault in reading keeps its place."""
    held: deque[Chunk[Content]] = deque()
    count, fault = 0, None
    try:
        while count <= _MOST_ITEMS_AHEAD and (chunk := next(chunks, None)):
            held.append(chunk)
            count += chunk.items
    except InputError as error:
        fault = error

    def again() -> Iterator[Chunk[Content]]:
        while held:
            yield held.popleft()
        if fault:
            raise fault
        yield from chunks

    return again(), count if count <= _MOST_ITEMS_AHEAD else None


def run_in_chunks(job: Job[Content], options: Namespace, path: str | None) -> Counter[str]:
    """Write each chunk's output to `path` in order, and return the total tally."""

    def work(chunk: Chunk[Content]) -> tuple[Outcome, int, int]:
        return job.work(chunk.content), chunk.items, chunk.checksum

    def fingerprint(chunk: Chunk[Content]) -> tuple[int, int]:
        return chunk.items, chunk.checksum

    with ranks.connect_ranks():
        ranks.check_agreement(job.settings)
        progress = ranks.from_leader(_starting_point(job, options, path) if is_leader() else Progress({}))
        chunks = job.chunks(progress.plan)
        total = None
        _skip_finished(chunks, progress)
        if is_watched() and job.may_read_ahead:
            chunks, total = _count_ahead(chunks)
        target = path if is_leader() else os.devnull
        try:
            with open_journal(target, progress, job.finish) as journal, task(job.unit, total) as counted:
                for outcome, items, checksum in ranks.shared_map(work, chunks, fingerprint):
                    for warning in outcome.warnings:
                        warn(warning)
                    journal.append(outcome.output, checksum, outcome.tally)
                    counted.done += items
        except (KeyboardInterrupt, OSError, MemoryError, RuntimeError) as error:
            if any(file.exists() for file in companions(target)):
                error.add_note("finished results are kept; run the same command with --resume")
            raise
    return progress.tally
