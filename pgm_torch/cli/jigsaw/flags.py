"""The flags of the jigsaw commands."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction

from pgm_torch.cli.values import count_or_auto, dimensions, number, region, whole_number

TYBON_METHODS = ("stochastic", "structured", "permutation", "annealing", "tabu", "csp")
METHODS = ("auto", "bp", "greedy", "genetic", *TYBON_METHODS)
MEASURES = ("auto", "adaptive", "learned", "squared", "euclidean", "lpq", "predictive", "l1", "mgc", "tybon")
# Flags that go to the solver under their own names.
SOLVER_OPTIONS = (
    "measure", "evidence", "compatibility", "mode", "exclusion", "decoding", "rounds", "damping", "population",
    "generations", "elites", "selection", "mutation", "seconds", "steps", "slack", "holes",
)  # fmt: skip


def _solver(parser: ArgumentParser, method: str) -> None:
    add = parser.add_argument_group("other methods, for comparison").add_argument
    add("--method", choices=METHODS, default=method, metavar="NAME", help=f"{', '.join(METHODS)} (default: {method})")
    add(
        "--measure",
        choices=MEASURES,
        metavar="NAME",
        help=f"of how edges fit: {', '.join(MEASURES)} (default: auto; for other methods, adaptive)",
    )
    add("--weights", metavar="FILE", help="use the learned measure with these, from `jigsaw train`")

    add = parser.add_argument_group("method bp").add_argument
    add(
        "--rounds", type=whole_number(0), metavar="N", help="the most rounds to run (default: 30; with no evidence, 90)"
    )
    add("--evidence", choices=("auto", "mean", "pixel"), help="how pieces are compared with the thumbnail")
    add("--compatibility", choices=("ratio", "gaussian"), help="how distances become potentials (default: ratio)")
    add("--mode", choices=("sum-product", "max-product"), help="the kind of message (default: sum-product)")
    add("--exclusion", action=BooleanOptionalAction, help="let each piece take one place (default: on)")
    add("--decoding", choices=("assignment", "greedy"), help="how beliefs become a board (default: assignment)")
    add("--damping", type=number(0, 1), help="the share of the old message that an update keeps (default: 0.5)")

    add = parser.add_argument_group("method genetic").add_argument
    add("--population", type=whole_number(2), metavar="N", help="boards (default: 48; for permutation, 200)")
    add("--generations", type=whole_number(0), metavar="N", help="generations to breed (default: 15)")
    add("--elites", type=whole_number(0), metavar="N", help="best boards that live on unchanged (default: 4)")
    add("--selection", choices=("roulette", "uniform"), help="how parents are drawn (default: roulette)")
    add("--mutation", type=number(0, 1), help="the chance that a child forgets a seam (default: 0.05)")

    add = parser.add_argument_group(f"methods {', '.join(TYBON_METHODS)}").add_argument
    add("--seconds", type=number(0), help="a budget of time (default: 60)")
    add("--steps", type=whole_number(1), metavar="N", help="a budget of steps")
    add("--slack", type=number(1), help="pairs of edges that may meet, for each seam")
    add("--holes", choices=("predict", "blank-first", "wildcard"), help="how csp finds holes (default: predict)")


def _puzzle(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the puzzle").add_argument
    add("--piece-size", type=dimensions, metavar="PX", help="or HxW (default: what gives 400 to 500 pieces)")
    add("--grid", type=dimensions, metavar="RxC", help="so many rows and columns, unless --piece-size is given")
    add("--resize", type=dimensions, metavar="HxW", help="resize the image first")
    add("--rotations", action=BooleanOptionalAction, default=False, help="give pieces random quarter turns")
    add("--missing", type=number(0), default=0, metavar="N", help="lose N pieces or, below 1, that share")

    add = parser.add_argument_group("damage after scrambling, in this order").add_argument
    add("--enlarge", type=number(0.01, 100), metavar="FACTOR", help="resize the scrambled picture, bicubic")
    add("--noise", type=number(0, 255), metavar="SIGMA", help="add Gaussian noise, in levels of 255")
    add("--jpeg-quality", type=whole_number(1), metavar="Q", help="save the scrambled picture as JPEG")
    add("--erode", type=whole_number(0), metavar="PX", help="cut so much from each side of each piece")


def _trial(parser: ArgumentParser, method: str) -> None:
    _puzzle(parser)
    add = parser.add_argument_group("what the solver is told").add_argument
    add("--unknown-size", action=BooleanOptionalAction, default=False, help="not the board's shape")
    add("--thumbnail-scale", type=number(0), metavar="S", help="SxS pieces a pixel; 0: none (default: 2 for bp)")
    add("--anchors", type=whole_number(0), default=0, metavar="N", help="bp: the places of N random pieces")
    _solver(parser, method)


def _demo(parser: ArgumentParser, method: str) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        metavar="IMAGE",
        help="one that is already scrambled is restored (default: a sample photograph)",
    )
    add("-o", "--output", metavar="PICTURE", help="the sheet (default: a new file in the current folder)")
    add("--maps", metavar="PICTURE", help="draw the best-buddy, direct and neighbour maps")
    add("--plot", metavar="PICTURE", help="genetic: fitness by generation (default: a new file by the sheet)")
    add("--animation", metavar="GIF", help="the best board of each generation or round")
    _trial(parser, method)


def _hide(parser: ArgumentParser, *names: str) -> None:
    """Keep out of the help what the command's own method refuses. With another --method, these flags still work."""
    for action in parser._actions:
        if action.dest in names:
            action.help = SUPPRESS


