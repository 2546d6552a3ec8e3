"""The indexer and the retriever, against brute force."""

import bimetric
import pandas as pd
import pyterrier as pt
import pytest
from bimetric import pyterrier as ours

TOPICS = pd.DataFrame({"qid": ["007", "2"], "query": ["why", "how"], "extra": [1, 2]}, index=[5, 5])


def documents(models):
    return ({"docno": f"{number:04}", "text": text} for number, text in enumerate(models.texts))


def scorer_of(models):
    def score(batch):
        return models.cross_encoder(batch["query"].iloc[0], list(batch["text"])) if len(batch) else []

    return pt.apply.doc_score(score, batch_size=32)


@pytest.fixture
def indexer(tmp_path, models, monkeypatch):
    monkeypatch.setattr(ours, "DOCUMENTS_OF_A_COMMIT", 280)
    return ours.BimetricIndexer(tmp_path, models.proxy).index(documents(models))


def test_any_scorer_decides_the_order_within_the_budget(indexer, models):
    shuffling = pt.apply.generic(lambda batch: batch.sample(frac=1, random_state=0))
    results = indexer.retriever(scorer_of(models) >> shuffling, budget=150, num_results=3)(TOPICS)
    assert len(models.paid) == 300 and bimetric.Index(indexer.path).info[0]["rows"] == 600
    for qid, query, extra in TOPICS.itertuples(index=False):
        rows = results[results["qid"] == qid]
        assert (list(rows["text"]), list(rows["score"])) == models.best(query, 3)
        assert [models.texts[int(docno)] for docno in rows["docno"]] == list(rows["text"])
        assert list(rows["rank"]) == [0, 1, 2] and set(rows["extra"]) == {extra}


def test_a_scorer_gets_the_proxys_score_so_it_can_blend(indexer):
    alone, passed_on = (indexer.retriever(it, num_results=5)(TOPICS) for it in (None, pt.Transformer.identity()))
    pd.testing.assert_frame_equal(alone, passed_on, atol=1e-5)


def test_it_runs_in_an_experiment_on_vectors_from_a_pipeline(tmp_path, models):
    def encoding(source, target):
        return pt.apply.generic(lambda frame: frame.assign(**{target: [models.proxy([it])[0] for it in frame[source]]}))

    (encoding("text", "doc_vec") >> ours.BimetricIndexer(tmp_path)).index(documents(models))
    guided = encoding("query", "query_vec") >> ours.BimetricRetriever(tmp_path, scorer_of(models), budget=150)
    best = [f"{models.texts.index(models.best(query, 1)[0][0]):04}" for query in TOPICS["query"]]
    qrels = pd.DataFrame({"qid": list(TOPICS["qid"]), "docno": best, "label": 1})
    table = pt.Experiment([guided % 10], TOPICS, qrels, ["ndcg_cut_10"], validate="error")
    assert list(table["ndcg_cut_10"]) == [1]


def test_an_index_is_changed_only_on_request(indexer, models):
    changed = [{"docno": "0001", "text": "why"}]
    with pytest.raises(FileExistsError, match="update=True"):
        indexer.index(changed)
    retriever = ours.BimetricIndexer(indexer.path, models.proxy, update=True).index(changed).retriever()
    assert retriever.search("why")["docno"][0] == "0001" and len(bimetric.Index(indexer.path)) == 600


def test_wrong_shapes_name_the_remedy(indexer, models, tmp_path_factory):
    for scorer in (scorer_of(models) % 2, pt.apply.generic(lambda batch: batch[["qid"]])):
        with pytest.raises(ValueError, match="every docno a score"):
            indexer.retriever(scorer)(TOPICS)
    with pytest.raises(pt.validate.InputValidationError, match="query_vec"):
        ours.BimetricRetriever(indexer.path)(TOPICS)
    for given, remedy in ((documents(models), "name a proxy"), ([], "used up")):
        with pytest.raises(ValueError, match=remedy):
            ours.BimetricIndexer(tmp_path_factory.mktemp("new")).index(given)
