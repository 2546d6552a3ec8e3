"""What the example commands share: the protocol of docs/scorers.md, and where texts come from."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

Request = dict[str, Any]
CORPUS_HELP = "for an index without texts: BEIR's corpus.jsonl"


def read_documents(path: Path) -> list[tuple[str, str]]:
    """The id and the text of each line of a file in BEIR's form."""
    with path.open(encoding="utf-8-sig") as lines:
        documents = [json.loads(line) for line in lines if line.strip()]
    return [(str(each["_id"]), f"{each.get('title', '')} {each['text']}".strip()) for each in documents]


def serve(corpus: Path | None, answer: Callable[[Request, list[str]], Mapping[str, object]]) -> None:
    """Replies to each request with what `answer` makes of it and of the texts of its ids."""
    # An index without ids sends rows.
    documents = enumerate(read_documents(corpus) if corpus else [])
    text_of: dict[int | str, str] = {key: text for row, (name, text) in documents for key in (row, name)}
    for line in sys.stdin.buffer:
        request = json.loads(line)
        try:
            reply = answer(request, [text_of[key] for key in request["ids"]] if corpus else request["texts"])
        except KeyError as missing:
            reply = {"error": f"{missing} is missing; pass --query-texts, and build with --texts or name the corpus"}
        print(json.dumps(reply), flush=True)
