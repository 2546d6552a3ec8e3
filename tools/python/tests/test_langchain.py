"""LangChain's standard suites, and what they leave out."""

import pytest
from bimetric.langchain import BimetricRetriever, BimetricVectorStore
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests import integration_tests as standard

EMBEDDINGS = DeterministicFakeEmbedding(size=12)


class TestStandardStore(standard.VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        return BimetricVectorStore(tmp_path / "store", self.get_embeddings())


class TestStandardStoreWithAnEmbedder(standard.VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        return BimetricVectorStore(tmp_path, EMBEDDINGS, embedder=self.get_embeddings(), embedder_name="better")


class TestStandardRetriever(standard.RetrieversIntegrationTests):
    retriever_constructor = BimetricRetriever
    retriever_query_example = "why"

    @pytest.fixture(autouse=True)
    def fill(self, tmp_path):
        self.store = BimetricVectorStore.from_texts(list("abcde"), EMBEDDINGS, path=tmp_path)

    @property
    def retriever_constructor_params(self):
        return {"store": self.store, "budget": 4}


async def test_a_retriever_keeps_to_its_budget_and_its_filter(tmp_path, models):
    metadatas = [{"third": number % 3} for number in range(600)]
    store = BimetricVectorStore.from_texts(
        models.texts, models.proxy, metadatas, path=tmp_path, cross_encoder=models.cross_encoder
    )
    best, scores = models.best("why", 3, models.texts[1::3])
    settings = {"k": 3, "budget": 70, "filter": {"third": 1}}
    for retriever in (BimetricRetriever(store=store, **settings), store.as_retriever(search_kwargs=settings)):
        models.paid.clear()
        for documents in (retriever.invoke("why"), await retriever.ainvoke("why")):
            assert [each.page_content for each in documents] == best
        retriever.invoke("why", budget=10)
        assert len(models.paid) == 70 + 70 + 10
    assert [score for _, score in store.similarity_search_with_score("why", **settings)] == scores
    assert all(0.5 < each < 1 for _, each in store.similarity_search_with_relevance_scores("why", **settings))


def test_scores_and_diversity_agree_with_langchains_own_store(tmp_path):
    documents = [Document(id=str(number), page_content=f"text {number}") for number in range(100)]
    ours = BimetricVectorStore.from_documents(documents, EMBEDDINGS, path=tmp_path)
    theirs = InMemoryVectorStore.from_documents(documents, EMBEDDINGS)
    expected = [(each, pytest.approx(score, abs=1e-5)) for each, score in theirs.similarity_search_with_score("why")]
    assert ours.similarity_search_with_score("why") == expected
    assert ours.similarity_search_by_vector(EMBEDDINGS.embed_query("why")) == theirs.similarity_search("why")
    assert ours.max_marginal_relevance_search("why") == theirs.max_marginal_relevance_search("why")
    assert ours.add_documents(documents[:2], ids=None) == ["0", "1"]
    with pytest.raises(ValueError, match="give the ids"):
        ours.delete()


def test_the_indexing_api_keeps_it_in_step(tmp_path):
    store, records = BimetricVectorStore(tmp_path, EMBEDDINGS), InMemoryRecordManager("texts")
    for texts in ("abc", "cd"):
        index([Document(text) for text in texts], records, store, cleanup="full", key_encoder="sha256")
    assert sorted(each.page_content for each in store.similarity_search("why", 10)) == ["c", "d"]
