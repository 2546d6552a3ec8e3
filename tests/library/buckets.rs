//! Indexes in a host's object store. `tools/tests/test_bucket_*.py` have the faults of a network, and a real server.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use bimetric::object_store::memory::InMemory as MemoryStore;
use bimetric::object_store::throttle::ThrottledStore;
use bimetric::object_store::{ObjectStore, ObjectStoreExt};
use bimetric::*;
use futures_executor::block_on;

use crate::support::{Pair, Set, assert_mentions, build, files, options, scratch, settings, with};
use crate::updates::mirror::{Mirror, docs, listed};

#[derive(Default)]
struct Bucket(Arc<MemoryStore>);

impl Bucket {
    fn with(&self, change: impl FnOnce(&mut BucketOptions)) -> Location {
        Location::in_store(self.0.clone(), "index", &with(change)).unwrap()
    }

    fn location(&self) -> Location {
        self.with(|_| {})
    }

    fn cached_in(&self, directory: &Path) -> Location {
        self.with(|it| (it.cache, it.cache_bytes) = (Some(directory.into()), Some(32 << 20)))
    }

    fn holding(directory: impl AsRef<Path>) -> Self {
        let bucket = Self::default();
        bucket.publish(directory);
        bucket
    }

    #[track_caller]
    fn publish(&self, directory: impl AsRef<Path>) {
        let info = copy(&directory, self.location(), &Resources::default()).unwrap();
        assert_eq!(info.live_rows, Info::read(directory).unwrap().live_rows);
    }

    /// Each with a tag that any write changes.
    fn objects(&self) -> Vec<(String, String)> {
        let listed = block_on(self.0.list_with_delimiter(Some(&"index/objects".into()))).unwrap().objects;
        listed.into_iter().map(|meta| (meta.location.into(), meta.e_tag.unwrap())).collect()
    }

    fn get(&self, key: &str) -> Vec<u8> {
        block_on(async { self.0.get(&key.into()).await?.bytes().await }).unwrap().into()
    }

    fn put(&self, key: &str, bytes: Vec<u8>) {
        block_on(self.0.put(&key.into(), bytes.into())).unwrap();
    }

    fn remove(&self, objects: &[(String, String)]) {
        objects.iter().for_each(|(key, _)| block_on(self.0.delete(&key.as_str().into())).unwrap());
    }
}

fn open(location: impl Locate) -> Index {
    Index::open(location).unwrap().with_model("default").unwrap()
}

/// Two segments, deleted rows and a log.
fn updated() -> Mirror {
    let mut mirror = Mirror::built(&docs(0..700, 0), &Default::default(), false);
    mirror.put(&docs(650..950, 1));
    mirror.delete(10..40);
    mirror.put(&docs(1000..1005, 2));
    mirror
}

fn trips(answer: &Answer) -> usize {
    answer.stats.fetched.unwrap().trips
}

#[test]
fn every_fixture_goes_there_and_back_unchanged_and_answers_alike() {
    let fixtures = ["v1", "v2"].map(|it| Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(it));
    let mut tried = 0;
    for fixture in fixtures.iter().flat_map(|it| it.read_dir().unwrap()).map(|it| it.unwrap().path()) {
        if !fixture.join(GRAPH_FILE).exists() {
            continue;
        }
        let (first, second, [direct, back]) = (Bucket::holding(&fixture), Bucket::default(), [scratch(), scratch()]);
        copy(first.location(), second.location(), &Resources::default()).unwrap();
        copy(second.location(), &back, &Resources::default()).unwrap();
        copy(&fixture, &direct, &Resources::default()).unwrap();
        // A partial model gets an id of its own in each copy.
        let compared = |directory: &Path| {
            let all = files(directory).into_iter().filter(|(name, _)| name != "bim-copied");
            all.map(|(name, bytes)| (bytes.len(), (!name.ends_with(".partial")).then_some(bytes), name))
                .collect::<Vec<_>>()
        };
        assert!(compared(back.path()) == compared(direct.path()), "{fixture:?}");
        let models = |directory| format!("{:?}", list_models(directory).unwrap());
        assert_eq!(models(&back), models(&direct));
        let sectors = |location: Location| verify(location, &Resources::default()).unwrap().sectors;
        assert_eq!(sectors(second.location()), sectors(direct.locate()));

        let (local, remote) = (Index::open(&fixture).unwrap(), Index::open(second.location()).unwrap());
        for query in Set::gaussian(5, local.dim(), 1).rows() {
            let hits = |index: &Index| index.search(Query::new(query), &options(|it| it.with_ids = true)).unwrap().hits;
            assert_eq!(hits(&remote), hits(&local), "{fixture:?}");
        }
        tried += 1;
    }
    assert_eq!(tried, 11);
}

