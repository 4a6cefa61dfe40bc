"""JSON and JSON Lines. A puzzle's number in the file stands for its line."""

import json
import re
from collections.abc import Iterator

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.containers.values import parse_values
from pgm_torch.io.sudoku.records import Batch, Hints, Record
from pgm_torch.io.sudoku.symbols import NINE_BY_NINE

JSON_START = re.compile(r'\s*(\{\s*"|\[\s*(["\[{\]]|(-?[\d.]+|null)\s*,))')
# A 9x9 puzzle in each usual form, with no white space and 0 for every cell.
_TEMPLATES = [json.dumps(form, separators=(",", ":")).encode() for form in ("0" * 81, [0] * 81, [[0] * 9] * 9)]


def _in_bulk(text: str) -> np.ndarray | None:
    """Puzzles [B, 9, 9], if the text is nothing but those, all in one usual form."""
    compact = text.encode().translate(None, b" \t\r\n")
    for template in _TEMPLATES:
        cells = b"0123456789" + b"." * template.startswith(b'"')
        as_zeros = bytes.maketrans(cells, b"0" * len(cells))
        if template not in compact[: len(template) + 1].translate(as_zeros):
            continue
        in_lines, in_list = len(compact) // len(template), len(compact) // (len(template) + 1)
        outline = compact.translate(as_zeros)
        if outline == b"[" + (template + b",") * (in_list - 1) + template + b"]" or outline == template * in_lines:
            return np.frombuffer(compact.translate(NINE_BY_NINE, b'[],"'), np.uint8).reshape(-1, 9, 9)
    return None


def parse_json(text: str, source: str, hints: Hints) -> Iterator[Record | Batch]:
    if hints.in_bulk and hints.allow_plain_9x9 and (puzzles := _in_bulk(text)) is not None:
        return iter([Batch(source, np.arange(1, len(puzzles) + 1), puzzles)])
    values, decoder, position = [], json.JSONDecoder(), len(text) - len(text.lstrip())
    try:
        while position < len(text):
            value, position = decoder.raw_decode(text, position)
            values.append(value)
            position = json.decoder.WHITESPACE.match(text, position).end()  # type: ignore[attr-defined]
    except json.JSONDecodeError as error:
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: the JSON nests too deeply, or holds a number that is too long") from None
    return parse_values(values, source, hints, text)
