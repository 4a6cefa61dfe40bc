"""What the name of a column, a key or an array says about its content."""

import re
from functools import lru_cache

# Best first: a table may have both a "puzzle" and a count of "clues".
PUZZLE_NAMES = ("puzzle", "quiz", "quizze", "question", "sudoku", "problem", "board", "grid", "input", "given", "clue")
SOLUTION_NAMES = ("solution", "answer", "solved", "target", "output")
REPLY_NAMES = ("prediction", "pred", "predicted", "response", "reply", "completion", "generation", "assistant")
_ANSWER_WORDS = frozenset([*SOLUTION_NAMES, *REPLY_NAMES, "truth", "ideal", "choice", "attempt", "gold", "expected"])
_PROMPT_WORDS = frozenset(["prompt", "user", "instruction", "query"])
_EXAMPLE_WORDS = frozenset(["example", "demo"])
_SETTING_WORDS = frozenset(["system", "shot"])
_THOUGHT_WORDS = frozenset(["reasoning", "thinking", "thought", "rationale"])
_SAMPLE_WORDS = frozenset(["sample", "rollout", "trial", "message", "conversation"])
# These only say how a value is wrapped, as in `response.message.content`.
_WRAPPERS = frozenset(["content", "text", "message", "value", "str", "string", "raw"])
_OF_SOLUTIONS = re.compile(rf"(?<!un)({'|'.join(SOLUTION_NAMES)})|^labels?$", re.IGNORECASE)
_NAMES_KEPT = 1 << 12


def blur_numbers(label: str) -> str:
    """The same for labels that differ only in their numbers."""
    return re.sub(r"\d+", "0", label.strip().lower())


def plain_name(heading: str) -> str:
    return heading.strip().lower().removesuffix("s")


@lru_cache(_NAMES_KEPT)
def words_of(name: str) -> tuple[str, ...]:
    """In lower case and in the singular: `modelAnswers_2` has "model" and "answer"."""
    return tuple(map(plain_name, re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)))


@lru_cache(_NAMES_KEPT)
def rank_as_puzzle(name: str) -> int | None:
    """0 for the name that most surely is a puzzle's, and None for one that is not."""
    last_part = plain_name(name.rpartition(".")[2])
    return PUZZLE_NAMES.index(last_part) if last_part in PUZZLE_NAMES else None


def names_solutions(name: str) -> bool:
    return bool(_OF_SOLUTIONS.search(name))


@lru_cache(_NAMES_KEPT)
def mentions_answers(name: str) -> bool:
    """Such as `solved_board`, but also `solution_steps`."""
    return names_solutions(name) or not _ANSWER_WORDS.isdisjoint(words_of(name))


def names_answers(name: str) -> bool:
    """Such as `model_answer`: the value itself is the answer, whatever it looks like."""
    words = [word for word in words_of(name) if word not in _WRAPPERS]
    return bool(words) and words[-1] in _ANSWER_WORDS


@lru_cache(_NAMES_KEPT)
def names_prompts(name: str) -> bool:
    return not _PROMPT_WORDS.isdisjoint(words_of(name)) and not names_answers(name)


def names_replies(name: str) -> bool:
    return not set(REPLY_NAMES).isdisjoint(words_of(name))


def names_examples(name: str) -> bool:
    """Such as `few_shot`, but not `few_shot_response`."""
    words = words_of(name)
    return not _EXAMPLE_WORDS.isdisjoint(words) or not (_SETTING_WORDS.isdisjoint(words) or names_answers(name))


def names_thoughts(name: str) -> bool:
    return not _THOUGHT_WORDS.isdisjoint(words_of(name)) and not names_answers(name)


def is_within_prompt(name: str) -> bool:
    """Such as `prompt.assistant`, which may only begin the reply."""
    return "." in name and names_prompts(name.partition(".")[0])


def may_list_replies(name: str) -> bool:
    return mentions_answers(name) or not _SAMPLE_WORDS.isdisjoint(words_of(name))


def is_one_of_several(name: str) -> bool:
    """Such as `responses.2`, which another record need not have."""
    return any(map(str.isdecimal, name.split(".")[1:]))


def is_title_of_answers(title: str) -> bool:
    """Such as `Solution 3:` or `The model's answer`."""
    words = words_of(title)
    return bool(words) and (words[0] in _ANSWER_WORDS or (names_answers(title) and "puzzle" not in words))
