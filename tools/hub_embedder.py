"""An `--embedder` that runs a sentence encoder from the Hugging Face hub, or from a folder.

    pip install sentence-transformers
    python3 tools/hub_embedder.py sentence-transformers/all-mpnet-base-v2 --queries queries.jsonl query.mpnet.npy
    bimetric search index --queries query.proxy.fbin --expensive-queries query.mpnet.npy --name mpnet \\
        --embedder 'python3 tools/hub_embedder.py sentence-transformers/all-mpnet-base-v2'
"""

import argparse
from pathlib import Path

import numpy as np
from protocol import CORPUS_HELP, Request, read_documents, serve
from sentence_transformers import SentenceTransformer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--corpus", type=Path, help=CORPUS_HELP)
    parser.add_argument(
        "--queries", type=Path, nargs=2, metavar=("JSONL", "NPY"), help="embed BEIR's queries.jsonl, and end"
    )
    arguments = parser.parse_args()
    model = SentenceTransformer(arguments.model)

    def embed(_: Request, texts: list[str]) -> dict[str, object]:
        return {"vectors": model.encode_document(texts, show_progress_bar=False).tolist()}

    if arguments.queries:
        source, out = arguments.queries
        np.save(out, model.encode_query([text for _, text in read_documents(source)]))
    else:
        serve(arguments.corpus, embed)


if __name__ == "__main__":
    main()
