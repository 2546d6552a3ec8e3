"""Compares this checkout with an earlier commit: index files, answers and speed, in one run.

A data set is a directory of big-ann files: `base.*` and `query.*`, or `base.proxy.*`, `query.proxy.*`,
`base.expensive.*` and `query.expensive.*`. The exit status is 1 if anything differs, or is over 5% slower.
"""

import argparse
import filecmp
import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parent.parent
SLOWEST_RATIO = 0.95
TARGET_RECALL = "0.95"
MOST_TREE_ROWS = 10_000
COMPARED_QUERIES = 200
Arguments = list[str | Path]


@dataclass(frozen=True)
class DataSet:
    name: str
    base: Path
    queries: Path
    expensive_base: Path | None
    expensive_queries: Path | None

    @staticmethod
    def at(directory: Path) -> "DataSet":
        def find(pattern: str) -> Path | None:
            return min(directory.glob(pattern), default=None)

        base = find("base.proxy.*") or find("base.*")
        queries = find("query.proxy.*") or find("query.*")
        if base is None or queries is None:
            sys.exit(f"{directory} holds no base or no query file; see --help")
        return DataSet(directory.name, base, queries, find("base.expensive.*"), find("query.expensive.*"))

    def rows(self) -> int:
        return count_rows(self.base)

    def with_first_queries(self, work: Path) -> "DataSet":
        def shorten(path: Path) -> Path:
            vectors = path.read_bytes()
            count = min(COMPARED_QUERIES, count_rows(path))
            end = 8 + (len(vectors) - 8) // count_rows(path) * count
            short = work / f"{self.name}-{path.name}"
            short.write_bytes(count.to_bytes(4, "little") + vectors[4:end])
            return short

        expensive_queries = self.expensive_queries and shorten(self.expensive_queries)
        return replace(self, queries=shorten(self.queries), expensive_queries=expensive_queries)


def count_rows(big_ann_file: Path) -> int:
    with big_ann_file.open("rb") as file:
        return int.from_bytes(file.read(4), "little")


@dataclass(frozen=True)
class Engine:
    program: Path
    work: Path

    def run(self, *arguments: str | Path) -> str:
        return subprocess.check_output([self.program, *arguments], text=True)

    def index(self, data: DataSet, variant: str) -> Path:
        return self.work / f"{data.name}-{variant}"

    def build(self, data: DataSet, variant: str, settings: Arguments) -> None:
        index = self.index(data, variant)
        self.run("build", "--proxy", data.base, "--out", index, "--quiet", *settings)
        if data.expensive_base:
            self.run("attach", index, "--vectors", data.expensive_base, "--quiet")

    def answers(self, data: DataSet, indexes: list[Path], settings: Arguments) -> list[dict[str, Any]]:
        lines = self.run("search", *indexes, "--queries", data.queries, "--format", "jsonl", *settings).splitlines()
        return [json.loads(line) for line in lines]

    def evaluate(self, data: DataSet, settings: Arguments) -> dict[str, Any]:
        files: Arguments = [self.index(data, "default"), "--queries", data.queries]
        row: dict[str, Any] = json.loads(self.run("eval", *files, "--format", "json", *settings))[-1]
        return row


def compile_program(source: Path) -> Path:
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=source, check=True)
    return source / "target/release/bimetric"


def check_out(commit: str, work: Path) -> Path:
    source = work / commit
    if not source.exists():
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", REPOSITORY, source], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=source, check=True)
    return source


def variants(data: DataSet) -> dict[str, Arguments]:
    tree: dict[str, Arguments] = {"tree": ["--graph", "cover-tree"]} if data.rows() <= MOST_TREE_ROWS else {}
    return {"default": [], "disk": ["--codes-on-disk", "--memory", "128M"], **tree}


