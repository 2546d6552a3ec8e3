"""Through a real S3 server. They need SeaweedFS's `weed` on the PATH."""

import ctypes
import json
import subprocess

import bimetric as package
import numpy as np
import pytest
from conftest import PROGRAM, ROOT
from s3_relay import relay
from s3_server import BUCKET, environment, seaweedfs

ROWS = 12_000


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with seaweedfs(tmp_path_factory.mktemp("server")) as port:
        yield port


@pytest.fixture
def url(bimetric, tmp_path, port, aws):
    """Of an index whose model is large enough to be sent in parts."""
    aws(**{name.removeprefix("AWS_"): value for name, value in environment(port).items()})
    random = np.random.default_rng(0)
    rows = (random.normal(size=(ROWS + 1, 10)) @ random.normal(size=(10, 400))).astype("f4")
    for name, part in {
        "small": rows[1:, :32],
        "large": rows[1:],
        "q-small": rows[:1, :32],
        "q-large": rows[:1],
    }.items():
        np.save(tmp_path / name, part)
    (tmp_path / "ids.txt").write_text("".join(f"dóc {row}\n" for row in range(ROWS)))
    bimetric("build", "--proxy", "small.npy", "--ids", "ids.txt", "--texts", "ids.txt", "--out", "index")
    bimetric("attach", "index", "--vectors", "large.npy")
    url = f"s3://{BUCKET}/{tmp_path.name}/a b+ü"
    bimetric("copy", "index", url)
    return url


def test_an_index_is_copied_verified_searched_updated_and_copied_back(bimetric, url, tmp_path):
    bimetric("verify", url)
    guided = ("--queries", "q-small.npy", "--expensive-queries", "q-large.npy", "--show-texts")
    distances = ((np.load(tmp_path / "large.npy") - np.load(tmp_path / "q-large.npy")) ** 2).sum(1)
    nearest = [f"dóc {row}" for row in np.argsort(distances)[:11]]
    (answer,) = bimetric.search(url, *guided)
    assert answer["ids"] == answer["texts"] == nearest[:10]

    bimetric("copy", url, "back")
    for name in ("graph.bim", "default.model"):
        assert (tmp_path / "back" / name).read_bytes() == (tmp_path / "index" / name).read_bytes()
    (tmp_path / "gone.txt").write_text(nearest[0])
    bimetric("delete", "index", "--ids", "gone.txt")
    bimetric("copy", "index", url)
    bimetric("copy", url, "back")
    for index in (url, "back"):
        assert bimetric.search(index, *guided)[0]["ids"] == nearest[1:]
        assert json.loads(bimetric("info", index, "--json"))["live_rows"] == ROWS - 1


def test_the_trips_that_a_query_reports_are_those_on_the_wire(bimetric, url, port, aws, tmp_path):
    plain = ("--queries", "q-small.npy", "--recall", "0.95", "--show-texts", "--cache", "cache")
    guided = ("--queries", "q-small.npy", "--expensive-queries", "q-large.npy", "--show-texts")
    with relay(port, delay=0.25) as wire:
        aws(ENDPOINT_URL=f"http://127.0.0.1:{wire.port}")
        for search, most in ((plain, 3), (guided, 6)):
            fetched, seen = bimetric.search(url, *search)[0]["fetched"], wire.take_traffic()
            assert 0 < fetched["trips"] <= most and fetched["bytes"] < seen.bytes
            assert fetched["trips"] < seen.trips <= fetched["trips"] + 3
        assert bimetric.search(url, *plain)[0]["fetched"] == {"trips": 0, "requests": 0, "bytes": 0}
        assert wire.take_traffic().requests == 1

        (tmp_path / "gone.txt").write_text("dóc 1")
        bimetric("delete", "index", "--ids", "gone.txt")
        bimetric("copy", "index", url)
        assert wire.take_traffic().requests <= 5


def test_of_two_publishers_at_once_one_wins(bimetric, url, port, aws, tmp_path):
    for rows in (100, 200):
        np.save(tmp_path / "rows.npy", np.load(tmp_path / "small.npy")[:rows])
        bimetric("build", "--proxy", "rows.npy", "--out", rows)
    # The delay makes each read the catalog before the other writes it.
    with relay(port, delay=0.5) as wire:
        aws(ENDPOINT_URL=f"http://127.0.0.1:{wire.port}")
        copies = {
            rows: subprocess.Popen([PROGRAM, "copy", str(rows), url], cwd=tmp_path, stderr=subprocess.PIPE, text=True)
            for rows in (100, 200)
        }
        winner, loser = sorted(copies, key=lambda rows: copies[rows].wait())
    assert (copies[winner].returncode, copies[loser].returncode) == (0, 1)
    assert "another" in copies[loser].stderr.read()
    aws(ENDPOINT_URL=f"http://127.0.0.1:{port}")
    assert json.loads(bimetric("info", url, "--json"))["live_rows"] == winner
    bimetric("verify", url)


def test_a_wrong_key_or_bucket_is_named(bimetric, url, aws):
    assert "bucket" in bimetric("info", "s3://absent/index", status=1)
    aws(SECRET_ACCESS_KEY="hush")
    message = bimetric("info", url, status=1)
    assert "AWS_SECRET_ACCESS_KEY" in message and "hush" not in message


def test_python_copies_searches_and_refreshes(url, tmp_path):
    query, copied = np.load(tmp_path / "q-small.npy"), f"{url}-again"
    package.copy(tmp_path / "index", copied)
    package.verify(copied)
    index = package.Index(copied, cache=tmp_path / "cache")
    (local,), (cold,), (warm,) = (it.search(query) for it in (package.Index(tmp_path / "index"), index, index))
    assert local.ids == cold.ids == warm.ids and cold.fetched.trips > warm.fetched.trips == 0
    package.Writer(tmp_path / "index").delete(local.ids[:1])
    package.copy(tmp_path / "index", copied)
    assert [it.search(query, 1)[0].ids[0] for it in (index, index.refreshed())] == local.ids[:2]
    with pytest.raises(ValueError, match="bimetric copy"):
        package.Writer(copied)


def test_c_copies_and_reads_through_a_cache(url, tmp_path):
    library = ctypes.CDLL(ROOT / "target/debug/libbimetric_c.so")
    copied, handle, found = f"{url}-again".encode(), ctypes.c_uint64(), ctypes.create_string_buffer(64)
    assert library.bimetric_copy(url.encode(), copied) == 0
    size = ctypes.c_uint64(1 << 24)
    assert library.bimetric_open_cached(copied, b"default", bytes(tmp_path / "cache"), size, ctypes.byref(handle)) == 0
    assert library.bimetric_id(handle, 7, found, ctypes.c_size_t(64)) == 0
    assert found.value.decode() == "dóc 7" and (tmp_path / "cache/sectors.bimcache").exists()
    assert library.bimetric_close(handle) == 0
