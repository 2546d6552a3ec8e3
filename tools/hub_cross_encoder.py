"""A `--scorer` that runs a cross-encoder from the Hugging Face hub, or from a folder.

    pip install sentence-transformers
    bimetric search index --queries query.proxy.fbin --query-texts queries.jsonl \\
        --scorer 'python3 tools/hub_cross_encoder.py cross-encoder/ms-marco-MiniLM-L6-v2'
"""

import argparse
from pathlib import Path

from protocol import CORPUS_HELP, Request, serve
from sentence_transformers import CrossEncoder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", default="cross-encoder/ms-marco-MiniLM-L6-v2")
    parser.add_argument("--corpus", type=Path, help=CORPUS_HELP)
    parser.add_argument("--max-length", type=int, help="the most tokens of a pair (default: the model's)")
    arguments = parser.parse_args()
    model = CrossEncoder(arguments.model, max_length=arguments.max_length)

    def score(request: Request, texts: list[str]) -> dict[str, object]:
        pairs = [(request["text"], text) for text in texts]
        # Logits, since at low precision a sigmoid gives every strong match 1.0.
        return {"scores": model.predict(pairs, activation_fn=lambda logits: logits, show_progress_bar=False).tolist()}

    serve(arguments.corpus, score)


if __name__ == "__main__":
    main()
