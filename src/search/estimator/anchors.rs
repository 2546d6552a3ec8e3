//! The anchors that a query has used lately. Links tend to lead into the same few clusters.

use super::frame::Anchor;
use crate::segment::entries::ClusterId;

const SLOTS: usize = 256;

/// A cluster has one slot, by its low bits, and takes it from any other.
#[derive(Default)]
pub(super) struct Anchors(Vec<Option<(ClusterId, Anchor)>>);

impl Anchors {
    /// Must come before any other call.
    pub fn clear(&mut self) {
        self.0.clear();
        self.0.resize(SLOTS, None);
    }

    #[inline]
    pub fn get(&self, cluster: ClusterId) -> Option<Anchor> {
        self.0[cluster.0 as usize % SLOTS].filter(|&(held, _)| held == cluster).map(|(_, anchor)| anchor)
    }

    #[inline]
    pub fn get_or_make(&mut self, cluster: ClusterId, make: impl FnOnce() -> Anchor) -> Anchor {
        self.get(cluster).unwrap_or_else(|| self.0[cluster.0 as usize % SLOTS].insert((cluster, make())).1)
    }
}
