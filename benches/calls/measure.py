"""Prints recall@10 against expensive calls: with stored rows, in few round trips, with a ranker, and along a stream.

A set is a directory with `base.proxy.fbin`, `base.expensive.fbin`, the same for `query`, and `truth.bin`.
"""

import argparse
import json
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from follower import read_fbin

FOLLOWER = Path(__file__).with_name("follower.py")
NOISE = 0.02
STREAM_BUDGET = 200


class Set:
    def __init__(self, program: Path, directory: Path, work: Path) -> None:
        self.program = program
        self.directory = directory
        self.index = work / directory.name
        self.base = directory / "base.expensive.fbin"
        self.queries = directory / "query.expensive.fbin"
        shutil.rmtree(self.index, ignore_errors=True)
        self.run("build", "--proxy", directory / "base.proxy.fbin", "--metric", "cosine", "--out", self.index, "-q")

    def run(self, *arguments: str | Path) -> str:
        return subprocess.check_output([self.program, *arguments], text=True)

    def child(self, role: str, noise: float = 0) -> list[str | Path]:
        words = [sys.executable, FOLLOWER, role, self.base, self.queries, "--noise", noise]
        return [f"--{role}", shlex.join(map(str, words))]

    def model(self, name: str) -> list[str | Path]:
        return ["--expensive-queries", self.queries, "--name", name]

    def attach_at_random(self, count: int) -> list[str | Path]:
        base = read_fbin(self.base)
        rows = np.random.default_rng(0).choice(len(base), count, replace=False)
        vectors, ids = self.index.with_suffix(".npy"), self.index.with_suffix(".txt")
        np.save(vectors, base[rows])
        np.savetxt(ids, rows, "%d")
        self.run("attach", self.index, "--vectors", vectors, "--ids", ids, "--name", "some", "-q")
        return self.model("some")

    def attach_all(self) -> list[str | Path]:
        self.run("attach", self.index, "--vectors", self.base, "--name", "all", "-q")
        return self.model("all")

    def searched(self) -> list[str | Path]:
        return [self.index, "--queries", self.directory / "query.proxy.fbin", "--io", "mmap"]

    def report(self, label: str, methods: str, budgets: Iterable[int], *flags: str | Path) -> None:
        """One line for each method, with the recall at each budget."""
        settings = ["--methods", methods, "--budgets", ",".join(map(str, budgets)), "--format", "json", *flags]
        rows = json.loads(self.run("eval", *self.searched(), "--truth", self.directory / "truth.bin", *settings))
        for method in methods.split(","):
            cells = [
                f"{row['budget']}: {row['recall']:.3f} in {row['round_trips']:.0f} trips"
                for row in rows
                if row["method"] == method
            ]
            print(f"{self.directory.name}, {label}, {method}:", "; ".join(cells), flush=True)

    def stream(self) -> list[int]:
        """The new embeddings of each query in turn, from a model that has none."""
        flags = [*self.model("stream"), *self.child("embedder"), "--budget", str(STREAM_BUDGET), "--format", "jsonl"]
        answers = [json.loads(line) for line in self.run("search", *self.searched(), *flags).splitlines()]
        count, depth = np.fromfile(self.directory / "truth.bin", "<u4", 2)
        truth = np.fromfile(self.directory / "truth.bin", "<u4", count * depth, offset=8).reshape(count, depth)
        found = np.array([np.isin(true[:10], answer["ids"]) for true, answer in zip(truth, answers, strict=True)])
        calls = [answer["expensive_calls"] for answer in answers]
        for first in (0, len(calls) - 100):
            figures = f"{np.mean(calls[first:][:100]):.0f} calls, recall {found[first:][:100].mean():.3f}"
            print(f"{self.directory.name}, stream, 100 queries from {first}: {figures}")
        print(f"{self.directory.name}, stream: {sum(calls):,} rows in all, recall {found.mean():.3f}", flush=True)
        return calls


def plot(streams: dict[Set, list[int]], path: Path) -> None:
    figure, (each, total) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for data, calls in streams.items():
        firsts = range(0, len(calls), 20)
        each.plot(firsts, [np.mean(calls[first:][:20]) for first in firsts], label=data.directory.name)
        total.plot(firsts, np.cumsum([0, *calls])[firsts] / len(read_fbin(data.base)))
    total.axhline(1, color="grey", linestyle=":")
    each.set(xlabel="queries so far", ylabel="new embeddings a query", ylim=(0, None))
    total.set(xlabel="queries so far", ylabel="embedded so far; dotted, the whole corpus", ylim=(0, None))
    each.legend()
    plt.rcParams["svg.fonttype"] = "none"
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("sets", nargs="+", help="each as DIRECTORY:ROWS, with the rows to store at random")
    parser.add_argument("--work", type=Path, required=True, help="where the indexes go")
    parser.add_argument("--plot", type=Path, help="write the streams to this SVG")
    options = parser.parse_args()
    streams = {}
    for directory, _, stored in (each.rpartition(":") for each in options.sets):
        data = Set(options.program, Path(directory), options.work)
        data.report("all stored", "guided,bimetric,rerank", [50, 100, 200, 400, 800], *data.attach_all())
        data.report("a scorer", "guided", [100, 200, 250], *data.child("scorer"))
        some = data.attach_at_random(int(stored))
        data.report(f"{stored} stored", "guided", [100, 200], *some, *data.child("embedder"), "--no-keep")
        for trips in ("2", "4"):
            data.report(f"a scorer in {trips} trips", "guided", [200], *data.child("scorer"), "--round-trips", trips)
        for noise in (0, NOISE):
            data.report(f"a ranker with noise {noise}", "guided,rerank", [200, 400], *data.child("ranker", noise))
        streams[data] = data.stream()
    if options.plot:
        plot(streams, options.plot)


if __name__ == "__main__":
    main()
