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
from pgm_torch.io.images import read_image
from pgm_torch.io.output import check_outputs, unused_path, write_text
from pgm_torch.io.pictures import check_picture_path, write_figure
from pgm_torch.jigsaw.solvers import STRATEGIES
from pgm_torch.report.text import table


class Timing(NamedTuple):
    seconds: float
    """The median."""
    hit_budget: int
    """How many runs used up their budget."""
    correct: int
    runs: int

    def __str__(self) -> str:
        has_median = 2 * self.hit_budget < self.runs
        time_taken = f"{1000 * self.seconds:,.0f}" if has_median else "budget"
        if has_median and self.hit_budget:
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
    top, left = (image.shape[1] - side * shape[0]) // 2, (image.shape[2] - side * shape[1]) // 2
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


def run(options: Namespace) -> int:
    source, plot = options.image or sample_photograph(), options.plot or unused_path("jigsaw_methods", ".png")
    check_picture_path(plot, figure=True)
    check_outputs([options.output, plot], [source, options.config])
    device, image = choose_device(options.device), read_image(source)
    budget, seeds = (
        {"seconds": options.seconds, "measure": options.measure},
        range(options.seed, options.seed + options.repeats),
    )
    methods: dict[str, dict[str, Any]] = {method: {"method": method, **budget} for method in options.methods} | {
        "auto": {}
    }
    strategies: dict[str, dict[str, Any]] = {
        holes: {"method": "csp", "holes": holes, **budget} for holes in STRATEGIES[::-1]
    } | {"auto": {}}
    plans = {
        "puzzle size": ({f"{rows}x{cols}": ((rows, cols), 0) for rows, cols in options.sizes}, methods),
        "missing of {}x{}".format(*options.missing_size): (
            {str(n): (options.missing_size, n) for n in options.missing},
            strategies,
        ),
    }
    tables = {
        title: {
            case: {
                name: time_method(image, shape, lost, seeds, device, **settings) for name, settings in columns.items()
            }
            for case, (shape, lost) in track_progress(cases.items(), title)
        }
        for title, (cases, columns) in plans.items()
        if cases
    }
    if not tables:
        raise InputError("there is nothing to compare; give --sizes or --missing")
    texts = [
        table([{title: case} | {name: str(timing) for name, timing in row.items()} for case, row in rows.items()])
        for title, rows in tables.items()
    ]
    caption = (
        f"Median milliseconds of {options.repeats} seeds; 'budget' is a median run stopped at {options.seconds:g} s.\n"
    )
    write_text(options.output, "\n".join([caption, *texts]))

    from pgm_torch.report.plots import timing_plot

    curves = {
        title: {
            name: {case: (row[name].seconds, 2 * row[name].hit_budget >= options.repeats) for case, row in rows.items()}
            for name in plans[title][1]
        }
        for title, rows in tables.items()
    }
    write_figure(plot, timing_plot(curves))
    facts = {
        title: {case: {name: t._asdict() for name, t in row.items()} for case, row in rows.items()}
        for title, rows in tables.items()
    }
    summarize(
        options,
        f"device {device}; wrote {plot}",
        {"tables": facts, "device": str(device), "files": [str(plot)]},
    )
    return 0
