//! What every long job shares: its resources, its input, and safe ways to write.

pub(crate) mod disk;
pub(crate) mod file_system;
pub(crate) mod lock;
pub(crate) mod notes;
pub(crate) mod output;
pub(crate) mod progress;
pub(crate) mod resources;
pub(crate) mod rows;
pub(crate) mod scatter;
#[cfg(test)]
pub(crate) mod simulated_disk;
pub(crate) mod source;
pub(crate) mod spool;
