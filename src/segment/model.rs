//! A segment's vectors under an expensive model. They stay on disk, unless they are of logged rows.

use std::sync::Arc;

use super::graph::read_first_sector;
use super::set::Segments;
use super::{Segment, SegmentId};
use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::model::ModelLayout;
use crate::format::schema::{NamedModel, Space};
use crate::format::sector::{Seal, Table};
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;
use crate::vector::metric::Probe;
use crate::vector::query_map::QueryMap;

#[derive(Clone)]
pub(crate) struct Model {
    pub name: Arc<str>,
    pub layout: ModelLayout,
    pub(super) file: FileId,
    pub(super) logged: Option<Arc<[u8]>>,
    /// `None` if it has none, and until it is loaded.
    pub map: Option<Arc<QueryMap>>,
}

/// Reads the header of a job's only file.
pub(crate) async fn read_model_header(port: &mut Port<'_>, name: &Arc<str>, len: u64) -> Result<ModelLayout> {
    ModelLayout::read(name, len, &mut read_first_sector(port, name, len).await?)
}

impl Model {
    pub fn new(name: &str, layout: ModelLayout) -> Self {
        Self { name: name.into(), layout, file: FileId::FIRST, logged: None, map: None }
    }

    /// Reads the map, if it has one, from a job's only file.
    pub async fn with_map(self, port: &mut Port<'_>) -> Result<Self> {
        let ModelLayout { seal, dim, map, .. } = &self.layout;
        let Some((proxy_dim, table)) = map else { return Ok(self) };
        let mut bytes = Vec::new();
        let append = |_, more: &[u8]| {
            bytes.extend_from_slice(more);
            Ok(())
        };
        port.scan(FileRef::only(seal), table, append).await?;
        let map = QueryMap::from_bytes(&bytes, *proxy_dim, *dim);
        let map = map.ok_or_else(|| seal.corrupt(table.first_sector, "its map holds a value that is not finite"))?;
        Ok(Self { map: Some(Arc::new(map)), ..self })
    }

    /// `seal` is that of the segment of logged rows.
    pub fn of_logged(model: &NamedModel, seal: &Seal, stored: &[u8]) -> Self {
        let Space { dim, element, metric } = model.space;
        let vectors = Table::new(0, (stored.len() / model.space.row_bytes()) as u64, model.space.row_bytes());
        let layout =
            ModelLayout { seal: seal.clone(), graph_id: 0, sectors: 0, dim, element, metric, vectors, map: None };
        Self { logged: Some(stored.into()), ..Self::new(&model.name, layout) }
    }

    fn logged_vector(&self, position: Position) -> Option<&[u8]> {
        self.logged.as_ref()?.chunks_exact(self.layout.vectors.record_bytes).nth(position.0 as usize)
    }

    pub fn file(&self) -> FileRef<'_> {
        FileRef { id: self.file, seal: &self.layout.seal }
    }

    pub async fn vectors(&self, port: &mut Port<'_>, positions: &[Position]) -> Result<Vec<Vec<f32>>> {
        if self.logged.is_some() {
            let stored = positions.iter().filter_map(|&position| self.logged_vector(position));
            return Ok(stored.map(|vector| self.layout.element.decoded(vector)).collect());
        }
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
    let of_logged = |&(segment, position): &(SegmentId, Position)| {
        let model = models[segment.0 as usize];
        model.logged_vector(position).map(|stored| probe.distance(model.layout.element, stored))
    };
    let mut distances: Vec<Option<f64>> = places.iter().map(of_logged).collect();
    let on_disk: Vec<usize> = (0..places.len()).filter(|&index| distances[index].is_none()).collect();
    let records: Vec<(usize, u64)> =
        on_disk.iter().map(|&index| places[index]).map(|(segment, at)| (segment.0 as usize, at.into())).collect();
    port.gather_across(&tables, &records, |index, stored| {
        let (segment, record) = records[index];
        let layout = &models[segment].layout;
        let distance = probe.distance(layout.element, stored);
        if !distance.is_finite() {
            let sector = layout.vectors.sector_of(record);
            return Err(layout.seal.corrupt(sector, "a vector holds a value that is not finite"));
        }
        distances[on_disk[index]] = Some(distance);
        Ok(())
    })
    .await?;
    Ok(distances)
}
