/* Searches the index that `bimetric demo --out INDEX` leaves, with a scorer of its own: example INDEX */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bimetric.h"

static void expect(int32_t status, int32_t expected) {
    if (status != expected) {
        fprintf(stderr, "status %d where %d was expected: %s\n", status, expected, bimetric_last_error());
        exit(1);
    }
}

/* A real scorer would run a model here. This one prefers low rows, and counts its calls. */
static int32_t score(void *context, const uint32_t *rows, size_t count, float *distances) {
    for (size_t i = 0; i < count; i++) distances[i] = (float)rows[i];
    *(size_t *)context += count;
    return 0;
}

/* A real ranker would ask a language model. This one names only the lowest row, and leaves the rest to be repaired. */
static int32_t rank(void *context, const uint32_t *rows, size_t count, uint32_t *order) {
    for (size_t i = 0; i < count; i++) order[0] = rows[i] < order[0] ? rows[i] : order[0];
    if (order[0] < *(uint32_t *)context) *(uint32_t *)context = order[0];
    return 0;
}

/* A model of two dimensions, in which low rows point along the first axis. */
static int32_t embed(void *context, const uint32_t *rows, size_t count, float *vectors) {
    for (size_t i = 0; i < count; i++) vectors[2 * i] = 1000, vectors[2 * i + 1] = (float)rows[i];
    *(size_t *)context += count;
    return 0;
}

static int32_t fail(void *context, const uint32_t *rows, size_t count, float *distances) {
    (void)context, (void)rows, (void)count, (void)distances;
    return 7;
}

static int32_t is_odd(void *context, uint32_t row) {
    (void)context;
    return row % 2;
}

static char ids[3][4001];

static void keep_id(void *context, size_t place, const char *id, size_t length) {
    (void)context;
    memcpy(ids[place], id, length + 1);
}

/* The demo stores each sense both as its id and as its text. */
static void compare_text(void *context, size_t place, const char *text, size_t length) {
    *(size_t *)context += length == strlen(ids[place]) && strcmp(text, ids[place]) == 0;
}

int main(int argc, char **argv) {
    uint64_t index, rows;
    size_t dim, calls = 0;
    expect(bimetric_open(argc > 1 ? argv[1] : NULL, NULL, &index), BIMETRIC_OK);
    expect(bimetric_shape(index, &rows, &dim), BIMETRIC_OK);
    float *vector = calloc(dim, sizeof(float));
    vector[0] = 1;

    /* The budget covers every odd row, so the answer is known: rows 1, 3 and 5. */
    BimetricQuery query = {.size = sizeof query, .proxy = vector, .proxy_dim = dim, .budget = rows / 2,
                           .scorer = score, .predicate = is_odd, .id_receiver = keep_id, .context = &calls};
    BimetricHit hits[3];
    BimetricOutcome outcome;
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_OK);
    expect(outcome.hits == 3 && outcome.expensive_calls == calls && calls == rows / 2, 1);
    for (size_t i = 0; i < outcome.hits; i++) {
        char id[4001];
        expect(bimetric_id(index, hits[i].row, id, sizeof id), BIMETRIC_OK);
        expect((int32_t)hits[i].row, (int32_t)(2 * i + 1));
        expect(strcmp(id, ids[i]), 0);
        printf("%u  %s\n", hits[i].row, id);
    }

    uint32_t found[3] = {hits[0].row, hits[1].row, hits[2].row};
    size_t equal_texts = 0;
    expect(bimetric_texts(index, found, 3, compare_text, &equal_texts), BIMETRIC_OK);
    expect((int32_t)equal_texts, 3);
    expect(bimetric_texts(index, found, 3, NULL, NULL), BIMETRIC_BAD_ARGUMENT);

    /* A first stage can aim at a recall. A program built before that field existed has a shorter query. */
    query.recall = 0.99;
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_OK);
    query.recall = 2;
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_BAD_ARGUMENT);
    query.size = offsetof(BimetricQuery, recall);
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_OK);

    uint32_t lowest = UINT32_MAX;
    size_t repairs;
    BimetricQuery ranked = {.size = sizeof ranked, .proxy = vector, .proxy_dim = dim, .method = "rerank",
                            .ranker = rank, .window = 10, .round_trips = 5, .repairs = &repairs, .context = &lowest};
    expect(bimetric_search(index, &ranked, 3, hits, &outcome), BIMETRIC_OK);
    expect(outcome.round_trips == 5 && repairs == 5 && hits[0].row == lowest, 1);

    /* An embedder is paid once for each row. A model that it starts is kept in the index. */
    uint64_t growing;
    float first_axis[] = {1, 0};
    size_t embedded = 0;
    expect(bimetric_open_growing(argv[1], "grown", &growing), BIMETRIC_OK);
    BimetricQuery paid = {.size = sizeof paid, .proxy = vector, .proxy_dim = dim, .budget = rows,
                          .expensive = first_axis, .expensive_dim = 2, .embedder = embed, .context = &embedded};
    expect(bimetric_search(growing, &paid, 3, hits, &outcome), BIMETRIC_OK);
    expect(hits[0].row == 0 && outcome.expensive_calls == embedded, 1);
    expect(bimetric_search(growing, &paid, 3, hits, &outcome), BIMETRIC_OK);
    expect(hits[0].row == 0 && outcome.expensive_calls == 0, 1);
    expect(bimetric_close(growing), BIMETRIC_OK);

    /* A failing scorer, a wrong shape and a closed handle are ordinary errors. */
    query.scorer = fail;
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_SCORER_FAILED);
    query.proxy_dim = dim - 1;
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_BAD_ARGUMENT);
    expect(bimetric_search(index, NULL, 3, hits, &outcome), BIMETRIC_BAD_ARGUMENT);
    expect(bimetric_close(index), BIMETRIC_OK);
    expect(bimetric_search(index, &query, 3, hits, &outcome), BIMETRIC_CLOSED);
    expect(bimetric_close(index), BIMETRIC_CLOSED);
    free(vector);
    return 0;
}
