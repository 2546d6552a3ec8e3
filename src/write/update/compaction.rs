//! Merging segments without their deleted rows. Only its start and its end need a turn to write.

use roaring::RoaringBitmap;

use super::extract::Extraction;
use super::policy::{Size, first_due};
use super::segment::SegmentMaker;
use super::staged::Staged;
use super::state::State;
use super::store::Store;
use super::turn::{claim, is_claimed};
use crate::base::error::{Error, Result};
use crate::format::manifest::Listed;
use crate::format::schema::Schema;
use crate::format::tag::Tag;
use crate::index::snapshot::{SegmentFiles, Snapshot};
use crate::job::lock::Lock;
use crate::job::progress::Meter;

pub(super) struct Compaction {
    schema: Schema,
    /// They follow one another in the index.
    inputs: Vec<(Tag, SegmentFiles)>,
    /// As of its start. Rows that are deleted later stay in the new segment, as deleted ones.
    live: RoaringBitmap,
    dead: RoaringBitmap,
    output: Tag,
    older_rows: u64,
    _claims: Vec<Lock>,
}

/// The first segment that the policy wants merged with all after it. Those that others are merging are left alone.
pub(super) fn first_due_in(store: Store<'_>, snapshot: &Snapshot) -> Option<usize> {
    let listed = &snapshot.manifest.segments;
    let sizes = listed.iter().zip(snapshot.live_counts()).map(|(it, live)| Size { stored: it.rows.len(), live });
    let sizes: Vec<Size> = sizes.collect();
    first_due(&sizes)?;
    let free = listed.iter().rposition(|it| is_claimed(store.directory, it.tag)).map_or(0, |claimed| claimed + 1);
    Some(free + first_due(&sizes[free..])?)
}

impl Compaction {
    /// Claims the segments from `first` on. It needs the turn.
    pub fn begin(store: Store<'_>, snapshot: &mut Snapshot, first: usize) -> Result<Self> {
        // A dead writer may have left a delete unsynced, and its rows must not go before it is safe.
        store.append(snapshot, &[])?;
        let listed = &snapshot.manifest.segments[first..];
        let output = Tag::new();
        let tags = listed.iter().map(|segment| segment.tag);
        let dead = snapshot.dead();
        Ok(Self {
            _claims: tags.clone().chain([output]).map(|tag| claim(store.directory, tag)).collect::<Result<_>>()?,
            schema: snapshot.manifest.schema.clone(),
            inputs: tags.zip(snapshot.segments[first..].iter().cloned()).collect(),
            live: listed.iter().fold(RoaringBitmap::new(), |all, segment| all | &segment.rows) - &dead,
            dead,
            output,
            older_rows: snapshot.live_counts()[..first].iter().sum(),
        })
    }

    /// Writes the new segment, if any row is live. Others may commit meanwhile.
    pub fn run(&self, Store { directory, resources }: Store<'_>, meter: &Meter) -> Result<Option<Listed>> {
        let mut staged = Staged::new(directory, self.output, &self.schema, &resources.disk);
        let extraction = Extraction { directory, resources, dead: &self.dead };
        let reading = meter.stage("reading", 0.0, 0.05);
        for (number, (_, segment)) in self.inputs.iter().enumerate() {
            extraction.append(segment, &mut staged, &reading.nth(number, self.inputs.len()))?;
        }
        let maker = SegmentMaker { directory, schema: &self.schema, resources, older_rows: self.older_rows };
        maker.make(&staged, self.live.clone(), &meter.part(0.05, 1.0))
    }

    /// Puts the new segment in the place of the old ones. It needs the turn.
    pub fn finish(&self, store: Store<'_>, state: &State, output: Option<Listed>) -> Result<()> {
        let mut manifest = state.snapshot.manifest.clone();
        let is_input = |segment: &Listed| self.inputs.iter().any(|&(tag, _)| tag == segment.tag);
        let has_inputs = manifest.segments.iter().filter(|segment| is_input(segment)).count() == self.inputs.len();
        if !has_inputs || manifest.schema != self.schema {
            let cause = "was rebuilt, or its models were changed, during the compaction";
            return Err(Error::input(store.directory.display(), cause, "compact it again"));
        }
        manifest.segments.retain(|segment| !is_input(segment));
        manifest.segments.extend(output);
        manifest.segments.sort_by_key(|segment| segment.rows.min());
        store.publish(state, manifest)
    }
}
