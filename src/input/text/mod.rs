//! CSV and JSON Lines, as people and spreadsheets save them.

mod columns;
mod fields;
mod ids;
mod lines;
mod records;
mod rows;
mod texts;

pub(super) use fields::{Delimiter, is_id_name};
pub(super) use ids::open_ids;
pub(super) use lines::{Text, utf16_of};
pub(super) use rows::open_matrix;
pub(super) use texts::open_texts;
