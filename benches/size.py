"""Prints what indexes cost to build and to search, and plots that against their rows.

A case is a directory with `base.*` and `query.*` (or `base.proxy.*` and `query.proxy.*`), and then any flags for
`build`, as in "blends --metric cosine --memory 1G". `--ids` with no file gives each row a UUID. Cases whose
directories start with the same letters and whose flags agree form a line in the plot. It needs GNU time.
"""

import argparse
import json
import re
import shlex
import statistics
import subprocess
import time
import uuid
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from against_release import DataSet

TARGETS = [0.95, 0.99]
SETTINGS = [
    ("--recalls", ["0.8", "0.85", "0.9", "0.93", "0.95", "0.97", "0.98", "0.99", "0.995", "0.998"]),
    ("--lists", ["10", "12", "14", "17", "20", "24", "28", "34", "42", "54", "70", "100", "150", "250"]),
]
Row = dict[str, Any]


@dataclass(frozen=True)
class Built:
    cpu_seconds: float
    peak_memory: int
    peak_directory: int


def bytes_under(directory: Path) -> int:
    try:
        return sum(file.stat().st_size for file in directory.rglob("*") if file.is_file())
    except FileNotFoundError:
        return 0


class Case:
    def __init__(self, program: Path, work: Path, line: str) -> None:
        directory, *self.flags = shlex.split(line)
        self.program = program
        self.data = DataSet.at(Path(directory))
        self.name = shlex.join([self.data.name, *self.flags])
        self.index = work / re.sub(r"\W+", "-", self.name)
        self.truth = work / f"{self.data.name}-{self.metric()}.truth.bin"
        self.usage = work / "usage.txt"

    def metric(self) -> str:
        return dict(pairwise(self.flags)).get("--metric", "l2")

    def run(self, *arguments: str | Path) -> str:
        return subprocess.check_output([self.program, *arguments], text=True)

    def timed(self, *arguments: str | Path) -> list[str | Path]:
        return ["time", "-f", "%U %S %M", "-o", self.usage, self.program, *arguments]

    def cpu_seconds_and_memory(self) -> tuple[float, int]:
        user, system, kibibytes = self.usage.read_text().split()
        return float(user) + float(system), int(kibibytes) << 10

    def build_flags(self) -> list[str]:
        if self.flags[-1:] != ["--ids"]:
            return self.flags
        ids = self.index.with_suffix(".ids.txt")
        ids.write_text("".join(f"{uuid.uuid5(uuid.NAMESPACE_OID, str(row))}\n" for row in range(self.data.rows())))
        return [*self.flags, str(ids)]

    def build(self, keep: bool) -> Built:
        record = self.index.with_suffix(".json")
        if not (keep and record.exists()):
            (self.index / "graph.bim").unlink(missing_ok=True)
            arguments: list[str | Path] = ["--proxy", self.data.base, "--out", self.index, "-q", *self.build_flags()]
            peak = 0
            with subprocess.Popen(self.timed("build", *arguments)) as build:
                while build.poll() is None:
                    peak = max(peak, bytes_under(self.index))
                    time.sleep(0.05)
            if build.returncode != 0:
                raise SystemExit(f"{self.name}: the build failed")
            record.write_text(json.dumps(asdict(Built(*self.cpu_seconds_and_memory(), peak))))
        if not self.truth.exists():
            files: list[str | Path] = ["--base", self.data.base, "--queries", self.data.queries, "--out", self.truth]
            self.run("truth", *files, "--metric", self.metric(), "-q")
        return Built(**json.loads(record.read_text()))

    def evaluate(self, *settings: str) -> Row:
        files: list[str | Path] = [self.index, "--queries", self.data.queries, "--truth", self.truth]
        row: Row = json.loads(self.run("eval", *files, "--format", "json", *settings))[0]
        return row

    def brackets(self) -> dict[float, list[tuple[str, str, str]]]:
        """For each target and each way to set the effort: the flag, and the settings just below and above it."""
        found: dict[float, list[tuple[str, str, str]]] = {target: [] for target in TARGETS}
        for flag, values in SETTINGS:
            waiting = list(TARGETS)
            for below, value in pairwise([values[0], *values]):
                recall = self.evaluate(flag, value)["recall"] if waiting else 0
                while waiting and recall >= waiting[0]:
                    found[waiting.pop(0)].append((flag, below, value))
        return found

    def cost_at(self, target: float, flag: str, *bracket: str) -> tuple[float, float]:
        """Sectors and mean milliseconds, one query at a time, interpolated at the recall."""
        low, high = (self.evaluate(flag, value, "--threads", "1", "--in-flight", "1") for value in bracket)
        share = (target - low["recall"]) / (high["recall"] - low["recall"]) if high["recall"] > low["recall"] else 1
        sectors, milliseconds = (low[key] + share * (high[key] - low[key]) for key in ("reads", "mean_ms"))
        return sectors, milliseconds

    def default_search(self) -> tuple[float, int]:
        """The sectors of a query, ids included, and the peak memory on two threads."""
        search = self.timed("search", self.index, "--queries", self.data.queries, "--format", "jsonl", "--threads", "2")
        sectors = statistics.mean(json.loads(line)["reads"] for line in subprocess.check_output(search).splitlines())
        return sectors, self.cpu_seconds_and_memory()[1]


