"""The ready scorers, against a mock on the loopback interface."""

import json
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import bimetric
import numpy as np
import pytest

KEY = "secret-key-123"
DOCUMENTS = ["x" * length for length in range(30)]


class Endpoint(BaseHTTPRequestHandler):
    """Prefers long documents, after first answering with each of the server's `troubles`."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers["Authorization"], request))
        status = self.server.troubles.pop(0) if self.server.troubles else 200
        if status == "hang":
            self.server.released.wait()
            return
        results = [{"index": i, "relevance_score": len(text) / 100} for i, text in enumerate(request["documents"])]
        results.sort(key=lambda result: -result["relevance_score"])
        reply = {"results": results} if status == 200 else {"message": f"refused {self.headers['Authorization']}"}
        self.send_response(200 if status == "garbled" else status)
        self.send_header("Retry-After", "2")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Endpoint)
    server.requests, server.troubles, server.pauses, server.released = [], [], [], threading.Event()
    monkeypatch.setenv("CO_API_KEY", KEY)
    monkeypatch.setattr("bimetric.scorers.time.sleep", server.pauses.append)
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    yield server
    server.released.set()
    server.shutdown()
    server.server_close()


def scorer_for(server, **settings):
    url = f"http://127.0.0.1:{server.server_port}/v2/rerank"
    return bimetric.RerankScorer(url, "a-model", ["the query"], DOCUMENTS, **settings)


def best_rows(tmp_path, scorer):
    bimetric.build(tmp_path, np.arange(30.0)[:, None])
    return bimetric.Index(tmp_path).search([0.0], 3, scorer=scorer, method="rerank")[0].ids


def test_the_endpoint_is_asked_in_batches_and_results_go_back_in_order(server, tmp_path):
    assert best_rows(tmp_path, scorer_for(server, batch_size=20)) == [29, 28, 27]
    body = {"model": "a-model", "query": "the query", "documents": DOCUMENTS[20:], "top_n": 10}
    assert server.requests[1:] == [("/v2/rerank", f"Bearer {KEY}", body)]


def test_it_backs_off_on_429_and_tries_again_after_a_time_out(server):
    server.troubles += [429, 429, 503, 429, "hang"]
    assert scorer_for(server, timeout=1)(0, [5, 7]) == [-0.05, -0.07]
    assert server.pauses == [2, 2, 2, 4, 8]


@pytest.mark.parametrize(
    ("troubles", "message"), [([401], "401"), ([302], "302"), ([429] * 3, "429"), (["garbled"], "did not score")]
)
def test_failures_are_named_and_never_show_the_key(server, troubles, message):
    server.troubles += troubles
    scorer = scorer_for(server, retries=2)
    with pytest.raises(bimetric.BimetricError, match=message) as failure:
        scorer(0, [1])
    assert len(server.requests) == len(troubles)
    assert KEY not in "".join(traceback.format_exception(failure.value)) + repr(vars(scorer))


def test_a_missing_key_is_named_before_anything_is_sent(server, monkeypatch):
    monkeypatch.delenv("CO_API_KEY")
    with pytest.raises(bimetric.BimetricError, match="CO_API_KEY"):
        scorer_for(server)(0, [1])
    assert server.requests == []


def test_a_cross_encoder_gets_pairs_and_higher_is_better(tmp_path):
    class Model:
        def predict(self, pairs, batch_size, show_progress_bar):
            assert {query for query, _ in pairs} == {"the query"}
            return np.array([len(text) for _, text in pairs], np.float32)

    assert best_rows(tmp_path, bimetric.CrossEncoderScorer(Model(), ["the query"], DOCUMENTS)) == [29, 28, 27]


def test_a_cross_encoder_takes_its_texts_from_the_index(tmp_path):
    class PrefersLong:
        def predict(self, pairs, *, batch_size, show_progress_bar):
            return [len(text) for _, text in pairs]

    bimetric.build(tmp_path, np.eye(30), ids=[f"d{row}" for row in range(30)], texts=DOCUMENTS)
    index = bimetric.Index(tmp_path)
    scorer = bimetric.CrossEncoderScorer(PrefersLong(), ["a question"], index)
    (answer,) = index.search(np.ones(30), 2, scorer=scorer, with_texts=True)
    assert (answer.ids, answer.texts) == (["d29", "d28"], ["x" * 29, "x" * 28])
