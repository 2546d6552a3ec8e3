"""Searches indexes in a real S3 server on loopback, with a delay on each request. See docs/object-storage.md.

A data set is a directory of big-ann files: `base.*` and `query.*`, or those for `.proxy` and `.expensive`.
It needs the Python package, `weed` or `minio` on the PATH, and `tools` on the PYTHONPATH.
"""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bimetric
from bucket_data import DataSet, K, Pass, run_pass
from s3_relay import Relay, relay
from s3_server import BUCKET, environment, minio, seaweedfs

SERVERS = {"seaweedfs": seaweedfs, "minio": minio}
RECALL = 0.95
LEAST_RECALL = RECALL - 0.01
"""What that promises, and so what LanceDB must reach."""
WARM_TURNS = 5
SEGMENT_SHARES = (0.6, 0.85, 0.95, 1.0)


def build(data: DataSet, directory: Path, segments: int) -> None:
    if directory.exists():
        return
    writer = bimetric.Writer(directory, create=True, metric=data.metric, compacts=False)
    ends = [round(share * len(data.base)) for share in SEGMENT_SHARES[-segments:]]
    for first, end in zip([0, *ends], ends, strict=False):
        models = {} if data.expensive_base is None else {"default": data.expensive_base[first:end]}
        rows = range(first, end)
        writer.insert(data.base[first:end], ids=map(data.id, rows), texts=map(data.text, rows), models=models)


def searcher(
    index: bimetric.Index, data: DataSet, budget: int | None, trips: Counter[int] | None = None
) -> Callable[[int], list[int]]:
    """`trips` counts the queries by the trips that they report. A late request looks like another trip to the relay."""

    def search(query: int) -> list[int]:
        settings: dict[str, Any] = {"recall": RECALL}
        if budget is not None and data.expensive_queries is not None:
            settings = {"expensive": data.expensive_queries[query], "budget": budget}
        (answer,) = index.search(data.queries[query], K, with_texts=True, **settings)
        if trips is not None and answer.fetched is not None:
            trips[answer.fetched.trips] += 1
        return answer.rows

    return search


def measure(data: DataSet, directory: Path, url: str, wire: Relay, budget: int | None) -> dict[str, object]:
    run = partial(run_pass, data=data, wire=wire, is_expensive=budget is not None)
    wire.take_traffic()
    started = time.perf_counter()
    index = bimetric.Index(url)
    open_seconds, opening = time.perf_counter() - started, wire.take_traffic()
    # This selects the model and makes the connections.
    searcher(index, data, budget)(0)
    trips: Counter[int] = Counter()
    cold = run(searcher(index, data, budget, trips))
    with tempfile.TemporaryDirectory(dir=directory.parent) as cache:
        on_disk = searcher(bimetric.Index(directory), data, budget)
        cached = searcher(bimetric.Index(url, cache=cache), data, budget)
        delay, wire.delay = wire.delay, 0
        run(cached)
        wire.delay = delay
        os.sync()
        turns: list[tuple[Pass, Pass]] = [(run(on_disk), run(cached)) for _ in range(WARM_TURNS)]
    return {
        "open": {"trips": opening.trips, "MiB": round(opening.bytes / 2**20), "ms": round(1e3 * open_seconds)},
        "cold": cold.summary(),
        "queries by their trips": dict(sorted(trips.items())),
        "local recall": round(turns[0][0].recall, 3),
        "local ms": round(statistics.median(local.mean_ms for local, _ in turns), 2),
        "warm ms": round(statistics.median(warm.mean_ms for _, warm in turns), 2),
        "warm in local's": round(statistics.median(warm.mean_ms / local.mean_ms for local, warm in turns), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--work", type=Path, required=True, help="for the server and the indexes, which are reused")
    parser.add_argument("--queries", type=int, default=200, help="the first so many (default: %(default)s)")
    parser.add_argument("--delay", type=float, default=0.03, help="in seconds (default: %(default)s)")
    parser.add_argument("--budget", type=int, default=400, help="of guided search (default: %(default)s)")
    parser.add_argument("--segments", type=int, default=1, choices=range(1, len(SEGMENT_SHARES) + 1))
    parser.add_argument("--server", choices=SERVERS, default="seaweedfs")
    parser.add_argument("--lancedb", action="store_true", help="measure LanceDB too")
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    shutil.rmtree(options.work / "server", ignore_errors=True)
    with SERVERS[options.server](options.work / "server") as port, relay(port, options.delay) as wire:
        for path in options.data:
            data = DataSet(path, options.queries)
            name = f"{path.name}-{options.segments}"
            directory, url = options.work / name, f"s3://{BUCKET}/{name}"
            build(data, directory, options.segments)
            os.environ.update(environment(port))
            bimetric.copy(directory, url)
            os.sync()
            os.environ.update(environment(wire.port))
            for budget in [None] if data.expensive_base is None else [None, options.budget]:
                figures = measure(data, directory, url, wire, budget)
                print(name, "guided" if budget else "plain", json.dumps(figures), flush=True)
            if options.lancedb:
                from lance_in_bucket import measure_lancedb

                print(
                    name, "LanceDB", json.dumps(measure_lancedb(data, f"{url}-lance", wire, LEAST_RECALL)), flush=True
                )


if __name__ == "__main__":
    main()
