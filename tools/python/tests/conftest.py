"""Stand-ins for models, whose right answers NumPy can work out."""

import zlib

import numpy as np
import pytest


class Models:
    """The costly model sees 16 values of a text, and the cheap one 10 of them. `paid` has what the costly one saw."""

    def __init__(self):
        self.texts = [f'tëxt {number}\n"=1+1"' for number in range(600)]
        self.paid = []

    @staticmethod
    def exact(texts):
        vectors = np.array([np.random.default_rng(zlib.crc32(text.encode())).normal(size=16) for text in texts])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def proxy(self, texts):
        return self.exact(texts)[:, :10]

    def embedder(self, texts):
        self.paid += texts
        return self.exact(texts)

    def cross_encoder(self, question, texts):
        return self.embedder(texts) @ self.exact([question])[0]

    def best(self, question, k, among=None):
        """Texts and their scores."""
        among = self.texts if among is None else among
        scores = self.exact(among) @ self.exact([question])[0]
        order = np.argsort(-scores)[:k]
        return [among[place] for place in order], pytest.approx(list(scores[order]), abs=1e-5)


@pytest.fixture
def models():
    return Models()
