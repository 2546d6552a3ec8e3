/* Makes an index in a new directory, changes it while it is open, and backs it up: example_updates INDEX BACKUP */

#include <stdio.h>
#include <stdlib.h>

#include "bimetric.h"

static void expect(int64_t found, int64_t expected, int line) {
    if (found != expected) {
        fprintf(stderr, "line %d: %ld where %ld was expected: %s\n", line, (long)found, (long)expected,
                bimetric_last_error());
        exit(1);
    }
}
#define EXPECT(found, expected) expect((int64_t)(found), expected, __LINE__)

static uint32_t nearest_to_zero(uint64_t index) {
    float zero = 0;
    BimetricQuery query = {.size = sizeof query, .proxy = &zero, .proxy_dim = 1, .expensive = &zero, .expensive_dim = 1};
    BimetricHit hit;
    BimetricOutcome outcome;
    EXPECT(bimetric_search(index, &query, 1, &hit, &outcome), BIMETRIC_OK);
    return hit.row;
}

int main(int argc, char **argv) {
    EXPECT(argc, 3);
    uint64_t writer, old, fresh, backup, version, live_rows;
    BimetricWriterOptions options = {.size = sizeof options, .create = "l2"};
    EXPECT(bimetric_open_writer(argv[1], &options, &writer), BIMETRIC_OK);

    float values[] = {0, 1, 2};
    const char *ids[] = {"cold", "mild", "hot"};
    BimetricVectors large = {.model = "large", .values = values, .dim = 1};
    BimetricBatch batch = {.size = sizeof batch, .count = 3, .proxy = {.values = values, .dim = 1},
                           .models = &large, .model_count = 1, .ids = ids, .texts = ids};
    EXPECT(bimetric_commit(writer, &batch, NULL), BIMETRIC_OK);
    EXPECT(bimetric_commit(writer, &batch, NULL), BIMETRIC_BAD_ARGUMENT);
    EXPECT(bimetric_open(argv[1], "large", &old), BIMETRIC_OK);

    /* One commit deletes "cold", and moves "hot" to where that was. */
    BimetricCommitted done;
    batch.count = 1, batch.ids = &ids[2], batch.replace = 1, batch.deleted_ids = ids, batch.deleted_id_count = 1;
    EXPECT(bimetric_commit(writer, &batch, &done), BIMETRIC_OK);
    EXPECT(done.first_row == 3 && done.deleted == 1 && done.replaced == 1 && !done.compaction_failed, 1);
    EXPECT(bimetric_compact(writer, 0), BIMETRIC_OK);

    /* A handle keeps its version. */
    EXPECT(bimetric_refresh(old, &fresh), BIMETRIC_OK);
    EXPECT(nearest_to_zero(old), 0);
    EXPECT(nearest_to_zero(fresh), 3);

    EXPECT(bimetric_copy(argv[1], argv[2]), BIMETRIC_OK);
    EXPECT(bimetric_open(argv[2], NULL, &backup), BIMETRIC_OK);
    EXPECT(bimetric_version(backup, &version, &live_rows), BIMETRIC_OK);
    EXPECT(version == 2 && live_rows == 2, 1);

    batch.ids = NULL;
    EXPECT(bimetric_commit(writer, &batch, NULL), BIMETRIC_BAD_ARGUMENT);
    EXPECT(bimetric_commit(writer, NULL, NULL), BIMETRIC_BAD_ARGUMENT);
    EXPECT(bimetric_commit(fresh, &batch, NULL), BIMETRIC_BAD_ARGUMENT);
    EXPECT(bimetric_close(writer) | bimetric_close(old) | bimetric_close(fresh) | bimetric_close(backup), BIMETRIC_OK);
    EXPECT(bimetric_compact(writer, 1), BIMETRIC_CLOSED);
    return 0;
}
