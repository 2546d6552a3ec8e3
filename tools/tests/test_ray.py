"""The Ray driver on a real local cluster, inside a network namespace that has only loopback."""

import os
import secrets
import shlex
import subprocess
import sys

import numpy as np
from conftest import PROGRAM, ROOT

# The first time that shard 1 runs, the Ray worker that started it is killed while the step is under way.
SABOTEUR = """#!/bin/sh
if [ "$3" = --shard=1 ] && mkdir "$2.killed" 2>/dev/null; then
    (sleep 0.05; kill -9 $PPID $$) &
fi
echo "$1 $3" >> "$2.steps"
exec {program} "$@"
"""

CLUSTER = """
set -e
ip link set lo up
{ray} start --head --node-ip-address=127.0.0.1 --port=6379 --num-cpus=2 --include-dashboard=false \\
    --disable-usage-stats --object-store-memory=100000000 --temp-dir="$(mktemp -d)"
! {python} {driver} --address 127.0.0.1:6379 --out too-large --proxy v.npy --memory 100T 2>refusal
{python} {driver} --address 127.0.0.1:6379 --bimetric "$PWD/saboteur" --out on-ray {settings}
"""


def test_the_index_equals_the_single_machine_one_though_a_worker_is_killed(bimetric, tmp_path):
    np.save(tmp_path / "v.npy", np.random.default_rng(0).random((60_000, 32), np.float32))
    (tmp_path / "ids.txt").write_text("".join(f"d{row}\n" for row in range(60_000)))
    (tmp_path / "saboteur").write_text(SABOTEUR.format(program=shlex.quote(PROGRAM)))
    (tmp_path / "saboteur").chmod(0o755)
    settings = "--proxy v.npy --ids ids.txt --memory 48M --metric cosine --seed 3 --derive pca:24"
    ray = os.path.join(os.path.dirname(sys.executable), "ray")
    script = CLUSTER.format(ray=ray, python=sys.executable, driver=ROOT / "tools/ray_build.py", settings=settings)
    # The PID namespace takes the cluster's processes with it when the script ends.
    namespaces = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    environment = {**os.environ, "RAY_USAGE_STATS_ENABLED": "0"}
    environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    subprocess.run([*namespaces, "sh", "-c", script], cwd=tmp_path, env=environment, check=True, timeout=300)

    assert "no node has 1 CPUs and 104857600 MiB" in (tmp_path / "refusal").read_text()
    assert not (tmp_path / "too-large").exists()
    steps = (tmp_path / "on-ray.steps").read_text().splitlines()
    assert steps.count("build-shard --shard=1") >= 2 and "build-shard --shard=2" in steps
    bimetric("build", "--out", "alone", *settings.split())
    on_ray, alone = ({f.name: f.read_bytes() for f in (tmp_path / name).iterdir()} for name in ("on-ray", "alone"))
    assert on_ray == alone
