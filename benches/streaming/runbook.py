"""A streaming runbook of big-ann-benchmarks, and the true neighbours at each of its searches."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray

K = 10
ABSENT = -1
ELEMENTS = {".u8bin": "u1", ".f16bin": "<f2", ".fbin": "<f4"}


@dataclass(frozen=True)
class Step:
    """`tags` are the ids that it touches, and `rows` the base's rows that they get."""

    operation: str
    tags: range
    rows: range


def read_steps(path: Path) -> list[Step]:
    def step(entry: dict[str, Any]) -> Step:
        tags = range(entry.get("tags_start", entry.get("start", 0)), entry.get("tags_end", entry.get("end", 0)))
        rows = range(entry["ids_start"], entry["ids_end"]) if entry["operation"] == "replace" else tags
        return Step(entry["operation"], tags, rows)

    (entries,) = yaml.safe_load(path.read_text()).values()
    return [step(entries[number]) for number in sorted(key for key in entries if isinstance(key, int))]


def read_big_ann(path: Path) -> NDArray[Any]:
    return np.fromfile(path, ELEMENTS[path.suffix], offset=8).reshape(np.fromfile(path, "<u4", 2))


class Truth:
    """Squared Euclidean neighbours by brute force. Rows come and go in whole pieces, so each is searched only once."""

    def __init__(self, base: NDArray[Any], queries: NDArray[Any], steps: list[Step]) -> None:
        self.base = base
        self.queries = queries.astype(np.float32)
        self.row_of_tag = np.full(len(base), ABSENT)
        cuts = sorted({end for step in steps for part in (step.tags, step.rows) for end in (part.start, part.stop)})
        self.pieces = [self.nearest_in(first, end) for first, end in pairwise(cuts)]
        self.piece_rows = [range(first, end) for first, end in pairwise(cuts)]

    def nearest_in(self, first: int, end: int) -> NDArray[np.int64]:
        piece = self.base[first:end].astype(np.float32)
        gaps = (piece**2).sum(axis=1) - 2 * self.queries @ piece.T
        return first + np.argpartition(gaps, min(K, len(piece)) - 1, axis=1)[:, :K]

    def apply(self, step: Step) -> None:
        self.row_of_tag[step.tags.start : step.tags.stop] = ABSENT if step.operation == "delete" else step.rows

    def live_tags(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.row_of_tag != ABSENT)

    def gaps(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """From each of the first queries to its own `rows`."""
        differences = self.base[rows] - self.queries[: len(rows), None]
        return np.asarray(np.einsum("qrd,qrd->qr", differences, differences), np.float64)

    def nearest_tags(self) -> NDArray[np.int64]:
        tag_of_row = np.full(len(self.base), ABSENT)
        tag_of_row[self.row_of_tag[self.live_tags()]] = self.live_tags()
        found = []
        for nearest, rows in zip(self.pieces, self.piece_rows, strict=True):
            is_live = tag_of_row[rows.start : rows.stop] != ABSENT
            if is_live.all():
                found.append(nearest)
            elif is_live.any():
                raise SystemExit("the runbook replaces a part of rows that it has put in the place of others")
        candidates = np.hstack(found)
        return np.asarray(tag_of_row[np.take_along_axis(candidates, self.gaps(candidates).argsort()[:, :K], axis=1)])

    def recall(self, nearest_tags: NDArray[np.int64], found_tags: NDArray[np.int64]) -> float:
        """Of answers to the first queries. A row that ties with the last true one counts."""
        rows = self.row_of_tag[found_tags]
        if (rows == ABSENT).any():
            raise SystemExit("an answer holds a deleted row")
        last = self.gaps(self.row_of_tag[nearest_tags[: len(rows), -1:]])
        return float((self.gaps(rows) <= last).mean())
