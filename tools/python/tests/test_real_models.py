"""They download two small models from the Hugging Face hub."""

import runpy
from pathlib import Path

import bimetric
import numpy as np
import pytest
from sentence_transformers import SentenceTransformer

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "tools/python/example_texts.py"


def test_the_readmes_example_finds_the_answer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(EXAMPLE)
    first, _ = capsys.readouterr().out.splitlines()
    assert first.endswith("Bread rises because yeast gives off gas.")
    assert EXAMPLE.read_text() in (ROOT / "README.md").read_text()


def test_an_embedder_by_name_gives_its_own_cosines(tmp_path, models):
    name, texts = bimetric.text.DEFAULT_PROXY, ["Paris lies on the Seine.", "", "Ærø is an island."]
    index = bimetric.TextIndex(tmp_path, models.proxy, embedder=name)
    index.add(texts)
    question, *vectors = SentenceTransformer(name).encode(["France", *texts], normalize_embeddings=True)
    assert [hit.score for hit in index.search("France")] == pytest.approx(np.sort(vectors @ question)[::-1], abs=1e-4)


def test_a_model_that_cannot_be_loaded_is_named(tmp_path):
    (tmp_path / "config.json").write_text("{")
    with pytest.raises(bimetric.BimetricError, match=r"cannot be loaded(.|\n)*check its name"):
        bimetric.TextIndex(tmp_path / "index", tmp_path)
