//! Storage that is a round trip away. Waiting costs far more there than bytes do, the reverse of an SSD.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::Pin;
use std::time::Instant;

use super::read::Read;
use crate::base::error::Error;

/// The most requests that are under way at once. Each needs a connection, and most systems allow 1,024 open files.
pub(crate) const MOST_REQUESTS: usize = 512;
/// One connection is slow, so more than this is asked for in parts.
pub(crate) const LONGEST_REQUEST: u64 = 4 << 20;

/// It is under way whether or not it is polled, and ends when it is dropped.
pub(crate) type Fetch = Pin<Box<dyn Future<Output = Result<Vec<u8>, Failure>> + Send>>;

/// One remote file. All ranges are of whole sectors.
pub(crate) trait Remote: Send + Sync {
    /// Fills those reads whose bytes are at hand, in memory or in a cache.
    fn read_at_hand(&self, reads: &mut [Read]);

    fn has_at_hand(&self, bytes: &Range<u64>) -> bool;

    fn fetch(&self, bytes: Range<u64>, deadline: Option<Instant>) -> Fetch;
}

/// What a query had to fetch from object storage. Attempts that were repeated count once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "build", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Fetched {
    /// The times that it waited, each for requests that went side by side.
    pub trips: usize,
    /// The requests of all trips.
    pub requests: usize,
    /// The bytes that they brought.
    pub bytes: u64,
}

/// Why a request failed. It holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Failure {
    pub kind: FailureKind,
    pub cause: String,
    pub remedy: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "object-store"), expect(dead_code, reason = "nothing is remote then"))]
pub(crate) enum FailureKind {
    /// Another attempt may succeed.
    Passing,
    /// The same, if the server has ever been reached.
    Unreachable,
    /// The same, with fresh credentials.
    Denied,
    Missing,
    /// A condition on the object's version did not hold.
    Unmet,
    Lasting,
}

impl Failure {
    pub fn of(self, file: impl std::fmt::Display) -> Error {
        Error::Remote { file: file.to_string(), cause: self.cause, remedy: self.remedy }
    }
}

/// A range in parts of at most [`LONGEST_REQUEST`].
pub(crate) fn requests_for(bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    bytes.clone().step_by(LONGEST_REQUEST as usize).map(move |start| start..bytes.end.min(start + LONGEST_REQUEST))
}

/// Fetched parts of one file, by their offset. None is longer than [`LONGEST_REQUEST`], and they may overlap.
#[derive(Default)]
pub(crate) struct Pieces(pub BTreeMap<u64, Vec<u8>>);

impl Pieces {
    /// The offset of a piece that holds this byte, and what it has from there on.
    fn holding(&self, offset: u64) -> Option<(u64, &[u8])> {
        let mut before = self.0.range(offset.saturating_sub(LONGEST_REQUEST)..=offset).rev();
        before.find_map(|(&start, bytes)| {
            Some((start, bytes.get((offset - start) as usize..).filter(|rest| !rest.is_empty())?))
        })
    }

    pub fn cover(&self, bytes: &Range<u64>) -> bool {
        let mut ends = std::iter::successors(Some(bytes.start), |&at| Some(at + self.holding(at)?.1.len() as u64));
        ends.any(|end| end >= bytes.end)
    }

    /// Fills as much of the front of a read as it can. Returns the offsets of the pieces that were read to their end.
    pub fn fill(&self, read: &mut Read) -> Vec<u64> {
        let mut used_up = Vec::new();
        while let Some((start, rest)) = self.holding(read.offset()).filter(|_| !read.lacking().is_empty()) {
            used_up.extend((rest.len() <= read.buffer().len()).then_some(start));
            read.complete_from(rest);
        }
        used_up
    }
}

#[cfg(test)]
mod tests {
    use super::super::read::Ticket;
    use super::*;

    #[test]
    fn a_read_is_filled_across_pieces_that_overlap_and_stops_at_a_hole() {
        let piece = |bytes: Range<u8>| (u64::from(bytes.start), bytes.collect());
        let pieces = Pieces([0..10, 2..4, 10..12, 13..20].map(piece).into());
        let mut read = Read::new(Ticket::default(), 5, vec![0; 7]);
        assert_eq!(pieces.fill(&mut read), [0, 10]);
        assert_eq!(read.finish().unwrap(), [5, 6, 7, 8, 9, 10, 11]);
        let mut read = Read::new(Ticket::default(), 11, vec![0; 4]);
        pieces.fill(&mut read);
        assert_eq!(read.lacking(), 12..15);
        assert_eq!([3..12, 3..13, 13..20].map(|bytes| pieces.cover(&bytes)), [true, false, true]);
    }
}
