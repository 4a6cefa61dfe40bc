"""The XML files of the OpenSudoku app."""

import re
from collections.abc import Iterable, Iterator
from xml.parsers import expat

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.grids.symbols import Decoder
from pgm_torch.io.sudoku.records import PUZZLE, Record

OPENSUDOKU_START = re.compile(r"\s*(<[?!][^>]*>\s*)*<opensudoku\b")


def parse_opensudoku(blocks: Iterable[str], source: str, decoder: Decoder) -> Iterator[Record]:
    parser = expat.ParserCreate()
    found = list[Record]()
    blank_lines, has_started = 0, False

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "game":
            puzzle = decoder.decode(attributes.get("data", "").strip())
            found.append(Record(blank_lines + parser.CurrentLineNumber, {PUZZLE: puzzle}))

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{source}: the XML defines entities, which can grow past any limit")

    parser.StartElementHandler = start
    parser.EntityDeclHandler = refuse_entity
    try:
        for block in blocks:
            if not has_started:  # XML allows nothing before its declaration.
                blank_lines = block[: block.index("<")].count("\n")
                block = block.lstrip()
                has_started = True
            parser.Parse(readable(block))
            yield from found
            found.clear()
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(
            f"{source}:{blank_lines + error.lineno}: not valid XML: {expat.ErrorString(error.code)}"
        ) from None
    yield from found
