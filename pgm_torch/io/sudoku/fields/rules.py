"""A record's rules beyond those of plain sudoku. Regions, cages and diagonals are applied, and others are noticed."""

import re
from collections.abc import Iterator
from functools import cached_property, lru_cache
from math import isqrt
from typing import Any, NamedTuple

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.fields.names import names_prompts, rank_as_puzzle, words_of
from pgm_torch.io.sudoku.grids.maps import cage_area, is_map, parse_cages, parse_regions
from pgm_torch.io.sudoku.grids.values import has_words, is_empty
from pgm_torch.io.sudoku.records import GRID_AREAS, Hints

# Each rule, with the words that name it in a field's name or in a description.
_RULES = {
    "little killer clues": r"little ?killers?",
    "killer cages": r"(?<!little )killer|cages?",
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
    "regions": r"^regions?$|region map|jigsaw|irregular",
    "extra regions": r"extra ?regions?|windoku|hyper",
}
_PATTERNS = {rule: re.compile(rf"\b({pattern})\b") for rule, pattern in _RULES.items()}
# These name a rule only if they hold a list.
_LISTS_OF_MARKS = {"odd": "odd and even cells", "even": "odd and even cells", "dots": "Kropki dots"}
# A prompt for a plain sudoku may use the other words in passing.
_IN_PROMPTS = re.compile(
    r"\b(?:(?:little )?killer|cages?|thermo(?:meter)?s?|kropki|renban|whispers?"
    r"|anti.?k(?:night|ing)|k(?:night|ing).?s move|arrows?"
    r"|diagonals?|sudoku.x|x.sudoku|(?:non.?)?consecutive|windoku|sandwich|jigsaw|irregular|greater.than|futoshiki)\b"
)
_ADVICE = {
    "diagonals": "give --diagonals to apply it",
    "regions": "give a map of them in a field 'regions', or with --regions",
    "extra regions": "give them with --extra-regions",
    "killer cages": "give a list of them in a field 'cages'",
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
# Under these names, only a sound map is one of regions.
_VAGUE_NAMES = ("boxe", "area", "layout", "group", "block")
# A smaller number under the name of a map may be a count.
_FEWEST_DIGITS_IN_A_MAP = 3
# By the words of a field's own name.
_KINDS = {
    "region": "regions",
    **{f"region {word}": "regions" for word in ("map", "id", "grid", "label")},
    **dict.fromkeys(_VAGUE_NAMES, "regions"),
    "cage": "cages",
    "killer cage": "cages",
    "killercage": "cages",
    "cage sum": "cage_sums",
    "diagonal": "diagonals",
    "i diagonal": "diagonals",
}
_IN_WORDS = {"regions": "regions", "cages": "killer cages", "diagonals": "diagonals"}
_SWITCHED_ON = ("true", "yes", "1", "1.0")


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


def _is_off(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_off, value.values()))
    return is_empty(value) or (not isinstance(value, list) and str(value).strip().lower() in _SWITCHED_OFF)


