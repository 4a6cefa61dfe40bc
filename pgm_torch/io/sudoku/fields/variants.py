"""Noticing rules beyond those of plain sudoku. A grid that was solved without them would be wrong."""

import re
from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.fields.names import names_prompts, rank_as_puzzle, words_of
from pgm_torch.io.sudoku.values.grids import cells_in, has_words, is_empty

# Each rule, with the words that name it in a field's name or in a description.
_RULES = {
    "killer cages": r"killer|cages?",
    "thermometers": r"thermo(meter)?s?",
    "arrows": r"arrows?",
    "Kropki dots": r"kropki|(white|black) dots?",
    "whisper lines": r"whispers?",
    "renban lines": r"renbans?",
    "palindrome lines": r"palindromes?",
    "sandwich sums": r"sandwich(es)?",
    "skyscraper clues": r"skyscraper (clues?|sudoku)",
    "XV clues": r"xv",
    "a knight's-move rule": r"(anti ?)?knights?",
    "a king's-move rule": r"anti ?kings?|king'?s? move",
    "a rule on consecutive digits": r"non ?consec(utive)?|adj consec",
    "inequalities": r"inequalit(y|ie|ies)|futoshiki",
    "odd and even cells": r"odd even|even odd|(odd|even) cells?",
    "marks drawn on the grid": r"visual elements?",
    "diagonals": r"diagonals?|sudoku x|x sudoku",
    "regions": r"^regions?$|region map|extra regions?|jigsaw|irregular|windoku|hyper",
}
_PATTERNS = {rule: re.compile(rf"\b({pattern})\b") for rule, pattern in _RULES.items()}
# A prompt for a plain sudoku may use the other words in passing.
_IN_PROMPTS = re.compile(
    r"(?i)\b(killer sudoku|cages?|thermo(meter)?s?|kropki|renban|whispers?|knight'?s move|anti-?knight"
    r"|(both|main|two) diagonals)\b"
)
_ADVICE = {
    "diagonals": "give --diagonals to apply it",
    "regions": "give them with --regions or --extra-regions",
}
_DESCRIBING_WORDS = frozenset(["variant", "type", "kind", "rule", "ruleset", "constraint"])
_COUNTING_WORDS = frozenset(["count", "num", "technique", "strategy", "error", "score"])
_SWITCHED_OFF = frozenset(["0", "0.0", "false", "no", "none", "null", "nan", "n/a", "-", "[]", "{}"])


def _rule_in(text: str) -> str | None:
    words = re.sub(r"[-_\W]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).lower().replace(" s ", "s ").strip()
    return next((rule for rule, pattern in _PATTERNS.items() if pattern.search(words)), None)


@lru_cache(1 << 12)
def _rule_named(name: str) -> str | None:
    return _rule_in(name) if _COUNTING_WORDS.isdisjoint(words_of(name)) else None


@lru_cache(1 << 12)
def _describes_rules(name: str) -> bool:
    words = words_of(name)
    return bool(words) and words[-1] in _DESCRIBING_WORDS


def may_name_rules(name: str) -> bool:
    """Whether a field's values must be looked at, even if they hold no words."""
    return _rule_named(name) is not None or _describes_rules(name)


def _has_other_regions(value: Any) -> bool:
    """A field named `region` may also be a place on Earth, or a map of the usual boxes."""
    maps = cells_in(value)
    if not maps:
        return isinstance(value, list | bool) or str(value).lower() in ("true", "yes", "1") or str(value)[0] == "["
    size = isqrt(len(maps[0]))
    labels = np.array(list(maps[0])).reshape(size, size)
    height, width = (int((line == labels[0, 0]).sum()) for line in (labels[:, 0], labels[0]))
    as_boxes = labels[::height, ::width].repeat(height, 0).repeat(width, 1)
    return height * width != size or not np.array_equal(labels, as_boxes)


def _rule_of(name: str, value: Any) -> str | None:
    if rule := _rule_named(name):
        if is_empty(value) or str(value).strip().lower() in _SWITCHED_OFF:
            return None
        return rule if rule != "regions" or _has_other_regions(value) else None
    if isinstance(value, dict):
        return next(filter(None, (_rule_of(str(key), member) for key, member in value.items())), None)
    if _describes_rules(name):
        return _rule_in(str(value))
    if (names_prompts(name) or rank_as_puzzle(name) is not None) and has_words(value):
        match = _IN_PROMPTS.search(str(value))
        return match and _rule_in(match[0])
    return None


def unknown_rules(fields: dict[str, Any], given_rules: frozenset[str]) -> str | None:
    """Why a record with these fields cannot be solved, if it cannot."""
    for name, value in fields.items():
        rule = _rule_of(name, value)
        if rule and rule not in given_rules:
            advice = _ADVICE.get(rule, "that rule is not supported")
            return f"the field {name!r} asks for {rule}; {advice}"
    return None
