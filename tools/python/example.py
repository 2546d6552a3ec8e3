"""Build from arrays, then search under an attached model and under a callable."""

import tempfile

import bimetric
import numpy as np

costly = np.random.default_rng(0).normal(size=(5000, 32)).astype(np.float32)
cheap = costly[:, :20]

with tempfile.TemporaryDirectory() as path:
    bimetric.build(path, cheap, ids=[f"doc-{row}" for row in range(len(cheap))])
    bimetric.attach(path, costly)
    with bimetric.Index(path) as index:
        (by_model,) = index.search(cheap[7], k=3, expensive=costly[7], budget=200, deny=["doc-7"])

        def distances(query: int, ids: list[bimetric.Id]) -> list[float]:
            return [float(((costly[int(str(each)[4:])] - costly[7]) ** 2).sum()) for each in ids]

        (by_scorer,) = index.search(cheap[7], k=3, scorer=distances, budget=200, deny=["doc-7"])

print(by_model)
assert by_model.ids == by_scorer.ids and "doc-7" not in by_model.ids
