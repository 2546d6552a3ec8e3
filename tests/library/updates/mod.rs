//! Inserting, replacing and deleting rows, against a plain map.

mod batches;
mod churn;
mod files;
pub mod mirror;
mod model;
mod side_by_side;
