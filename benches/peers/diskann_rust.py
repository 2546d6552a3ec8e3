"""The Rust DiskANN, through diskann-benchmark: `diskann_rust.py build|search WORKLOAD PROGRAM`."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from workload import (
    BEAMS,
    CACHED_NODES,
    DEGREE,
    LISTS,
    THREADS,
    K,
    Point,
    Workload,
    read_vectors,
    save_points,
)

METRICS = {"l2": "squared_l2", "cosine": "cosine", "ip": "inner_product"}


def run_job(
    workload: Workload, program: str, source: dict[str, Any], threads: int, beam: int, lists: list[int]
) -> dict[str, Any]:
    phase = {
        "queries": workload.queries,
        "groundtruth": workload.truth,
        "search_list": lists,
        "beam_width": beam,
        "recall_at": K,
        "num_threads": threads,
        "is_flat_search": False,
        "distance": METRICS[workload.metric],
        "vector_filters_file": None,
        "num_nodes_to_cache": CACHED_NODES,
    }
    source = {**source, "data_type": read_vectors(workload.base).dtype.name}
    job = {"type": "disk-index", "content": {"source": source, "search_phase": phase}}
    job_file, result_file = (Path(workload.directory) / name for name in ("job.json", "result.json"))
    job_file.write_text(json.dumps({"search_directories": [], "jobs": [job]}))
    subprocess.run([program, "run", "--input-file", job_file, "--output-file", result_file], check=True)
    results: dict[str, Any] = json.loads(result_file.read_text())[0]["results"]
    return results


def build(workload: Workload, program: str) -> None:
    source = {
        "disk-index-source": "Build",
        "data": workload.base,
        "distance": METRICS[workload.metric],
        "dim": read_vectors(workload.base).shape[1],
        "max_degree": DEGREE,
        "l_build": workload.build_list,
        "num_threads": THREADS,
        "build_ram_limit_gb": 16.0,
        "num_pq_chunks": workload.code_bytes,
        "quantization_type": "FP",
        "save_path": f"{workload.directory}/ann",
    }
    # A job must search too; the shortest search adds under a second to the build time.
    run_job(workload, program, source, THREADS, BEAMS[0], [K])


def search(workload: Workload, program: str) -> None:
    source = {"disk-index-source": "Load", "load_path": f"{workload.directory}/ann"}
    points = []
    for beam in BEAMS:
        alone, together = (
            run_job(workload, program, source, threads, beam, list(LISTS))["search"]["search_results_per_l"]
            for threads in (1, THREADS)
        )
        for one, many in zip(alone, together, strict=True):
            # It reports no 99th percentile. The 95th stands in, which flatters it.
            mean, tail = one["mean_latency"] / 1e3, one["p95_latency"] / 1e3
            points.append(Point(f"beam {beam}", one["recall"] / 100, many["qps"], mean, tail, one["mean_ios"]))
    save_points(workload, points, None)


if __name__ == "__main__":
    {"build": build, "search": search}[sys.argv[1]](Workload.decode(sys.argv[2]), sys.argv[3])
