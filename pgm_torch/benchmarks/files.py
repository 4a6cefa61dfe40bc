"""The sudoku command, from file to file."""

import io
import json
import tempfile
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path

from pgm_torch import sudoku
from pgm_torch.benchmarks.setting import Rows, Setting, run_python
from pgm_torch.cli import main
from pgm_torch.io.sudoku.output.texts import grid_lines

_MILLION = 1_000_000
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
    text = grid_lines(puzzles.repeat(-(-1_000_000 // len(puzzles)), 1, 1)[:1_000_000].numpy())
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "in.txt"
        solve = ("-m", "pgm_torch", "sudoku", "solve")
        job = (*solve, source, "-o", Path(folder) / "out.txt", "--device", setting.device)
        source.write_bytes(text[: 82 * 100])
        cases = {"--help": (*solve, "--help"), "import torch": ("-c", "import torch"), "100 puzzles": job}
        for name, seconds in setting.race({name: partial(run_python, *case) for name, case in cases.items()}).items():
            yield {"command": name, "seconds": seconds}
        for millions in (1, 10):
            with source.open("wb") as file:
                file.writelines([text] * millions)
            yield dict(zip(("command", "seconds", "peak GB"), (f"{millions} million puzzles", *run_python(*job)[1:])))


def _solve_file(source: Path, target: Path, setting: Setting) -> None:
    with redirect_stderr(io.StringIO()) as errors:
        if main([str(source), "-o", str(target), "--device", str(setting.device)], "sudoku solve"):
            raise RuntimeError(errors.getvalue())


def file_forms(setting: Setting) -> Rows:
    """Seconds for a million puzzles from file to file, beyond start-up."""
    (puzzles,) = (whole_set[:10_000] for whole_set in setting.sudokus("17_clue").values())
    lines = grid_lines(puzzles.numpy()).decode().split()
    solutions = grid_lines(sudoku.solve(puzzles).grids.numpy()).decode().split()
    fields = [
        {"number": number, "puzzle": puzzle, "solution": solution, "rating": number % 120 / 10}
        for number, (puzzle, solution) in enumerate(zip(lines, solutions))
    ]
    repeats = _MILLION // len(puzzles)
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, row) in _FORMS.items():
            Path(folder, name).write_text(
                header + "".join(row.format(**row_fields) + "\n" for row_fields in fields) * repeats
            )
        for name, values in (("JSON strings", lines), ("JSON nested lists", puzzles.tolist())):
            Path(folder, name).write_text("[" + ", ".join([json.dumps(values)[1:-1]] * repeats) + "]")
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
