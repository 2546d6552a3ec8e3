"""A `--scorer` that runs a sentence encoder at query time, so that no expensive vectors are stored.

    pip install numpy onnxruntime 'tokenizers<0.23' huggingface_hub
    bimetric search index --queries query.proxy.fbin --query-texts queries.jsonl \\
        --scorer 'python3 tools/minilm_scorer.py'

It loads all-MiniLM-L6-v2 from the Hugging Face hub; --model and --vocabulary take any other BERT-style ONNX encoder.
"""

import argparse
import json
import sys
from functools import lru_cache
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from tokenizers import BertWordPieceTokenizer

MAX_TOKENS = 256
REPOSITORY = "Xenova/all-MiniLM-L6-v2"


class Encoder:
    def __init__(self, model: Path, vocabulary: Path) -> None:
        self.session = onnxruntime.InferenceSession(model)
        self.tokenizer = BertWordPieceTokenizer(str(vocabulary), lowercase=True)
        self.tokenizer.enable_truncation(MAX_TOKENS)

    def embed(self, text: str) -> NDArray[np.float32]:
        tokens = np.array([self.tokenizer.encode(text).ids], np.int64)
        inputs = {"input_ids": tokens, "attention_mask": np.ones_like(tokens), "token_type_ids": np.zeros_like(tokens)}
        states = self.session.run(None, {each.name: inputs[each.name] for each in self.session.get_inputs()})[0]
        pooled = np.atleast_2d(states[0]).mean(axis=0)
        return np.asarray(pooled / np.linalg.norm(pooled), np.float32)


def read_corpus(path: Path) -> dict[int | str, str]:
    """Each text under its id and under its row, since an index without ids sends rows."""
    texts: dict[int | str, str] = {}
    with path.open(encoding="utf-8-sig") as lines:
        for row, document in enumerate(json.loads(line) for line in lines if line.strip()):
            texts[row] = texts[str(document["_id"])] = f"{document.get('title', '')} {document['text']}".strip()
    return texts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, help="for an index without texts: BEIR's corpus.jsonl")
    parser.add_argument("--model", type=Path)
    parser.add_argument("--vocabulary", type=Path)
    arguments = parser.parse_args()
    model = arguments.model or Path(hf_hub_download(REPOSITORY, "onnx/model_quantized.onnx"))
    vocabulary = arguments.vocabulary or Path(hf_hub_download(REPOSITORY, "vocab.txt"))
    embed = lru_cache(maxsize=100_000)(Encoder(model, vocabulary).embed)
    corpus = read_corpus(arguments.corpus) if arguments.corpus else None

    for line in sys.stdin:
        request = json.loads(line)
        reply: dict[str, object]
        try:
            texts = request["texts"] if corpus is None else [corpus[key] for key in request["ids"]]
            reply = {"scores": [float(embed(request["text"]) @ embed(text)) for text in texts]}
        except KeyError as missing:
            reply = {"error": f"{missing} is missing; pass --query-texts, and build with --texts or name the corpus"}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
