"""The command that the wheel installs."""

import signal
import subprocess
import sys
from pathlib import Path

import bimetric
import numpy as np
import tomllib

COMMAND = str(Path(sys.executable).with_name("bimetric"))
ROOT = Path(__file__).parents[3]


def test_it_has_the_programs_output_and_statuses(tmp_path):
    def run(*arguments):
        return subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, errors="replace")

    bimetric.build(tmp_path / "\udcff", np.eye(3))
    assert '"rows"' in run(COMMAND, "info", "\udcff", "--json").stdout
    assert run(sys.executable, "-m", "bimetric", "--help").stdout.count("Usage: bimetric ") == 1
    failed = run(COMMAND, "info", "absent")
    assert (failed.returncode, failed.stderr[:7], run(COMMAND, "absent").returncode) == (1, "error: ", 2)


def test_ctrl_c_ends_it_at_once(tmp_path):
    bimetric.build(tmp_path, np.eye(3))
    np.save(tmp_path / "query.npy", np.eye(3, dtype="f4"))
    scorer = "read request; kill -INT $PPID; read never"
    search = [COMMAND, "search", ".", "--queries", "query.npy", "--scorer", scorer]
    done = subprocess.run(search, cwd=tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    assert done.returncode == -signal.SIGINT


def test_both_project_files_describe_one_package():
    root, inner = (tomllib.loads((ROOT / folder / "pyproject.toml").read_text()) for folder in (".", "tools/python"))
    del root["project"]["readme"], root["project"]["license-files"]
    assert (root["project"], root["build-system"]) == (inner["project"], inner["build-system"])
