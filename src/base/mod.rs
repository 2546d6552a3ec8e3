//! What every layer shares: errors, limits, and two ways to make small types.

pub(crate) mod error;
pub mod limits;
pub(crate) mod named;
pub(crate) mod number;
pub(crate) mod url;
