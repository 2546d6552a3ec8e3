"""What a network and a store can do to a reader, on a mock."""

import collections
import random
import signal
import socket
import subprocess
from socketserver import StreamRequestHandler

import numpy as np
import pytest
from conftest import PROGRAM
from s3_mock import Mock

URL = "s3://bucket/index"
QUERIES = ("--queries", "queries.npy", "--recall", "0.999")


def found(answers):
    return [(answer["ids"], answer["distances"]) for answer in answers]


@pytest.fixture(autouse=True)
def index(bimetric, tmp_path, aws):
    rows = np.random.default_rng(0).normal(size=(2200, 24)).astype("f4")
    np.save(tmp_path / "rows.npy", rows[:2000])
    np.save(tmp_path / "queries.npy", rows[2000:])
    bimetric("build", "--proxy", "rows.npy", "--out", "index")
    aws(ACCESS_KEY_ID="key", SECRET_ACCESS_KEY="hush")


@pytest.fixture
def mock(bimetric, aws, index):
    with Mock() as running:
        aws(ENDPOINT_URL=running.url)
        bimetric("copy", "index", URL)
        yield running


def test_answers_hold_through_throttling_cut_bodies_a_stall_and_an_expired_token(bimetric, mock, aws, tmp_path):
    mock.log.clear()
    calm, reads = found(bimetric.search(URL, *QUERIES)), len(mock.log)
    local = found(bimetric.search("index", *QUERIES))
    assert calm == local

    (tmp_path / "token").write_text("hush")
    aws(ACCESS_KEY_ID="", SECRET_ACCESS_KEY="", CONTAINER_AUTHORIZATION_TOKEN_FILE=tmp_path / "token")
    aws(CONTAINER_CREDENTIALS_FULL_URI=f"{mock.url}/credentials")
    dice = random.Random(0)

    def fault(_):
        if len(mock.log) == reads // 2:
            mock.token = "hush-2"
        return "stall" if len(mock.log) == 5 else dice.choices([None, (503, "SlowDown"), "cut"], [85, 10, 5])[0]

    mock.fault = fault
    mock.log.clear()
    assert found(bimetric.search(URL, *QUERIES)) == local
    faults = collections.Counter(fault for _, _, fault in mock.log)
    assert mock.token == "hush-2" and len(faults) == 4 and len(mock.log) < 1.5 * reads


def test_partial_bytes_are_never_cached(bimetric, mock):
    mock.fault = lambda request: "cut" if "objects" in request.path else None
    bimetric("search", URL, *QUERIES, "--cache", "cache", "--storage-timeout", "0.3", status=1)
    mock.fault = lambda _: None
    assert found(bimetric.search(URL, *QUERIES, "--cache", "cache")) == found(bimetric.search("index", *QUERIES))


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ((503, "SlowDown"), "try again later"),
        ("stall", "check the network"),
        ((403, "SignatureDoesNotMatch"), "AWS_SECRET_ACCESS_KEY"),
        ((400, "AuthorizationHeaderMalformed"), "AWS_REGION"),
        ((404, "NoSuchKey"), "copy it again"),
    ],
)
def test_a_lasting_failure_ends_names_the_object_and_the_remedy_and_no_secret(bimetric, mock, aws, fault, remedy):
    aws(SESSION_TOKEN=mock.token)
    mock.fault = lambda request: fault if "objects" in request.path else None
    for command in (("search", URL, *QUERIES), ("verify", URL), ("copy", URL, "back")):
        message = bimetric(*command, "--storage-timeout", "1.5", status=1)
        assert f"{URL}/objects/1-" in message and remedy in message
        assert "hush" not in message and "Signature=" not in message


def test_a_failed_connection_is_no_empty_index(bimetric, aws):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        aws(ENDPOINT_URL=f"http://127.0.0.1:{deaf.getsockname()[1]}")
        for command in (("info", URL), ("search", URL, *QUERIES), ("copy", "index", URL)):
            message = bimetric(*command, status=1)
            assert "cannot reach the store" in message and "AWS_ENDPOINT_URL" in message


def test_an_empty_prefix_is_no_index(bimetric, mock):
    assert "is not an index" in bimetric("info", "s3://bucket/other", status=1)


def test_https_needs_the_authority_to_be_named(bimetric, aws, tmp_path):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    of_server = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key"
    for command in (
        f"{request} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"{request} -subj /CN=server -keyout server.key -out server.pem {of_server}",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    with Mock((tmp_path / "server.pem", tmp_path / "server.key")) as mock:
        aws(ENDPOINT_URL=mock.url)
        assert "AWS_CA_BUNDLE" in bimetric("copy", "index", URL, status=1)
        aws(CA_BUNDLE=tmp_path / "ca.pem")
        bimetric("copy", "index", URL)
        assert found(bimetric.search(URL, *QUERIES)) == found(bimetric.search("index", *QUERIES))


# Which of the two a real server does depends on whether the random bytes that start TLS hold a line break.
@pytest.mark.parametrize(
    ("reply", "timeout", "cause"),
    [(b"HTTP/1.1 400 Bad Request\r\n\r\n", 30, "cannot reach"), (b"", 1, "does not answer")],
)
def test_https_to_a_plain_server_names_the_scheme_whether_it_refuses_or_waits(bimetric, aws, reply, timeout, cause):
    def handle(request):
        request.wfile.write(reply)
        request.rfile.read()

    with Mock() as plain:
        plain.RequestHandlerClass = type("Plain", (StreamRequestHandler,), {"handle": handle})
        aws(ENDPOINT_URL=plain.url.replace("http", "https"))
        message = bimetric("info", URL, "--storage-timeout", timeout, status=1)
    assert cause in message and "http://" in message


def test_a_small_cache_that_killed_processes_share_stays_right_and_within_its_size(bimetric, mock, tmp_path):
    for name, rows in (("rows", 2000), ("queries", 20)):
        np.save(tmp_path / name, np.tile(np.load(tmp_path / f"{name}.npy")[:rows], 15))
    bimetric("build", "--proxy", "rows.npy", "--out", "index")
    bimetric("copy", "index", URL)
    cached = (URL, *QUERIES, "--cache", "cache", "--cache-size", "2M")
    local, statuses = found(bimetric.search("index", *QUERIES)), []
    for reads in (3, 10, 30, 90):
        mock.log.clear()
        readers = []

        def kill(_, readers=readers, reads=reads):
            if len(mock.log) >= reads and readers:
                readers[0].kill()

        mock.fault = kill
        readers.append(subprocess.Popen([PROGRAM, "search", *cached], cwd=tmp_path, stdout=subprocess.DEVNULL))
        assert found(bimetric.search(*cached)) == local
        statuses.append(readers[0].wait())
    assert -signal.SIGKILL in statuses
    assert (
        0
        < sum(file.stat().st_size for file in (tmp_path / "cache").iterdir())
        <= 2 << 20
        < (tmp_path / "rows.npy").stat().st_size
    )
