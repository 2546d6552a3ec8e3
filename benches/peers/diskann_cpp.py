"""The C++ DiskANN, through diskannpy: `diskann_cpp.py build|search WORKLOAD`."""

import sys
import time
from functools import partial
from typing import Any

import diskannpy
from numpy.typing import NDArray
from workload import (
    BEAMS,
    CACHED_NODES,
    DEGREE,
    LISTS,
    THREADS,
    K,
    Workload,
    measure,
    read_vectors,
    save_points,
)

# Its disk index has no cosine; on unit vectors l2 gives the same order.
METRICS = {"l2": "l2", "cosine": "l2", "ip": "mips"}
CACHE_SAMPLED, CACHE_NEAR_ENTRY = 1, 2


def build(workload: Workload) -> None:
    base = read_vectors(workload.base)
    diskannpy.build_disk_index(
        data=workload.base,
        vector_dtype=base.dtype.type,
        distance_metric=METRICS[workload.metric],
        index_directory=workload.directory,
        complexity=workload.build_list,
        graph_degree=DEGREE,
        # The library derives its code size from this allowance, rounding down.
        search_memory_maximum=(workload.code_bytes + 0.5) * len(base) / 2**30,
        build_memory_maximum=16,
        num_threads=THREADS,
    )


def nearest(index: Any, size: int, beam: int, query: NDArray[Any]) -> list[int]:
    return list(index.search(query, K, size, beam).identifiers)


def search(workload: Workload) -> None:
    points, open_seconds = [], []
    for cache in (CACHE_NEAR_ENTRY, CACHE_SAMPLED):
        started = time.perf_counter()
        index = diskannpy.StaticDiskIndex(workload.directory, THREADS, CACHED_NODES, cache)
        open_seconds.append(time.perf_counter() - started)
        for beam in BEAMS:
            for size in LISTS:
                search_all = partial(
                    index.batch_search, k_neighbors=K, complexity=size, num_threads=THREADS, beam_width=beam
                )
                search_one = partial(nearest, index, size, beam)
                points.append(measure(f"cache {cache}, beam {beam}", workload, search_one, search_all))
                if points[-1].recall > 0.992:
                    break
    save_points(workload, points, min(open_seconds))


if __name__ == "__main__":
    {"build": build, "search": search}[sys.argv[1]](Workload.decode(sys.argv[2]))
