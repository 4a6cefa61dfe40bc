"""The `pgm-torch` command. Each script in scripts/ is one of its subcommands.

Nothing heavy is imported until the options are parsed, so that `--help` and usage errors are instant.
"""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from types import ModuleType

from pgm_torch.cli.commands import Command
from pgm_torch.cli.console import report
from pgm_torch.cli.parsing import parse
from pgm_torch.common.errors import InputError


def _load(command: Command) -> ModuleType:
    """Import a driver. Torch brings a million objects that never die; the collector need not visit them."""
    gc.disable()
    try:
        return command.load_driver()
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None, command: str | None = None) -> int:
    """Run `pgm-torch`, or only its `command`, such as "sudoku solve". Returns the exit status."""
    try:
        options = parse(sys.argv[1:] if argv is None else list(argv), command)
        status: int = _load(options.command).run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, which would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + getattr(signal, "SIGPIPE", 13)
    except KeyboardInterrupt as error:
        report("interrupted", "; ".join(getattr(error, "__notes__", ["stopped before the end"])))
        return 128 + signal.SIGINT
    except (InputError, OSError, MemoryError) as error:
        report("error", "; ".join([str(error) or "out of memory", *getattr(error, "__notes__", [])]))
        return 2
