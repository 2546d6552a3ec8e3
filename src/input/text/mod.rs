//! CSV, JSON and word vectors, as people and spreadsheets save them.

mod cells;
mod columns;
mod fields;
mod head;
mod ids;
mod json;
mod judgements;
mod lines;
mod oddities;
mod records;
mod rows;
mod texts;
mod words;

pub(super) use ids::open_ids;
pub(super) use json::is_json;
pub(super) use judgements::for_each_judgement;
pub(super) use lines::utf16_of;
pub(super) use rows::open_matrix;
pub(super) use texts::open_texts;