#[test]
fn a_catalog_of_version_1_opens_and_is_still_what_a_copy_writes() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let (frozen, catalog) = (Bucket::default(), std::fs::read(fixtures.join("bucket-1/catalog.bim")).unwrap());
    for (name, bytes) in files(&fixtures.join("bucket-1/objects")) {
        frozen.put(&format!("index/objects/{name}"), bytes);
    }
    frozen.put("index/catalog.bim", catalog.clone());
    verify(frozen.location(), &Resources::default()).unwrap();
    let [local, remote] = [fixtures.join("v2/updated").locate(), frozen.location()].map(|it| Index::open(it).unwrap());
    let live: Vec<u32> = (0..=local.rows()).filter(|&row| remote.is_live(row)).collect();
    assert_eq!((live.len() as u32, remote.vectors(&live).unwrap()), (local.live_rows(), local.vectors(&live).unwrap()));
    assert!(Bucket::holding(fixtures.join("v2/updated")).get("index/catalog.bim") == catalog);
}

#[test]
fn cold_queries_take_few_trips_and_find_as_much_with_any_number_of_segments() {
    let pair = Pair::synthetic(20_000, 60);
    let (directory, resources) = (scratch(), Resources::default());
    let writing = with(|it: &mut WriteOptions| (it.create, it.compacts) = (Some(Default::default()), false));
    let mut writer = Writer::open(&directory, &writing, &resources).unwrap();
    // One id in 60 is too long for its node.
    let id = |row: usize| format!("doc-{row}{}", "-".repeat(if row.is_multiple_of(60) { 400 } else { 0 }));
    let text = |row: usize| format!("text {row} ").repeat(row % 50);
    let bucket = Bucket::default();
    for rows in [0..12_000, 12_000..17_000, 17_000..19_990, 19_990..20_000] {
        let (proxy, expensive) = (pair.proxy.slice(rows.clone()), pair.expensive.slice(rows.clone()));
        let (mut proxy, mut expensive) = (proxy.source(), expensive.source());
        let texts = Texts::new("texts", rows.clone().map(text).map(Ok));
        let inserted = Rows::new(&mut proxy).ids(listed(rows.map(id).collect())).texts(texts);
        writer.commit(Batch::new().insert(inserted).model("default", &mut expensive)).unwrap();
        bucket.publish(&directory);
        let (local, remote) = (open(&directory), open(bucket.location()));
        let present = |row| row < local.rows();

        let plain = options(|it| (it.recall, it.with_ids, it.with_texts) = (Some(0.95), true, true));
        let mut recall = 0.0;
        for query in pair.proxy_queries.rows() {
            let answer = remote.search(Query::new(query), &plain).unwrap();
            assert!((2..=3).contains(&trips(&answer)) && answer.stats.fetched.unwrap().bytes < 4 << 20);
            assert!(answer.hits.iter().map(|hit| id(hit.row as usize)).eq(answer.ids.iter().cloned()));
            assert!(answer.hits.iter().map(|hit| text(hit.row as usize)).eq(answer.texts.iter().cloned()));
            recall += pair.proxy.judge(Metric::L2, query, &answer, 10, present) / 60.0;
        }
        assert!(recall >= 0.94, "{recall}");

        let guided = options(|it| (it.budget, it.with_ids, it.with_texts) = (200, true, true));
        let mut loss = 0.0;
        for (query, vector) in pair.queries().zip(pair.expensive_queries.rows()) {
            let [near, far] = [&local, &remote].map(|index| index.search(query, &guided).unwrap());
            assert!(trips(&far) <= 6 && far.stats.expensive_calls == 200 && near.stats.fetched.is_none());
            let recall = |answer| pair.expensive.judge(Metric::L2, vector, answer, 10, present);
            loss += (recall(&near) - recall(&far)) / 60.0;
        }
        assert!(loss <= 0.01, "{loss}");
    }
}

