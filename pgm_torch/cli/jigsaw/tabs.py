"""What `unscramble` writes and says about pieces with tabs."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import warn
from pgm_torch.common.errors import InputError
from pgm_torch.io.images import on_white

_MOST_NAMED = 5
# With fewer pieces than this to a picture, one sheet of the board is the handier guide.
_FEWEST_PIECES_IN_A_PHOTOGRAPH = 1.5


def names_of_pieces(table: jigsaw.Tabletop, pictures: Mapping[str, Tensor]) -> list[str]:
    names = list(pictures)
    return [names[source] for source in table.sources.tolist()]


def guides(restored: jigsaw.Restored, pictures: Mapping[str, Tensor], path: Path) -> dict[Path, Callable[[], Tensor]]:
    """How to draw each guide. Several go in a folder that has the path's name without its suffix."""
    from pgm_torch.report.guides import board_guide, photograph_guide

    table, names = restored.tabletop, list(pictures)
    assert table is not None
    draw: list[Callable[[], Tensor]]
    if len(table.sources) < _FEWEST_PIECES_IN_A_PHOTOGRAPH * len(names):
        own_names = names_of_pieces(table, pictures)
        draw = [partial(board_guide, restored, board, own_names) for board in restored.result.boards]
        names = [f"board_{number + 1}" for number in range(len(draw))]
    else:

        def of_photograph(source: int) -> Tensor:
            return photograph_guide(on_white(pictures[names[source]]), source, restored)

        draw = [partial(of_photograph, source) for source in range(len(names))]
    if len(draw) == 1:
        return {path: draw[0]}
    folder = path.with_suffix("")
    if folder.is_file():
        raise InputError(f"{folder}: the guides need a folder, but this is a file; choose another with --guide")
    folder.mkdir(exist_ok=True)
    stems = [Path(name).stem for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number + 1}_{stem}" for number, stem in enumerate(stems)]
    return {folder / f"{stem}_guide.jpg": each for stem, each in zip(stems, draw)}


def warn_of_pieces(table: jigsaw.Tabletop, names: list[str], about: str) -> None:
    for cause in dict.fromkeys(each.cause for each in table.left_out):
        places = [
            names[each.source] + (f" at x {each.col:.0f}, y {each.row:.0f}" if each.size else "")
            for each in table.left_out
            if each.cause == cause
        ]
        more = f"; and {len(places) - _MOST_NAMED:,} more" if len(places) > _MOST_NAMED else ""
        warn(f"{about}left out {cause}: {'; '.join(places[:_MOST_NAMED])}{more}")
    if unsure := int((~table.sure).sum()):
        warn(f"{about}{unsure:,} of {len(table.sure):,} pieces may be in wrong places; the guide marks them with ?")
