"""Prints guided search's CPU time in that of an earlier release, each on its own index, with a whole model attached.

A set is a directory as `measure.py` takes it.
"""

import argparse
import json
import resource
import statistics
from pathlib import Path

from measure import Set

TURNS = 7


def cost(data: Set, budget: str) -> tuple[float, float]:
    """CPU seconds, and the recall."""
    settings = ["--methods", "guided", "--budgets", budget, "--threads", "1", "--format", "json"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    rows = data.run("eval", *data.searched(), *data.model("all"), "--truth", data.directory / "truth.bin", *settings)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, json.loads(rows)[0]["recall"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("sets", type=Path, nargs="+")
    parser.add_argument("--budget", default="400")
    parser.add_argument("--work", type=Path, required=True, help="where the indexes go")
    options = parser.parse_args()
    for directory in options.sets:
        pair = [Set(getattr(options, which), directory, options.work / which) for which in ("program", "earlier")]
        for data in pair:
            data.attach_all()
        turns = [[cost(data, options.budget) for data in pair] for _ in range(TURNS)]
        ratios = [ours[0] / earlier[0] for ours, earlier in turns]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"{directory.name}: {spread}, at recall {turns[0][0][1]:.3f} against {turns[0][1][1]:.3f}", flush=True)


if __name__ == "__main__":
    main()
