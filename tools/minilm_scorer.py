"""A `--scorer` that runs an ONNX sentence encoder. `hub_embedder.py` does more: it embeds each row only once.

    pip install numpy onnxruntime 'tokenizers<0.23' huggingface_hub
    bimetric search index --queries query.proxy.fbin --query-texts queries.jsonl \\
        --scorer 'python3 tools/minilm_scorer.py'

It loads all-MiniLM-L6-v2 from the Hugging Face hub; --model and --vocabulary take any other BERT-style ONNX encoder.
"""

import argparse
from functools import lru_cache
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from protocol import CORPUS_HELP, serve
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, help=CORPUS_HELP)
    parser.add_argument("--model", type=Path)
    parser.add_argument("--vocabulary", type=Path)
    arguments = parser.parse_args()
    model = arguments.model or Path(hf_hub_download(REPOSITORY, "onnx/model_quantized.onnx"))
    vocabulary = arguments.vocabulary or Path(hf_hub_download(REPOSITORY, "vocab.txt"))
    embed = lru_cache(maxsize=100_000)(Encoder(model, vocabulary).embed)
    serve(
        arguments.corpus, lambda request, texts: {"scores": [float(embed(request["text"]) @ embed(it)) for it in texts]}
    )


if __name__ == "__main__":
    main()
