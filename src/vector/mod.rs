//! Vectors in memory: their element types, the distances between them, and the codes that stand in for them.

pub(crate) mod codes;
pub(crate) mod element;
pub(crate) mod kernels;
pub(crate) mod metric;
pub(crate) mod projection;
pub(crate) mod query_map;
pub(crate) mod ranking;
