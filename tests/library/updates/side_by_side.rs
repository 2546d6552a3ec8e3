//! Readers, writers and compactions at the same time.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, Once};
use std::time::Duration;

use bimetric::*;

use super::mirror::*;
use crate::support::{assert_mentions, files, scratch, with};

/// Runs `job` on another thread until it reaches `stage`, then `meanwhile`, and then the rest of the job.
fn paused_at<T: Send>(stage: &'static str, job: impl FnOnce(&Resources) -> T + Send, meanwhile: impl FnOnce()) -> T {
    let (reached, has_reached) = channel();
    let (go_on, may_go_on): (Sender<()>, Receiver<()>) = channel();
    let (once, may_go_on) = (Once::new(), Mutex::new(may_go_on));
    let mut resources = with(|it: &mut Resources| it.threads = Some(1));
    resources.on_progress(move |progress| {
        if progress.stage == stage {
            once.call_once(|| {
                reached.send(()).unwrap();
                may_go_on.lock().unwrap().recv().unwrap_err();
            });
        }
        ControlFlow::Continue(())
    });
    std::thread::scope(|scope| {
        let running = scope.spawn(move || job(&resources));
        has_reached.recv().unwrap();
        meanwhile();
        drop(go_on);
        running.join().unwrap()
    })
}

fn two_segments() -> Mirror {
    let mut mirror = Mirror::built(&docs(0..1200, 0), &BuildOptions::default(), true);
    mirror.put(&docs(1100..1500, 1));
    mirror
}

#[test]
fn commits_that_land_during_a_compaction_survive_it() {
    let mut mirror = two_segments();
    let path = mirror.path().to_owned();
    let compact = |resources: &Resources| writer_of(&path, true, resources).compact().unwrap();
    let info = paused_at("linking", compact, || {
        mirror.delete(0..100);
        mirror.put(&docs(1050..1150, 2));
        (0..4).for_each(|n| drop(mirror.put(&docs(2000 + 300 * n..2300 + 300 * n, 0))));
        mirror.put(&docs(5000..5005, 0));
        let _never_committed = Batch::new().delete_rows(200..210);
        mirror.check();
    });
    assert_eq!(info.rows - info.live_rows, 200);
    mirror.compact();
}

#[test]
fn a_compaction_ends_under_steady_writes_while_readers_open_and_copy() {
    let Mirror { directory, mut writer, expected, .. } = two_segments();
    let history = Mutex::new(vec![expected]);
    let is_over = AtomicBool::new(false);
    let check = |index: Index| history.lock().unwrap()[index.version() as usize - 1].check_rows(&index);
    std::thread::scope(|scope| {
        let others = [
            scope.spawn(|| {
                (0..6).for_each(|_| drop(writer_of(directory.path(), true, &Resources::default()).compact().unwrap()))
            }),
            scope.spawn(|| {
                for _ in 0..20 {
                    check(open(&directory));
                    let backup = scratch();
                    copy(&directory, &backup, &Resources::default()).unwrap();
                    check(open(&backup));
                }
            }),
        ];
        scope.spawn(|| {
            for edition in (2..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let batch =
                    docs((edition as usize * 31 % 1400..).take(if edition % 20 == 0 { 300 } else { 5 }), edition);
                let mut history = history.lock().unwrap();
                let mut next = history.last().unwrap().clone();
                next.apply(&[], &batch);
                history.push(next);
                drop(history);
                Columns::of(&batch).commit(&mut writer, Vec::new(), true).unwrap();
            }
        });
        let outcomes = others.map(|other| other.join());
        is_over.store(true, Ordering::Relaxed);
        outcomes.into_iter().for_each(Result::unwrap);
    });
    history.lock().unwrap().last().unwrap().check(&open(&directory));
}

