"""The *leaves* of a record: its values at every depth, under names such as `reward.truth` or `messages.user`."""

from collections.abc import Mapping
from typing import Any

from pgm_torch.io.sudoku.fields.names import may_list_replies, names_thoughts, rank_as_puzzle
from pgm_torch.io.sudoku.grids.prose import final_part
from pgm_torch.io.sudoku.grids.values import cells_in, has_words, is_single
from pgm_torch.io.sudoku.tables import Column, columns_of
from pgm_torch.io.sudoku.texts import decode_text

_SPEAKERS = {"human": "user", "gpt": "assistant", "model": "assistant", "ai": "assistant", "bot": "assistant"}
# A word between two messages keeps the rows of one from joining those of the next.
_BETWEEN_MESSAGES = "\nthen\n"
_DEEPEST = 8


def _speaker(message: Any) -> str | None:
    speaker = message.get("role", message.get("from")) if isinstance(message, dict) else None
    return _SPEAKERS.get(speaker.lower(), speaker.lower()) if isinstance(speaker, str) else None


def is_chat(value: Any) -> bool:
    return isinstance(value, list) and any(map(_speaker, value))


def _text_of(content: Any) -> str:
    """A message's content may be a list of parts."""
    if isinstance(content, dict) and (content.get("thought") is True or names_thoughts(str(content.get("type")))):
        return ""
    if isinstance(content, dict):
        return _text_of(next((content[key] for key in ("content", "value", "text", "parts") if key in content), ""))
    if isinstance(content, list) and any(isinstance(part, str | dict) for part in content):
        return "\n".join(map(_text_of, content))
    return "" if content is None else str(content)


def _gives_an_answer(reply: str) -> bool:
    text, is_marked = final_part(reply)
    return is_marked or bool(cells_in(text))


def _by_speaker(messages: list[Any]) -> dict[str, str]:
    texts: dict[str, list[str]] = {}
    for message in messages:
        if speaker := _speaker(message):
            text = _text_of(message)
            if speaker == "user" and cells_in(text):
                texts.pop("assistant", None)  # Those replies were to an earlier grid.
            texts.setdefault(speaker, []).append(text)
    if replies := texts.get("assistant"):
        texts["assistant"] = [reply for reply in replies if _gives_an_answer(reply)][-1:] or replies[-1:]
    return {speaker: _BETWEEN_MESSAGES.join(parts) for speaker, parts in texts.items()}


def _is_list_of_words(name: str, value: Any) -> bool:
    """Short replies could pass for the rows of a grid."""
    return isinstance(value, list) and may_list_replies(name) and any(map(has_words, value)) and not cells_in(value)


def _add_leaves(found: dict[str, Any], name: str, value: Any, depth: int) -> None:
    if (is_single(value) and not _is_list_of_words(name, value)) or depth > _DEEPEST:
        found[name] = decode_text(value) if isinstance(value, bytes) else value
        return
    members: dict[Any, Any] = {}
    if isinstance(value, dict):
        members = value
    elif is_chat(value):
        members = _by_speaker(value)
    elif len(value) == 1:
        _add_leaves(found, name, value[0], depth + 1)
    elif may_list_replies(name):  # Several samples from one model.
        members = dict(enumerate(value, 1))
    elif rank_as_puzzle(name) is not None:  # A grid that has lost its shape.
        found[name] = value
    for key, member in members.items():
        _add_leaves(found, f"{name}.{key}", member, depth + 1)


def leaves(fields: dict[str, Any]) -> dict[str, Any]:
    """Other collections, such as the steps of a solving, are left out."""
    if not any(isinstance(value, list | dict | bytes) for value in fields.values()):
        return fields
    found: dict[str, Any] = {}
    for name, value in fields.items():
        _add_leaves(found, name, value, 0)
    return found


def leaf_columns(columns: Mapping[str, Column], prefix: str = "") -> dict[str, Column] | None:
    """The same for whole columns of nested objects. None if a value is an object in one place and not in another."""
    found: dict[str, Column] = {}
    for name, column in columns.items():
        types = set(map(type, column)) if isinstance(column, list) else set()
        if dict not in types:
            found[prefix + name] = column
        elif len(types) == 1 and (nested := leaf_columns(columns_of(column), f"{prefix}{name}.")) is not None:
            found |= nested
        else:
            return None
    return found
