"""A long run: work in chunks, shared among ranks, saved as it goes, and resumed after a break."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from pgm_torch.cli import ranks
from pgm_torch.cli.console import is_leader, progress_bar, warn
from pgm_torch.common.errors import InputError
from pgm_torch.io.journal import Progress, companions, open_journal, saved_progress

Chunk = TypeVar("Chunk")


class Outcome(NamedTuple):
    """What one chunk of work gives."""

    output: bytes
    items: int
    tally: Counter[str]
    warnings: list[str]


def _starting_point(options: Namespace, path: str | None, settings: dict[str, Any]) -> Progress:
    if options.resume:
        # Some settings, such as the backend, hold what a default came to. Only those as given can have one.
        as_given = [name for name in settings if settings[name] == getattr(options, name, None)]
        return saved_progress(path, settings, {name: options.defaults.get(name) for name in as_given})
    if any(file.exists() for file in companions(path)):
        warn(f"starting {path} afresh; --resume would have carried on the earlier run")
    return Progress(settings)


def _skip_finished(chunks: Iterator[tuple[Chunk, int]], progress: Progress) -> None:
    checksums = [checksum for _, checksum in islice(chunks, progress.chunks)]
    if progress.chunks and (len(checksums) < progress.chunks or checksums[-1] != progress.checksum):
        raise InputError("cannot resume: the input is not that of the earlier run. Run again without --resume")


def run_in_chunks(
    options: Namespace,
    path: str | None,
    settings: dict[str, Any],
    chunks: Iterable[tuple[Chunk, int]],
    work: Callable[[Chunk], Outcome],
    unit: str,
    finish: Callable[[bytes], bytes] | None = None,
) -> Counter[str]:
    """Write each chunk's output to `path` in order, and return the total tally.

    Each chunk comes with a checksum of the input so far. `settings` are all else that the output depends
    on. `finish`, if given, turns the joined outputs into what `path` finally holds.
    """
    with ranks.joined():
        progress = ranks.from_leader(_starting_point(options, path, settings) if is_leader() else Progress({}))
        stream = iter(chunks)
        _skip_finished(stream, progress)
        outcomes = ranks.shared_map(lambda chunk: (work(chunk[0]), chunk[1]), stream)
        target = path if is_leader() else os.devnull
        try:
            with open_journal(target, progress, finish) as journal, progress_bar(unit=unit) as bar:
                for outcome, checksum in outcomes:
                    for warning in outcome.warnings:
                        warn(warning)
                    journal.append(outcome.output, checksum, outcome.tally)
                    bar.update(outcome.items)
        except (KeyboardInterrupt, OSError) as error:
            if any(file.exists() for file in companions(target)):
                error.add_note("finished results are kept; run the same command with --resume")
            raise
    return progress.tally
