import bimetric

texts = ["Bread rises because yeast gives off gas.", "Paris lies on the Seine.", "Rye makes a dense, dark loaf."]
index = bimetric.TextIndex("my-index", cross_encoder="cross-encoder/ms-marco-MiniLM-L6-v2")
index.add(texts)
for hit in index.search("Why does dough grow?", k=2, budget=50):
    print(f"{hit.score:.1f}  {hit.text}")
