"""`pgm-torch jigsaw evaluate`: one method's scores on a folder of images."""

import csv
import io
import json
import zlib
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, fields
from functools import partial
from itertools import chain, islice
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from pgm_torch.cli.console import is_leader, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.photographs import list_photographs
from pgm_torch.cli.jigsaw.trial import Puzzle, Trial, make_puzzle, run_batch, run_trial, suits_a_batch
from pgm_torch.cli.runs import Chunk, Job, Outcome, Plan, file_checksum, run_in_chunks
from pgm_torch.common.errors import InputError
from pgm_torch.io.images import read_image
from pgm_torch.io.journal import Progress, companions
from pgm_torch.io.output import check_outputs, encode, inert
from pgm_torch.jigsaw import Scores
from pgm_torch.report.text import table

FORMAT = "pgm_torch.evaluation"
VERSION = 1
_SECONDS_EACH = 0.5
_MOST_RUNS_PER_CHUNK = 256
_MOST_BYTES_HELD = 1 << 28
# A tally holds whole numbers, so scores are added up in these parts of one.
_PARTS_OF_A_SCORE = 1e9
_SCORES = [field.name for field in fields(Scores)]
Bag = tuple[list[Path], int]
"""Images, and the seed that scrambles them."""


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""  # Its own chunk reports that.


