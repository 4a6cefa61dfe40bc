"""The `pgm-torch` command. Each script in scripts/ is one of its subcommands.

Nothing heavy is imported until the options are parsed, so that `--help` and usage errors are instant.
"""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from types import ModuleType

from pgm_torch.cli.commands import Command, parse
from pgm_torch.cli.console import report, showing_progress
from pgm_torch.common.errors import InputError, is_out_of_memory
from pgm_torch.common.progress import task

# Torch's idle threads otherwise spin for milliseconds, on cores that our kernels and readers need.
_IDLE_SPINS = "3000"


def _load(command: Command) -> ModuleType:
    """Import a driver. Torch brings a million objects that never die; the collector need not visit them."""
    gc.disable()
    try:
        return command.load_driver()
    finally:
        gc.freeze()
        gc.enable()


def _keep_freed_memory() -> None:
    """Spare each round's temporaries the faulting in of their pages.

    glibc hands freed memory back to the system until it has seen one block this large come and go. The block
    is never touched, so it costs nothing. That changes the whole process, so only the command does it.
    """
    bytes(31 << 20)


def _run(options: Namespace) -> int:
    _keep_freed_memory()
    os.environ.setdefault("GOMP_SPINCOUNT", _IDLE_SPINS)
    with showing_progress():
        with task("starting"):
            driver = _load(options.command)
        with task("working"):
            status: int = driver.run(options)
        sys.stdout.flush()
    return status


def main(argv: Sequence[str] | None = None, command: str | None = None) -> int:
    """Run `pgm-torch`, or only its `command`, such as "sudoku solve". Returns the exit status."""
    try:
        return _run(parse(sys.argv[1:] if argv is None else list(argv), command))
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, which would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + getattr(signal, "SIGPIPE", 13)
    except KeyboardInterrupt as error:
        report("interrupted", "; ".join(getattr(error, "__notes__", ["stopped before the end"])))
        return 128 + signal.SIGINT
    except ModuleNotFoundError as error:
        report("error", f"this needs the module {error.name}, which is not installed; `pip install .` brings it")
        return 2
    except (InputError, OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not is_out_of_memory(error):
            raise
        cause = f"out of memory: {error}"[:300].removesuffix(": ") if is_out_of_memory(error) else str(error)
        report("error", "; ".join([cause, *getattr(error, "__notes__", [])]))
        return 2
