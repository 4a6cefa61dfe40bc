"""All that a program can rely on, as JSON.

To record a release, run `python -m tests.promises.surface > tests/promises/RELEASE/surface.json` on it.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import io
import json
import tempfile
from pathlib import Path

from PIL import Image
from skimage import data

import pgm_torch
from pgm_torch.cli import main
from pgm_torch.cli.commands import _command_tree
from pgm_torch.io.presets import shipped_presets
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED

ROOT = Path(pgm_torch.__file__).parents[1]
# Between them, these give every key that a summary can have.
COMMANDS = [
    "sudoku generate --count 2",
    "sudoku solve puzzles.csv --check-unique",
    "sudoku solve puzzles.csv --method sinkhorn --finish",
    "sudoku solve puzzles.csv --compare --rounds 1",
    "jigsaw scramble set/cat.png --piece-size 50 -o scrambled.png",
    "jigsaw unscramble scrambled.png --piece-size 50 --key scrambled.key.json",
    "jigsaw bp set/cat.png --piece-size 50 --maps maps.png --animation bp.gif",
    "jigsaw ga set/cat.png --piece-size 50 --generations 1",
    "jigsaw evaluate set --piece-size 50 --estimate-puzzles",
    "jigsaw compare set/cat.png --sizes 2x2 --methods csp --missing 1 --missing-size 2x3 --repeats 1",
    "jigsaw train set --steps 1",
    "infer model.uai --given 0=1",
    "infer model.uai --evidence rows.csv",
    "uai model.uai --task MAR MAP",
    "benchmark operators",
]


def _parameters(function):
    """Each parameter's position, or None if it has none, and whether it may be left out."""
    return {
        name: {
            "position": position if each.kind == each.POSITIONAL_OR_KEYWORD else None,
            "optional": each.default is not each.empty or each.kind == each.VAR_KEYWORD,
        }
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def _describe(thing):
    if inspect.ismodule(thing):
        return {name: _describe(getattr(thing, name)) for name in thing.__all__}
    if not inspect.isclass(thing):
        return {"parameters": _parameters(thing)}
    if issubclass(thing, enum.Enum):
        return {member.name: member.value for member in thing}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = {name: member for name, member in inspect.getmembers(thing) if not name.startswith("_")}
    return {
        "parameters": _parameters(thing),
        "attributes": fields + [name for name, member in members.items() if isinstance(member, property)],
        "methods": {name: _describe(member) for name, member in members.items() if inspect.isfunction(member)},
    }


def flags(parser):
    """What each flag, positional argument and subcommand of `parser` takes."""
    found, positionals = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found |= {name: flags(subparser) for name, subparser in action.choices.items()}
            continue
        positionals += not action.option_strings
        for name in action.option_strings or [f"argument {positionals}"]:
            found[name] = {"nargs": action.nargs, "choices": list(action.choices or [])}
    return found


def _keys(value):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return _keys(value[0])
    return {key: _keys(member) for key, member in value.items()} if isinstance(value, dict) else {}


def _summary(command):
    errors = io.StringIO()
    with contextlib.redirect_stderr(errors), contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
        main([*command.split(), "--json"])
    return _keys(json.loads(errors.getvalue().splitlines()[-1]))


def summaries():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("puzzles.csv").write_text(f"puzzle,solution\n{ANANTHAGOPAL},{ANANTHAGOPAL_SOLVED}\n")
        Path("model.uai").write_text("MARKOV 2 2 3 1 2 0 1 6 1 2 3 4 8 2")
        Path("rows.csv").write_text("0,1\n1,2\n")
        Path("set").mkdir()
        Image.fromarray(data.chelsea()[:200, :300]).save("set/cat.png")
        return {command: _summary(command) for command in COMMANDS}


PARTS = {
    "python": lambda: _describe(pgm_torch),
    "flags": lambda: flags(_command_tree()),
    "summaries": summaries,
    "presets": lambda: list(shipped_presets()),
    "scripts": lambda: {
        path.name: path.read_text().split('command="')[1].split('"')[0]
        for path in sorted(ROOT.glob("scripts/*.py"))
        if 'command="' in path.read_text()
    },
}

if __name__ == "__main__":
    print(json.dumps({name: describe() for name, describe in PARTS.items()}, indent=1))
