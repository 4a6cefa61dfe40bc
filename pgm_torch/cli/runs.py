"""A long run: work in chunks, shared among ranks, saved as it goes, and resumed after a break."""

import os
import zlib
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import torch

from pgm_torch.cli import ranks
from pgm_torch.cli.console import is_leader, is_watched, warn
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import Task, task
from pgm_torch.io.journal import Finish, Journal, Progress, claim_output, companions, open_journal, saved_progress

Content = TypeVar("Content")
Item = TypeVar("Item")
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
    remarks: Sequence[str] = ()
    """Warnings that a run gives only once."""


@dataclass(frozen=True)
class Job(Generic[Content]):
    unit: str
    settings: dict[str, Any]
    """The options that the output depends on."""
    plan: Callable[[Progress], Plan]
    """What the run chooses for itself, such as its chunks' sizes. Only the first rank is asked."""
    chunks: Callable[[Plan], Iterator[Chunk[Content]]]
    """All of them, from the first. They depend on the input and the plan alone."""
    work: Callable[[Content], Outcome | Callable[[], Outcome]]
    """It may leave the writing of its outcome to a function, which can then run beside the next chunk's work."""
    finish: Finish | None = None
    may_read_ahead: bool = True
    prepare: Callable[[Content], Content] | None = None
    """The part of reading that only the rank which works on a chunk need do."""
    checks_input: bool = True
    """Without it, the job itself sees to it that a resumed run has the same input."""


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


def _skip_finished(chunks: Iterator[Chunk[Content]], progress: Progress, checks_input: bool) -> None:
    checksums = [chunk.checksum for chunk in islice(chunks, progress.chunks)]
    if progress.chunks and (len(checksums) < progress.chunks or (checks_input and checksums[-1] != progress.checksum)):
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


def _read_ahead(items: Iterator[Item], pool: ThreadPoolExecutor) -> Iterator[Item]:
    """The first is read here, where Ctrl-C can stop it, since it may take a whole document."""
    item = next(items, None)
    while item is not None:
        following = pool.submit(next, items, None)
        yield item
        item = following.result()


class _Writer:
    def __init__(self, journal: Journal, counted: Task) -> None:
        self._journal, self._counted = journal, counted
        self._remarks_made: set[str] = set()

    def write(self, turn: list[Chunk[Any]], done: Outcome | Callable[[], Outcome]) -> None:
        """The outcomes of all ranks, given this one's."""
        own = done() if callable(done) else done
        for chunk, (output, outcome) in zip(turn, ranks.gather(own.output, own._replace(output=b""))):
            remarks = [remark for remark in dict.fromkeys(outcome.remarks) if remark not in self._remarks_made]
            self._remarks_made.update(remarks)
            for warning in (*remarks, *outcome.warnings):
                warn(warning)
            self._journal.append(output, chunk.checksum, outcome.tally)
            self._counted.done += chunk.items


def _work_on(job: Job[Content], chunks: Iterator[Chunk[Content]], writer: _Writer) -> None:
    """With several threads, chunks are read, parsed, worked on and written at the same time."""

    def prepare(turn: list[Chunk[Content]]) -> tuple[list[Chunk[Content]], Content | None]:
        own = ranks.own_item(turn)
        if own is None:
            return turn, None
        return turn, job.prepare(own.content) if job.prepare else own.content

    def ahead(items: Iterator[Item]) -> Iterator[Item]:
        return _read_ahead(items, pool) if overlaps and job.may_read_ahead else items

    overlaps = job.prepare is not None and torch.get_num_threads() > 1
    with ThreadPoolExecutor(3) as pool:
        writing = pool.submit(bool)
        for turn, own in ahead(map(prepare, ahead(ranks.in_turns(chunks)))):
            # The empty turn at the end is compared too, so a rank whose input is longer fails the run.
            ranks.check_agreement({"the input": [chunk[1:] for chunk in turn]})
            done = Outcome(b"", Counter(), []) if own is None else job.work(own)
            writing.result()
            if overlaps and ranks.world_size() == 1:
                writing = pool.submit(writer.write, turn, done)  # type: ignore[arg-type]
            else:
                writer.write(turn, done)
        writing.result()


def run_in_chunks(job: Job[Content], options: Namespace, path: str | None) -> Counter[str]:
    """Write each chunk's output to `path` in order, and return the total tally."""
    target = path if is_leader() else os.devnull
    with ranks.connect_ranks(), claim_output(target):
        ranks.check_agreement(job.settings)
        progress = ranks.from_leader(_starting_point(job, options, path) if is_leader() else Progress({}))
        chunks = job.chunks(progress.plan)
        total = None
        _skip_finished(chunks, progress, job.checks_input)
        if is_watched() and job.may_read_ahead:
            chunks, total = _count_ahead(chunks)
        finish = job.finish if is_leader() else None
        try:
            with open_journal(target, progress, finish) as journal, task(job.unit, total) as counted:
                _work_on(job, chunks, _Writer(journal, counted))
        except (KeyboardInterrupt, OSError, MemoryError, RuntimeError) as error:
            if any(file.exists() for file in companions(target)[1:]):
                error.add_note("finished results are kept; run the same command with --resume")
            raise
    return progress.tally
