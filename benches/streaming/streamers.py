"""The engines that replay a runbook."""

import json
import shutil
import subprocess
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import lancedb
import numpy as np
import pyarrow
from numpy.typing import NDArray
from runbook import K, Step

ASKED_RECALLS = "0.7,0.8,0.9,0.95,0.97,0.99,0.995,0.998"
PROBES_AND_REFINEMENT = ((8, 3), (24, 5), (64, 10))
LANCE_QUERIES = 100
Curve = list[tuple[float, float]]
"""Recall and mean milliseconds, one query at a time, at rising effort."""


def bytes_under(directory: Path) -> int:
    return sum(file.stat().st_size for file in directory.rglob("*") if file.is_file())


class Ours:
    """Each write is a run of the program, which goes on to any compaction that is due."""

    def __init__(self, program: Path, directory: Path, base: NDArray[Any], queries: Path) -> None:
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir(parents=True)
        self.program = program
        self.base = base
        self.queries = queries
        self.index, self.vectors, self.ids, self.truth = (
            directory / it for it in ("index", "v.npy", "ids.txt", "t.ibin")
        )
        self.number_of_tag = np.zeros(len(base), "<u4")

    def run(self, *arguments: str | Path) -> str:
        return subprocess.check_output([self.program, *arguments], text=True)

    def timed(self, tags: Any, rows: Any, *arguments: str | Path) -> tuple[float, str]:
        np.save(self.vectors, self.base[rows])
        self.ids.write_text("".join(f"{tag}\n" for tag in tags))
        started = time.perf_counter()
        output = self.run(*arguments, "--ids", self.ids, "-q")
        return time.perf_counter() - started, output

    def write(self, step: Step) -> float:
        if step.operation == "delete":
            return self.timed(step.tags, [], "delete", self.index)[0]
        flags = ["--json", "--replace"] if step.operation == "replace" else ["--json"]
        seconds, output = self.timed(step.tags, step.rows, "insert", self.index, "--proxy", self.vectors, *flags)
        self.number_of_tag[step.tags] = np.arange(len(step.tags)) + json.loads(output)["rows"]["start"]
        return seconds

    def build(self, tags: NDArray[Any], rows: NDArray[Any]) -> float:
        self.number_of_tag[tags] = np.arange(len(tags))
        return self.timed(tags, rows, "build", "--out", self.index, "--proxy", self.vectors)[0]

    def segments(self) -> int:
        return int(json.loads(self.run("info", self.index, "--json"))["segments"])

    def search(self, recall: str) -> NDArray[np.int64]:
        lines = self.run("search", self.index, "--queries", self.queries, "--recall", recall, "--format", "jsonl")
        return np.array([json.loads(line)["ids"] for line in lines.splitlines()], np.int64)

    def curve(self, nearest_tags: NDArray[np.int64]) -> Curve:
        self.truth.write_bytes(
            np.array(nearest_tags.shape, "<u4").tobytes() + self.number_of_tag[nearest_tags].tobytes()
        )
        files: list[str | Path] = [self.index, "--queries", self.queries, "--truth", self.truth]
        alone = ["--threads", "1", "--in-flight", "1"]
        rows = json.loads(self.run("eval", *files, *alone, "--recalls", ASKED_RECALLS, "--format", "json"))
        return [(row["recall"], row["mean_ms"]) for row in rows]


class Lance:
    """IVF-PQ. `optimize` follows each write: it adds the new rows to the index, and splits partitions as they grow."""

    def __init__(self, directory: Path, base: NDArray[Any]) -> None:
        shutil.rmtree(directory, ignore_errors=True)
        self.directory = directory
        self.base = base
        self.table: Any = None

    def write(self, step: Step) -> float:
        vectors = pyarrow.FixedSizeListArray.from_arrays(self.base[step.rows].astype("f4").ravel(), self.base.shape[1])
        data = pyarrow.table({"tag": np.array(step.tags), "vector": vectors})
        started = time.perf_counter()
        if self.table is None:
            self.table = lancedb.connect(self.directory).create_table("rows", data)
            self.table.create_index(num_partitions=256, num_sub_vectors=self.base.shape[1] // 4)
        elif step.operation == "insert":
            self.table.add(data)
        elif step.operation == "replace":
            self.table.merge_insert("tag").when_matched_update_all().execute(data)
        else:
            self.table.delete(f"tag >= {step.tags.start} AND tag < {step.tags.stop}")
        self.table.optimize(cleanup_older_than=timedelta(0))
        return time.perf_counter() - started

    def answers(self, queries: NDArray[Any]) -> list[tuple[NDArray[np.int64], float]]:
        """At each effort: the tags that the first queries find, and their mean milliseconds."""

        def at(probes: int, refinement: int) -> tuple[NDArray[np.int64], float]:
            started = time.perf_counter()
            requests = (self.table.search(query).nprobes(probes).refine_factor(refinement) for query in asked)
            tags = [request.select(["tag", "_distance"]).limit(K).to_arrow()["tag"].to_pylist() for request in requests]
            return np.array(tags), (time.perf_counter() - started) * 1000 / len(asked)

        asked = queries[:LANCE_QUERIES].astype("f4")
        at(*PROBES_AND_REFINEMENT[-1])
        return [at(*effort) for effort in PROBES_AND_REFINEMENT]
