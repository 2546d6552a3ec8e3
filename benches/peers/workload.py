"""What every engine is given, and what it reports back."""

from __future__ import annotations

import json
import resource
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

K = 10
THREADS = 2
DEGREE = 64
CACHED_NODES = 10_000
LISTS = (12, 20, 28, 44, 70, 140, 280)
BEAMS = (4, 8)
SECTOR = 4096
ELEMENTS = {".u8bin": "u1", ".f16bin": "<f2", ".fbin": "<f4"}


@dataclass(frozen=True)
class Workload:
    base: str
    queries: str
    truth: str
    metric: str
    code_bytes: int
    build_list: int
    directory: str

    def encode(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def decode(text: str) -> Workload:
        return Workload(**json.loads(text))


@dataclass(frozen=True)
class Point:
    """One search setting: throughput on THREADS threads, latency one query at a time."""

    setting: str
    recall: float
    qps: float
    mean_ms: float
    p99_ms: float
    reads: float


def read_vectors(path: str) -> NDArray[Any]:
    rows, dim = np.fromfile(path, "<u4", 2)
    return np.memmap(path, ELEMENTS[Path(path).suffix], "r", offset=8, shape=(int(rows), int(dim)))


def recall(found: Sequence[Sequence[int]], truth_path: str) -> float:
    """A row that ties with the true tenth neighbour counts as found."""
    queries, depth = (int(n) for n in np.fromfile(truth_path, "<u4", 2))
    ids, distances = np.fromfile(truth_path, "<u4", offset=8).reshape(2, queries, depth)
    accepted = distances.view("<f4") <= distances.view("<f4")[:, K - 1 : K]
    hits = sum(len(set(found[q]) & set(ids[q][accepted[q]])) for q in range(queries))
    return hits / (queries * K)


def sectors_read() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock * 512 / SECTOR


def measure(
    setting: str,
    workload: Workload,
    search_one: Callable[[NDArray[Any]], Sequence[int]],
    search_all: Callable[[NDArray[Any]], object],
) -> Point:
    queries = np.array(read_vectors(workload.queries))
    found, seconds = [], []
    sectors_before = sectors_read()
    for query in queries:
        started = time.perf_counter()
        found.append(search_one(query))
        seconds.append(time.perf_counter() - started)
    reads = (sectors_read() - sectors_before) / len(queries)
    started = time.perf_counter()
    search_all(queries)
    qps = len(queries) / (time.perf_counter() - started)
    mean, p99 = float(np.mean(seconds)), float(np.percentile(seconds, 99))
    return Point(setting, recall(found, workload.truth), qps, mean * 1e3, p99 * 1e3, reads)


def save_points(workload: Workload, points: list[Point], open_seconds: float | None) -> None:
    report = {"points": [asdict(point) for point in points], "open_seconds": open_seconds}
    (Path(workload.directory) / "search.json").write_text(json.dumps(report))