#[test]
fn a_recall_holds_on_random_data_under_filters_and_with_codes_on_disk() {
    let (base, queries) = (Set::gaussian(6000, 48, 1), Set::gaussian(40, 48, 2));
    let allowed: RoaringBitmap = (0..6000).step_by(13).collect();
    for codes_on_disk in [false, true] {
        let (directory, _) = build(&base, &settings(|it| it.codes_on_disk = codes_on_disk));
        let index = Index::open(Bucket::holding(&directory).location()).unwrap();
        for (wanted, is_filtered) in [(0.9, false), (0.99, false), (0.95, true)] {
            let recall = crate::support::mean(queries.rows().map(|vector| {
                let query =
                    if is_filtered { Query::new(vector).filter(Filter::Allow(&allowed)) } else { Query::new(vector) };
                let answer = index.search(query, &options(|it| it.recall = Some(wanted))).unwrap();
                base.judge(Metric::L2, vector, &answer, 10, |row| !is_filtered || allowed.contains(row))
            }));
            assert!(recall >= wanted - 0.01, "{recall} for {wanted}");
        }
    }
}

#[test]
fn answers_are_the_same_cold_warm_in_a_batch_and_async_and_a_warm_query_fetches_nothing() {
    let pair = Pair::wordnet();
    let (directory, local) = pair.build(&Default::default(), Metric::Cosine);
    let (bucket, cache) = (Bucket::holding(&directory), scratch());
    let queries: Vec<Query<'_>> = pair.queries().take(12).collect();
    let budget = options(|it| it.budget = 100);
    let hits_of = |index: &Index| queries.iter().map(|&it| index.search(it, &budget).unwrap().hits).collect::<Vec<_>>();
    let cold = hits_of(&open(bucket.location()));
    assert_eq!(hits_of(&open(bucket.cached_in(cache.path()))), cold);

    let batch = search_parallel(&open(bucket.location()), &queries, &budget, &Resources::default()).unwrap();
    assert!(batch.into_iter().map(|answer| answer.unwrap().hits).eq(cold.clone()));
    let searching = async {
        let index = Index::open_async(bucket.location()).await?.with_model("default")?.refreshed_async().await?;
        index.search_async(queries[0], &budget).await
    };
    assert_eq!(std::thread::scope(|scope| scope.spawn(|| block_on(searching)).join()).unwrap().unwrap().hits, cold[0]);
    assert_eq!(block_on(local.search_async(queries[0], &budget)).unwrap().hits, hits_of(&local)[0]);
    let joined = Index::join(&[local, open(bucket.location())]).unwrap().search(queries[0], &budget).unwrap();
    assert_eq!(joined.hits[0].row + pair.proxy.len() as u32, joined.hits[1].row);

    let objects = bucket.objects();
    let saved: Vec<Vec<u8>> = objects.iter().map(|(key, _)| bucket.get(key)).collect();
    bucket.remove(&objects);
    let warm = open(bucket.cached_in(cache.path()));
    assert_eq!(hits_of(&warm), cold);
    assert_eq!(warm.search(queries[0], &budget).unwrap().stats.fetched, Some(Fetched::default()));
    assert_mentions(
        Index::open(bucket.location()).unwrap_err(),
        &["index/objects/1-", "does not have it", "copy it again"],
    );

    objects.iter().zip(saved).for_each(|((key, _), bytes)| bucket.put(key, bytes));
    let path = cache.path().join("sectors.bimcache");
    let mut bytes = std::fs::read(&path).unwrap();
    bytes.iter_mut().step_by(9001).for_each(|byte| *byte ^= 1);
    std::fs::write(path, bytes).unwrap();
    assert_eq!(hits_of(&warm), cold);
}

