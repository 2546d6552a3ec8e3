//! The search core. It does no I/O: it asks a [`Port`] for sectors and scores, and a driver answers.

mod answer;
mod correction;
mod entries;
mod estimator;
mod first_stage;
mod graph;
mod guided;
pub(crate) mod lookup;
mod options;
mod paper;
mod port;
mod query;
mod run;
mod scoring;
mod sweep;
mod tree;
mod votes;
mod walk;

pub use answer::{Answer, CutShort, Hit, Stats};
pub(crate) use graph::{Graph, Segment, read_graph_header, read_model_header};
pub use options::{Method, SearchOptions, Start};
pub(crate) use port::{FileRef, Mailbox, Port};
pub use query::{Filter, Query};
pub(crate) use run::{Scratch, search};
