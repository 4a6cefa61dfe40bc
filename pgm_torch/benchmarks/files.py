"""The sudoku command, from file to file."""

import io
import json
import tempfile
from contextlib import redirect_stderr
from functools import partial
from math import ceil
from pathlib import Path

from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.benchmarks.setting import Rows, Setting, run_python
from pgm_torch.cli import main
from pgm_torch.io.sudoku.writers.formats import grid_lines

_MILLION = 1_000_000
_DISTINCT_PUZZLES = 10_000
# A header, and a row.
_FORMS = {
    "bare lines": ("", "{puzzle}"),
    "quizzes,solutions": ("quizzes,solutions\n", "{puzzle},{solution}"),
    "with a source and a rating": ("source,question,answer,rating\n", "set_{number},{puzzle},{solution},{rating}"),
    "the same four fields as JSON Lines": (
        "",
        '{{"source": "set_{number}", "question": "{puzzle}", "answer": "{solution}", "rating": {rating}}}',
    ),
    "id, puzzle and rating on a line": ("", "{number:012x} {puzzle}  {rating}"),
}


def files(setting: Setting) -> Rows:
    """Whole commands, each in a fresh process."""
    (puzzles,) = setting.sudokus("17_clue").values()
    copies = ceil(setting.size(_MILLION, 1) / len(puzzles))
    text = grid_lines(puzzles.repeat(copies, 1, 1)[:_MILLION].numpy())
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "in.txt"
        solve = ("-m", "pgm_torch", "sudoku", "solve")
        job = (*solve, source, "-o", Path(folder) / "out.txt", "--device", setting.device)
        source.write_bytes(grid_lines(puzzles[:100].numpy()))
        cases = {"--help": (*solve, "--help"), "import torch": ("-c", "import torch"), "100 puzzles": job}
        for name, seconds in setting.race({name: partial(run_python, *case) for name, case in cases.items()}).items():
            yield {"command": name, "seconds": seconds}
        for millions in (1, 10):
            with source.open("wb") as file:
                file.writelines([text] * millions)
            _, seconds, peak = run_python(*job)
            yield {"command": f"{millions} million puzzles", "seconds": seconds, "peak GB": peak}


def _solve_file(source: Path, target: Path, setting: Setting) -> None:
    with redirect_stderr(io.StringIO()) as errors:
        if main([str(source), "-o", str(target), "--device", str(setting.device)], "sudoku solve"):
            raise RuntimeError(errors.getvalue())


def _write_forms(puzzles: Tensor, count: int, folder: Path) -> None:
    """Write a file of `count` puzzles in each form, under the form's name, by repeating `puzzles` [B, 9, 9]."""
    lines = grid_lines(puzzles.numpy()).decode().split()
    solutions = grid_lines(sudoku.solve(puzzles).grids.numpy()).decode().split()
    records = [
        {"number": number, "puzzle": puzzle, "solution": solution, "rating": number % 120 / 10}
        for number, (puzzle, solution) in enumerate(zip(lines, solutions))
    ]
    copies = max(count // len(puzzles), 1)
    for name, (header, row) in _FORMS.items():
        rows = "".join(row.format(**record) + "\n" for record in records)
        (folder / name).write_text(header + rows * copies)
    for name, values in (("JSON strings", lines), ("JSON nested lists", puzzles.tolist())):
        items = ", ".join(map(json.dumps, values))
        (folder / name).write_text("[" + ", ".join([items] * copies) + "]")


def file_forms(setting: Setting) -> Rows:
    """Seconds for a million puzzles from file to file, beyond start-up."""
    (puzzles,) = setting.sudokus("17_clue").values()
    with tempfile.TemporaryDirectory() as folder:
        _write_forms(puzzles[:_DISTINCT_PUZZLES], setting.size(_MILLION, 1), Path(folder))
        cases = [(name, suffix) for name in _FORMS for suffix in ("txt", "csv")]
        cases += [("with a source and a rating", "jsonl"), ("the same four fields as JSON Lines", "jsonl")]
        cases += [("JSON strings", "txt"), ("JSON nested lists", "txt")]
        seconds = setting.race(
            {
                f"{name}.{to}": partial(_solve_file, Path(folder, name), Path(folder, f"out.{to}"), setting)
                for name, to in cases
            }
        )
    for (name, suffix), taken in zip(cases, seconds.values()):
        yield {
            "input": name,
            "output": f".{suffix}",
            "seconds": taken,
            "times bare lines": taken / seconds["bare lines.txt"],
        }
