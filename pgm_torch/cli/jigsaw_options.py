"""The options of the jigsaw commands."""

from argparse import ArgumentParser, BooleanOptionalAction

from pgm_torch.cli.flags import count_or_auto, dimensions, number, whole_number

TYBON_METHODS = ("stochastic", "structured", "permutation", "annealing", "tabu", "csp")
METHODS = ("auto", "bp", "greedy", "genetic", *TYBON_METHODS)
MEASURES = ("adaptive", "squared", "euclidean", "lpq", "predictive", "l1", "mgc", "tybon")
# Flags that go to the solver under their own names.
SOLVER_OPTIONS = (
    "measure", "evidence", "compatibility", "mode", "exclusion", "decoding", "rounds", "damping", "population",
    "generations", "elites", "selection", "mutation", "seconds", "steps", "slack", "holes",
)  # fmt: skip


def _solver(parser: ArgumentParser, method: str) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, default=method, help=f"default: {method}")
    add("--measure", choices=MEASURES, help="of how edges fit (default: adaptive)")
    add("--rounds", type=whole_number(0), metavar="N", help="bp: the most rounds (default: 30)")
    add("--evidence", choices=("auto", "mean", "pixel"), help="bp: how pieces are compared with the thumbnail")
    add("--compatibility", choices=("ratio", "gaussian"), help="bp (default: ratio)")
    add("--mode", choices=("sum-product", "max-product"), help="bp (default: sum-product)")
    add("--exclusion", action=BooleanOptionalAction, help="bp: Sinkhorn exclusion (default: on)")
    add("--decoding", choices=("assignment", "greedy"), help="bp (default: assignment)")
    add("--damping", type=number(0, 1), help="bp (default: 0.5)")
    add("--population", type=whole_number(2), metavar="N", help="genetic (default: 48), permutation (200)")
    add("--generations", type=whole_number(0), metavar="N", help="genetic (default: 15)")
    add("--elites", type=whole_number(0), metavar="N", help="genetic (default: 4)")
    add("--selection", choices=("roulette", "uniform"), help="genetic (default: roulette)")
    add("--mutation", type=number(0, 1), help="genetic (default: 0.05)")
    add("--seconds", type=number(0), help="Tybon's methods: a time budget (default: 60)")
    add("--steps", type=whole_number(1), metavar="N", help="Tybon's methods: a budget of steps")
    add("--slack", type=number(1), help="Tybon's methods: pairs of edges that may meet, per seam")
    add("--holes", choices=("predict", "blank-first", "wildcard"), help="csp (default: predict)")


def _puzzle(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the puzzle").add_argument
    add("--piece-size", type=dimensions, metavar="PX", help="or HxW (default: what gives 400 to 500 pieces)")
    add(
        "--grid",
        type=dimensions,
        metavar="RxC",
        help="so many rows and columns, unless --piece-size is given",
    )
    add("--resize", type=dimensions, metavar="HxW", help="resize the image first")
    add("--rotations", action=BooleanOptionalAction, default=False, help="give pieces random quarter turns")
    add("--missing", type=number(0), default=0, metavar="N", help="lose N pieces or, below 1, that share")
    add("--jpeg-quality", type=whole_number(1), metavar="Q", help="save the scrambled picture as JPEG")


def _trial(parser: ArgumentParser, method: str) -> None:
    _puzzle(parser)
    add = parser.add_argument_group("what the solver is told").add_argument
    add("--unknown-size", action=BooleanOptionalAction, default=False, help="not the board's shape")
    add(
        "--thumbnail-scale",
        type=number(0),
        metavar="S",
        help="SxS pieces a pixel; 0: none (default: 2 for bp)",
    )
    add("--anchors", type=whole_number(0), default=0, metavar="N", help="bp: the places of N random pieces")
    _solver(parser, method)


def demo(parser: ArgumentParser, method: str) -> None:
    add = parser.add_argument
    add("image", nargs="?", help="default: a photograph that matplotlib ships")
    add("-o", "--output", metavar="PICTURE", help="the sheet (default: a new file in the current folder)")
    add("--maps", metavar="PICTURE", help="draw the best-buddy, direct and neighbour maps")
    add("--plot", metavar="PICTURE", help="genetic: fitness by generation (default: a new file by the sheet)")
    add("--animation", metavar="GIF", help="the best board of each generation or round")
    _trial(parser, method)


def evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", help="of images")
    add("-o", "--output", metavar="FILE", help="write the table here, not to standard output")
    add("--format", choices=("table", "csv", "json"), help="default: by the output's name, else table")
    add("--resume", action="store_true", help="carry on an interrupted run to the same output")
    add("--repeats", type=whole_number(1), default=1, metavar="N", help="scrambles of each image (default: 1)")
    add("--bag", type=whole_number(1), default=1, metavar="K", help="mix K images at a time (default: 1)")
    add("--estimate-puzzles", action="store_true", help="do not tell the solver K")
    _trial(parser, "auto")


def unscramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="a scrambled image, or a folder of piece images")
    add("-o", "--output", metavar="PICTURE", help="default: a new file in the current folder")
    add("--layout", metavar="JSON", help="also save where each piece goes, and each seam's confidence")
    add("--doubts", metavar="PICTURE", help="also draw the picture with doubtful seams in red")
    add("--key", metavar="JSON", help="score the result against this answer key")
    add("--piece-size", type=dimensions, metavar="PX", help="or HxW (default: found from the seams)")
    add("--shape", type=dimensions, metavar="RxC", help="the board (default: the scrambled image's own)")
    add("--unknown-size", action="store_true", help="find the board's shape, as for a folder")
    add("--rotations", action=BooleanOptionalAction, help="pieces may be turned (default: tried if need be)")
    add(
        "--puzzles",
        type=count_or_auto,
        default=1,
        metavar="K",
        help="pictures in the bag, or auto (default: 1)",
    )
    add("--thumbnail", metavar="PICTURE", help="the picture on the box")
    _solver(parser, "auto")


def scramble(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="several go into one bag")
    add("-o", "--output", metavar="PATH", help="a picture, or with no suffix a new folder of pieces")
    add("--key", metavar="JSON", help="the answer key (default: the output's name with .key.json)")
    _puzzle(parser)


def compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("image", nargs="?", help="default: a photograph that matplotlib ships")
    add("-o", "--output", metavar="FILE", help="write the tables here, not to standard output")
    add("--plot", metavar="PICTURE", help="default: a new file in the current folder")
    add("--sizes", type=dimensions, nargs="*", default=[(2, 2), (3, 3), (4, 5)], metavar="RxC")
    add(
        "--methods",
        choices=TYBON_METHODS,
        nargs="+",
        default=list(TYBON_METHODS),
        help="auto is always added",
    )
    add("--missing", type=whole_number(1), nargs="*", default=[1, 3], metavar="N", help="for the second table")
    add("--missing-size", type=dimensions, default=(10, 15), metavar="RxC", help="default: 10x15")
    add("--seconds", type=number(0), default=2.0, help="each run's budget (default: 2)")
    add(
        "--repeats",
        type=whole_number(1),
        default=3,
        metavar="N",
        help="seeds to take the median of (default: 3)",
    )
    add("--measure", choices=MEASURES, default="adaptive", help="default: adaptive")
