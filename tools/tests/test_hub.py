"""The commands that run real models. They need `pip install sentence-transformers`, and download two small models."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

models = pytest.importorskip("sentence_transformers")

TOOLS = Path(__file__).parents[1]
CROSS_ENCODER = "cross-encoder/ms-marco-MiniLM-L6-v2"
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
TEXTS = ["Bread is baked from flour.", "Paris is the capital of France.", "Ærø is an island.", ""]
QUESTION = "What is the capital of France?"


def command(script, *arguments):
    return shlex.join([sys.executable, str(TOOLS / script), *arguments])


def logits():
    return models.CrossEncoder(CROSS_ENCODER).predict([(QUESTION, it) for it in TEXTS], activation_fn=lambda it: it)


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, texts in (("corpus", TEXTS), ("queries", [QUESTION])):
        lines = [json.dumps({"_id": f"d{row}", "text": text}) for row, text in enumerate(texts)]
        (tmp_path / f"{name}.jsonl").write_text("\n".join(lines))
        np.save(tmp_path / f"{name}.npy", np.eye(len(texts), 4, dtype="f4"))


def test_the_cross_encoder_gives_its_logits(bimetric):
    bimetric("build", "--proxy", "corpus.npy", "--texts", "corpus.jsonl", "--out", "index")
    scorer = command("hub_cross_encoder.py", CROSS_ENCODER)
    (answer,) = bimetric.search(
        "index", "--queries", "queries.npy", "--query-texts", "queries.jsonl", "--scorer", scorer
    )
    assert answer["ids"][0] == 1
    np.testing.assert_allclose(answer["distances"], np.sort(-logits()), atol=1e-3)


def test_the_embedder_is_paid_once(bimetric, tmp_path):
    subprocess.run(f"{command('hub_embedder.py', EMBEDDER)} --queries queries.jsonl q.npy", shell=True, cwd=tmp_path)
    bimetric("build", "--proxy", "corpus.npy", "--ids", "corpus.jsonl", "--metric", "cosine", "--out", "index")
    search = ["index", "--queries", "queries.npy", "--expensive-queries", "q.npy", "--embedder"]
    (first,) = bimetric.search(*search, command("hub_embedder.py", EMBEDDER, "--corpus", "corpus.jsonl"))
    (second,) = bimetric.search(*search, "false")
    assert (first["ids"][0], first["expensive_calls"], second["expensive_calls"]) == ("d1", 4, 0)
    question, *texts = models.SentenceTransformer(EMBEDDER).encode([QUESTION, *TEXTS], normalize_embeddings=True)
    np.testing.assert_allclose(second["distances"], np.sort(1 - texts @ question), atol=1e-4)
