//! The jobs that make, update or check an index, in bounded memory.

pub(crate) mod attach;
pub(crate) mod attach_rows;
pub(crate) mod build;
mod exhaustive;
#[cfg(test)]
mod fault_tests;
mod model_file;
#[cfg(test)]
mod power_loss_tests;
pub(crate) mod truth;
pub(crate) mod update;
pub(crate) mod verify;
