"""Searching an index."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

Id = int | str
"""A row number, or a string if the index was built with ids."""

Scorer = Callable[[int, list[Id]], ArrayLike]
"""From a query's number and some ids to their distances, smaller for nearer."""

Embedder = Callable[[int, list[Id]], ArrayLike]
"""From a query's number and some ids to their vectors under the expensive model."""

Ranker = Callable[[int, list[Id]], Iterable[Id]]
"""From a query's number and a window of ids to those ids, best first."""

Method = Literal["guided", "bimetric", "rerank", "single", "greedy", "cover-tree"]
MAX_K = 1_000_000
NO_ROW = 2**32 - 1


@dataclass(frozen=True, slots=True)
class Fetched:
    """What a query had to fetch from object storage."""

    trips: int
    requests: int
    bytes: int


@dataclass(frozen=True, slots=True)
class Answer:
    """The results of one query, nearest first, and what they cost."""

    ids: list[Id]
    rows: list[int]
    distances: list[float]
    expensive_calls: int
    round_trips: int
    reads: int
    cut_short: str | None
    texts: list[str] | None = None
    repairs: int = 0
    """A ranker's replies that repeated, dropped or invented ids."""
    fetched: Fetched | None = None
    """None unless the index is in a bucket."""


def _vectors(vectors: ArrayLike, name: str) -> NDArray[np.float32]:
    array = np.ascontiguousarray(np.atleast_2d(vectors), np.float32)
    if array.ndim != 2:
        raise ValueError(f"{name} has the shape {array.shape}; give one vector, or a 2-D array of them")
    return array


