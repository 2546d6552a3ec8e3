"""A document's metadata. It is stored behind the text, so that one commit and every copy covers both."""

from __future__ import annotations

import contextlib
import json
import threading
from collections.abc import Callable, Mapping
from typing import Any

from .index import Id, Index

Metadata = dict[str, Any]
Where = Mapping[str, Any] | Callable[[Metadata], bool]
"""The values that some fields must have, or a test of the metadata."""

# JSON escapes this control character, so the last mark in a stored text is ours.
MARK = "\n\x1emetadata "
ROWS_AT_ONCE = 4096


def pack(text: str, metadata: Mapping[str, Any] | None) -> str:
    if not metadata and MARK not in text:
        return text
    remedy = "give a dict of strings, numbers, lists and dicts, with strings as keys"
    try:
        fields = dict(metadata or {})
        written = json.dumps(fields, ensure_ascii=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the metadata {metadata!r:.80} is not JSON ({error}); {remedy}") from None
    if not _has_only_string_keys(fields):
        raise ValueError(f"the metadata {metadata!r:.80} has a key that is no string; {remedy}")
    return text + MARK + written


def _has_only_string_keys(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _has_only_string_keys(each) for key, each in value.items())
    return not isinstance(value, (list, tuple)) or all(map(_has_only_string_keys, value))


def unpack(stored: str) -> tuple[str, Metadata]:
    text, mark, written = stored.rpartition(MARK)
    with contextlib.suppress(ValueError):
        if mark and isinstance(metadata := json.loads(written), dict):
            return text, metadata
    return stored, {}


def _as_test(where: Where) -> Callable[[Metadata], bool]:
    if callable(where):
        return where
    for field, value in where.items():
        names = [field, *value] if isinstance(value, Mapping) else [field]
        if any(str(name).startswith("$") for name in names):
            raise ValueError(f"the filter {where!r:.80} has an operator; give plain values, or a function")
    return lambda metadata: all(field in metadata and metadata[field] == value for field, value in where.items())


class MetadataCache:
    """The metadata of all rows, for filters. A row never changes, so each is read once."""

    def __init__(self) -> None:
        self._of_row: dict[int, tuple[Id, Metadata]] = {}
        self._turn = threading.Lock()

    def ids_that_pass(self, index: Index, where: Where) -> list[Id]:
        passes, handle = _as_test(where), index._handle()
        live: list[int] = handle.live_rows().tolist()
        with self._turn:
            unread = [row for row in live if row not in self._of_row]
            for first in range(0, len(unread), ROWS_AT_ONCE):
                rows = unread[first : first + ROWS_AT_ONCE]
                for row, name, stored in zip(rows, index._ids(rows), handle.texts(rows), strict=True):
                    self._of_row[row] = name, unpack(stored)[1]
            self._of_row = {row: self._of_row[row] for row in live}
            documents = list(self._of_row.values())
        return [name for name, metadata in documents if passes(metadata)]
