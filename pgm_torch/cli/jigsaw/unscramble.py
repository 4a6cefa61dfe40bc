"""`pgm-torch jigsaw unscramble`: restore a picture from nothing but its pieces."""

from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from pgm_torch import jigsaw
from pgm_torch.cli.console import note, options_set, report, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.jigsaw.photographs import note_stray
from pgm_torch.cli.jigsaw.tabs import guides, names_of_pieces, warn_of_pieces
from pgm_torch.cli.jigsaw.trial import describe, solver_options, solving_seconds
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.io.images import Layers, check_picture_path, count_pages, is_image, read_image, read_layers, write_image
from pgm_torch.io.output import check_outputs, unused_path
from pgm_torch.io.pieces import Pictures, holds_pieces
from pgm_torch.jigsaw.files import read_key, read_key_for_tabs
from pgm_torch.jigsaw.restoring import NotScrambled

_ADVICE = (
    "give --shape or --piece-size, or the board's place with --region. Pieces with tabs must lie apart, and not be "
    "assembled, on a plain background that fills the picture"
)
# For guessing at the number of pieces before the grid is found.
_USUAL_PIECE = 28, 28


class _Done(NamedTuple):
    lines: list[str]
    facts: dict[str, Any]
    status: int


def _numbered_paths(path: str | Path, count: int) -> list[Path]:
    path = Path(path)
    return [path] if count == 1 else [path.with_stem(f"{path.stem}_{number + 1}") for number in range(count)]


def _write(
    options: Namespace,
    output: Path,
    restored: jigsaw.Restored,
    names: list[str] | None,
    given: Mapping[str, Tensor],
    inputs: list[Any],
) -> list[Path]:
    boards, pieces, table = restored.result.boards, restored.pieces, restored.tabletop
    pictures = _numbered_paths(output, len(boards))
    doubts = _numbered_paths(options.doubts, len(boards)) if options.doubts else []
    drawings = guides(restored, given, Path(options.guide or output.with_stem(f"{output.stem}_guide"))) if table else {}
    layouts = [options.layout] if options.layout else []
    check_outputs([*pictures, *drawings, *doubts, *layouts], inputs)
    for path, picture in zip(pictures, restored.pictures):
        write_image(path, [picture])
    for path, guide in track_progress(drawings.items(), "drawing guides"):
        write_image(path, [guide()])
    for path, board in zip(doubts, boards):
        from pgm_torch.report.pictures import doubts as draw

        write_image(path, [draw(pieces, board)])
    if options.layout:
        size = pieces.shape[2], pieces.shape[3]
        jigsaw.write_layout(
            options.layout, boards, piece_size=size, names=names, grid=restored.grid, centres=restored.centres,
            angles=table.angles if table else None,
        )  # fmt: skip
    guides_or_their_folder = {path.parent if len(drawings) > 1 else path for path in drawings}
    return [*pictures, *guides_or_their_folder, *doubts, *layouts]


def _grid_in_words(grid: jigsaw.Grid) -> str:
    rows, cols = grid.rows, grid.cols
    gaps = f", with gaps of {rows.gap:g}x{cols.gap:g} px" if rows.gap or cols.gap else ""
    return (
        f"grid of {rows.count}x{cols.count} from top {rows.origin:g}, left {cols.origin:g}, "
        f"every {rows.pitch:g}x{cols.pitch:g} px{gaps}"
    )


def _comment(options: Namespace, restored: jigsaw.Restored, files: list[str], about: str) -> None:
    is_turned = any(board.turns.any() for board in restored.result.boards)
    if options.rotations is None and is_turned and not restored.tabletop:
        note(f"{about}the pieces had been rotated, so the picture as a whole may be turned")
    for sentence in restored.notes:
        note(f"{about}{sentence}")
    if options.guide and not restored.tabletop:
        warn("no guide was drawn, because the pieces have no tabs")
    if restored.tabletop:
        warn_of_pieces(restored.tabletop, files, about)
    elif not restored.scrambled:
        warn(f"{about}the picture does not look scrambled on this grid, so the result is probably wrong; check it")
    elif restored.scrambled_elsewhere:
        warn(f"{about}the picture is scrambled outside this board too; choose the part to restore with --region")
    elif restored.doubtful:
        advice = "Check the grid, or give --thumbnail" if restored.grid else "--shape or --thumbnail would help"
        warn(f"{about}the result is probably wrong in places; --doubts shows where. {advice}")


