//! A segment's vectors under an expensive model. They stay on disk.

use std::sync::Arc;

use super::graph::read_first_sector;
use super::set::Segments;
use super::{Segment, SegmentId};
use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::model::ModelLayout;
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;
use crate::vector::metric::Probe;

#[derive(Clone)]
pub(crate) struct Model {
    pub layout: ModelLayout,
    pub(super) file: FileId,
}

/// Reads the header of a job's only file.
pub(crate) async fn read_model_header(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<ModelLayout> {
    ModelLayout::read(name, len, &mut read_first_sector(port, name, len).await?)
}

impl Model {
    fn file(&self) -> FileRef<'_> {
        FileRef { id: self.file, seal: &self.layout.seal }
    }

    pub async fn vectors(&self, port: &mut Port<'_>, positions: &[Position]) -> Result<Vec<Vec<f32>>> {
        let mut vectors = vec![Vec::new(); positions.len()];
        port.gather(self.file(), &self.layout.vectors, positions, |index, stored| {
            vectors[index] = self.layout.element.decoded(stored);
            Ok(())
        })
        .await?;
        Ok(vectors)
    }
}

/// The distance of each position under its segment's model. `None` where a limit kept the vector from being read.
pub(crate) async fn distances(
    port: &mut Port<'_>,
    segments: &Segments,
    probe: Probe<'_>,
    places: &[(SegmentId, Position)],
) -> Result<Vec<Option<f64>>> {
    let models = segments.iter().map(Segment::needed_model).collect::<Result<Vec<&Model>>>()?;
    let tables: Vec<_> = models.iter().map(|model| (model.file(), &model.layout.vectors)).collect();
    let records: Vec<(usize, u64)> = places.iter().map(|&(segment, at)| (segment.0 as usize, at.into())).collect();
    let mut distances = vec![None; places.len()];
    port.gather_across(&tables, &records, |index, stored| {
        let (segment, record) = records[index];
        let layout = &models[segment].layout;
        let distance = probe.distance(layout.element, stored);
        if !distance.is_finite() {
            let sector = layout.vectors.sector_of(record);
            return Err(layout.seal.corrupt(sector, "a vector holds a value that is not finite"));
        }
        distances[index] = Some(distance);
        Ok(())
    })
    .await?;
    Ok(distances)
}
