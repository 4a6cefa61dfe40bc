"""The flags of the jigsaw commands."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, _ArgumentGroup

from pgm_torch.cli.values import count_or_auto, dimensions, number, region, whole_number

TYBON_METHODS = ("stochastic", "structured", "permutation", "annealing", "tabu", "csp")
METHODS = ("auto", "bp", "greedy", "genetic", *TYBON_METHODS)
MEASURES = ("auto", "adaptive", "learned", "squared", "euclidean", "lpq", "predictive", "l1", "mgc", "tybon")
# Flags that go to the solver under their own names.
SOLVER_OPTIONS = (
    "measure", "evidence", "compatibility", "mode", "exclusion", "decoding", "rounds", "damping", "population",
    "generations", "elites", "selection", "mutation", "seconds", "steps", "slack", "holes",
)  # fmt: skip


_MEASURE_HELP = f"How to score the fit between two pieces' edges: {', '.join(MEASURES)}"
_RESUME_HELP = "Carry on an interrupted run that had the same output and flags."
_NEW_FILE = "(default: a new file in the current folder)"


def _hide(parser: ArgumentParser, *names: str) -> None:
    """Keep flags out of the help. They still work, with a method that takes them."""
    for action in parser._actions:
        if action.dest in names:
            action.help = SUPPRESS


def _bp_flags(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--rounds",
        type=whole_number(0),
        metavar="N",
        help="The most rounds of messages (default: 30; with no thumbnail and no anchors, 90 or more).",
    )
    add(
        "--evidence",
        choices=("auto", "mean", "pixel"),
        help="Whether a piece is compared with the thumbnail by its mean colour or pixel by pixel (default: auto).",
    )
    add(
        "--compatibility",
        choices=("ratio", "gaussian"),
        help="How the distance between two edges becomes a weight: by its ratio to the second best, or by Wu's "
        "Gaussian (default: ratio).",
    )
    add("--mode", choices=("sum-product", "max-product"), help="The kind of belief propagation (default: sum-product).")
    add("--exclusion", action=BooleanOptionalAction, help="Keep a piece from taking several places (default: on).")
    add(
        "--decoding",
        choices=("assignment", "greedy"),
        help="How probabilities become a board: by linear assignment, or the surest place first (default: assignment).",
    )
    add("--damping", type=number(0, 1), help="The share of the old message that each update keeps (default: 0.5).")


def _genetic_flags(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--population",
        type=whole_number(2),
        metavar="N",
        help="How many boards each generation has (default: 48, or 200 for the method permutation).",
    )
    add("--generations", type=whole_number(0), metavar="N", help="How many generations to breed (default: 15).")
    add(
        "--elites",
        type=whole_number(0),
        metavar="N",
        help="How many of the best boards live on unchanged (default: 4).",
    )
    add(
        "--selection",
        choices=("roulette", "uniform"),
        help="Whether fitter boards are likelier to become parents, or all are equally likely (default: roulette).",
    )
    add("--mutation", type=number(0, 1), help="The chance that a child forgets a pair of neighbours (default: 0.05).")


def _search_flags(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add("--seconds", type=number(0), help="Stop the search after this many seconds (default: 60).")
    add("--steps", type=whole_number(1), metavar="N", help="Stop the search after N steps, which makes it repeatable.")
    add("--slack", type=number(1), help="Allow this many times as many pairs of edges to meet as the board has seams.")
    add(
        "--holes",
        choices=("predict", "blank-first", "wildcard"),
        help="How the method csp finds the places of missing pieces (default: predict).",
    )


def _solver(parser: ArgumentParser, method: str, shows_all: bool = False) -> None:
    """Unless it `shows_all`, the help has only the flags of the default `method`."""
    add = parser.add_argument_group("the solver").add_argument
    where_flags_are = "" if shows_all else " `pgm-torch jigsaw evaluate --help` has the flags of the others."
    add(
        "--method",
        choices=METHODS,
        default=method,
        metavar="NAME",
        help=f"The solver: {', '.join(METHODS)} (default: {method}).{where_flags_are}",
    )
    add(
        "--measure",
        choices=MEASURES,
        metavar="NAME",
        help=f"{_MEASURE_HELP} (default: auto for the method auto, and adaptive for the others).",
    )
    add("--weights", metavar="FILE", help="Score edges with a network that `pgm-torch jigsaw train` has written.")

    for methods, declare in ((("bp",), _bp_flags), (("genetic",), _genetic_flags), (TYBON_METHODS, _search_flags)):
        group = parser.add_argument_group(f"with --method {', '.join(methods)}")
        declare(group)
        if not shows_all and method not in methods:
            _hide(parser, *(action.dest for action in group._group_actions))


def _puzzle(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the puzzle").add_argument
    add(
        "--piece-size",
        type=dimensions,
        metavar="PX",
        help="A piece's side in pixels, or its size as HxW. By default, the picture is cut into 400 to 500 pieces.",
    )
    add("--grid", type=dimensions, metavar="RxC", help="Cut this many rows and columns, unless --piece-size is given.")
    add("--resize", type=dimensions, metavar="HxW", help="Resize the picture before it is cut.")
    add("--rotations", action=BooleanOptionalAction, default=False, help="Give the pieces random quarter turns.")
    add("--missing", type=number(0), default=0, metavar="N", help="Take away N pieces, or that share if N is below 1.")

    add = parser.add_argument_group("damage after scrambling, done in this order").add_argument
    add("--enlarge", type=number(0.01, 100), metavar="FACTOR", help="Resize the scrambled picture by this factor.")
    add("--noise", type=number(0, 255), metavar="SIGMA", help="Add Gaussian noise of this size, on a scale of 255.")
    add(
        "--jpeg-quality", type=whole_number(1), metavar="Q", help="Compress the scrambled picture as JPEG of quality Q."
    )
    add("--erode", type=whole_number(0), metavar="PX", help="Cut this many pixels from each side of each piece.")


def _trial(parser: ArgumentParser, method: str, shows_all: bool = False) -> None:
    _puzzle(parser)
    add = parser.add_argument_group("what the solver is told").add_argument
    add(
        "--unknown-size",
        action=BooleanOptionalAction,
        default=False,
        help="Do not tell the solver how many rows and columns the board has.",
    )
    add(
        "--thumbnail-scale",
        type=number(0),
        metavar="S",
        help="Show the solver a thumbnail with one pixel for every SxS pieces; 0 means none (default: 2 for bp).",
    )
    add(
        "--anchors",
        type=whole_number(0),
        default=0,
        metavar="N",
        help="Tell the method auto or bp where N random pieces belong.",
    )
    _solver(parser, method, shows_all)


def _demo(parser: ArgumentParser, method: str) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        metavar="IMAGE",
        help="The picture to scramble (default: a sample photograph). One that is already scrambled is restored.",
    )
    add("-o", "--output", metavar="PICTURE", help=f"Where to draw the puzzle, the result and its errors {_NEW_FILE}.")
    add("--animation", metavar="GIF", help="Also animate the best board of each round or generation.")
    add("--maps", metavar="PICTURE", help="Also draw maps of which pieces and which neighbours are right.")
    add("--plot", metavar="PICTURE", help="Where to plot the fitness by generation (default: beside the output).")
    _trial(parser, method)


def bp(parser: ArgumentParser) -> None:
    _demo(parser, "bp")
    _hide(parser, "rotations", "missing", "unknown_size", "plot")


def ga(parser: ArgumentParser) -> None:
    _demo(parser, "genetic")
    _hide(parser, "thumbnail_scale", "anchors")


def evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="A folder of whole pictures, which are scrambled and then solved.")
    add("-o", "--output", metavar="FILE", help="Write the table to this file, and not to standard output.")
    add("--format", choices=("table", "csv", "json"), help="The form of the output. By default its suffix decides.")
    add("--resume", action="store_true", help=_RESUME_HELP)
    add("--repeats", type=whole_number(1), default=1, metavar="N", help="Scramble each picture N times (default: 1).")
    add(
        "--bag",
        type=whole_number(1),
        default=1,
        metavar="K",
        help="Mix the pieces of K pictures at a time (default: 1).",
    )
    add("--estimate-puzzles", action="store_true", help="Do not tell the solver how many pictures were mixed.")
    _trial(parser, "auto", shows_all=True)


def unscramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        metavar="INPUT",
        help="A scrambled picture, or a folder or zip file with one image for each piece. Or real pieces with tabs, "
        "which lie apart on a plain background: one scan or photograph, or a folder or zip file of them.",
    )
    add("-o", "--output", metavar="PICTURE", help=f"Where to write the restored picture {_NEW_FILE}.")
    add(
        "--guide",
        metavar="PICTURE",
        help="For pieces with tabs, where to draw the input with each piece's row and column, and an arrow for up. "
        "Several go in a folder of that name (default: beside the output).",
    )
    add(
        "--keep-frame",
        action="store_true",
        help="Write the whole input with its pieces moved, and not the board alone.",
    )
    add(
        "--each", action="store_true", help="Take INPUT as a folder of separate puzzles, and -o as one for the answers."
    )
    add("--thumbnail", metavar="PICTURE", help="A small copy of the true picture, like the one on a puzzle's box.")

    add = parser.add_argument_group("describing the board, if it is not found rightly").add_argument
    add("--piece-size", type=dimensions, metavar="PX", help="A piece's side in pixels, or its size as HxW.")
    add(
        "--shape",
        type=dimensions,
        metavar="RxC",
        help="The board's rows and columns. Without --region, a cut that is clearly better may still be taken.",
    )
    add("--region", type=region, metavar="T,L,H,W", help="The board's top, left, height and width, in pixels.")

    add = parser.add_argument_group("less usual puzzles").add_argument
    add(
        "--rotations",
        action=BooleanOptionalAction,
        help="Whether the pieces may have been turned. By default, that is tried if the upright result is poor.",
    )
    add("--unknown-size", action="store_true", help="Let the restored board have another shape than the scrambled one.")
    add(
        "--puzzles",
        type=count_or_auto,
        default=1,
        metavar="K",
        help="How many pictures the pieces come from, or auto to estimate that (default: 1).",
    )

    add = parser.add_argument_group("checking the result").add_argument
    add("--doubts", metavar="PICTURE", help="Also draw the picture with its doubtful seams in red.")
    add("--layout", metavar="JSON", help="Also save where each piece goes, and the confidence of each seam.")
    add("--key", metavar="JSON", help="Score the result against an answer key from `pgm-torch jigsaw scramble`.")
    _solver(parser, "auto")


def scramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="The pictures to cut. The pieces of several are mixed together.")
    add("-o", "--output", metavar="PATH", help="The scrambled picture or, with no suffix, a new folder of pieces.")
    add("--key", metavar="JSON", help="Where to write the answer key (default: the output's name with .key.json).")
    add(
        "--tabs",
        action="store_true",
        help="Cut pieces with tabs (by default, about 48), and scatter them as a camera would see them on a cloth.",
    )
    _puzzle(parser)


def compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("image", nargs="?", metavar="IMAGE", help="The picture to cut (default: a sample photograph).")
    add("-o", "--output", metavar="FILE", help="Write the tables to this file, and not to standard output.")
    add("--plot", metavar="PICTURE", help=f"Where to plot the times {_NEW_FILE}.")
    add(
        "--sizes",
        type=dimensions,
        nargs="*",
        default=[(2, 2), (3, 3), (4, 5)],
        metavar="RxC",
        help="The rows and columns of each board (default: 2x2 3x3 4x5).",
    )
    add(
        "--methods",
        choices=TYBON_METHODS,
        nargs="+",
        default=list(TYBON_METHODS),
        metavar="NAME",
        help=f"The methods to compare with auto (default: {' '.join(TYBON_METHODS)}).",
    )
    add(
        "--missing",
        type=whole_number(1),
        nargs="*",
        default=[1, 3],
        metavar="N",
        help="The numbers of pieces to take away for a second table; give none to skip it (default: 1 3).",
    )
    add(
        "--missing-size",
        type=dimensions,
        default=(10, 15),
        metavar="RxC",
        help="The rows and columns of the board with missing pieces (default: 10x15).",
    )
    add("--seconds", type=number(0), default=2.0, help="Stop each run after this many seconds (default: 2).")
    add("--repeats", type=whole_number(1), default=3, metavar="N", help="Take the median of N seeds (default: 3).")
    add("--measure", choices=MEASURES, default="adaptive", metavar="NAME", help=f"{_MEASURE_HELP} (default: adaptive).")


def train(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="A folder of whole pictures, like those that will be solved.")
    add("-o", "--output", metavar="FILE", help=f"Where to write the network's weights {_NEW_FILE}.")
    add("--steps", type=whole_number(1), default=14_000, metavar="N", help="Learn from N puzzles (default: 14000).")
    add("--resume", action="store_true", help=_RESUME_HELP)


def fit_restoring(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="A folder of whole photographs, from which scrambled pictures are generated.")
    add("-o", "--output", metavar="FILE", help=f"Where to write the weights, as JSON {_NEW_FILE}.")
    add(
        "--cases",
        type=whole_number(1),
        default=3000,
        metavar="N",
        help="Generate N pictures, and 3 times N for finding borders (default: 3000).",
    )
