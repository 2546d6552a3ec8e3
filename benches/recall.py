"""Prints the recall that searches reach for the recall that they ask for, against brute force in NumPy.

A data set is a directory with `base.proxy.*` and `query.proxy.*`, or `base.*` and `query.*`, as big-ann files; add
`:cosine` or `:ip` for its metric. Seven awkward sets are drawn here. The exit status is 1 if a recall falls short.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from against_release import DataSet
from numpy.typing import NDArray

RECALLS = [0.9, 0.95, 0.99]
KS = [1, 10, 100]
ALLOWANCE = 0.01
PASSING_SHARES = [0.5, 0.05]
LISTS = [10, 11, 12, 13, 14, 16, 18, 20, 23, 26, 30, 35, 40, 48, 56, 64, 80, 100, 128]
DRAWN_QUERIES = 1000
ELEMENTS = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1"}
Array = NDArray[Any]


@dataclass(frozen=True)
class Case:
    name: str
    base: Array
    queries: Array
    metric: str


def read_case(argument: str) -> Case:
    directory, _, metric = argument.partition(":")
    data = DataSet.at(Path(directory))
    base, queries = (
        np.fromfile(path, ELEMENTS[path.suffix], offset=8).reshape(np.fromfile(path, "<u4", 2))
        for path in (data.base, data.queries)
    )
    return Case(data.name, base, queries.astype("f4"), metric or "l2")


def awkward_cases() -> Iterator[Case]:
    random = np.random.default_rng(2026)

    def normal(rows: int, dim: int) -> Array:
        return random.standard_normal((rows + DRAWN_QUERIES, dim))

    def uniform(rows: int, dim: int) -> Array:
        return random.random((rows + DRAWN_QUERIES, dim))

    def around(centres: Array, noise: Array) -> Array:
        return np.asarray(random.choice(centres, len(noise)) + noise)

    one_huge_value = normal(20_000, 16)
    one_huge_value[-1, 0] = 1e9
    for name, metric, drawn in [
        ("places in 12 cities", "l2", around(random.uniform(-90, 90, (12, 2)), normal(60_000, 2) / 50)),
        ("one huge value", "l2", one_huge_value),
        ("near-copies of 8 rows", "l2", around(random.standard_normal((8, 32)), normal(40_000, 32) / 1e4)),
        ("a common offset", "cosine", normal(5000, 16) + 1000),
        ("values near 1e-20", "cosine", normal(10_000, 16) / 1e20),
        ("uniform, 768 wide", "l2", uniform(20_000, 768)),
        ("zeros and ones", "cosine", uniform(30_000, 512) < np.arange(2, 514) ** -0.6),
    ]:
        rows = drawn.astype("f4")
        yield Case(name, rows[DRAWN_QUERIES:], rows[:DRAWN_QUERIES], metric)


class Truth:
    """Distances in double precision, and for each filter the distance of each query's kth nearest row."""

    def __init__(self, case: Case, filters: list[Array]) -> None:
        self.is_inner_product = case.metric == "ip"
        self.rows, self.queries = (vectors.astype("f8") for vectors in (case.base, case.queries))
        if case.metric == "cosine":
            for vectors in (self.rows, self.queries):
                vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        if not self.is_inner_product:
            middle = np.median(self.rows[:1000], axis=0)
            self.rows -= middle
            self.queries -= middle
        norms = 0 if self.is_inner_product else (self.rows**2).sum(axis=1) / 2
        self.nearest: list[list[Array]] = [[] for _ in filters]
        for first in range(0, len(self.queries), 50):
            for number, rough in enumerate(norms - self.queries[first : first + 50] @ self.rows.T, first):
                for nearest, passing in zip(self.nearest, filters, strict=True):
                    # Dot products only shortlist: they lose digits where rows lie far from the middle.
                    shortlist = passing[np.argpartition(rough[passing], 2 * max(KS))[: 2 * max(KS)]]
                    nearest.append(np.sort(self.distances(number, shortlist)))

    def distances(self, query: int, rows: Array) -> Array:
        vector, found = self.queries[query], self.rows[rows]
        return np.asarray(-found @ vector if self.is_inner_product else ((found - vector) ** 2).sum(axis=1))

    def recall(self, answers: list[dict[str, Any]], filter_number: int, k: int) -> float:
        """Ties count as found."""
        found = 0
        for query, (answer, nearest) in enumerate(zip(answers, self.nearest[filter_number], strict=True)):
            last = nearest[k - 1]
            found += int((self.distances(query, np.array(answer["ids"])) <= last + 1e-9 * abs(last)).sum())
        return found / k / len(answers)


def measure(program: Path, case: Case, work: Path) -> bool:
    np.save(work / "base.npy", case.base)
    np.save(work / "queries.npy", case.queries)
    build = ["build", "--proxy", "base.npy", "--metric", case.metric, "--out", "index", "--quiet"]
    subprocess.run([program, *build], cwd=work, check=True)
    draws = np.random.default_rng(0).random(len(case.base))
    filters = [np.flatnonzero(draws < share) for share in [1, *PASSING_SHARES]]
    for number, passing in enumerate(filters):
        np.savetxt(work / f"allow-{number}.txt", passing, fmt="%d")
    truth = Truth(case, filters)

    def search(settings: list[str], k: int = 10, filter_number: int = 0) -> tuple[float, float]:
        """The recall, and the sectors of a query."""
        allow = ["--allow", f"allow-{filter_number}.txt"] if filter_number else []
        command = ["search", "index", "--queries", "queries.npy", "--format", "jsonl", "-k", str(k), *allow, *settings]
        answers = [json.loads(line) for line in subprocess.check_output([program, *command], cwd=work).splitlines()]
        return truth.recall(answers, filter_number, k), float(np.mean([answer["reads"] for answer in answers]))

    by_list = [search(["--list", str(size)]) for size in LISTS]
    recall, sectors = search([])
    cells = [case.name, f"{recall:.3f}", f"{sectors:.0f}"]
    holds = recall >= 0.97 - ALLOWANCE
    ratios = []
    for wanted in RECALLS:
        asked = ["--recall", str(wanted)]
        reached = {(k, number): search(asked, k, number) for k in KS for number in range(len(filters))}
        least = min(recall for recall, _ in reached.values())
        holds &= least >= wanted - ALLOWANCE
        recall, sectors = reached[10, 0]
        cells.append(f"{recall:.3f} ({least:.3f})")
        if as_good := [fixed_sectors for fixed_recall, fixed_sectors in by_list if fixed_recall >= recall]:
            ratios.append(sectors / min(as_good))
    cells.append(f"{max(ratios):.2f}" if ratios else "no list is enough")
    print("|", " | ".join(cells), "|", flush=True)
    return holds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("data", nargs="*", help="directories of data sets")
    parser.add_argument("--work", type=Path, default=Path("target"), help="a directory for the indexes")
    options = parser.parse_args()
    columns = ["data", "default", "its sectors", *map(str, RECALLS), "sectors against the best list"]
    print("|", " | ".join(columns), "|")
    print("|---" * len(columns) + "|")
    verdicts = []
    for case in [*map(read_case, options.data), *awkward_cases()]:
        with tempfile.TemporaryDirectory(dir=options.work) as work:
            verdicts.append(measure(options.program.resolve(), case, Path(work)))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
