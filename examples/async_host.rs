//! Search on an async runtime, with storage and a scorer that may both wait.

use std::io;

use bimetric::{AsyncStorage, GRAPH_FILE, InMemory, Index, Query, SearchOptions, Source};

/// Stands for an object store or a buffer pool.
struct Blob(Vec<u8>);

impl AsyncStorage for Blob {
    async fn read_at(&self, offset: u64, mut buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        let mut rest = self.0.get(offset as usize..).unwrap_or_default();
        (io::Read::read(&mut rest, &mut buffer), buffer)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (directory, points) = (tempfile::tempdir()?, (0..1000u16).map(f32::from).collect::<Vec<_>>());
    bimetric::build(&directory, &mut InMemory::new(&points, 1)?, None, &Default::default(), &Default::default())?;
    let bytes = std::fs::read(directory.path().join(GRAPH_FILE))?;

    futures_executor::block_on(async {
        let index = Index::from_source_async(Source::new_async("blob", bytes.len() as u64, Blob(bytes))).await?;
        // The proxy points at row 500, and the costly model prefers row 530.
        let scorer = |rows: Vec<u32>| async move { Ok(rows.iter().map(|row| row.abs_diff(530) as f32).collect()) };
        let answer = index.search_with_async(Query::new(&[500.0]), &SearchOptions::default(), scorer).await?;
        println!("{:?} after {} calls", answer.hits[0], answer.stats.expensive_calls);
        assert_eq!(answer.hits[0].row, 530);
        Ok(())
    })
}
