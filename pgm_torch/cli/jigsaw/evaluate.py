"""`pgm-torch jigsaw evaluate`: one method's scores on a folder of images."""

import csv
import io
import json
import zlib
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from pgm_torch.cli.console import is_leader, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.photographs import list_photographs
from pgm_torch.cli.jigsaw.trial import make_puzzle, run_trial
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


def _plan(progress: Progress) -> Plan:
    # A run of version 1 noted only names and sizes, so only those can be checked of the chunks that it did.
    return {"checked_by_size": progress.chunks}


def _bags(images: list[Path], options: Namespace, plan: Plan) -> Iterator[Chunk[Bag]]:
    checked_by_size = plan["checked_by_size"]
    by_size = by_content = number = 0
    for start in range(0, len(images), options.bag):
        bag = images[start : start + options.bag]
        by_size = zlib.crc32(encode(repr([(path.name, path.stat().st_size) for path in bag])), by_size)
        for path in bag:
            by_content = zlib.crc32(encode(path.name) + _content(path), by_content)
        for seed in range(options.seed, options.seed + options.repeats):
            number += 1
            yield Chunk((bag, seed), len(bag), by_size if number <= checked_by_size else by_content)


def _evaluate(options: Namespace, device: torch.device, bag: Bag) -> Outcome:
    """A line of JSON for each image of one bag."""
    paths, seed = bag
    tally = Counter[str]()
    warnings = []
    rows: list[dict[str, Any]] = [{"image": path.name, "seed": seed} for path in paths]
    try:
        puzzle = make_puzzle([read_image(path) for path in paths], options, seed)
    except InputError as error:
        warnings.append(str(error) if str(paths[0].parent) in str(error) else f"{paths[0]}: {error}")
        tally["failed"] += len(paths)
    else:
        trial = run_trial(puzzle, options, device, seed)
        warnings += [f"{paths[0].name}: {text}" for text in puzzle.notes if seed == options.seed]
        tally.update(
            runs=1,
            microseconds=round(1e6 * trial.seconds),
            right_count=len(trial.result.boards) == len(paths),
        )
        for row, scores, board in zip(rows, trial.scores, puzzle.truth):
            row |= {"pieces": int((board.pieces >= 0).sum()), **asdict(scores)}
            tally.update({name: round(_PARTS_OF_A_SCORE * row[name]) for name in _SCORES}, scored=1)
    return Outcome("".join(json.dumps(row) + "\n" for row in rows).encode(), tally, warnings)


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
    chunks = partial(_bags, images, options)
    work = partial(_evaluate, options, device)
    job = Job("images", settings, _plan, chunks, work, lambda rows, output: output.write(_render(form, rows.read())))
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
