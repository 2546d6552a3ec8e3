"""A data set with its exact answers, and one pass over its queries."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from s3_relay import Relay, Traffic

K = 10
ELEMENTS = {".u8bin": "u1", ".f16bin": "<f2", ".fbin": "<f4"}
ROWS_AT_ONCE = 100_000
Vectors = NDArray[Any]


def read(directory: Path, pattern: str) -> Vectors | None:
    for path in directory.glob(pattern):
        return np.memmap(path, ELEMENTS[path.suffix], "r", offset=8, shape=tuple(np.fromfile(path, "<u4", 2)))
    return None


def accepted_rows(base: Vectors, queries: Vectors) -> list[set[int]]:
    """The true top K by brute force, with the rows that tie."""
    blocks = (np.asarray(base[first : first + ROWS_AT_ONCE], "f4") for first in range(0, len(base), ROWS_AT_ONCE))
    distances = np.hstack([(block**2).sum(1) - 2 * queries.astype("f4") @ block.T for block in blocks])
    return [set(np.flatnonzero(row <= np.partition(row, K - 1)[K - 1]).tolist()) for row in distances]


class DataSet:
    metric: Literal["l2"] = "l2"

    def __init__(self, directory: Path, count: int) -> None:
        part = ".proxy" if any(directory.glob("base.proxy.*")) else ""
        base, queries = read(directory, f"base{part}.*"), read(directory, f"query{part}.*")
        if base is None or queries is None:
            raise SystemExit(f"{directory} holds no base or no query file; see --help")
        self.base, self.queries = base, np.array(queries[:count])
        self.expensive_base = read(directory, "base.expensive.*")
        self.expensive_queries = read(directory, "query.expensive.*")
        self.truth = {False: accepted_rows(base, self.queries)}
        if self.expensive_base is not None and self.expensive_queries is not None:
            self.truth[True] = accepted_rows(self.expensive_base, self.expensive_queries[:count])

    @staticmethod
    def id(row: int) -> str:
        return f"document-{row}"

    @staticmethod
    def text(row: int) -> str:
        return " ".join(str(row * word * 2654435761 % 99991) for word in range(1, 30))


@dataclass(frozen=True)
class Pass:
    recall: float
    mean_ms: float
    traffic: list[Traffic]

    def summary(self) -> dict[str, object]:
        """Traffic is given by its mean and its most."""

        def spread(values: list[float]) -> list[float]:
            return [round(statistics.mean(values), 2), round(max(values), 2)]

        return {
            "recall": round(self.recall, 3),
            "ms": round(self.mean_ms, 1),
            "trips": spread([each.trips for each in self.traffic]),
            "requests": spread([each.requests for each in self.traffic]),
            "MiB": spread([each.bytes / 2**20 for each in self.traffic]),
        }


def run_pass(
    search: Callable[[int], list[int]],
    data: DataSet,
    wire: Relay,
    is_expensive: bool = False,
    prepare: Callable[[int], None] = lambda _: None,
    count: int | None = None,
) -> Pass:
    """The first `count` queries, one at a time. `prepare` is neither timed nor counted."""
    found, seconds, traffic = 0, 0.0, []
    for query, truth in enumerate(data.truth[is_expensive][:count]):
        prepare(query)
        wire.take_traffic()
        started = time.perf_counter()
        rows = search(query)
        seconds += time.perf_counter() - started
        traffic.append(wire.take_traffic())
        found += len(truth.intersection(rows))
    return Pass(found / (K * len(traffic)), 1e3 * seconds / len(traffic), traffic)
