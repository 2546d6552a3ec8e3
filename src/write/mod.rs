//! The jobs that make or check whole files, in bounded memory.

pub(crate) mod attach;
pub(crate) mod build;
mod exhaustive;
#[cfg(test)]
mod fault_tests;
#[cfg(test)]
mod power_loss_tests;
pub(crate) mod truth;
pub(crate) mod verify;