def measure_costs(cases: list[Case], turns: int) -> dict[tuple[Case, float], tuple[float, float]]:
    """At the faster way to reach each target. Cases take turns, so that a slow spell falls on all of them."""
    brackets = {case: case.brackets() for case in cases}
    runs = [(case, target, way) for case in cases for target in TARGETS for way in brackets[case][target]]
    timings = [[case.cost_at(target, *way) for case, target, way in runs] for _ in range(turns)]
    costs: dict[tuple[Case, float], tuple[float, float]] = {}
    for (case, target, _), timed in zip(runs, zip(*timings, strict=True), strict=True):
        cost = (timed[0][0], statistics.median(milliseconds for _, milliseconds in timed))
        costs[case, target] = min(cost, costs.get((case, target), cost), key=lambda cost: cost[1])
    return costs


def plot(costs: dict[tuple[Case, float], tuple[float, float]], path: Path) -> None:
    lines: dict[str, list[tuple[int, float, float]]] = {}
    for (case, target), cost in costs.items():
        label = " ".join([re.split(r"[\d-]", case.data.name)[0], *case.flags, f"at {target}"])
        lines.setdefault(label, []).append((case.data.rows(), *cost))
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for label, points in lines.items():
        rows, *figures = zip(*sorted(points), strict=True)
        for panel, values in zip(panels, figures, strict=True):
            if len(rows) > 1:
                panel.plot(rows, values, marker="o", label=label)
    for panel, name in zip(panels, ["sectors a query", "mean latency, ms"], strict=True):
        panel.set(xscale="log", xlabel="rows", ylabel=name, ylim=(0, None))
    panels[1].legend(fontsize="small")
    plt.rcParams["svg.fonttype"] = "none"
    figure.savefig(path, metadata={"Date": None})


def print_table(columns: list[str], rows: list[list[str]]) -> None:
    for cells in [columns, ["---"] * len(columns), *rows]:
        print("|", " | ".join(cells), "|")
    print()


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.0f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--work", type=Path, required=True, help="where the indexes go, on the disk to measure")
    parser.add_argument("--keep", action="store_true", help="reuse the indexes under --work, and their build figures")
    parser.add_argument("--turns", type=int, default=5, help="timed runs of each setting (default: %(default)s)")
    parser.add_argument("--plot", type=Path, help="write sectors and latency against rows to this SVG")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    cases = [Case(options.program, options.work, line) for line in options.cases]
    builds = [case.build(options.keep) for case in cases]
    costs = measure_costs(cases, options.turns)

    building, searching = [], []
    for case, built in zip(cases, builds, strict=True):
        info = json.loads(case.run("info", case.index, "--json"))
        name, size = f"`{case.name}`", info["file_bytes"]
        needs = [f"{built.cpu_seconds:,.0f}", mebibytes(built.peak_memory), mebibytes(size)]
        building.append([name, *needs, f"{built.peak_directory / size:.2f}"])
        sectors, memory = case.default_search()
        at_targets = [costs.get((case, target)) for target in TARGETS]
        cells = [f"{cost[0]:.1f}, {cost[1]:.2f} ms" if cost else "not reached" for cost in at_targets]
        searching.append([name, *cells, f"{sectors:.1f}", mebibytes(info["ram_bytes"]), mebibytes(memory)])
    print_table(["build", "CPU seconds", "peak memory", "index", "directory's peak, in indexes"], building)
    at_targets_columns = [f"sectors and latency at {target}" for target in TARGETS]
    print_table(["search", *at_targets_columns, "sectors by default", "RAM at rest", "peak memory"], searching)
    if options.plot:
        plot(costs, options.plot)


if __name__ == "__main__":
    main()