#[test]
fn a_cache_never_serves_or_keeps_what_was_replaced_under_the_same_name() {
    let (bucket, cache) = (Bucket::default(), scratch());
    let holds = |vector: &[f32]| {
        let sought: Vec<u8> = vector.iter().flat_map(|value| value.to_le_bytes()).collect();
        let bytes = std::fs::read(cache.path().join("sectors.bimcache")).unwrap();
        bytes
            .chunks(4096)
            .filter(|slot| **slot != [0; 4096])
            .any(|slot| slot.windows(sought.len()).any(|it| it == sought))
    };
    let check = |mirror: &Mirror| mirror.expected.check(&open(bucket.cached_in(cache.path())));
    let [first, mut second] = [0, 1].map(|edition| Mirror::built(&docs(0..1000, edition), &Default::default(), false));
    bucket.publish(first.path());
    check(&first);
    assert!(holds(&first.expected.live[&7].proxy));
    // The new one then has the same generation, sizes and version.
    block_on(bucket.0.delete(&"index/catalog.bim".into())).unwrap();
    bucket.publish(second.path());
    check(&second);
    assert!(!holds(&first.expected.live[&7].proxy) && holds(&second.expected.live[&7].proxy));

    second.put(&docs(1000..1010, 1));
    let (backup, mut restored) = (scratch(), second.expected.clone());
    copy(second.path(), &backup, &Resources::default()).unwrap();
    second.put(&docs(2000..2300, 2));
    bucket.publish(second.path());
    check(&second);
    let mut writer = crate::updates::mirror::writer_of(backup.path(), false, &Resources::default());
    crate::updates::mirror::Columns::of(&docs(2000..2300, 3)).commit(&mut writer, Vec::new(), true).unwrap();
    restored.apply(&[], &docs(2000..2300, 3));
    bucket.publish(&backup);
    restored.check(&open(bucket.cached_in(cache.path())));

    block_on(bucket.0.delete(&"index/catalog.bim".into())).unwrap();
    assert_mentions(Index::open(bucket.cached_in(cache.path())).unwrap_err(), &["is not an index", "bimetric copy"]);
    assert!(!holds(&second.expected.live[&7].proxy));
}

#[test]
fn a_copy_sends_and_a_refresh_fetches_only_what_is_new() {
    let mut mirror = Mirror::built(&docs(0..700, 0), &Default::default(), false);
    let bucket = Bucket::holding(mirror.path());
    let (first, old, before) = (bucket.objects(), open(bucket.location()), mirror.expected.clone());
    let catalog = bucket.get("index/catalog.bim");
    bucket.publish(mirror.path());
    assert!(bucket.get("index/catalog.bim") == catalog);
    mirror.commit(vec!["doc-3".into()], &docs(700..705, 0));
    bucket.publish(mirror.path());
    assert_eq!((first.len(), &first), (2, &bucket.objects()));
    before.check(&old);
    mirror.expected.check(&old.refreshed().unwrap());

    mirror.put(&docs(800..1100, 0));
    bucket.publish(mirror.path());
    assert!(first.iter().all(|object| bucket.objects().contains(object)));
    bucket.remove(&first);
    assert_eq!(old.refreshed().unwrap().live_rows(), 1004);
    // What has gone from the bucket is sent again.
    bucket.publish(mirror.path());
    mirror.expected.check(&old.refreshed().unwrap());
}

#[test]
fn earlier_versions_stay_for_their_retention_and_nothing_else_is_removed() {
    let mut mirror = updated();
    let bucket = Bucket::holding(mirror.path());
    let (old, before) = (open(bucket.location()), mirror.expected.clone());
    before.check(&old);
    bucket.put("index/objects/notes.txt", b"mine".to_vec());
    mirror.compact();
    bucket.publish(mirror.path());
    before.check(&old);
    copy(mirror.path(), bucket.with(|it| it.retention = Duration::ZERO), &Resources::default()).unwrap();
    assert_eq!((bucket.objects().len(), bucket.get("index/objects/notes.txt")), (3, b"mine".to_vec()));
    assert_mentions(old.texts(&[0]).unwrap_err(), &["index/objects/1-", "open the index again"]);
    mirror.expected.check(&old.refreshed().unwrap());
}

