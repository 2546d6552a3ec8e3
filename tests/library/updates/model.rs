//! Random commits, compactions, refreshes, copies and reopenings. `BIMETRIC_SEEDS=0..200` draws more than CI does.

use bimetric::*;
use fastrand::Rng;

use super::mirror::*;
use crate::support::{options, scratch, seeds, settings};

fn some_numbers(random: &mut Rng) -> Vec<usize> {
    let count = *random.choice(&[0, 1, 1, 3, 20, 100, 256, 257, 600]).unwrap();
    if random.bool() { random.choose_multiple(0..1500, count) } else { (random.usize(..1000)..).take(count).collect() }
}

fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let settings = settings(|it| it.codes_on_disk = seed % 3 == 2);
    let mut mirror = match seed % 3 {
        0 => Mirror::new(random.bool()),
        _ => Mirror::built(&docs(0..*random.choice(&[0, 1, 700]).unwrap(), 0), &settings, random.bool()),
    };
    mirror.put(&docs(0..2, 1));
    let mut reader = (open(mirror.path()), mirror.expected.clone());
    for edition in 2..40 {
        match random.u8(..12) {
            0 => drop(mirror.writer.compact().unwrap()),
            1 => drop(mirror.writer.compact_if_due().unwrap()),
            2 => mirror.writer = writer_of(mirror.path(), random.bool(), &Resources::default()),
            3 => {
                let backup = scratch();
                copy(mirror.path(), &backup, &Resources::default()).unwrap();
                verify(&backup, &Resources::default()).unwrap();
                mirror.expected.check_rows(&open(&backup));
            }
            4 | 5 => drop(mirror.delete(some_numbers(&mut random))),
            6 => drop(mirror.commit(
                some_numbers(&mut random).into_iter().map(id).collect(),
                &docs(some_numbers(&mut random), edition),
            )),
            _ => drop(mirror.put(&docs(some_numbers(&mut random), edition))),
        }
        if random.u8(..3) == 0 {
            reader.1.check_rows(&reader.0);
            reader = (
                if random.bool() { reader.0.refreshed().unwrap() } else { open(mirror.path()) },
                mirror.expected.clone(),
            );
            reader.1.check(&reader.0);
            check_a_method(&reader.0, &reader.1, &mut random);
        }
    }
    mirror.compact();
}

/// With a budget that covers every row that passes, the answer is exact.
fn check_a_method(index: &Index, expected: &Expected, random: &mut Rng) {
    let method = *random.choice(&[Method::Guided, Method::Bimetric, Method::Rerank]).unwrap();
    let allowed: RoaringBitmap = random.choose_multiple(0..expected.next_row + 5, 150).into_iter().collect();
    let options = options(|it| (it.method, it.budget) = (Some(method), 150));
    assert_eq!(expected.scored_recall(index, &docs([1], 998)[0], Some(&allowed), &options), 1.0, "{method}");
}

#[test]
fn random_histories_agree_with_a_plain_map() {
    for seed in seeds(0..6) {
        println!("seed {seed}");
        run(seed);
    }
}
