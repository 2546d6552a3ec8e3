//! CSV and JSON Lines, as people and spreadsheets save them.

mod columns;
mod fields;
mod ids;
mod lines;
mod rows;

pub(super) use fields::{Delimiter, is_id_name};
pub(super) use ids::open_ids;
pub(super) use lines::{Text, utf16_of};
pub(super) use rows::open_matrix;
