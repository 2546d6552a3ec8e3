"""Replays streaming runbooks on bimetric and LanceDB, and compares bimetric with fresh builds of the live rows.

It needs NumPy, Matplotlib, PyYAML and lancedb. The metric is l2.
"""

import argparse
import statistics
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from runbook import Truth, read_big_ann, read_steps
from streamers import Curve, Lance, Ours, bytes_under

EQUAL_RECALL = 0.99
TURNS = 3


@dataclass(frozen=True)
class Checkpoint:
    search: int
    live_rows: int
    segments: int
    updated_ms: float
    fresh_ms: float
    lance_ms: float
    build_seconds: float
    fresh_bytes: int


@dataclass
class Replay:
    name: str
    rows_written: int = 0
    seconds: float = 0
    lance_seconds: float = 0
    recalls: list[float] = field(default_factory=list)
    bytes_per_live_row: list[float] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)


def milliseconds_at_equal_recall(curve: Curve) -> float:
    recalls, milliseconds = zip(*sorted(curve), strict=True)
    return float(np.interp(EQUAL_RECALL, recalls, milliseconds, right=np.nan))


def take_checkpoint(search: int, truth: Truth, ours: Ours, fresh: Ours, lance: Lance) -> Checkpoint:
    tags, nearest = truth.live_tags(), truth.nearest_tags()
    build_seconds = fresh.build(tags, truth.row_of_tag[tags])
    turns = [[milliseconds_at_equal_recall(it.curve(nearest)) for it in (ours, fresh)] for _ in range(TURNS)]
    updated_ms, fresh_ms = (statistics.median(times) for times in zip(*turns, strict=True))
    lance_ms = milliseconds_at_equal_recall(
        [(truth.recall(nearest, it), ms) for it, ms in lance.answers(truth.queries)]
    )
    return Checkpoint(
        search, len(tags), ours.segments(), updated_ms, fresh_ms, lance_ms, build_seconds, bytes_under(fresh.index)
    )


def replay(runbook: Path, options: argparse.Namespace) -> Replay:
    base, steps = read_big_ann(options.base), read_steps(runbook)
    truth = Truth(base, read_big_ann(options.queries), steps)
    ours, fresh = (Ours(options.program, options.work / name, base, options.queries) for name in ("updated", "fresh"))
    lance = Lance(options.work / "lance", base)
    done = Replay(runbook.stem)
    for step in steps:
        if step.operation != "search":
            truth.apply(step)
            done.rows_written += 0 if step.operation == "delete" else len(step.rows)
            done.seconds += ours.write(step)
            done.lance_seconds += lance.write(step)
            continue
        done.recalls.append(truth.recall(truth.nearest_tags(), ours.search(options.recall)))
        done.bytes_per_live_row.append(bytes_under(ours.index) / len(truth.live_tags()))
        if len(done.recalls) % options.every == 0:
            done.checkpoints.append(take_checkpoint(len(done.recalls), truth, ours, fresh, lance))
            print(done.checkpoints[-1], flush=True)
    return done


def report(done: Replay) -> None:
    points = done.checkpoints
    live_rows = sum(point.live_rows for point in points)
    slowdowns = np.array([point.updated_ms / point.fresh_ms for point in points])
    rate = done.rows_written / done.seconds
    bulk_rate = live_rows / sum(point.build_seconds for point in points)
    disk = np.array(done.bytes_per_live_row) * live_rows / sum(point.fresh_bytes for point in points)
    print(f"{done.name}:")
    print(f"  recall@10: mean {statistics.mean(done.recalls):.4f}, least {min(done.recalls):.4f}")
    print(f"  latency at {EQUAL_RECALL}, in fresh ones: mean {slowdowns.mean():.2f}, most {slowdowns.max():.2f}")
    print(f"  rows written a second: {rate:,.0f}, which is {rate / bulk_rate:.2f} times the build's")
    print(f"  and {done.lance_seconds / done.seconds:.2f} times LanceDB's")
    print(f"  disk, in fresh builds: mean {disk.mean():.2f}, most {disk.max():.2f}", flush=True)


def plot(replays: list[Replay], path: Path) -> None:
    figure, (recall, latency) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for done in replays:
        (line,) = recall.plot(range(1, len(done.recalls) + 1), done.recalls, label=done.name)
        searches = [point.search for point in done.checkpoints]
        latency.plot(searches, [point.updated_ms for point in done.checkpoints], "o-", color=line.get_color())
        latency.plot(searches, [point.fresh_ms for point in done.checkpoints], "o:", color=line.get_color())
    recall.set(xlabel="search step", ylabel="recall@10", ylim=(0.985, 1.0005))
    latency.set(xlabel="search step", ylabel=f"mean ms at recall {EQUAL_RECALL}; dotted, a fresh build", ylim=(0, None))
    recall.legend(fontsize="small")
    plt.rcParams["svg.fonttype"] = "none"
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("runbooks", type=Path, nargs="+")
    parser.add_argument("--base", type=Path, required=True, help="a big-ann file of a million rows")
    parser.add_argument("--queries", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True, help="where the indexes go, on the disk to measure")
    parser.add_argument("--recall", default="0.995", help="what each search step asks for (default: %(default)s)")
    parser.add_argument("--every", type=int, default=19, help="search steps from one fresh build to the next")
    parser.add_argument("--plot", type=Path, help="write recall and latency along the runbooks to this SVG")
    options = parser.parse_args()
    replays = []
    for runbook in options.runbooks:
        replays.append(replay(runbook, options))
        report(replays[-1])
        if options.plot:
            plot(replays, options.plot)


if __name__ == "__main__":
    main()
