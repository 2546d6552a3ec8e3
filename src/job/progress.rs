//! Reporting how far a job has come, and stopping it on request.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::error::{Error, Result};

/// How far a job has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, for people to read.
    pub stage: &'static str,
    /// The share of the whole job that is done, from 0 to 1.
    pub done: f64,
}

pub(crate) type Listener = Arc<dyn Fn(Progress) -> ControlFlow<()> + Send + Sync>;

/// One stretch of a job's progress.
pub(crate) struct Meter {
    listener: Option<Listener>,
    stage: &'static str,
    from: f64,
    span: f64,
    counted: AtomicU64,
}

impl Meter {
    pub fn new(listener: Option<Listener>, stage: &'static str) -> Self {
        Self { listener, stage, from: 0.0, span: 1.0, counted: AtomicU64::new(0) }
    }

    pub fn silent() -> Self {
        Self::new(None, "")
    }

    /// The stretch between two shares of this one.
    pub fn part(&self, from: f64, to: f64) -> Self {
        let whole = Self::new(self.listener.clone(), self.stage);
        Self { from: self.from + from * self.span, span: (to - from) * self.span, ..whole }
    }

    /// One of `count` equal stretches.
    pub fn nth(&self, number: usize, count: usize) -> Self {
        self.part(number as f64 / count as f64, (number + 1) as f64 / count as f64)
    }

    pub fn stage(&self, stage: &'static str, from: f64, to: f64) -> Self {
        Self { stage, ..self.part(from, to) }
    }

    /// For work that counts no steps, or only waits.
    pub fn check_not_stopped(&self) -> Result<()> {
        self.advance(0, u64::MAX)
    }

    /// Counts `steps` more of `total`.
    pub fn advance(&self, steps: usize, total: u64) -> Result<()> {
        let Some(listener) = &self.listener else { return Ok(()) };
        let counted = self.counted.fetch_add(steps as u64, Ordering::Relaxed) + steps as u64;
        let done = self.from + self.span * (counted as f64 / total.max(1) as f64).min(1.0);
        match listener(Progress { stage: self.stage, done }) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Error::Stopped),
        }
    }
}