def bp(parser: ArgumentParser) -> None:
    _demo(parser, "bp")
    _hide(parser, "rotations", "missing", "unknown_size", "plot")


def ga(parser: ArgumentParser) -> None:
    _demo(parser, "genetic")
    _hide(parser, "thumbnail_scale", "anchors")


def evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="of images")
    add("-o", "--output", metavar="FILE", help="write the table here, not to standard output")
    add("--format", choices=("table", "csv", "json"), help="default: by the output's name, else table")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")
    add("--repeats", type=whole_number(1), default=1, metavar="N", help="scrambles of each image (default: 1)")
    add("--bag", type=whole_number(1), default=1, metavar="K", help="mix K images at a time (default: 1)")
    add("--estimate-puzzles", action="store_true", help="do not tell the solver K")
    _trial(parser, "auto")


def unscramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="a scrambled image, or a folder or zip file of piece images")
    add("-o", "--output", metavar="PICTURE", help="the restored picture (default: a new file in the current folder)")
    add("--piece-size", type=dimensions, metavar="PX", help="or HxW (default: found from the seams)")
    add(
        "--shape",
        type=dimensions,
        metavar="RxC",
        help="the board's rows and columns; with --region, always the cut (default: found too)",
    )
    add("--region", type=region, metavar="T,L,H,W", help="the board's top, left, height and width (default: found too)")
    add("--keep-frame", action="store_true", help="write the whole input with its pieces moved, not the board alone")
    add("--each", action="store_true", help="INPUT is a folder of separate puzzles, and -o a folder for the answers")
    add("--thumbnail", metavar="PICTURE", help="the picture on the box")

    add = parser.add_argument_group("less usual puzzles").add_argument
    add("--rotations", action=BooleanOptionalAction, help="pieces may be turned (default: tried if need be)")
    add("--unknown-size", action="store_true", help="find the board's shape, as for a folder")
    add("--puzzles", type=count_or_auto, default=1, metavar="K", help="pictures in the bag, or auto (default: 1)")

    add = parser.add_argument_group("checking the result").add_argument
    add("--doubts", metavar="PICTURE", help="also draw the picture with doubtful seams in red")
    add("--layout", metavar="JSON", help="also save where each piece goes, and each seam's confidence")
    add("--key", metavar="JSON", help="score the result against this answer key")
    _solver(parser, "auto")


def scramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="several go into one bag")
    add("-o", "--output", metavar="PATH", help="a picture, or with no suffix a new folder of pieces")
    add("--key", metavar="JSON", help="the answer key (default: the output's name with .key.json)")
    _puzzle(parser)


def compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("image", nargs="?", metavar="IMAGE", help="default: a photograph that matplotlib ships")
    add("-o", "--output", metavar="FILE", help="write the tables here, not to standard output")
    add("--plot", metavar="PICTURE", help="the times, drawn (default: a new file in the current folder)")
    sizes = [(2, 2), (3, 3), (4, 5)]
    add("--sizes", type=dimensions, nargs="*", default=sizes, metavar="RxC", help="boards (default: 2x2 3x3 4x5)")
    add("--methods", choices=TYBON_METHODS, nargs="+", default=list(TYBON_METHODS), help="auto is always added")
    add("--missing", type=whole_number(1), nargs="*", default=[1, 3], metavar="N", help="pieces to lose (default: 1 3)")
    add("--missing-size", type=dimensions, default=(10, 15), metavar="RxC", help="their board (default: 10x15)")
    add("--seconds", type=number(0), default=2.0, help="each run's budget (default: 2)")
    add("--repeats", type=whole_number(1), default=3, metavar="N", help="seeds to take the median of (default: 3)")
    add("--measure", choices=MEASURES, default="adaptive", help="of how edges fit (default: adaptive)")


def train(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="of whole pictures, like those that will be solved")
    add("-o", "--output", metavar="FILE", help="the weights (default: a new file in the current folder)")
    add("--steps", type=whole_number(1), default=14_000, metavar="N", help="puzzles to learn from (default: 14000)")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")


def fit_restoring(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="whole photographs, from which scrambled pictures are generated")
    add("-o", "--output", metavar="FILE", help="the weights, as JSON (default: a new file in the current folder)")
    add("--cases", type=whole_number(1), default=3000, metavar="N", help="pictures to generate (default: 3000)")
