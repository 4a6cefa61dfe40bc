"""`pgm-torch jigsaw fit-restoring`: fit the weights that choose a scrambled picture's grid and border."""

from argparse import Namespace

from pgm_torch.cli.console import note, summarize
from pgm_torch.cli.jigsaw.photographs import list_photographs, read_photographs
from pgm_torch.common.progress import work_clock
from pgm_torch.io.output import check_outputs, unused_path, write_text
from pgm_torch.jigsaw.restoring.fitting.stages import fit_stages
from pgm_torch.jigsaw.weights import as_json


def run(options: Namespace) -> int:
    paths = list_photographs(options.folder)
    output = options.output or unused_path("restoring", ".json")
    check_outputs([output], [*paths, options.config])
    photographs = read_photographs(paths)
    started = work_clock()
    fitted = {}
    for stage, weights in fit_stages(photographs, options.cases, options.seed):
        fitted[stage] = weights
        note(f"fitted the {len(weights)} weights of the stage {stage!r}")
    write_text(output, as_json(fitted))

    seconds = work_clock() - started
    text = f"{options.cases:,} cases from {len(paths):,} photographs in {seconds:,.0f} s, on the CPU\nwrote {output}"
    summarize(options, text, {"cases": options.cases, "seconds": seconds, "files": [str(output)]})
    return 0
