"""Build an index on a Ray cluster. Every node needs the `bimetric` program, the input and the --out directory.

    python3 ray_build.py --proxy /shared/parts --out /shared/index --memory 32G --threads 8

Options that are not listed here go to `bimetric plan`, which takes those of `bimetric build`.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import ray

BUSY = "another process is writing"
MERGED = "holds a finished index and no plan"
BUSY_PAUSE_SECONDS = 1.0


class Killed(Exception):
    """A step died of a signal, so another try may work. Any other failure would only repeat."""


def run_step(command: list[str], busy_seconds: float) -> str:
    give_up = time.monotonic() + busy_seconds
    while True:
        step = subprocess.run([*command, "--quiet"], capture_output=True, text=True, check=False)
        # The merge of a dead worker may have ended after all.
        if step.returncode == 0 or (command[1] == "merge" and MERGED in step.stderr):
            print(step.stderr, end="", file=sys.stderr)
            return step.stdout
        if step.returncode < 0:
            raise Killed(f"{command[1]} died of signal {-step.returncode}")
        # The step of a dead worker may still be running. Once it ends, this one finds the work done.
        if BUSY not in step.stderr or time.monotonic() > give_up:
            raise RuntimeError(step.stderr.strip())
        time.sleep(BUSY_PAUSE_SECONDS)


def size(text: str) -> int:
    """Bytes, from a size such as 512M or 2GiB."""
    digits = text.strip().upper().rstrip("BI")
    power = "KMGT".find(digits[-1:] or "?") + 1
    return int(float(digits[:-1] if power else digits) * 1024**power)


def check_some_node_has(cpus: int, memory: int) -> None:
    """Ray queues a task that no node can run, and waits for one to join."""
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
    if not any(node.get("CPU", 0) >= cpus and node.get("memory", 0) >= memory for node in nodes):
        offers = sorted({(node.get("CPU", 0), int(node.get("memory", 0)) >> 20) for node in nodes}, reverse=True)
        have = "; ".join(f"{count:g} CPUs and {mebibytes} MiB" for count, mebibytes in offers)
        sys.exit(
            f"no node has {cpus} CPUs and {memory >> 20} MiB for a task: they have {have}. "
            "Lower --threads or --memory, or pass --wait-for-nodes if the cluster grows by itself"
        )


def parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--proxy", "--vectors", nargs="+", required=True, type=Path)
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--ids", nargs="+", default=[], type=Path)
    parser.add_argument("--texts", nargs="+", default=[], type=Path)
    parser.add_argument("--memory", required=True, type=size, help="for each task; it also sets the size of a shard")
    parser.add_argument("--threads", type=int, default=1, help="CPUs for each task")
    parser.add_argument("--dtype")
    parser.add_argument("--column")
    parser.add_argument("--id-column")
    parser.add_argument("--derive")
    parser.add_argument("--address", default="auto", help="the cluster, as ray.init takes it")
    parser.add_argument("--bimetric", default="bimetric", help="the program, as the nodes find it")
    parser.add_argument("--wait-for-nodes", action="store_true", help="go on though no node is large enough yet")
    parser.add_argument("--retries", type=int, default=5)
    parser.add_argument("--busy-seconds", type=float, default=6 * 3600, help="how long a step waits for a lock")
    return parser.parse_known_args()


def main() -> None:
    arguments, settings = parse_arguments()
    index, vectors = str(arguments.out.absolute()), [str(path.absolute()) for path in arguments.proxy]
    for flag in ("dtype", "column", "id_column"):
        vectors += [f"--{flag.replace('_', '-')}", value] if (value := getattr(arguments, flag)) else []
    settings += [f"--ids={path.absolute()}" for path in arguments.ids]
    settings += [f"--texts={path.absolute()}" for path in arguments.texts]
    settings += [f"--derive={arguments.derive}"] if arguments.derive else []
    ray.init(arguments.address)
    if not arguments.wait_for_nodes:
        check_some_node_has(arguments.threads, arguments.memory)
    task = ray.remote(run_step)

    def start(*step: str, memory: int | None = None) -> "ray.ObjectRef[str]":
        command = [arguments.bimetric, *step, f"--threads={arguments.threads}"]
        needs = task.options(
            name=step[0],
            num_cpus=arguments.threads,
            memory=memory,
            max_retries=arguments.retries,
            retry_exceptions=[Killed],
        )
        started: ray.ObjectRef[str] = needs.remote(command, arguments.busy_seconds)
        return started

    memory_flag = f"--memory={arguments.memory}"
    plan = json.loads(ray.get(start("plan", "--out", index, memory_flag, *settings, "--proxy", *vectors)))
    memory = plan["memory_bytes"]
    print(f"{plan['rows']} rows in {plan['shards']} shards", file=sys.stderr)
    ray.get(start("assign", index, "--proxy", *vectors, memory=memory))
    ray.get([start("build-shard", index, f"--shard={shard}", memory=memory) for shard in range(plan["shards"])])
    ray.get(start("merge", index, memory=memory))
    if arguments.derive:
        ray.get(start("attach", index, memory_flag, "--vectors", *vectors, memory=memory))
    print(f"wrote {index}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except ray.exceptions.RayTaskError as failure:
        sys.exit(str(failure.cause))
