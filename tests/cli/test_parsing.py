import re
from argparse import SUPPRESS
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, jigsaw, sudoku
from pgm_torch.cli.commands import COMMANDS, parse
from pgm_torch.cli.jigsaw import flags as jigsaw_flags
from pgm_torch.cli.sudoku import flags as sudoku_flags
from pgm_torch.io.presets import read_preset, shipped_presets

PRESET = 'version = 1\nmethod = "sinkhorn"\nmax-guesses = 5\nfinish = true\nbox = "2x3"\ndamping = 0\n'


@pytest.fixture(scope="module")
def with_preset(tmp_path_factory):
    path = tmp_path_factory.mktemp("presets") / "mine.toml"

    def read(text, *flags, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return parse(["--config", str(path), *flags], "sudoku solve")

    return read


def test_flags_override_a_preset(with_preset):
    plain, overridden = (
        with_preset(PRESET, encoding="utf-16"),
        with_preset(PRESET, "--no-finish", "--method", "exact"),
    )
    assert (plain.method, plain.max_guesses, plain.finish, plain.box, plain.damping) == (
        "sinkhorn",
        5,
        True,
        (2, 3),
        0,
    )
    assert (overridden.method, overridden.max_guesses, overridden.finish) == ("exact", 5, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dampng = 0.5", "unknown key 'dampng' \\(did you mean 'damping'"),
        ("rounds = 1.5", "rounds: expected a whole number"),
        ('finish = "no"', "true or false"),
        ('method = "guess"', "one of exact"),
        ("version = 2", "version 2"),
        ("rounds 3", "line 1"),
    ],
)
def test_bad_presets(text, message, with_preset):
    with pytest.raises(InputError, match=message):
        with_preset(text)


@given(st.integers(0, len(PRESET)), st.integers(0, 9), st.text('="[]{}.,\n-_0 9aé\0', max_size=4))
def test_mangled_presets_raise_only_input_errors(with_preset, start, length, junk):
    try:
        assert with_preset(PRESET[:start] + junk + PRESET[start + length :]).method in sudoku_flags.METHODS
    except InputError as error:
        assert "mine.toml" in str(error)


@pytest.mark.parametrize("name", shipped_presets())
def test_every_preset_fits_its_command(name):
    command = (
        "sudoku solve" if "sudoku" in name or "ananth" in name else "jigsaw compare" if name == "tybon" else "jigsaw bp"
    )
    with_preset, plain = vars(parse(["--config", name], command)), vars(parse([], command))
    stored = read_preset(shipped_presets()[name])
    assert {key for key in stored if with_preset[key] != plain[key]}
    assert all(with_preset[key] == plain[key] for key in plain.keys() - {*stored, "config", "parser"})


def test_the_command_line_lists_what_the_library_has():
    """The lists are written out twice, so that --help needs no torch."""
    assert sudoku_flags.METHODS == sudoku.api.METHODS
    assert sudoku_flags.BACKENDS == sudoku.arguments.BACKENDS
    assert set(jigsaw_flags.METHODS) == set(jigsaw.solvers.METHODS)
    assert tuple(jigsaw.seams.MEASURES) == jigsaw_flags.MEASURES
    every_option = {name for method in jigsaw.solvers.METHODS.values() for name in method.options}
    assert every_option - set(jigsaw_flags.SOLVER_OPTIONS) == {"anchors", "border"}


def test_every_script_is_a_subcommand():
    for script in (Path(__file__).parents[2] / "scripts").glob("*.py"):
        if script.name != "learn_sudoku_digits.py":  # A tutorial, which is there to be read.
            assert script.read_text().split('command="')[1].split('"')[0] in COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_short_and_covers_every_flag(name):
    required = COMMANDS[name].usage.partition("[")[0].replace("...", "").split()
    parser = parse(required, name).parser
    assert parser.format_usage().count("\n") == 1
    texts = [action.help for action in parser._actions if action.dest != "help" and action.help != SUPPRESS]
    assert [text for text in texts if not re.match(r"[A-Z].*\.( \(default: .*\))?$", text or "")] == []
    for example in COMMANDS[name].examples:
        assert parse(example.split(), name).command and f"{example}\n" in parser.format_help()
    assert all(preset in parser.format_help() for preset in COMMANDS[name].presets)


def test_every_preset_is_listed_in_some_help():
    assert {preset for command in COMMANDS.values() for preset in command.presets} == set(shipped_presets())


@pytest.mark.parametrize(
    ("command", "refused"),
    [
        ("jigsaw bp", ["--rotations", "--missing", "--unknown-size", "--plot", "--population", "--slack"]),
        ("jigsaw ga", ["--anchors", "--thumbnail-scale", "--damping"]),
    ],
)
def test_help_offers_no_flag_that_the_commands_method_refuses(command, refused):
    parser = parse([], command).parser
    assert [flag for flag in refused if flag in parser.format_help()] == []
    assert set(refused) <= set(parser._option_string_actions)
