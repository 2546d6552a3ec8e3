"""Real S3 servers on loopback with dummy keys, for tests and benchmarks. `weed` or `minio` must be on the PATH."""

from __future__ import annotations

import contextlib
import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

BUCKET = "indexes"
KEY, SECRET = "dummy-key", "dummy-secret"
SERVICES = ("master", "volume", "filer", "s3")
# Each service also listens so far above its port, and its clients count on that.
GRPC_OFFSET = 10_000
START_SECONDS = 90


def free_ports() -> list[int]:
    while True:
        ports = random.sample(range(12_000, 22_000), len(SERVICES))
        with contextlib.suppress(OSError), contextlib.ExitStack() as sockets:
            for port in ports + [port + GRPC_OFFSET for port in ports]:
                sockets.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return ports


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def environment(port: int) -> dict[str, str]:
    return {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}


@contextlib.contextmanager
def running(command: list[str], directory: Path, port: int, variables: dict[str, str]) -> Iterator[None]:
    with (directory / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=directory, env=os.environ | variables, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not is_listening(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the S3 server did not start; see {log.name}")
                time.sleep(0.1)
            yield
        finally:
            server.kill()
            server.wait()


@contextlib.contextmanager
def seaweedfs(directory: Path) -> Iterator[int]:
    """Keeps its data in `directory`, and gives its port once it has the bucket."""
    directory.mkdir(parents=True, exist_ok=True)
    user = {"name": "user", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (directory / "s3.json").write_text(json.dumps({"identities": [user]}))
    ports = dict(zip(SERVICES, free_ports(), strict=True))
    command = ["weed", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-volume.max=64", "-master.volumeSizeLimitMB=1024"]
    command += [f"-{service}.port={port}" for service, port in ports.items()]
    with running(command, directory, ports["s3"], {}):
        shell = ["weed", "shell", f"-master=127.0.0.1:{ports['master']}", f"-filer=127.0.0.1:{ports['filer']}"]
        create = f"s3.bucket.create -name {BUCKET}\n".encode()
        subprocess.run(shell, input=create, cwd=directory, capture_output=True, timeout=START_SECONDS)
        yield ports["s3"]


@contextlib.contextmanager
def minio(directory: Path) -> Iterator[int]:
    """Like `seaweedfs`. A small range of a large object costs it less."""
    (directory / "data" / BUCKET).mkdir(parents=True, exist_ok=True)
    port = free_ports()[0]
    variables = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    command = ["minio", "server", "data", "--certs-dir=certs", f"--address=127.0.0.1:{port}"]
    with running(command, directory, port, variables):
        yield port