def searches(data: DataSet, work: Path) -> Iterator[tuple[list[str], Arguments]]:
    """The variants to join and the settings, for every method under each kind of restriction."""
    methods: list[Arguments] = [["--list", "20"], ["--list", "150", "-k", "100"]]
    methods += [["--method", method, "--budget", "200"] for method in ["single", "greedy"]]
    scored: Arguments = ["--expensive-queries", data.expensive_queries] if data.expensive_queries else []
    if scored:
        for method in ["guided", "bimetric", "rerank", "greedy"]:
            methods.append([*scored, "--method", method, "--budget", "200", "--list", "100"])
        methods.append([*scored, "--list", "100", "--batch", "32", "--patience", "64"])
    restrictions: list[Arguments] = [[], ["--read-limit", "40"]]
    for flag, step in [("--deny", 3), ("--allow", 50)]:
        rows = work / f"{data.name}-every-{step}.txt"
        rows.write_text("".join(f"{row}\n" for row in range(0, data.rows(), step)))
        restrictions.append([flag, rows])
    for restriction in restrictions:
        for joined in [["default"], ["disk"], ["default", "disk"]]:
            yield from ((joined, [*method, *restriction]) for method in methods)
        if "tree" in variants(data):
            yield ["tree"], [*scored, *restriction]


def compare_files(old: Engine, new: Engine, data: DataSet) -> bool:
    files = [(file, new.index(data, v) / file.name) for v in variants(data) for file in old.index(data, v).iterdir()]
    different = [ours for theirs, ours in files if not filecmp.cmp(theirs, ours, shallow=False)]
    print(f"{data.name}: {len(different)} of {len(files)} files differ", *different)
    return not different


def compare_answers(old: Engine, new: Engine, data: DataSet) -> bool:
    """Both programs search the earlier commit's indexes."""
    different = 0
    cases = list(searches(data, new.work))
    for joined, settings in cases:
        indexes = [old.index(data, variant) for variant in joined]
        pairs = zip(old.answers(data, indexes, settings), new.answers(data, indexes, settings), strict=True)
        if count := sum(theirs != ours for theirs, ours in pairs):
            different += 1
            print(f"{data.name}: {count} answers differ on", *joined, *settings)
    print(f"{data.name}: {different} of {len(cases)} searches differ in ids, distances, calls or reads")
    return different == 0


def compare_speed(old: Engine, new: Engine, data: DataSet, turns: int) -> bool:
    """Each program searches its own index. Plain search gets the least list that reaches the target recall."""
    truth = new.work / f"{data.name}-truth.bin"
    new.run("truth", "--base", data.base, "--queries", data.queries, "-k", "10", "--out", truth, "--quiet")

    def plain(engine: Engine) -> Arguments:
        least = engine.evaluate(data, ["--truth", truth, "--target-recall", TARGET_RECALL])
        return ["--truth", truth, "--lists", str(least["list"])]

    their_plain = plain(old)
    loads = {f"the least list for recall {TARGET_RECALL}": (their_plain, plain(new))}
    if "--recalls" in new.run("eval", "--help"):
        loads[f"--recall {TARGET_RECALL} against that"] = (their_plain, ["--truth", truth, "--recalls", TARGET_RECALL])
    if data.expensive_queries:
        guided: Arguments = ["--truth", truth, "--expensive-queries", data.expensive_queries]
        guided += ["--methods", "guided", "--budgets", "400"]
        loads["guided search at 400 calls"] = (guided, guided)
    is_fast_enough = True
    for name, (theirs, ours) in loads.items():
        ratios = sorted(new.evaluate(data, ours)["qps"] / old.evaluate(data, theirs)["qps"] for _ in range(turns))
        low, median, high = statistics.quantiles(ratios)
        print(f"{data.name}: {name}: {median:.2f} times the queries/s (quartiles {low:.2f} to {high:.2f})")
        is_fast_enough &= median >= SLOWEST_RATIO
    return is_fast_enough


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("data", nargs="+", type=Path, help="directories of data sets")
    parser.add_argument("--work", type=Path, default=REPOSITORY / "target/against", help="for builds and indexes")
    parser.add_argument("--compare", default="files,answers,speed", help="default: %(default)s")
    parser.add_argument("--turns", type=int, default=21, help="timed runs of each program (default: %(default)s)")
    options = parser.parse_args()
    work = options.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    old = Engine(compile_program(check_out(options.commit, work)), work / "old")
    new = Engine(compile_program(REPOSITORY), work / "new")
    verdicts = []
    for data in map(DataSet.at, options.data):
        for variant, settings in variants(data).items():
            if options.compare != "speed" or variant == "default":
                old.build(data, variant, settings)
                new.build(data, variant, settings)
        if "files" in options.compare:
            verdicts.append(compare_files(old, new, data))
        if "answers" in options.compare:
            verdicts.append(compare_answers(old, new, data.with_first_queries(work)))
        if "speed" in options.compare:
            verdicts.append(compare_speed(old, new, data, options.turns))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