class Index:
    """One version of an index, or several searched as segments of one. Threads may share it."""

    def __init__(
        self,
        *paths: str | PathLike[str],
        io: Literal["auto", "uring", "pread", "mmap"] = "auto",
        cache: str | PathLike[str] | None = None,
        cache_bytes: int | None = None,
        storage_timeout: float = 30,
    ) -> None:
        """Open directories, or `s3://` URLs with the keys in the environment.

        What is fetched from a bucket is kept in the directory `cache`, up to `cache_bytes` (8 GiB in a new one).
        """
        reach = {"cache": cache, "cache_bytes": cache_bytes, "timeout": storage_timeout, "retain": 0}
        self._take(_native.Index(paths, io, reach))

    def _take(self, graph: _native.Index) -> None:
        self._handles: dict[str | None, _native.Index] = {None: graph}
        self.info: list[dict[str, Any]] = json.loads(graph.info())
        """Sizes and parameters, for each segment."""
        self._has_ids = any(segment["has_ids"] for segment in self.info)

    @property
    def version(self) -> int:
        """The number of commits that had changed the index when this was opened."""
        return int(self.info[0]["version"])

    def refreshed(self) -> Index:
        """The newest version of the index, which loads only what is new. This one keeps its own version."""
        index = object.__new__(type(self))
        index._take(self._handle().refreshed())
        return index

    def close(self) -> None:
        """Release the files. Searches that are running finish first."""
        self._handles = {}

    def __enter__(self) -> Index:  # noqa: PYI034 - `Self` needs Python 3.11
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return sum(segment["live_rows"] for segment in self.info)

    def _handle(self, model: str | None = None, *, may_start: bool = False) -> _native.Index:
        handles = self._handles
        if not handles:
            raise ValueError("the index is closed; open it again")
        if model is not None and model not in handles:
            handles[model] = handles[None].with_growing_model(model) if may_start else handles[None].with_model(model)
        return handles[model]

    def _ids(self, rows: list[int]) -> list[Id]:
        return list(self._handle().ids(rows) if self._has_ids else rows)

    def _rows(self, ids: Iterable[Id] | None) -> NDArray[np.uint32] | None:
        """Ids that the index lacks are left out."""
        if ids is None:
            return None
        if isinstance(ids, str) or getattr(ids, "dtype", None) == np.bool_:
            raise ValueError("a filter is a collection of ids; for a mask, pass numpy.flatnonzero(mask)")
        if self._has_ids:
            return np.array([row for _, row in self._handle().find([str(each) for each in ids])], np.uint32)
        rows = np.asarray(ids if isinstance(ids, np.ndarray) else list(ids), np.int64)
        return rows[(rows >= 0) & (rows <= np.iinfo(np.uint32).max)].astype(np.uint32)

    def _row_of_each(self, ids: Sequence[Id]) -> list[int]:
        row_at = dict(self._handle().find([str(each) for each in ids]))
        missing = [each for place, each in enumerate(ids) if place not in row_at]
        if missing:
            raise KeyError(missing[0])
        return [row_at[place] for place in range(len(ids))]

    def vectors(self, ids: Sequence[Id], *, model: str | None = None) -> NDArray[np.float32]:
        """The stored proxy vectors of these ids, or their vectors under `model`."""
        return np.array(self._handle(model).vectors(self._row_of_each(ids), model is not None), np.float32)

    def texts(self, ids: Sequence[Id]) -> list[str]:
        """The stored texts of these ids."""
        return self._handle().texts(self._row_of_each(ids))

    def _callback(
        self, scorer: Scorer | None, embedder: Embedder | None, ranker: Ranker | None
    ) -> tuple[str, Callable[[int, list[int]], object]] | None:
        """The role of the one that is given, and a function that speaks of rows in its place."""
        if sum(each is not None for each in (scorer, embedder, ranker)) > 1:
            raise ValueError("give only one of scorer, embedder and ranker")
        if scorer is not None:
            return "scorer", lambda query, rows: np.asarray(scorer(query, self._ids(rows)), np.float32).ravel().tolist()
        if embedder is not None:
            return "embedder", lambda query, rows: _vectors(embedder(query, self._ids(rows)), "the reply").tolist()
        if ranker is not None:
            return "ranker", lambda query, rows: self._ranked_rows(ranker, query, rows)
        return None

    def _ranked_rows(self, ranker: Ranker, query: int, rows: list[int]) -> list[int]:
        ids = self._ids(rows)
        # By their text, since a language model may write 7 for "7". Joined indexes can give two rows one id.
        rows_of: dict[str, list[int]] = {}
        for each, row in zip(ids, rows, strict=True):
            rows_of.setdefault(str(each), []).append(row)
        return [(rows_of.get(str(each)) or [NO_ROW]).pop(0) for each in ranker(query, ids)]

    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        *,
        expensive: ArrayLike | None = None,
        model: str = "default",
        scorer: Scorer | None = None,
        embedder: Embedder | None = None,
        keep: bool = True,
        ranker: Ranker | None = None,
        window: int = 20,
        budget: int = 400,
        round_trips: int | None = None,
        method: Method | None = None,
        recall: float | None = None,
        list_size: int | None = None,
        batch: int | None = None,
        patience: int | None = None,
        epsilon: float = 0.1,
        radius: float | None = None,
        allow: Iterable[Id] | None = None,
        deny: Iterable[Id] | None = None,
        read_limit: int | None = None,
        threads: int | None = None,
        with_texts: bool = False,
    ) -> list[Answer]:
        """Answer each row of `queries`, the proxy vectors. The settings are those of `bimetric search`.

        The expensive metric is the attached `model`, given the queries' `expensive` vectors, or else
        `scorer` or `ranker`. An `embedder` makes the vectors that `model` lacks, and starts it if there is none.
        `k` defaults to 10, or to all within `radius`. The GIL is released, and Ctrl-C stops it.

        If a query fails, the exception's attribute `answers` holds those of the queries before it.
        """
        proxy = _vectors(queries, "queries")
        costly = None if expensive is None else _vectors(expensive, "expensive")
        if costly is not None and len(costly) != len(proxy):
            raise ValueError(f"there are {len(proxy)} queries and {len(costly)} expensive ones; give the same in both")
        if allow is not None and deny is not None:
            raise ValueError("give allow or deny, not both")
        callback = self._callback(scorer, embedder, ranker)
        request = {
            "proxy": proxy,
            "expensive": costly,
            "callback": callback,
            "round_trips": round_trips,
            "window": window,
            "keep": keep,
            "allow": self._rows(allow),
            "deny": self._rows(deny),
            "k": (10 if radius is None else MAX_K) if k is None else k,
            "recall": recall,
            "list_size": list_size,
            "budget": budget,
            "method": method,
            "batch": batch,
            "patience": patience,
            "epsilon": epsilon,
            "radius": radius,
            "read_limit": read_limit,
            "with_ids": self._has_ids,
            "with_texts": with_texts,
            "threads": threads,
        }
        is_full = callback is None and proxy.shape[1] == self.info[0]["derived_from_dim"]
        handle = self._handle(model if costly is not None or is_full else None, may_start=embedder is not None)
        replies: list[_native._Reply] = []
        try:
            handle.search(request, replies)
        except BaseException as error:
            with contextlib.suppress(AttributeError):
                error.answers = [_answer(reply, with_texts) for reply in replies]  # type: ignore[attr-defined]
            raise
        return [_answer(reply, with_texts) for reply in replies]


def _answer(reply: _native._Reply, with_texts: bool) -> Answer:
    ids, texts, rows, distances, calls, round_trips, reads, cut_short, repairs, fetched = reply
    shown = texts if with_texts else None
    cost = None if fetched is None else Fetched(*fetched)
    return Answer(list(ids or rows), rows, distances, calls, round_trips, reads, cut_short, shown, repairs, cost)
