"""This engine, through its command line: `ours.py build|search WORKLOAD PROGRAM`."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from workload import THREADS, Point, Workload, read_vectors, save_points

EFFORTS = {"--lists": "10,12,14,17,20,26,32,44,64,120", "--recalls": "0.8,0.85,0.9,0.93,0.95,0.97,0.99,0.995,0.998"}


def build(workload: Workload, program: str) -> None:
    settings = ["--metric", workload.metric, "--threads", str(THREADS), "--quiet"]
    subprocess.run([program, "build", "--proxy", workload.base, "--out", index(workload), *settings], check=True)


def index(workload: Workload) -> str:
    return f"{workload.directory}/index"


def sweep(workload: Workload, program: str, *settings: str) -> list[dict[str, Any]]:
    files = [index(workload), "--queries", workload.queries, "--truth", workload.truth]
    command = [program, "eval", *files, "--io", "uring", "--format", "json", *settings]
    rows: list[dict[str, Any]] = json.loads(subprocess.check_output(command))
    return rows


def seconds_to_first_answer(workload: Workload, program: str) -> float:
    """A whole process that opens the index and answers one query: an upper bound on opening."""
    query = json.dumps(read_vectors(workload.queries)[0].tolist()).encode()
    started = time.perf_counter()
    subprocess.run([program, "search", index(workload), "--queries", "-"], input=query, check=True)
    return time.perf_counter() - started


def peak_search_bytes(workload: Workload, program: str) -> int:
    report = Path(workload.directory) / "peak.txt"
    search = [program, "search", index(workload), "--queries", workload.queries, "--threads", str(THREADS)]
    subprocess.run(["time", "-f", "%M", "-o", report, *search], stdout=subprocess.DEVNULL, check=True)
    return int(report.read_text()) * 1024


def search(workload: Workload, program: str) -> None:
    points = []
    for flag, values in EFFORTS.items():
        alone = sweep(workload, program, flag, values, "--threads", "1", "--in-flight", "1")
        together = sweep(workload, program, flag, values, "--threads", str(THREADS))
        for one, many in zip(alone, together, strict=True):
            points.append(Point(flag, one["recall"], many["qps"], one["mean_ms"], one["p99_ms"], one["reads"]))
    save_points(workload, points, sorted(seconds_to_first_answer(workload, program) for _ in range(5))[2])
    (Path(workload.directory) / "ram.json").write_text(json.dumps(peak_search_bytes(workload, program)))


if __name__ == "__main__":
    {"build": build, "search": search}[sys.argv[1]](Workload.decode(sys.argv[2]), sys.argv[3])
