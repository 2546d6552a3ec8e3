"""LanceDB with IVF-PQ, reading through the page cache: `lance_db.py build|search WORKLOAD`."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import lancedb
import numpy as np
import pyarrow
from numpy.typing import NDArray
from workload import THREADS, K, Workload, measure, read_vectors, save_points

METRICS = {"l2": "l2", "cosine": "cosine", "ip": "dot"}
PROBES_AND_REFINEMENT = ((12, 3), (32, 4), (64, 6), (160, 10))


def build(workload: Workload) -> None:
    base = read_vectors(workload.base)
    rows, dim = base.shape
    vectors = pyarrow.FixedSizeListArray.from_arrays(np.asarray(base, np.float32).ravel(), dim)
    data = pyarrow.table({"row": np.arange(rows), "vector": vectors})
    table = lancedb.connect(workload.directory).create_table("base", data, mode="overwrite")
    table.create_index(metric=METRICS[workload.metric], num_partitions=round(rows**0.5), num_sub_vectors=dim // 4)


def nearest(table: Any, metric: str, probes: int, refinement: int, query: NDArray[Any]) -> list[int]:
    request = table.search(query.astype(np.float32)).distance_type(METRICS[metric])
    request = request.nprobes(probes).refine_factor(refinement).select(["row", "_distance"]).limit(K)
    return list(request.to_arrow()["row"].to_pylist())


def on_threads(search_one: Any, queries: NDArray[Any]) -> object:
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(search_one, queries))


def search(workload: Workload) -> None:
    started = time.perf_counter()
    table = lancedb.connect(workload.directory).open_table("base")
    open_seconds = time.perf_counter() - started
    points = []
    for probes, refinement in PROBES_AND_REFINEMENT:
        search_one = partial(nearest, table, workload.metric, probes, refinement)
        points.append(measure("IVF-PQ", workload, search_one, partial(on_threads, search_one)))
        if points[-1].recall > 0.992:
            break
    save_points(workload, points, open_seconds)


if __name__ == "__main__":
    {"build": build, "search": search}[sys.argv[1]](Workload.decode(sys.argv[2]))