def _findings(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Each rule that a field asks for, with the attribute of `Asked` that this leads to."""
    if not (may_hold_rules(name) or isinstance(value, dict)) or _is_off(value):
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
            is_given = rule.removeprefix("extra ") in hints.given_rules or (rule in applied and kind != "refusal")
            if is_given or (hints.ignores_rule_words and kind != "refusal"):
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


@lru_cache(1 << 12)
def kind_of_rule(name: str) -> str | None:
    return _KINDS.get(" ".join(words_of(name.rpartition(".")[2])))


def is_sound_map(value: Any) -> bool:
    try:
        return is_map(value) and bool(parse_regions(value, 0))
    except InputError:
        return False


def _gives(kind: str, key: str, value: Any) -> bool:
    text = "" if isinstance(value, list | dict) else str(value).strip().lower()
    if kind == "diagonals" or text in _SWITCHED_ON or _is_off(value):
        return kind == "diagonals" and text in _SWITCHED_ON
    if " ".join(words_of(key)) in _VAGUE_NAMES:
        return is_sound_map(value)
    if kind != "regions":
        return isinstance(value, str | list) or (
            isinstance(value, dict) and all(isinstance(each, dict) for each in value.values())
        )
    is_damaged = key.lower() != "region" and sum(map(str.isdigit, text)) >= _FEWEST_DIGITS_IN_A_MAP
    return is_map(value) or is_damaged


def _rule_fields(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    for key, value in fields.items():
        kind = kind_of_rule(key)
        if kind == "diagonals" and (key[-1] in "+-/\\" or sum(rules_named(each) == [kind] for each in fields) > 1):
            continue  # It may mean only one of the two.
        if kind and _gives(kind, key, value):
            yield kind, prefix + key, value
        elif isinstance(value, dict):
            yield from _rule_fields(value, f"{prefix}{key}.")


def has_own_map(fields: dict[str, Any]) -> bool:
    return any(kind != "diagonals" for kind, *_ in _rule_fields(fields))


class OwnRules:
    """One record's. A fault in them raises `InputError`, which names the field."""

    def __init__(self, fields: dict[str, Any], hints: Hints) -> None:
        found = list(_rule_fields(fields)) if hints.applies_rules else []
        self.names = {kind: name for kind, name, _ in found}
        self._values = {kind: value for kind, _, value in found}
        self._all_names = {name for _, name, _ in found}
        self._rivals = [name for kind, name, value in found if value != self._values[kind]]
        self._cells_from = hints.cells_from
        self._flags_give_regions = "regions" in hints.given_rules

    @property
    def applied(self) -> frozenset[str]:
        """In the words of `other_rules`."""
        return frozenset(_IN_WORDS[kind] for kind in self.names if kind in _IN_WORDS)

    def others(self, fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        """The record's fields without these rules, at any depth."""
        return {
            key: self.others(value, f"{prefix}{key}.") if isinstance(value, dict) else value
            for key, value in fields.items()
            if prefix + key not in self._all_names
        }

    def _parsed(self, kind: str, parse: Any, *arguments: Any) -> Any:
        try:
            return parse(self._values[kind], *arguments)
        except InputError as error:
            raise InputError(f"the field {self.names[kind]!r}: {error}") from None

    @cached_property
    def regions(self) -> list[int] | None:
        try:
            return self._parsed("regions", parse_regions, self._cells_from) if "regions" in self.names else None
        except InputError:
            if not self._flags_give_regions:
                raise
            return None

    def size_of_cages(self) -> int:
        """That of the grid which they fill, or else 9."""
        area = self._parsed("cages", cage_area, self._values.get("cage_sums"))
        return isqrt(area) if area in GRID_AREAS else 9

    def check(self) -> None:
        """For a record whose puzzle is unread, perhaps for a fault in its rules."""
        if not self.regions and "cages" in self.names:
            self.size_of_cages()

    def keywords(self, size: int) -> dict[str, Any]:
        """For `sudoku.solve`, with a flat list for each map."""
        if self._rivals:
            raise InputError(f"the field {self._rivals[0]!r} gives other rules than a later one of its kind")
        found: dict[str, Any] = {"extra_regions": "diagonals"} if "diagonals" in self.names else {}
        if self.regions and len(self.regions) != size**2:
            raise InputError(
                f"the field {self.names['regions']!r} has {len(self.regions)} cells, and the puzzle {size**2}"
            )
        if self.regions:
            found["regions"] = self.regions
        if "cages" in self.names:
            sums = self._values.get("cage_sums")
            found["cages"], found["cage_sums"] = self._parsed("cages", parse_cages, sums, size, self._cells_from)
        elif "cage_sums" in self.names:
            raise InputError(f"the field {self.names['cage_sums']!r} has no field 'cages' beside it")
        return found
