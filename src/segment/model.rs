//! A segment's vectors under an expensive model. They stay on disk.

use std::sync::Arc;

use super::graph::read_first_sector;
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

    /// Hands `each` the index in `positions` and the distance of every vector that the limits let it read.
    pub async fn distances(
        &self,
        port: &mut Port<'_>,
        probe: Probe<'_>,
        positions: &[Position],
        mut each: impl FnMut(usize, f64),
    ) -> Result<()> {
        let layout = &self.layout;
        port.gather(self.file(), &layout.vectors, positions, |index, stored| {
            let distance = probe.distance(layout.element, stored);
            if !distance.is_finite() {
                let sector = layout.vectors.sector_of(positions[index].into());
                return Err(layout.seal.corrupt(sector, "a vector holds a value that is not finite"));
            }
            each(index, distance);
            Ok(())
        })
        .await
    }
}
