//! One open segment: a graph file and the model that goes with it. An index is one or more of them.

pub(crate) mod entries;
pub(crate) mod graph;
pub(crate) mod groups;
pub(crate) mod ids;
pub(crate) mod model;
pub(crate) mod set;
pub(crate) mod texts;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::number::number_type;
use crate::format::address::{LocalRow, Position};
use crate::format::graph::GraphLayout;
use crate::format::model::ModelLayout;
use crate::storage::files::Files;
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;
use crate::storage::source::Io;
use graph::Graph;
use model::Model;

number_type! {
    /// A vector's number in a whole index, as users know it. The rows of one segment follow those of the last.
    Row
}

number_type! {
    /// A segment's place in its index.
    SegmentId
}

/// The directory that a segment was opened from, in which its models lie.
#[derive(Clone)]
pub(crate) struct Home {
    pub directory: PathBuf,
    pub io: Io,
}

#[derive(Clone)]
pub(crate) struct Segment {
    pub id: SegmentId,
    first_row: Row,
    /// What is held in RAM. Handles that differ only in their model share it.
    pub graph: Arc<Graph>,
    graph_file: FileId,
    model: Option<Model>,
    /// `None` on a host's storage.
    pub home: Option<Home>,
}

impl Segment {
    /// A segment that is a whole index, and whose graph file is the only file.
    pub fn alone(graph: Graph, home: Option<Home>) -> Self {
        let graph = Arc::new(graph);
        Self { id: SegmentId(0), first_row: Row(0), graph, graph_file: FileId::FIRST, model: None, home }
    }

    /// The same segment for another handle, whose files are `to`.
    pub fn moved<S>(&self, from: &Files<S>, to: &mut Files<S>) -> Self {
        let graph_file = to.add(from[self.graph_file].clone());
        let model = self.model.clone().map(|model| Model { file: to.add(from[model.file].clone()), ..model });
        Self { graph_file, model, ..self.clone() }
    }

    pub fn without_model(&self) -> Self {
        Self { model: None, ..self.clone() }
    }

    pub fn with_model(self, layout: ModelLayout, file: FileId) -> Result<Self> {
        layout.check_made_for(self.layout())?;
        Ok(Self { model: Some(Model { layout, file }), ..self })
    }

    pub fn layout(&self) -> &GraphLayout {
        &self.graph.layout
    }

    pub fn file(&self) -> FileRef<'_> {
        FileRef { id: self.graph_file, seal: &self.graph.seal }
    }

    pub fn model(&self) -> Option<&Model> {
        self.model.as_ref()
    }

    /// The model, for a caller that cannot do without.
    pub fn needed_model(&self) -> Result<&Model> {
        let missing =
            || Error::setting("this handle has no expensive model; attach one, and select it with `with_model`");
        self.model().ok_or_else(missing)
    }

    /// The numbers of its rows in the index.
    pub fn rows(&self) -> Range<u32> {
        self.first_row.0..self.first_row.0 + self.layout().rows
    }

    /// `None` if the segment has no such row, as only a damaged file would say.
    pub fn row(&self, local: LocalRow) -> Option<Row> {
        (local.0 < self.layout().rows).then(|| Row(self.first_row.0 + local.0))
    }

    /// `row` must be one of [`Self::rows`].
    pub fn local(&self, row: Row) -> LocalRow {
        LocalRow(row.0 - self.first_row.0)
    }

    /// A number for a position that no position of another segment has.
    pub fn key_of(&self, position: Position) -> u32 {
        self.first_row.0.wrapping_add(position.0)
    }

    /// The position of each row. A limit may leave it short.
    pub async fn positions(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<Position>> {
        graph::read_positions(port, self.file(), self.layout(), rows).await
    }

    pub async fn proxy_vectors(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<Vec<f32>>> {
        let positions = self.positions(port, rows).await?;
        let mut vectors = vec![Vec::new(); positions.len()];
        port.gather(self.file(), &self.layout().nodes, &positions, |index, record| {
            vectors[index] = self.layout().element.decoded(self.graph.node(positions[index], record)?.vector);
            Ok(())
        })
        .await?;
        Ok(vectors)
    }

    pub async fn expensive_vectors(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<Vec<f32>>> {
        let model = self.needed_model()?;
        let positions = self.positions(port, rows).await?;
        model.vectors(port, &positions).await
    }

    /// The id of each row: the one that it was built with, or else its number.
    pub async fn ids(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<String>> {
        if self.layout().has_ids() {
            return ids::read(port, self.file(), self.layout(), rows).await;
        }
        Ok(rows.iter().map(|row| (self.first_row.0 + row.0).to_string()).collect())
    }

    pub async fn texts(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<String>> {
        texts::read(port, self.file(), self.layout(), rows).await
    }

    /// The rows that have one of `wanted` as their id, each with the id's index.
    pub async fn find(&self, port: &mut Port<'_>, wanted: &[&str]) -> Result<Vec<(usize, Row)>> {
        if self.layout().has_ids() {
            let found = ids::find(port, self.file(), self.layout(), wanted).await?;
            return Ok(found.into_iter().filter_map(|(index, local)| Some((index, self.row(local)?))).collect());
        }
        let numbers = wanted.iter().enumerate().filter_map(|(index, id)| Some((index, Row(id.parse().ok()?))));
        Ok(numbers.filter(|(_, row)| self.rows().contains(&row.0)).collect())
    }
}
