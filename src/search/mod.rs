//! The search core. It does no I/O: it asks a port for sectors and scores, and a driver answers.
//!
//! `docs/architecture.md` defines its words, and follows one query through these files.

pub(crate) mod answer;
#[cfg(feature = "build")]
pub(crate) mod audit;
pub(crate) mod care;
mod estimator;
mod first_stage;
mod ledger;
mod methods;
pub(crate) mod options;
pub(crate) mod oracle;
pub(crate) mod query;
pub(crate) mod run;
mod scope;
mod sweep;
#[cfg(feature = "build")]
pub(crate) mod trial;
mod walk;