def _runs_per_chunk(image: Path, options: Namespace) -> int:
    """Small puzzles are solved by the batch. The first image stands for all."""
    with suppress(InputError):  # Its own chunk reports that.
        puzzle = make_puzzle([read_image(image)], options, options.seed)
        if suits_a_batch(puzzle, options):
            return max(1, min(_MOST_RUNS_PER_CHUNK, _MOST_BYTES_HELD // puzzle.pieces.nbytes))
    return 1


def _plan(images: list[Path], options: Namespace, progress: Progress) -> Plan:
    # A run of version 1 noted only names and sizes, so only those can be checked of the chunks that it did.
    # A run that has begun, and whose plan does not say otherwise, has one bag in each chunk.
    runs = 1 if progress.chunks else _runs_per_chunk(images[0], options)
    return {"checked_by_size": progress.chunks, "runs_per_chunk": runs}


def _bags(images: list[Path], options: Namespace, checked_by_size: int) -> Iterator[tuple[Bag, int]]:
    """Each with the checksum of the images so far."""
    by_size = by_content = number = 0
    for start in range(0, len(images), options.bag):
        bag = images[start : start + options.bag]
        by_size = zlib.crc32(encode(repr([(path.name, path.stat().st_size) for path in bag])), by_size)
        for path in bag:
            by_content = zlib.crc32(encode(path.name) + _content(path), by_content)
        for seed in range(options.seed, options.seed + options.repeats):
            number += 1
            yield (bag, seed), by_size if number <= checked_by_size else by_content


def _chunks(images: list[Path], options: Namespace, plan: Plan) -> Iterator[Chunk[list[Bag]]]:
    bags = _bags(images, options, plan["checked_by_size"])
    while some := list(islice(bags, plan["runs_per_chunk"])):
        yield Chunk([bag for bag, _ in some], sum(len(paths) for (paths, _), _ in some), some[-1][1])


def _trials(
    options: Namespace, device: torch.device, bags: list[Bag], warnings: list[str]
) -> Iterator[tuple[int, Puzzle, Trial]]:
    """Each with its bag's index, in any order. A bag that gives no puzzle gets a warning instead."""
    waiting: dict[Any, dict[int, Puzzle]] = defaultdict(dict)
    held = 0
    for index, (paths, seed) in enumerate(bags):
        try:
            puzzle = make_puzzle([read_image(path) for path in paths], options, seed)
        except InputError as error:
            warnings.append(str(error) if str(paths[0].parent) in str(error) else f"{paths[0]}: {error}")
            continue
        warnings += [f"{paths[0].name}: {text}" for text in puzzle.notes if seed == options.seed]
        if suits_a_batch(puzzle, options) and held < _MOST_BYTES_HELD:
            waiting[puzzle.shape, puzzle.pieces.shape][index] = puzzle
            held += puzzle.pieces.nbytes
        else:
            yield index, puzzle, run_trial(puzzle, options, device, seed)
    for alike in waiting.values():
        seeded = [(puzzle, bags[index][1]) for index, puzzle in alike.items()]
        yield from zip(alike, alike.values(), run_batch(seeded, options, device))


def _evaluate(options: Namespace, device: torch.device, bags: list[Bag]) -> Outcome:
    """A line of JSON for each image of each bag."""
    tally = Counter[str]()
    warnings: list[str] = []
    rows: list[list[dict[str, Any]]] = [[{"image": path.name, "seed": seed} for path in paths] for paths, seed in bags]
    for index, puzzle, trial in _trials(options, device, bags, warnings):
        is_right_count = len(trial.result.boards) == len(puzzle.truth)
        tally.update(runs=1, microseconds=round(1e6 * trial.seconds), right_count=is_right_count)
        for row, scores, board in zip(rows[index], trial.scores, puzzle.truth):
            row |= {"pieces": int((board.pieces >= 0).sum()), **asdict(scores)}
            tally.update({name: round(_PARTS_OF_A_SCORE * row[name]) for name in _SCORES}, scored=1)
    tally["failed"] = sum(map(len, rows)) - tally["scored"]
    return Outcome("".join(json.dumps(row) + "\n" for row in chain(*rows)).encode(), tally, warnings)


def _render(form: str, lines: bytes) -> bytes:
    rows = [json.loads(line) for line in lines.splitlines()]
    scored = [row for row in rows if "direct" in row]
    means = {name: fmean(row[name] for row in scored) for name in _SCORES if scored}
    if form == "json":
        document = {"format": FORMAT, "version": VERSION, "images": rows, "mean": means}
        return encode(json.dumps(document, indent=1) + "\n")
    rows = [row | {"perfect": int(row["perfect"])} if "direct" in row else row for row in rows]
    rows.append({"image": "mean", **means})
    if form == "table":
        return encode(table(rows, dict.fromkeys(_SCORES, ".1%") | {"perfect": ".2g"}))
    text = io.StringIO()
    writer = csv.DictWriter(text, ["image", "seed", "pieces", *_SCORES], lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"image": inert(row["image"])} for row in rows)
    return encode(text.getvalue())


def run(options: Namespace) -> int:
    outputs = [options.output, *companions(options.output)]
    images = list_photographs(options.folder)
    if is_leader():
        check_outputs(outputs, [*images, options.config])
    device = choose_device(options.device, len(images) * options.repeats * _SECONDS_EACH)
    suffix = Path(options.output or "").suffix.lower()[1:]
    form = options.format or (suffix if suffix in ("csv", "json") else "table")
    ignored = ("parser", "command", "defaults", "folder", "output", "format", "resume", "config", "device", "json")
    settings = {name: value for name, value in vars(options).items() if name not in ignored}
    settings["the weights' checksum"] = file_checksum(options.weights)
    chunks = partial(_chunks, images, options)
    plan = partial(_plan, images, options)
    work = partial(_evaluate, options, device)
    job = Job("images", settings, plan, chunks, work, lambda rows, output: output.write(_render(form, rows.read())))
    tally = run_in_chunks(job, options, options.output)
    if not is_leader():
        return 0

    runs = max(tally["runs"], 1)
    means = {name: tally[name] / _PARTS_OF_A_SCORE / max(tally["scored"], 1) for name in _SCORES}
    facts = {"images": len(images), "failed": tally["failed"], "mean": means, "method": options.method}
    facts |= {"seconds_per_run": tally["microseconds"] / 1e6 / runs, "device": str(device)}
    text = f"{len(images)} images, {facts['seconds_per_run']:.2f} s a run; method {options.method}, device {device}"
    if options.estimate_puzzles:
        facts["right_count"] = tally["right_count"] / runs
        text += f"; the number of puzzles was right in {facts['right_count']:.0%} of bags"
    summarize(options, text, facts)
    return int(tally["failed"] > 0)
