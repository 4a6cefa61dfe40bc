"""Every command and its flags, and presets, which supply defaults that flags override."""

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from importlib import import_module
from textwrap import fill
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

from pgm_torch import __version__
from pgm_torch.cli.values import whole_number
from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.io.presets import find_preset, preset_summary, read_preset

_INDENT = " " * 6


class Command(NamedTuple):
    summary: str
    usage: str
    """The arguments that most users need."""
    folder: str
    driver: str
    """The module of that folder whose `run` does the work. It is slow to import."""
    flags: str
    """The function of that folder's `flags` module, which is quick to import, that declares the flags."""
    examples: tuple[str, str]
    """The arguments of two runs, which end the help."""
    presets: tuple[str, ...] = ()
    """The names of the shipped presets that suit it."""

    def declare_flags(self, parser: ArgumentParser) -> None:
        getattr(import_module(f"pgm_torch.{self.folder}.flags"), self.flags)(parser)

    def load_driver(self) -> ModuleType:
        return import_module(f"pgm_torch.{self.folder}.{self.driver}")


_SUDOKU_PRESETS = ("wu_sudoku", "ananthagopal_sequential", "ananthagopal_randomized", "ananthagopal_sinkhorn")

COMMANDS = {
    "sudoku solve": Command(
        summary="Solve the sudokus in some files, check any answers beside them, and write one result for each.",
        usage="[FILE ...] [-o FILE]",
        folder="cli.sudoku",
        driver="solve",
        flags="solve",
        examples=("puzzles.txt -o answers.txt", "puzzles.txt -o answers.csv --method sum-product --finish"),
        presets=_SUDOKU_PRESETS,
    ),
    "sudoku generate": Command(
        summary="Make random sudokus that each have exactly one solution.",
        usage="[--count N] [-o FILE]",
        folder="cli.sudoku",
        driver="generate",
        flags="generate",
        examples=("--count 1000 -o puzzles.txt", "--count 100 --clues 28-32 --difficulty hidden -o easy.jsonl"),
    ),
    "sudoku rate": Command(
        summary="Give the simplest logic that solves each sudoku in some files, and the guesses that a search needs.",
        usage="FILE ... [-o FILE]",
        folder="cli.sudoku",
        driver="rate",
        flags="rate",
        examples=("puzzles.txt -o ratings.txt", "puzzles.txt --diagonals -o ratings.csv"),
    ),
    "jigsaw unscramble": Command(
        summary="Put a scrambled picture, a screenshot of a puzzle or a folder of pieces back together.",
        usage="INPUT [-o PICTURE]",
        folder="cli.jigsaw",
        driver="unscramble",
        flags="unscramble",
        examples=("scrambled.png -o solved.png", "scrambled.png --piece-size 28 --doubts doubts.png"),
    ),
    "jigsaw scramble": Command(
        summary="Cut pictures into shuffled pieces, and write the puzzle and its answer key.",
        usage="IMAGE ... [-o PATH]",
        folder="cli.jigsaw",
        driver="scramble",
        flags="scramble",
        examples=("img.png --piece-size 28 -o scrambled.png", "img.png --grid 6x8 --rotations -o pieces"),
    ),
    "jigsaw bp": Command(
        summary="Scramble a picture, solve it by belief propagation, and draw the result beside the original.",
        usage="[IMAGE] [-o PICTURE]",
        folder="cli.jigsaw",
        driver="demo",
        flags="bp",
        examples=("img.png -o sheet.png", "img.png --thumbnail-scale 0 --animation beliefs.gif"),
        presets=("wu_jigsaw",),
    ),
    "jigsaw ga": Command(
        summary="Scramble a picture, solve it with a genetic algorithm, and draw the result beside the original.",
        usage="[IMAGE] [-o PICTURE]",
        folder="cli.jigsaw",
        driver="demo",
        flags="ga",
        examples=("img.png -o sheet.png", "img.png --config joshi --animation generations.gif"),
        presets=("joshi",),
    ),
    "jigsaw evaluate": Command(
        summary="Scramble and solve every picture in a folder, and give a table of one method's scores.",
        usage="FOLDER [-o FILE]",
        folder="cli.jigsaw",
        driver="evaluate",
        flags="evaluate",
        examples=("photos --piece-size 28", "photos --method greedy --rotations -o scores.csv"),
        presets=("wu_jigsaw", "joshi", "paikin_tal"),
    ),
    "jigsaw compare": Command(
        summary="Time several search methods on small jigsaws, as in the comparison in Tybon's thesis.",
        usage="[IMAGE] [-o FILE]",
        folder="cli.jigsaw",
        driver="compare",
        flags="compare",
        examples=("img.png --plot times.png", "--sizes 3x3 4x4 --methods tabu csp --missing"),
        presets=("tybon",),
    ),
    "jigsaw train": Command(
        summary="Train the network that scores how well two pieces fit, on pictures of your own.",
        usage="FOLDER [-o FILE]",
        folder="cli.jigsaw",
        driver="train",
        flags="train",
        examples=("photos -o own.pt", "photos -o quick.pt --steps 100"),
    ),
    "jigsaw fit-restoring": Command(
        summary="Fit the weights with which unscramble chooses a picture's grid and gives its confidence.",
        usage="FOLDER [-o FILE]",
        folder="cli.jigsaw",
        driver="fit_restoring",
        flags="fit_restoring",
        examples=("photos -o weights.json", "photos -o quick.json --cases 100"),
    ),
    "infer": Command(
        summary="Give the posterior probabilities of a Bayesian network or another model, given some evidence.",
        usage="MODEL [--given VAR=STATE ...]",
        folder="cli.models",
        driver="infer",
        flags="infer",
        examples=("commute.bif --given late=yes", "commute.bif --evidence rows.csv --query strike -o posteriors.csv"),
    ),
    "fit": Command(
        summary="Learn a Bayesian network's tables from rows of data, in which cells may be missing.",
        usage="NETWORK ROWS [-o FILE]",
        folder="cli.models",
        driver="fit",
        flags="fit",
        examples=("commute.bif rows.csv -o fitted.bif", "commute.bif rows.csv -o fitted.bif --pseudo-count 1"),
    ),
    "uai": Command(
        summary="Answer the tasks of the UAI inference competition for a model, in the competition's formats.",
        usage="MODEL [EVIDENCE]",
        folder="cli.models",
        driver="uai",
        flags="uai",
        examples=("model.uai model.uai.evid", "model.uai --task MAR MPE PR -o result"),
    ),
    "check-gpu": Command(
        summary="Check every GPU kernel against the CPU, and time the main jobs on both.",
        usage="[ROW ...] [-o FILE]",
        folder="gpu_check",
        driver="command",
        flags="check_gpu",
        examples=("-o table.md", "kernel sudoku-exact --count 100000"),
    ),
    "benchmark": Command(
        summary="Measure the speeds and accuracies that the manual reports.",
        usage="[SECTION ...]",
        folder="benchmarks",
        driver="command",
        flags="benchmark",
        examples=("ising scaling", "fused --data sets --tdoku libtdoku.so"),
    ),
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def format_help(self) -> str:
        """The presets and examples are added here, since argparse would run their lines together."""
        text = super().format_help()
        command = self.get_default("command")
        if command is None:
            return text
        if command.presets:
            text += "\npresets for --config:\n" + "".join(map(_preset_in_help, command.presets))
        return text + "\nexamples:\n" + "".join(f"  {self.prog} {example}\n" for example in command.examples)


def _preset_in_help(name: str) -> str:
    summary = preset_summary(find_preset(name))
    return f"  {name}\n{fill(summary, initial_indent=_INDENT, subsequent_indent=_INDENT)}\n"


def _build(parser: ArgumentParser, command: Command) -> ArgumentParser:
    parser.description = command.summary
    parser.usage = f"%(prog)s {command.usage} [options]"
    parser.allow_abbrev = False  # An abbreviation would break as soon as a similar flag is added.
    command.declare_flags(parser)
    add = parser.add_argument_group("options of every command").add_argument
    add("--config", metavar="PRESET", help="Take defaults for the flags from a named preset or a TOML file.")
    add("--device", help="Run on cpu, cuda or cuda:N. By default, long jobs use CUDA if there is a GPU.")
    add("--seed", type=whole_number(0), default=0, help="The seed of all random choices (default: 0).")
    add("--json", action="store_true", help="Print the summary as one line of JSON.")
    defaults = {action.dest: action.default for action in parser._actions}  # Before a preset changes them.
    parser.set_defaults(command=command, parser=parser, defaults=defaults)
    return parser


def _command_tree() -> ArgumentParser:
    root = _Parser(prog="pgm-torch", description="Graphical models and puzzle solvers, batched in PyTorch.")
    root.add_argument("--version", action="version", version=__version__)
    branches = {"": root.add_subparsers(required=True, metavar="COMMAND")}
    for name, command in COMMANDS.items():
        family, _, leaf = name.rpartition(" ")
        if family not in branches:
            members = ", ".join(other.split()[1] for other in COMMANDS if other.startswith(family))
            branch = branches[""].add_parser(family, help=f"The commands for {family}s: {members}.")
            branches[family] = branch.add_subparsers(required=True, metavar="COMMAND")
        _build(branches[family].add_parser(leaf, help=command.summary), command)
    return root


def _preset_value(action: Action, value: Any) -> Any:
    """`value`, held to the same checks as the flag."""
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ArgumentTypeError(f"expected true or false; got {value!r}")
        return value
    several = action.nargs in ("*", "+")
    items = value if several and isinstance(value, list) else [value]
    if any(isinstance(item, bool | list | dict) for item in items):
        raise ArgumentTypeError(f"expected a number or a string; got {value!r}")
    converted = [(action.type or str)(str(item)) for item in items]  # type: ignore[operator]
    if action.choices and (wrong := [item for item in converted if item not in action.choices]):
        raise ArgumentTypeError(f"expected one of {', '.join(action.choices)}; got {wrong[0]!r}")
    return converted if several else converted[0]


def _apply_preset(parser: ArgumentParser, name: str) -> None:
    path = find_preset(name)
    flags = {action.dest: action for action in parser._actions if action.option_strings}
    del flags["help"], flags["config"]
    for key, value in read_preset(path).items():
        if key not in flags:
            raise InputError(f"{path}: unknown key {key!r}{nearest_hint(key, flags)} for {parser.prog}")
        try:
            parser.set_defaults(**{key: _preset_value(flags[key], value)})
        except (ArgumentTypeError, ValueError) as error:
            raise InputError(f"{path}: {key}: {error}") from None


def parse(argv: list[str], command: str | None) -> Namespace:
    parser = _Parser()
    if command is None:
        # Only a parser without subcommands can take files and flags in any order, so the tree only explains.
        command = next((name for name in COMMANDS if argv[: len(name.split())] == name.split()), None)
        if command is None:
            return _command_tree().parse_args(argv)
        parser.prog = f"pgm-torch {command}"
        argv = argv[len(command.split()) :]
    options = _build(parser, COMMANDS[command]).parse_intermixed_args(argv)
    if options.config:
        _apply_preset(parser, options.config)
        options = parser.parse_intermixed_args(argv)
    return options
