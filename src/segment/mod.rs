//! One open segment: a graph file and the model that goes with it. An index is one or more of them.

pub(crate) mod entries;
pub(crate) mod graph;
pub(crate) mod groups;
pub(crate) mod home;
pub(crate) mod ids;
pub(crate) mod model;
pub(crate) mod numbering;
pub(crate) mod set;
mod signposts;
pub(crate) mod texts;

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::number::number_type;
use crate::format::address::{LocalRow, Position};
use crate::format::graph::GraphLayout;
use crate::format::log::LoggedRows;
use crate::storage::files::Files;
use crate::storage::port::{FileRef, Port};
use crate::storage::read::FileId;
use graph::Graph;
use home::Home;
use model::Model;
use numbering::{Numbering, Tombstones};

number_type! {
    /// A vector's number in a whole index, as users know it. The rows of one segment follow those of the last.
    Row
}

number_type! {
    /// A segment's place in its index.
    SegmentId
}

#[derive(Clone)]
pub(crate) struct Segment {
    pub id: SegmentId,
    /// The rows that the segments before it hold.
    first_key: u32,
    pub numbering: Numbering,
    pub dead: Tombstones,
    /// What is held in RAM. Handles that differ only in their model share it.
    pub graph: Arc<Graph>,
    graph_file: FileId,
    /// If it stands for the rows of a log. Those lie in RAM, each at the position that is its local row.
    pub logged: Option<Arc<LoggedRows>>,
    model: Option<Model>,
    /// `None` on a host's storage.
    pub home: Option<Arc<Home>>,
}

impl Segment {
    /// All its rows are live, and count from zero.
    pub fn new(graph: Arc<Graph>, graph_file: FileId, home: Option<Home>) -> Self {
        Self {
            id: SegmentId(0),
            first_key: 0,
            numbering: Numbering::of_range(0..graph.layout.rows),
            dead: Tombstones::default(),
            graph,
            graph_file,
            logged: None,
            model: None,
            home: home.map(Arc::new),
        }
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

    pub fn with_model(self, model: Model, file: FileId) -> Result<Self> {
        model.layout.check_made_for(self.layout())?;
        Ok(Self { model: Some(Model { file, ..model }), ..self })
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

    /// From the number of its first row in the index to that of its last. It may lack some in between.
    pub fn span(&self) -> Range<u32> {
        self.numbering.span()
    }

    pub fn live_rows(&self) -> u32 {
        self.layout().rows - self.dead.count
    }

    /// `None` if the segment has no such row, as only a damaged file would say.
    #[inline]
    pub fn row(&self, local: LocalRow) -> Option<Row> {
        self.numbering.number(local).map(Row)
    }

    /// `None` unless the segment has this row, and it is live.
    pub fn local(&self, row: Row) -> Option<LocalRow> {
        self.numbering.local(row.0).filter(|&local| !self.dead.cover(local))
    }

    /// A number for a position that no position of another segment has.
    pub fn key_of(&self, position: Position) -> u32 {
        self.first_key.wrapping_add(position.0)
    }

    /// The position of each row. A limit may leave it short.
    pub async fn positions(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<Position>> {
        if self.logged.is_some() {
            return Ok(rows.iter().map(|row| Position(row.0)).collect());
        }
        graph::read_positions(port, self.file(), self.layout(), rows).await
    }

    /// The stored proxy vector of each logged row. There are none in any other segment.
    pub fn logged_vectors(&self) -> std::slice::ChunksExact<'_, u8> {
        self.logged.as_ref().map_or(&[][..], |logged| &logged.proxy).chunks_exact(self.layout().shape.vector_bytes)
    }

    pub async fn proxy_vectors(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<Vec<f32>>> {
        if self.logged.is_some() {
            let stored = rows.iter().filter_map(|row| self.logged_vectors().nth(row.0 as usize));
            return Ok(stored.map(|vector| self.layout().element.decoded(vector)).collect());
        }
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
        if !self.layout().has_ids() {
            return Ok(rows.iter().filter_map(|&local| self.row(local)).map(|row| row.0.to_string()).collect());
        }
        match &self.logged {
            Some(logged) => Ok(picked(&logged.ids, rows)),
            None => ids::read(port, self.file(), self.layout(), rows).await,
        }
    }

    pub async fn texts(&self, port: &mut Port<'_>, rows: &[LocalRow]) -> Result<Vec<String>> {
        texts::check_present(&self.graph.seal.name, self.layout())?;
        match &self.logged {
            Some(logged) => Ok(picked(&logged.texts, rows)),
            None => texts::read(port, self.file(), self.layout(), rows).await,
        }
    }

    /// The live rows that have one of `wanted` as their id, each with the id's index.
    pub async fn find(&self, port: &mut Port<'_>, wanted: &[&str]) -> Result<Vec<(usize, Row)>> {
        if !self.layout().has_ids() {
            let numbers = wanted.iter().enumerate().filter_map(|(index, id)| Some((index, Row(id.parse().ok()?))));
            return Ok(numbers.filter(|&(_, row)| self.local(row).is_some()).collect());
        }
        let found = match &self.logged {
            Some(logged) => ids::find_among(&logged.ids, wanted),
            None => ids::find(port, self.file(), self.layout(), wanted).await?,
        };
        let live = found.into_iter().filter(|&(_, local)| !self.dead.cover(local));
        Ok(live.filter_map(|(index, local)| Some((index, self.row(local)?))).collect())
    }
}

fn picked(all: &[String], rows: &[LocalRow]) -> Vec<String> {
    rows.iter().map(|row| all[row.0 as usize].clone()).collect()
}