#[test]
fn a_live_writer_excludes_another_and_no_reader() {
    let mut mirror = two_segments();
    let (path, batch) = (mirror.path().to_owned(), docs(0..300, 2));
    let insert =
        |resources: &Resources| Columns::of(&batch).commit(&mut writer_of(&path, false, resources), Vec::new(), true);
    paused_at("linking", insert, || {
        let hasty = with(|it: &mut WriteOptions| it.wait = Duration::ZERO);
        let refusal = Writer::open(&path, &hasty, &Resources::default()).unwrap().commit(Batch::new().delete_rows([5]));
        assert!(matches!(refusal, Err(Error::Locked { .. })));
        mirror.check();
    })
    .unwrap();
    mirror.expected.apply(&[], &batch);
    mirror.check();
}

#[test]
fn a_compaction_that_loses_a_race_or_is_stopped_leaves_nothing() {
    let mut mirror = two_segments();
    let path = mirror.path().to_owned();
    let before = files(&path);
    for stage in ["reading", "assigning", "linking", "merging", "measuring", "attaching"] {
        let mut resources = Resources::default();
        resources
            .on_progress(move |it| if it.stage == stage { ControlFlow::Break(()) } else { ControlFlow::Continue(()) });
        assert!(matches!(writer_of(&path, true, &resources).compact(), Err(Error::Stopped)), "{stage}");
        assert!(files(&path) == before, "{stage}");
    }
    let vectors = Columns::of(&mirror.expected.live.values().cloned().collect::<Vec<_>>()).expensive;
    let attach_again =
        || drop(attach(&path, &mut vectors.source(), &Default::default(), &Resources::default()).unwrap());
    let lost = paused_at("linking", |resources| writer_of(&path, true, resources).compact(), attach_again);
    assert_mentions(lost.unwrap_err(), &["models were changed", "compact it again"]);
    assert_eq!(files(&path).len(), before.len());
    mirror.compact();
}

#[test]
fn a_handle_keeps_its_version_and_its_models_while_their_files_are_removed() {
    let mut mirror = Mirror::built(&docs(0..500, 0), &BuildOptions::default(), true);
    let mut kept = Vec::new();
    for edition in 1..=12 {
        if edition <= 2 {
            kept.push((Index::open(mirror.path()).unwrap(), mirror.expected.clone()));
        }
        mirror.put(&docs(edition as usize * 20..edition as usize * 45, edition));
        let info = mirror.writer.compact().unwrap();
        assert_eq!(files(mirror.path()).len(), 4);
        assert_eq!(mirror.bytes(), info.file_bytes + list_models(mirror.path()).unwrap()[0].file_bytes);
    }
    for (index, expected) in kept {
        let index = index.with_model("default").unwrap();
        expected.check(&index);
        mirror.expected.check(&index.refreshed().unwrap());
    }
}

#[test]
fn a_refresh_sees_a_rebuild_a_new_model_and_a_restored_copy() {
    let mut mirror = two_segments();
    mirror.put(&docs(0..3, 5));
    let (earlier, backup) = (mirror.expected.clone(), files(mirror.path()));
    mirror.put(&docs(0..3, 6));
    let index = open(mirror.path());
    backup
        .iter()
        .filter(|(name, _)| name.ends_with(".log"))
        .for_each(|(name, bytes)| std::fs::write(mirror.path().join(name), bytes).unwrap());
    mirror.expected = earlier;
    mirror.put(&docs(0..3, 7));
    mirror.expected.check(&index.refreshed().unwrap());

    let columns = Columns::of(&docs(0..50, 8));
    build_rows(
        mirror.path(),
        columns.rows(&mut columns.proxy.source()),
        &Default::default(),
        None,
        &Resources::default(),
    )
    .unwrap();
    assert_eq!(files(mirror.path()).len(), 1);
    let mut index = index;
    for vectors in [&columns.expensive, &columns.proxy] {
        attach(mirror.path(), &mut vectors.source(), &Default::default(), &Resources::default()).unwrap();
        index = index.refreshed().unwrap();
        assert_eq!((index.live_rows(), index.model().unwrap().dim), (50, vectors.dim));
    }
}
