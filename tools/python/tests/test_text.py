"""`TextIndex`, against brute force."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import bimetric
import numpy as np
import pytest
from bimetric import Document, TextIndex
from bimetric._metadata import MARK
from bimetric._models import stored_name


def found(hits):
    return [hit.text for hit in hits], [hit.score for hit in hits]


def test_a_cross_encoder_gets_bare_texts_within_the_budget_and_decides_the_order(tmp_path, models):
    index = TextIndex(tmp_path / "new", models.proxy, cross_encoder=models.cross_encoder, budget=150)
    assert (index.search("why"), len(index), index.delete(["a"]), index.add([])) == ([], 0, 0, [])
    assert not (tmp_path / "new").exists()
    index.add(models.texts, metadata=[{"number": number} for number in range(600)])
    assert found(index.search("why", 3)) == models.best("why", 3)
    assert len(models.paid) == len(set(models.paid) & set(models.texts)) == 150

    by_sevens = index.search("why", 5, where=lambda metadata: metadata["number"] % 7 == 0)
    assert found(by_sevens) == models.best("why", 5, models.texts[::7])
    index.add(["late"], metadata=[{"number": 4}])
    assert {hit.text for hit in index.search("why", where={"number": 4})} == {"late", models.texts[4]}
    assert index.search("why", where={"absent": None}) == []


def test_an_embedder_is_paid_once_and_a_second_add_keeps_what_was_paid(tmp_path, models):
    for paid in (601, 1):
        models.paid.clear()
        index = TextIndex(tmp_path, models.proxy, embedder=models.embedder, embedder_name="better", budget=600)
        index.add(models.texts)
        assert found(index.search("why", 5)) == models.best("why", 5)
        assert (len(models.paid), len(index)) == (paid, 600)


def test_random_changes_by_two_handles_agree_with_a_dict(tmp_path, models):
    handles, expected, dice = [TextIndex(tmp_path, models.exact) for _ in range(2)], {}, random.Random(0)
    awkward = ["", " ", "\0", "a\r\nb", f"x{MARK}{{}}", f'{MARK}{{"a": 1}}', "😀"]
    for step in range(60):
        ids = [str(each) for each in dice.sample(range(40), 6)]
        if dice.random() < 0.3:
            assert dice.choice(handles).delete(ids) == sum(expected.pop(each, None) is not None for each in ids)
        else:
            texts = [dice.choice(awkward) + dice.choice(["", str(step)]) for _ in ids]
            metadata = [dice.choice([{}, {"step": step % 3, dice.choice(awkward): [None, *awkward]}]) for _ in ids]
            assert dice.choice(handles).add(texts, ids=ids, metadata=metadata) == ids
            expected |= {each[0]: Document(*each) for each in zip(ids, texts, metadata, strict=True)}
        index = dice.choice(handles)
        assert index.get([*expected, "unknown"]) == list(expected.values()) and len(index) == len(expected)
        passing = {name for name, document in expected.items() if document.metadata.get("step") == 1}
        assert {hit.id for hit in index.search("why", 40, where={"step": 1})} == passing


def test_threads_share_it_from_the_first_add(tmp_path, models):
    index = TextIndex(tmp_path, models.exact)

    def add_and_find(text):
        index.add([text])
        return index.search(text, 1)[0].text

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(add_and_find, models.texts[:40])) == models.texts[:40]


def test_an_index_of_another_model_is_refused(tmp_path, models):
    TextIndex(tmp_path, models.proxy).add(["a", "b"])
    for other in (models.exact, lambda texts: models.exact(texts)[:, 6:]):
        with pytest.raises(ValueError, match=r"another model.*name that model"):
            TextIndex(tmp_path, other)
        assert len(TextIndex(tmp_path, other, check_proxy=False)) == 2
    bimetric.build(tmp_path, np.eye(3))
    with pytest.raises(ValueError, match="stores no texts"):
        TextIndex(tmp_path, models.proxy)


def test_models_with_one_last_name_keep_their_vectors_apart():
    names = {stored_name(name) for name in ("a/model", "b/model", "a/mödel", "a/.model", "a/" + "m" * 200)}
    assert len(names) == 5 and all(name.isascii() and len(name) <= 100 and name[0] != "." for name in names)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda index: index.add("one text"), "give a list"),
        (lambda index: index.add(["x", None]), "give a string"),
        (lambda index: index.add(["x", "y"], ids=["1"]), "one for each text"),
        (lambda index: index.add(["x"], metadata={"a": 1}), "give a dict"),
        (lambda index: index.add(["x", "y"], ids=["1", "1"]), "give each its own"),
        (lambda index: index.add(["x"], metadata=[{"a": {1, 2}}]), "give a dict"),
        (lambda index: index.add(["x"], metadata=[{"a": [{1: 2}]}]), "strings as keys"),
        (lambda index: index.delete("abc"), "give a list"),
        (lambda index: index.search(["why"]), "give one string"),
        (lambda index: index.search("why", 20, budget=5), "raise the budget"),
        (lambda index: index.search("why", where={"year": {"$gt": 3}}), "or a function"),
    ],
)
def test_a_wrong_call_names_the_remedy_and_changes_nothing(tmp_path, models, call, remedy):
    index = TextIndex(tmp_path, models.proxy, cross_encoder=models.cross_encoder)
    index.add(["a"], ids=["a"])
    with pytest.raises((ValueError, TypeError), match=remedy):
        call(index)
    assert bimetric.Index(tmp_path).version == 1


@pytest.mark.parametrize("reply", [None, "text", [[1.0], [1.0, 2.0]], np.ones((3, 2)), [np.nan, 1], [[np.nan], [1]]])
def test_a_wrong_reply_names_the_model(tmp_path, models, reply):
    with pytest.raises(ValueError, match=r"the proxy gave.*one vector for each text"):
        TextIndex(tmp_path, lambda _: reply).add(["a", "b"])
    index = TextIndex(tmp_path, models.proxy, cross_encoder=lambda *_: reply)
    index.add(["a", "b"])
    with pytest.raises(ValueError, match=r"the cross-encoder gave.*one number for each text"):
        index.search("why")


def test_a_models_exception_keeps_its_type_and_says_whose_it_is(tmp_path, models):
    index = TextIndex(tmp_path, models.proxy, cross_encoder=lambda *_: 1 / 0)
    index.add(["a"])
    with pytest.raises(ZeroDivisionError) as raised:
        index.search("why")
    assert "The cross-encoder raised this" in raised.value.__notes__[0]


@pytest.mark.parametrize(
    ("absent", "code", "extra"),
    [
        ("sentence_transformers", "import bimetric; bimetric.TextIndex('index')", "models"),
        ("langchain_core", "import bimetric.langchain", "langchain"),
        ("pandas", "import bimetric.pyterrier", "pyterrier"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, absent, code, extra):
    program = f"import sys; sys.modules[{absent!r}] = None; {code}"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.endswith(f"pip install 'bimetric[{extra}]'\n")
