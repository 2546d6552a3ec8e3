//! The library, through its public API.

#[cfg(feature = "async")]
mod asynchronous;
mod awkward;
#[cfg(all(feature = "async", feature = "s3"))]
mod buckets;
mod building;
mod compatibility;
mod damage;
mod embedder;
mod evaluation;
mod family;
mod faults;
mod filters;
mod formats;
mod hosting;
mod importing;
mod large;
mod methods;
mod packed_inputs;
mod plain;
mod ranker;
mod recall;
mod size;
#[path = "../support/mod.rs"]
mod support;
mod text_formats;
mod texts;
mod theory;
mod updates;
