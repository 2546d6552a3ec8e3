//! When segments are compacted, and which.

/// A segment is built again once more than one of its rows in so many is deleted.
const DEAD_SHARE: u64 = 3;

#[derive(Clone, Copy)]
pub(super) struct Size {
    pub stored: u64,
    pub live: u64,
}

/// The first of the segments, oldest first, that is due to be merged with all after it.
pub(super) fn first_due(segments: &[Size]) -> Option<usize> {
    let mut later: u64 = segments.iter().map(|segment| segment.live).sum();
    segments.iter().enumerate().position(|(place, &Size { stored, live })| {
        later -= live;
        // Every segment slows each query, but the oldest costs the most to build for each of its rows.
        let enough = if place == 0 { live } else { live.div_ceil(2) };
        later >= enough || (stored - live) * DEAD_SHARE > stored
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_commits_leave_few_segments_and_build_each_row_a_few_times() {
        let mut segments = Vec::new();
        let mut built = 0;
        for commits in 1..=2u64.pow(13) {
            segments.push(Size { stored: 1, live: 1 });
            if let Some(first) = first_due(&segments) {
                let live = segments.drain(first..).map(|segment| segment.live).sum();
                segments.push(Size { stored: live, live });
                built += live;
            }
            assert!(segments.len() as u32 <= commits.ilog2() + 1);
            assert!(built <= commits * u64::from(commits.ilog2()));
        }
    }

    #[test]
    fn a_few_rows_leave_a_large_segment_alone_and_many_deletes_do_not() {
        let large = |live| Size { stored: 1000, live };
        let small = Size { stored: 10, live: 10 };
        assert_eq!(first_due(&[large(667), small]), None);
        assert_eq!(first_due(&[large(666), small]), Some(0));
        assert_eq!(first_due(&[large(1000), small, small]), Some(1));
    }
}
