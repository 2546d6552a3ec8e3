"""Tests of the program against other projects' code. BIMETRIC names the program."""

import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROGRAM = str(Path(os.environ.get("BIMETRIC", ROOT / "target/debug/bimetric")).absolute())


class Program:
    def __init__(self, directory):
        self.directory = directory
        self.messages = ""

    def __call__(self, *arguments, status=0):
        done = subprocess.run([PROGRAM, *map(str, arguments)], cwd=self.directory, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        self.messages = done.stderr
        return done.stderr if status else done.stdout

    def search(self, *arguments):
        return [json.loads(line) for line in self("search", *arguments, "--format", "jsonl").splitlines()]


@pytest.fixture
def bimetric(tmp_path):
    return Program(tmp_path)


@pytest.fixture
def aws(monkeypatch):
    """Sets variables that start with AWS_. No other such is left, nor a proxy, so only the test's server is asked."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)

    def set_variables(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"AWS_{name}", str(value))

    return set_variables
