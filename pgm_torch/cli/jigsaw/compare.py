"""`pgm-torch jigsaw compare`: Tybon's comparison of search methods, and of ways with missing pieces."""

from argparse import Namespace
from statistics import median_high
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.trial import sample_photograph
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.io.images import check_picture_path, read_image, write_figure
from pgm_torch.io.output import check_outputs, unused_path, write_text
from pgm_torch.jigsaw.solvers import STRATEGIES
from pgm_torch.report.text import table


class Timing(NamedTuple):
    seconds: float
    """The median."""
    hit_budget: int
    """How many runs used up their budget."""
    correct: int
    runs: int

    @property
    def has_median(self) -> bool:
        """If half of the runs were stopped, the median is only a lower bound."""
        return 2 * self.hit_budget < self.runs

    def __str__(self) -> str:
        time_taken = f"{1000 * self.seconds:,.0f}" if self.has_median else "budget"
        if self.has_median and self.hit_budget:
            return f"{time_taken} ({self.correct}/{self.runs} right, {self.hit_budget} hit budget)"
        if self.correct < self.runs:
            return f"{time_taken} ({self.correct}/{self.runs} right)"
        return time_taken


def time_method(
    image: Tensor, shape: tuple[int, int], missing: int, seeds: range, device: torch.device, **settings: Any
) -> Timing:
    """Solve square, rotated pieces from the middle of `image`, once for each seed."""
    side = min(image.shape[1] // shape[0], image.shape[2] // shape[1])
    if not side:
        raise InputError(f"the image is too small for {shape[0]}x{shape[1]} pieces")
    top = (image.shape[1] - side * shape[0]) // 2
    left = (image.shape[2] - side * shape[1]) // 2
    middle = image[:, top : top + side * shape[0], left : left + side * shape[1]]
    runs: list[tuple[float, bool, bool]] = []
    for seed in seeds:
        pieces, truth = jigsaw.scramble(middle, side, rotations=True, missing=missing, seed=seed)
        if not runs:  # Loading a kernel is no part of the time.
            warm_up: dict[str, Any] = settings | ({"steps": 1} if "seconds" in settings else {})
            jigsaw.solve(pieces, shape, rotations=True, device=device, **warm_up)
        started = work_clock()
        result = jigsaw.solve(pieces, shape, rotations=True, device=device, seed=seed, **settings)
        runs.append((work_clock() - started, bool(result.exhausted), jigsaw.score(result, truth)[0].perfect))
    seconds, exhausted, correct = zip(*runs)
    return Timing(median_high(seconds), sum(exhausted), sum(correct), len(runs))


Tables = dict[str, dict[str, dict[str, Timing]]]
"""By a table's title, then by its row, and then by its column."""


def _time_all(options: Namespace, image: Tensor, device: torch.device) -> Tables:
    budget = {"seconds": options.seconds, "measure": options.measure}
    seeds = range(options.seed, options.seed + options.repeats)
    methods = {method: {"method": method, **budget} for method in options.methods}
    strategies = {holes: {"method": "csp", "holes": holes, **budget} for holes in STRATEGIES[::-1]}

    def row(shape: tuple[int, int], missing: int, columns: dict[str, dict[str, Any]]) -> dict[str, Timing]:
        with_auto: dict[str, dict[str, Any]] = columns | {"auto": {}}
        return {
            name: time_method(image, shape, missing, seeds, device, **settings) for name, settings in with_auto.items()
        }

    tables: Tables = {}
    if options.sizes:
        title = "puzzle size"
        sizes = track_progress(dict.fromkeys(options.sizes), title)
        tables[title] = {f"{rows}x{cols}": row((rows, cols), 0, methods) for rows, cols in sizes}
    if options.missing:
        title = "missing of {}x{}".format(*options.missing_size)
        counts = track_progress(dict.fromkeys(options.missing), title)
        tables[title] = {str(count): row(options.missing_size, count, strategies) for count in counts}
    if not tables:
        raise InputError("there is nothing to compare; give --sizes or --missing")
    return tables


def _curves(rows: dict[str, dict[str, Timing]]) -> dict[str, dict[str, tuple[float, bool]]]:
    """For each column and row: the seconds, and whether they are only a lower bound."""
    curves: dict[str, dict[str, tuple[float, bool]]] = {}
    for case, row in rows.items():
        for name, timing in row.items():
            curves.setdefault(name, {})[case] = (timing.seconds, not timing.has_median)
    return curves


def run(options: Namespace) -> int:
    source = options.image or sample_photograph()
    plot = options.plot or unused_path("jigsaw_methods", ".png")
    check_picture_path(plot, figure=True)
    check_outputs([options.output, plot], [source, options.config])
    device = choose_device(options.device)
    tables = _time_all(options, read_image(source), device)
    texts = [
        table([{title: case} | {name: str(timing) for name, timing in row.items()} for case, row in rows.items()])
        for title, rows in tables.items()
    ]
    caption = (
        f"Median milliseconds of {options.repeats} seeds; 'budget' is a median run stopped at {options.seconds:g} s.\n"
    )
    write_text(options.output, "\n".join([caption, *texts]))

    from pgm_torch.report.plots import timing_plot

    write_figure(plot, timing_plot({title: _curves(rows) for title, rows in tables.items()}))
    facts = {
        title: {case: {name: timing._asdict() for name, timing in row.items()} for case, row in rows.items()}
        for title, rows in tables.items()
    }
    summarize(
        options,
        f"device {device}; wrote {plot}",
        {"tables": facts, "device": str(device), "files": [str(plot)]},
    )
    return 0