#[test]
fn of_two_publishers_one_wins_and_a_copy_that_stops_changes_nothing() {
    let [first, winner, loser] =
        [0, 1, 2].map(|edition| Mirror::built(&docs(0..300, edition), &Default::default(), false));
    for bucket in [Bucket::default(), Bucket::holding(first.path())] {
        let mut resources = Resources::default();
        let (once, path, location) =
            (Once::new(), winner.path().to_owned(), bucket.with(|it| it.retention = Duration::ZERO));
        resources.on_progress(move |progress| {
            if progress.done > 0.9 {
                once.call_once(|| drop(copy(&path, &location, &Resources::default()).unwrap()));
            }
            ControlFlow::Continue(())
        });
        let error = copy(loser.path(), bucket.location(), &resources).unwrap_err();
        assert!(matches!(error, Error::Overtaken { .. }), "{error}");
        winner.expected.check(&open(bucket.location()));

        let mut stops = 0;
        for allowed in (0..).step_by(7) {
            let steps = AtomicUsize::new(0);
            resources.on_progress(move |_| match steps.fetch_add(1, Ordering::Relaxed) < allowed {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            });
            if copy(loser.path(), bucket.with(|it| it.retention = Duration::ZERO), &resources).is_ok() {
                break;
            }
            winner.expected.check_rows(&open(bucket.location()));
            stops += 1;
        }
        loser.expected.check(&open(bucket.location()));
        assert!(stops > 2 && bucket.objects().len() == 2);
    }
}

#[test]
fn a_directory_follows_a_bucket_until_it_is_changed() {
    let mut mirror = Mirror::built(&docs(0..700, 0), &Default::default(), false);
    let (bucket, follower) = (Bucket::holding(mirror.path()), scratch());
    let follow = |mirror: &Mirror| {
        bucket.publish(mirror.path());
        copy(bucket.location(), &follower, &Resources::default()).unwrap();
        verify(&follower, &Resources::default()).unwrap();
        mirror.expected.check(&open(&follower));
    };
    follow(&mirror);
    for edition in 1..3 {
        mirror.put(&docs(690..710, edition));
        mirror.delete([edition as usize]);
        follow(&mirror);
    }
    let held = bucket.objects();
    mirror.put(&docs(800..1100, 0));
    bucket.publish(mirror.path());
    bucket.remove(&held);
    copy(bucket.location(), &follower, &Resources::default()).unwrap();
    mirror.expected.check(&open(&follower));
    follow(&Mirror::built(&docs(0..300, 9), &Default::default(), false));
    assert_eq!(files(follower.path()).len(), 5);

    let mut writer = crate::updates::mirror::writer_of(follower.path(), false, &Resources::default());
    writer.commit(Batch::new().delete_ids(listed(vec!["doc-1".into()]))).unwrap();
    for changed in [follower.path(), mirror.path()] {
        let before = files(changed);
        let error = copy(bucket.location(), changed, &Resources::default()).unwrap_err();
        assert_mentions(error, &["changed since", "new directory"]);
        assert!(files(changed) == before);
    }
}

#[test]
fn a_directory_that_another_tool_has_uploaded_is_read_too() {
    let (bucket, cache) = (Bucket::default(), scratch());
    let mut earlier: Option<Index> = None;
    let built = |edition| Mirror::built(&docs(0..400, edition), &Default::default(), false);
    for mirror in [built(0), built(1), updated()] {
        files(mirror.path()).into_iter().for_each(|(name, bytes)| bucket.put(&format!("index/{name}"), bytes));
        let index = earlier.map_or_else(|| open(bucket.cached_in(cache.path())), |it| it.refreshed().unwrap());
        mirror.expected.check(&index);
        verify(bucket.location(), &Resources::default()).unwrap();
        earlier = Some(index);
    }
}

