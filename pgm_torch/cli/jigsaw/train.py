"""`pgm-torch jigsaw train`: fit the learned measure to a folder of pictures."""

import zlib
from argparse import Namespace
from collections import deque
from math import inf
from pathlib import Path
from statistics import median
from typing import Any

from pgm_torch.cli.console import note, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.photographs import list_photographs, read_photographs
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.io.journal import claim_output
from pgm_torch.io.output import check_outputs, unused_path
from pgm_torch.io.weights import read_weights, write_weights
from pgm_torch.jigsaw.seams.measures.training import Training

_STEPS_PER_CHECKPOINT = 500


def _resume(training: Training, path: Path, run: dict[str, Any]) -> None:
    stored = read_weights(path)
    if changed := [name for name in run if stored.get("run", {}).get(name) != run[name]]:
        raise InputError(f"{path}: this checkpoint is of a run with other {changed[0]}")
    training.resume(stored["weights"], stored["checkpoint"])


def _train(options: Namespace, paths: list[Path], output: Path, checkpoint: Path) -> int:
    if checkpoint.exists() and not options.resume:
        raise InputError(f"{checkpoint}: a run was broken off; carry on with --resume, or delete this file")

    photographs = read_photographs(paths)
    checksum = sum(zlib.crc32(photograph.tobytes()) for photograph in photographs)
    facts = {"steps": options.steps, "seed": options.seed, "pictures": checksum}
    device = choose_device(options.device, inf)
    training = Training(photographs, options.steps, options.seed, device)
    started = work_clock()
    if checkpoint.exists():
        _resume(training, checkpoint, facts)
    losses = deque[float](maxlen=_STEPS_PER_CHECKPOINT)
    for _ in track_progress(range(training.done, options.steps), "training"):
        losses.append(training.step())
        if training.done % _STEPS_PER_CHECKPOINT == 0 and training.done < options.steps:
            write_weights(checkpoint, training.network.state_dict(), run=facts, checkpoint=training.checkpoint())
            note(f"step {training.done:,} of {options.steps:,}: median loss {median(losses):.3f}")
    write_weights(output, training.network.state_dict(), run=facts)
    checkpoint.unlink(missing_ok=True)

    loss = median(losses)
    seconds = work_clock() - started
    text = f"{options.steps:,} steps in {seconds:,.0f} s; median loss {loss:.3f}, device {device}\nwrote {output}"
    summary = {"steps": options.steps, "loss": loss, "seconds": seconds, "device": str(device), "files": [str(output)]}
    summarize(options, text, summary)
    return 0


def run(options: Namespace) -> int:
    paths = list_photographs(options.folder)
    if options.resume and not options.output:
        raise InputError("--resume needs the -o of the run that was broken off")
    output = Path(options.output or unused_path("measure", ".pt"))
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    check_outputs([output, checkpoint], [*paths, options.config])
    with claim_output(output):
        return _train(options, paths, output, checkpoint)
