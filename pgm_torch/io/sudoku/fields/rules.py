"""Noticing rules beyond those of plain sudoku. A grid that was solved without them would be wrong."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from pgm_torch.io.sudoku.fields.names import names_prompts, rank_as_puzzle, words_of
from pgm_torch.io.sudoku.grids.maps import is_map
from pgm_torch.io.sudoku.grids.values import has_words, is_empty
from pgm_torch.io.sudoku.records import Hints

# Each rule, with the words that name it in a field's name or in a description.
_RULES = {
    "killer cages": r"(little)?killer|cages?",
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
    "a rule on consecutive digits": r"(non ?)?consecutive|non ?consec|adj consec",
    "inequalities": r"inequalit(y|ie|ies)|futoshiki|greater than",
    "odd and even cells": r"odd even|even odd|(odd|even) cells?",
    "marks drawn on the grid": r"visual elements?",
    "diagonals": r"diagonals?|sudoku x|x sudoku",
    "regions": r"^regions?$|region map|extra regions?|jigsaw|irregular|windoku|hyper",
}
_PATTERNS = {rule: re.compile(rf"\b({pattern})\b") for rule, pattern in _RULES.items()}
# These name a rule only if they hold a list.
_LISTS_OF_MARKS = {"odd": "odd and even cells", "even": "odd and even cells", "dots": "Kropki dots"}
# A prompt for a plain sudoku may use the other words in passing.
_IN_PROMPTS = re.compile(
    r"\b(?:killer|cages?|thermo(?:meter)?s?|kropki|renban|whispers?|anti.?k(?:night|ing)|k(?:night|ing).?s move|arrows?"
    r"|diagonals?|sudoku.x|x.sudoku|(?:non.?)?consecutive|windoku|sandwich|jigsaw|irregular|greater.than|futoshiki)\b"
)
_ADVICE = {
    "diagonals": "give --diagonals to apply it",
    "regions": "give them in a field 'regions', or with --regions or --extra-regions",
    "killer cages": "give them in a field 'cages'",
}
_DESCRIBING_WORDS = frozenset(["variant", "type", "kind", "rule", "ruleset", "constraint", "line", "tag"])
_NOTE_WORDS = frozenset(["system", "description", "title", "info", "metadata"])
_RULE_WORDS = _DESCRIBING_WORDS - {"type", "kind", "line", "tag"}
_ORDINARY = re.compile(
    r"(?i)\W*(classic|standard|normal|ordinary|plain|regular|vanilla|default|\d+x\d+|sudoku|rules?|apply|\W)*+"
)
# A field's name with one of these words is about something else.
_OTHER_WORDS = frozenset(["count", "num", "technique", "strategy", "error", "score", "symmetry", "symmetric"])
_FILLERS = frozenset(["i", "ha", "use", "with", "sudoku", "sum", "cell", "line", "clue", "map", "move", *_RULE_WORDS])
_SWITCHED_OFF = frozenset(["0", "0.0", "false", "no", "none", "null", "nan", "n/a", "-", "[]", "{}"])


class Asked(NamedTuple):
    """What a record's fields say of other rules."""

    refusal: str = ""
    """A field gives a rule that is not applied."""
    doubt: str = ""
    """Words suggest one. That cannot change the answer if the puzzle has just one ordinary solution."""
    remark: str = ""
    """There is some other text of rules."""


def _rules_in(text: str) -> list[str]:
    words = re.sub(r"[-_\W]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).lower().replace(" s ", "s ").strip()
    return [rule for rule, pattern in _PATTERNS.items() if pattern.search(words)]


def rules_in_prompt(text: str) -> list[str]:
    return [rule for match in _IN_PROMPTS.finditer(text.lower()) for rule in _rules_in(match[0])]


@lru_cache(1 << 12)
def rules_named(name: str) -> list[str]:
    parts = name.split(".") if _OTHER_WORDS.isdisjoint(words_of(name)) else ()
    return [rule for part in parts for rule in _rules_in(part)]


def _says_more(name: str) -> bool:
    """Such as `cage_fan`, but not `has_cages`."""
    words = " ".join(words_of(name.rpartition(".")[2]))
    for pattern in _PATTERNS.values():
        words = pattern.sub("", words)
    return not _FILLERS.issuperset(words.split())


@lru_cache(1 << 12)
def _describing_words(name: str) -> frozenset[str]:
    last_words = {word for part in name.split(".") for word in words_of(part)[-1:]}
    return _DESCRIBING_WORDS & last_words if _OTHER_WORDS.isdisjoint(words_of(name)) else frozenset()


def may_name_rules(name: str) -> bool:
    """Whether even a short value must be looked at."""
    return bool(rules_named(name) or _describing_words(name)) or name.lower() in _LISTS_OF_MARKS


@lru_cache(1 << 12)
def may_hold_rules(name: str) -> bool:
    is_note = not _NOTE_WORDS.isdisjoint(words_of(name)[-1:])
    return may_name_rules(name) or names_prompts(name) or rank_as_puzzle(name) is not None or is_note


def _asks_for_regions(value: Any) -> bool:
    """A field named `region` may also be a place on Earth."""
    return is_map(value) or str(value).lower() in ("true", "yes", "1")


def is_off(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(is_off, value.values()))
    return is_empty(value) or (not isinstance(value, list) and str(value).strip().lower() in _SWITCHED_OFF)


def _findings(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Each rule that a field asks for, with the attribute of `Asked` that this leads to."""
    if not (may_hold_rules(name) or isinstance(value, dict)) or is_off(value):
        return
    is_structured = isinstance(value, list) and any(isinstance(member, list | dict) for member in value)
    if rules := rules_named(name):
        kind = "doubt" if _says_more(name) and not is_structured and value is not True else "refusal"
        yield from ((kind, rule) for rule in rules if rule != "regions" or _asks_for_regions(value))
    elif name.lower() in _LISTS_OF_MARKS and isinstance(value, list):
        yield "refusal", _LISTS_OF_MARKS[name.lower()]
    elif isinstance(value, dict):
        for key, member in value.items():
            yield from _findings(f"{name}.{key}", member)
    elif _describing_words(name):
        rules = _rules_in(str(value))
        yield from (("refusal" if is_structured else "doubt", rule) for rule in rules)
        is_text = isinstance(value, str | list) and not _ORDINARY.fullmatch(str(value))
        if _describing_words(name) & _RULE_WORDS and is_text and not rules:
            yield ("doubt", "other constraints") if is_structured else ("remark", "")
    elif has_words(value):
        yield from (("doubt", rule) for rule in rules_in_prompt(value))


def other_rules(fields: dict[str, Any], hints: Hints, applied: frozenset[str] = frozenset()) -> Asked:
    """`applied` are the rules that the record itself has given."""
    found: dict[str, str] = {}
    for name, value in fields.items() if hints.looks_for_rules else ():
        for kind, rule in _findings(name, value):
            if rule in applied or rule in hints.given_rules or (hints.ignores_rule_words and kind != "refusal"):
                continue
            advice = _ADVICE.get(rule, "that rule is not supported")
            wordings = {
                "refusal": f"asks for {rule}; {advice}",
                "doubt": f"suggests {rule}, and the ordinary rules do not give just one solution; {advice}, and "
                "--ignore-rule-words solves it all the same",
                "remark": "holds rules in words, which were not applied",
            }
            found.setdefault(kind, f"the field {name!r} {wordings[kind]}")
    return Asked(**found)