def _restore(options: Namespace, source: Path, output: Path, image: Tensor | None = None) -> _Done:
    loose = Pictures(source, note_stray) if image is None and holds_pieces(source) else None
    names = list(loose) if loose else None
    inputs = [source, *(source / name for name in names or ()), options.thumbnail, options.key, options.config]
    check_outputs([output, options.guide, options.doubts, options.layout], [*inputs, options.weights])
    if options.key:
        jigsaw.read_layout(options.key)  # A bad file is refused before the work.
    given: Mapping[str, Tensor]
    if loose:
        given, count = loose, len(loose)
    else:
        layers = read_layers(source) if image is None else image
        height, width = options.piece_size or _USUAL_PIECE
        given, count = {source.name: layers}, layers[0].numel() // (height * width)

    device = choose_device(options.device, solving_seconds(count, options.method))
    settings = options_set(
        options, "piece_size", "shape", "region", "keep_frame", "unknown_size", "method", "rotations"
    )
    settings |= options_set(options, "puzzles", "seed") | solver_options(options)
    settings["thumbnail"] = read_image(options.thumbnail) if options.thumbnail else None
    started = work_clock()
    try:
        restored = jigsaw.unscramble(loose or Layers(layers), device=device, **settings)
    except NotScrambled as error:
        raise InputError(f"{source}: {error}; if it is, {_ADVICE}") from None
    seconds = work_clock() - started
    result = restored.result
    count, _, *size = restored.pieces.shape
    table = restored.tabletop
    if table and (pages := count_pages(source)) > 1:
        warn(f"{source}: only the first of its {pages} pages was read; save them as files in one folder")
    if table and loose:
        names = names_of_pieces(table, loose)
    truth: Sequence[jigsaw.Board] = ()
    if options.key:
        truth = read_key_for_tabs(options.key, restored, names) if table else read_key(options.key, count, names)
    written = list(map(str, _write(options, output, restored, names, given, inputs)))
    pixels_kept = sum(picture[0].numel() for picture in restored.pictures)
    if not loose and restored.grid and pixels_kept < layers[0].numel() and not options.each:
        note("cropped what lies outside and between the pieces; --keep-frame keeps it")
    _comment(options, restored, list(given), f"{source.name}: " if options.each else "")

    shapes = [tuple(board.pieces.shape) for board in result.boards]
    facts = {
        "pieces": count,
        "piece_size": size,
        "boards": shapes,
        "confidence": restored.confidence,
        "seam_confidence": result.confidence,
        "notes": list(restored.notes),
        "scrambled_elsewhere": restored.scrambled_elsewhere,
        "grid": restored.grid and asdict(restored.grid),
        "scrambled": restored.scrambled,
        "doubtful": restored.doubtful,
        "seconds": seconds,
        "method": options.method,
        "device": str(device),
    }
    if table:
        facts["unsure"] = (~table.sure).nonzero()[:, 0].tolist()
        facts["left_out"] = [each._asdict() | {"source": list(given)[each.source]} for each in table.left_out]
    count = sum(int((board.pieces >= 0).sum()) for board in result.boards) if loose else count
    kind = "with tabs" if table else f"of {size[0]}x{size[1]} px"
    boards = ", ".join(f"{rows}x{cols}" for rows, cols in shapes)
    lines = [f"{count:,} pieces {kind} on {boards}; confidence {restored.confidence or 0:.0%}"]
    if restored.grid:
        lines.append(_grid_in_words(restored.grid))
    verb = "solved" if restored.scrambled else "tried"
    lines.append(f"{verb} in {seconds:.2f} s; method {options.method}, device {device}")
    lines.append(f"wrote {', '.join(written)}")
    if truth:
        scores = jigsaw.score(result, truth, None if table else restored.pieces)
        facts["scores"] = [asdict(score) for score in scores]
        lines += map(describe, scores)
    return _Done(lines, facts | {"files": written}, int(result.satisfied is False))


def _separate_puzzles(folder: Path, answers: Path) -> dict[Path, Path]:
    """Each picture, folder and zip file in `folder`, with a name for its answer that no other has."""
    if not folder.is_dir():
        raise InputError(f"{folder}: --each takes a folder of puzzles")
    sources = []
    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and (holds_pieces(path) or is_image(path)):
            if path.resolve() != answers.resolve():
                sources.append(path)
        else:
            note_stray(path)
    if not sources:
        raise InputError(f"{folder}: the folder holds no puzzles")
    uses = Counter(name.casefold() for path in sources for name in {path.stem, path.name})
    return {path: answers / f"{path.stem if uses[path.stem.casefold()] == 1 else path.name}.png" for path in sources}


def _restore_each(options: Namespace, folder: Path) -> _Done:
    if single := list(options_set(options, "guide", "doubts", "layout", "key", "thumbnail")):
        raise InputError(f"--{single[0]} is for one puzzle, so it cannot go with --each")
    answers = Path(options.output or unused_path(f"{folder.resolve().name}_solved", ""))
    if answers.resolve() == folder.resolve() or answers.is_file():
        raise InputError(f"{answers}: with --each, the output must be a folder other than the input")
    outputs = _separate_puzzles(folder, answers)
    entries = []
    answers.mkdir(parents=True, exist_ok=True)
    for source, output in track_progress(outputs.items(), "puzzles"):
        try:
            entries.append({"input": str(source)} | _restore(options, source, output).facts)
        except (InputError, MemoryError) as error:
            cause = str(error) or "out of memory"
            report("error", cause if str(source) in cause else f"{source}: {cause}")
            entries.append({"input": str(source), "error": cause})
    failed = sum(bool(entry.get("error")) for entry in entries)
    doubtful = sum(bool(entry.get("doubtful")) for entry in entries)
    line = f"{len(entries) - failed - doubtful:,} restored, {doubtful:,} doubtful, {failed:,} failed"
    facts = {"puzzles": entries, "doubtful": doubtful, "failed": failed, "folder": str(answers)}
    return _Done([line, f"wrote to {answers}"], facts, int(failed > 0))


def run(options: Namespace, image: Tensor | None = None) -> int:
    """`image` is the input's picture [3, H, W], if that has been read already."""
    source = Path(options.input)
    if options.each:
        done = _restore_each(options, source)
    else:
        output = options.output or unused_path(f"{source.resolve().stem}_solved", ".png", family=options.puzzles != 1)
        for path in (output, options.guide, options.doubts):
            check_picture_path(path)
        done = _restore(options, source, Path(output), image)
    summarize(options, "\n".join(done.lines), done.facts)
    return done.status
