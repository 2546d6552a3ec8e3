"""Run this engine and its peers in turn on the same files, and print the ratios. See docs/speed.md."""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import astuple
from pathlib import Path

from report import OURS, Result, plot, tables
from workload import THREADS, Point, Workload, read_vectors

HERE = Path(__file__).parent


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", required=True, help=".u8bin, .f16bin or .fbin vectors")
    parser.add_argument("--queries", required=True, help="of the same type")
    parser.add_argument("--truth", required=True, help="big-ann ground truth with distances")
    parser.add_argument("--metric", choices=("l2", "cosine", "ip"), default="l2")
    parser.add_argument("--work", required=True, type=Path, help="where the indexes go, on the disk to measure")
    parser.add_argument("--bimetric", default="target/release/bimetric")
    parser.add_argument("--peers", default="diskann_cpp,diskann_rust,lance_db", help="default: %(default)s")
    parser.add_argument("--diskann-python", default=sys.executable, help="a Python that has diskannpy")
    parser.add_argument("--diskann-benchmark", default="diskann-benchmark")
    parser.add_argument("--build-list", type=int, default=125, help="DiskANN's L (default: %(default)s)")
    parser.add_argument("--keep", action="store_true", help="reuse the indexes and build times under --work")
    parser.add_argument("--turns", type=int, default=3, help="searches of each engine; a figure is their median")
    parser.add_argument("--plot", type=Path, help="write recall against queries/s and latency to this SVG")
    return parser.parse_args()


def run_step(engine: list[str], step: str, workload: Workload) -> dict[str, float]:
    python, script, *program = engine
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    with (Path(workload.directory) / f"{step}.log").open("w") as log:
        command = [python, str(HERE / script), step, workload.encode(), *program]
        subprocess.run(command, stdout=log, stderr=log, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return {"seconds": time.perf_counter() - started, "cpu_seconds": cpu}


def build(engine: list[str], workload: Workload, keep: bool) -> dict[str, float]:
    directory = Path(workload.directory)
    record = directory / "build.json"
    if not (keep and record.exists()):
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir(parents=True)
        record.write_text(json.dumps(run_step(engine, "build", workload)))
    times: dict[str, float] = json.loads(record.read_text())
    return times


def search(engine: list[str], workload: Workload) -> tuple[list[Point], float | None]:
    run_step(engine, "search", workload)
    found = json.loads((Path(workload.directory) / "search.json").read_text())
    return [Point(**point) for point in found["points"]], found["open_seconds"]


def median_point(turns: tuple[Point, ...]) -> Point:
    figures = zip(*(astuple(point)[1:] for point in turns), strict=True)
    return Point(turns[0].setting, *map(statistics.median, figures))


def median_result(times: dict[str, float], turns: list[tuple[list[Point], float | None]]) -> Result:
    points = [median_point(point) for point in zip(*(points for points, _ in turns), strict=True)]
    opened = [seconds for _, seconds in turns if seconds is not None]
    return Result(points, times["seconds"], times["cpu_seconds"], statistics.median(opened) if opened else None)


def disk_reads_per_second(file: Path) -> float:
    """The best of a few queue depths: random direct 4 KiB reads of the index file itself."""
    best = 0.0
    for jobs, depth in ((1, 64), (THREADS, 64), (THREADS, 128)):
        settings = (
            "--name=limit --readonly --direct=1 --ioengine=io_uring --rw=randread --bs=4k --runtime=3 --time_based "
            f"--numjobs={jobs} --iodepth={depth} --iodepth_batch_submit={depth} "
            f"--iodepth_batch_complete_max={depth} --group_reporting --output-format=json"
        )
        output = subprocess.check_output(["fio", f"--filename={file}", *settings.split()])
        best = max(best, json.loads(output)["jobs"][0]["read"]["iops"])
    return best


def main() -> None:
    arguments = parse_arguments()
    peers = {
        "DiskANN C++": [arguments.diskann_python, "diskann_cpp.py"],
        "DiskANN Rust": [sys.executable, "diskann_rust.py", arguments.diskann_benchmark],
        "LanceDB": [sys.executable, "lance_db.py"],
    }
    engines = {name: peer for name, peer in peers.items() if Path(peer[1]).stem in arguments.peers.split(",")}
    engines[OURS] = [sys.executable, "ours.py", arguments.bimetric]
    rows, dim = read_vectors(arguments.base).shape
    # The peers get as much RAM for codes as this engine takes by default.
    code_bytes = max(32, -(-dim * 3 // 128) * 16)
    files = (str(Path(name).resolve()) for name in (arguments.base, arguments.queries, arguments.truth))
    base, queries, truth = files
    workloads, times = {}, {}
    for name, engine in engines.items():
        print(f"building {name}", file=sys.stderr)
        directory = arguments.work.resolve() / Path(engine[1]).stem
        workloads[name] = Workload(
            base, queries, truth, arguments.metric, code_bytes, arguments.build_list, str(directory)
        )
        times[name] = build(engine, workloads[name], arguments.keep)
    # The engines take turns, so that a slow spell of the machine falls on all of them.
    turns = [{name: search(engines[name], workloads[name]) for name in engines} for _ in range(arguments.turns)]
    results = {name: median_result(times[name], [turn[name] for turn in turns]) for name in engines}
    disk_limit = disk_reads_per_second(arguments.work / "ours/index/graph.bim")
    print(tables(results, disk_limit))
    ram = json.loads((arguments.work / "ours/ram.json").read_text())
    print(f"{OURS} searches in {ram / 2**20:.1f} MiB: {code_bytes} bytes a row, plus ", end="")
    print(f"{(ram - code_bytes * rows) / 2**20:.1f} MiB.")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
