"""The ready scorers, against a mock on the loopback interface."""

import json
import pickle
import threading
import time
import traceback
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import bimetric
import numpy as np
import pytest

KEY = "secret-key-123"
DOCUMENTS = ["x" * length for length in range(30)]


def ranked(texts, field):
    results = [{"index": place, field: len(text) / 100} for place, text in enumerate(texts)]
    return sorted(results, key=lambda result: -result[field])


def cohere(request):
    if not "".join(request["documents"]).strip():
        return 400, {"message": "list of documents must not contain only empty strings or only whitespace"}
    return 200, {"results": ranked(request["documents"], "relevance_score")}


def voyage(request):
    if set(request) - {"model", "query", "documents", "top_k", "truncation", "return_documents"}:
        return 400, {"detail": "an argument is not supported"}
    return 200, {"object": "list", "data": ranked(request["documents"], "relevance_score")}


def tei(request):
    if len(request["texts"]) > 32 or not (request.get("truncate") and request.get("raw_scores")):
        return 413, {"error": "too large"}
    return 200, ranked(request["texts"], "score")


def vllm(request):
    if request.get("truncate_prompt_tokens") != -1:
        return 400, {"message": "the input is longer than the model's context"}
    return cohere(request)


class Endpoint(BaseHTTPRequestHandler):
    """Prefers long documents, after first answering with each of the server's `troubles`."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers["Authorization"], request))
        self.server.connections.add(self.client_address)
        status, reply = self.server.service(request)
        if self.server.troubles:
            status, reply = self.server.troubles.pop(0), {"message": f"refused {self.headers['Authorization']}"}
        if status == "hang":
            self.server.released.wait()
            return
        body = json.dumps(reply).encode()
        self.send_response(200 if status == "garbled" else status)
        self.send_header("Retry-After", self.server.retry_after)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Endpoint)
    server.requests, server.troubles, server.pauses, server.released = [], [], [], threading.Event()
    server.service, server.retry_after, server.connections = cohere, "2", set()
    monkeypatch.setenv("CO_API_KEY", KEY)
    monkeypatch.setattr("time.sleep", server.pauses.append)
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
    assert KEY not in "".join(traceback.format_exception(failure.value)) + repr(pickle.dumps(scorer))


def test_it_outlasts_a_rate_limit_of_a_minute_and_every_status_that_may_pass(server):
    server.troubles += [408, 409, 429, 500, 501, 520, 529]
    server.retry_after = "soon"
    assert scorer_for(server)(0, [5]) == [-0.05]
    assert sum(server.pauses) > 60


def test_retry_after_may_be_a_date(server, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1e9)
    for date, pause in [(formatdate(1e9 + 90, usegmt=True), 90), (time.asctime(time.gmtime(1e9 - 90)), 0.5)]:
        server.troubles.append(429)
        server.retry_after = date
        scorer_for(server)(0, [5])
        assert server.pauses.pop() == pause


@pytest.mark.parametrize(("service", "key"), [(cohere, KEY), (voyage, "other"), (tei, None), (vllm, None)])
def test_each_service_gets_its_own_requests_and_key_on_one_connection(server, monkeypatch, service, key):
    monkeypatch.setenv("VOYAGE_API_KEY", "other")
    server.service = service
    ids = [*range(1, 30)] * 4
    assert scorer_for(server, api=service.__name__)(0, ids) == [-length / 100 for length in ids]
    assert {sent for _, sent, _ in server.requests} == {key and f"Bearer {key}"}
    assert len(server.requests) > len(server.connections) == 1


def test_blank_texts_are_not_sent_and_rank_last(server):
    scorer = bimetric.RerankScorer(f"http://127.0.0.1:{server.server_port}", "a-model", ["q"], ["", " \n", "xx"])
    assert scorer(0, [0, 1]) == [1000, 1000]
    assert scorer(0, [1, 2, 0]) == [1000, -0.02, 1000]
    assert [request["documents"] for *_, request in server.requests] == [["xx"]]


def test_a_proxy_is_used_for_other_hosts_only(server, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "")
    bimetric.RerankScorer("http://rerank.invalid/rerank", "m", ["q"], DOCUMENTS, key_variable=None, retries=0)(0, [1])
    scorer_for(server)(0, [1])
    assert [path for path, *_ in server.requests] == ["http://rerank.invalid/rerank", "/v2/rerank"]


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


def test_a_cross_encoder_is_asked_for_logits(tmp_path):
    class Saturating:
        def predict(self, pairs, *, batch_size, show_progress_bar, activation_fn=np.tanh):
            return activation_fn(np.array([len(text) for _, text in pairs], np.float16))

    assert best_rows(tmp_path, bimetric.CrossEncoderScorer(Saturating(), ["the query"], DOCUMENTS)) == [29, 28, 27]


def test_a_cross_encoder_takes_its_texts_from_the_index(tmp_path):
    class PrefersLong:
        def predict(self, pairs, *, batch_size, show_progress_bar):
            return [len(text) for _, text in pairs]

    bimetric.build(tmp_path, np.eye(30), ids=[f"d{row}" for row in range(30)], texts=DOCUMENTS)
    index = bimetric.Index(tmp_path)
    scorer = bimetric.CrossEncoderScorer(PrefersLong(), ["a question"], index)
    (answer,) = index.search(np.ones(30), 2, scorer=scorer, with_texts=True)
    assert (answer.ids, answer.texts) == (["d29", "d28"], ["x" * 29, "x" * 28])


def test_the_real_cross_encoder_gives_logits_though_its_sigmoid_is_on():
    """It needs `pip install sentence-transformers`, and downloads a small model."""
    models, torch = pytest.importorskip("sentence_transformers"), pytest.importorskip("torch")
    model = models.CrossEncoder("cross-encoder/ms-marco-MiniLM-L6-v2", activation_fn=torch.nn.Sigmoid())
    query, texts = "What is the capital of France?", ["Bread is baked from flour.", "Paris is the capital of France."]
    distances = bimetric.CrossEncoderScorer(model, [query], texts)(0, [0, 1])
    assert distances[1] < -1 < 1 < distances[0]
    np.testing.assert_allclose(1 / (1 + np.exp(distances)), model.predict([(query, it) for it in texts]), rtol=1e-3)
