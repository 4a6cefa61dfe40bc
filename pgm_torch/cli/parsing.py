"""The command tree, and presets, which supply defaults that flags override."""

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from textwrap import fill
from typing import Any, NoReturn

from pgm_torch import __version__
from pgm_torch.cli.commands import COMMANDS, Command
from pgm_torch.cli.values import whole_number
from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.io.presets import find_preset, preset_summary, read_preset

_INDENT = " " * 6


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