#[test]
fn damage_in_a_bucket_is_named_and_never_cached() {
    let mirror = updated();
    let (bucket, cache) = (Bucket::holding(mirror.path()), scratch());
    let mut random = fastrand::Rng::with_seed(1);
    let keys = bucket.objects().into_iter().map(|(key, _)| key).chain(["index/catalog.bim".to_owned()]);
    for key in keys {
        let sound = bucket.get(&key);
        let mut flipped = sound.clone();
        // The catalog has each object's first sector.
        flipped[random.usize(4096..sound.len())] ^= 4;
        for damaged in [flipped, sound[..sound.len() - 100].to_vec()] {
            bucket.put(&key, damaged);
            let location = bucket.cached_in(scratch().path());
            assert_mentions(verify(location, &Resources::default()).unwrap_err(), &[&key]);
            drop(verify(bucket.cached_in(cache.path()), &Resources::default()));
        }
        bucket.put(&key, sound);
    }
    mirror.expected.check(&open(bucket.cached_in(cache.path())));
}

#[test]
fn a_store_that_stalls_fails_by_the_deadline_or_the_patience() {
    let mirror = Mirror::built(&docs(0..400, 0), &Default::default(), false);
    let store = Arc::new(ThrottledStore::new(Bucket::holding(mirror.path()).0, Default::default()));
    let with_patience = |patience| {
        open(
            Location::in_store(store.clone(), "index", &with(|it: &mut BucketOptions| it.patience = patience)).unwrap(),
        )
    };
    let (patient, impatient) = (with_patience(Duration::MAX), with_patience(Duration::from_secs(2)));
    store.config_mut(|it| it.wait_get_per_call = Duration::from_secs(3600));
    let query = Query::new(&mirror.expected.live[&0].proxy);
    match patient.search(query.deadline(Instant::now() + Duration::from_millis(200)), &Default::default()) {
        Err(error) => assert_mentions(error, &["index/objects/1-", "query's deadline"]),
        Ok(answer) => assert_eq!((answer.hits.len(), answer.cut_short), (0, Some(CutShort::Deadline))),
    }
    let error = impatient.search(query, &Default::default()).unwrap_err();
    assert_mentions(error, &["index/objects/1-", "does not answer", "check the network"]);
    store.config_mut(|it| it.wait_get_per_call = Duration::ZERO);
    mirror.expected.check(&patient);
}

#[test]
fn what_cannot_be_done_in_a_bucket_says_so() {
    let resources = Resources::default();
    let rows = Set::gaussian(5, 2, 1);
    let url = "s3://key:hush@bucket/index";
    let refusals = [
        bimetric::build(url, &mut rows.source(), None, &Default::default(), &resources).map(drop),
        attach(url, &mut rows.source(), &Default::default(), &resources).map(drop),
        detach(url, "default"),
        step::shard(url, 0, &resources),
        step::merge(url, &resources).map(drop),
        write_truth(url, &mut rows.source(), &mut rows.source(), Metric::L2, 1, &resources),
        Writer::open(url, &Default::default(), &resources).map(drop),
        Writer::open(url, &with(|it: &mut WriteOptions| it.create = Some(Default::default())), &resources).map(drop),
    ];
    for refusal in refusals {
        assert_mentions(refusal.unwrap_err(), &["s3://bucket/index: ", "bimetric copy"]);
    }
    assert!(!Path::new("s3:").exists());
    assert_mentions(Index::open(url).unwrap_err(), &["s3://bucket/index: ", "environment"]);
    assert_mentions(Index::open("gs://bucket/index").unwrap_err(), &["gs://bucket/index", "s3://"]);

    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/models");
    let partial = list_models(&fixture).unwrap().into_iter().find(|model| model.stored_rows.is_some()).unwrap();
    let index = Index::open(Bucket::holding(fixture).location()).unwrap();
    for refusal in [index.with_model(&partial.name), index.with_growing_model("new")] {
        assert_mentions(refusal.unwrap_err(), &["partial", "copy the index to a directory"]);
    }
}
