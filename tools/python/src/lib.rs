//! The native half of the Python package. The half in Python checks shapes and gives the friendly API.

#[path = "../../../src/cli/mod.rs"]
mod cli;
mod search;
mod update;
mod write;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use bimetric::Error;
use pyo3::exceptions::{PyException, PyOSError, PyValueError};
use pyo3::prelude::*;

pyo3::create_exception!(bimetric, BimetricError, PyException, "An index, a scorer or a job failed.");

const SIGNAL_INTERVAL: Duration = Duration::from_millis(20);

fn raise(error: Error) -> PyErr {
    match error {
        // A scorer's own exception comes back as it was raised.
        Error::Scorer(cause) | Error::Embedder(cause) | Error::Ranker(cause) if cause.is::<PyErr>() => {
            cause.downcast().map_or_else(|_| BimetricError::new_err(""), |own| *own)
        }
        Error::Setting(_) | Error::Mismatch { .. } | Error::Input { .. } => PyValueError::new_err(error.to_string()),
        Error::Io { .. } | Error::Read { .. } | Error::Remote { .. } | Error::Space { .. } => {
            PyOSError::new_err(error.to_string())
        }
        _ => BimetricError::new_err(error.to_string()),
    }
}

/// Runs `job` on another thread without the GIL, and sets `stop` when Python gets a signal such as Ctrl-C.
fn interruptibly<T: Send>(
    python: Python<'_>,
    stop: &AtomicBool,
    job: impl FnOnce() -> bimetric::Result<T> + Send,
) -> PyResult<T> {
    python.detach(|| {
        std::thread::scope(|scope| {
            let (done, outcome) = channel();
            scope.spawn(move || done.send(job()).is_ok());
            loop {
                match outcome.recv_timeout(SIGNAL_INTERVAL) {
                    Ok(result) => return result.map_err(raise),
                    Err(RecvTimeoutError::Disconnected) => return Err(BimetricError::new_err("the job died")),
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(|python| python.check_signals())
                            .inspect_err(|_| stop.store(true, Ordering::Relaxed))?;
                    }
                }
            }
        })
    })
}

/// A pool of its own for each call, since a shared one would not survive a fork.
fn resources(threads: Option<usize>) -> bimetric::Resources {
    let mut resources = bimetric::Resources::default();
    resources.threads = threads.or_else(|| std::thread::available_parallelism().ok().map(usize::from));
    resources
}

/// How a bucket is reached. Times are in seconds.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Reach {
    cache: Option<std::path::PathBuf>,
    cache_bytes: Option<u64>,
    timeout: f64,
    retain: f64,
}

impl Reach {
    fn options(self) -> PyResult<bimetric::BucketOptions> {
        let seconds = |value: f64| {
            let refusal = |_| PyValueError::new_err(format!("{value} is no time; give a number of seconds from 0 up"));
            Duration::try_from_secs_f64(value).map_err(refusal)
        };
        let mut options = bimetric::BucketOptions::default();
        options.cache = self.cache;
        options.cache_bytes = self.cache_bytes;
        options.patience = seconds(self.timeout)?;
        options.retention = seconds(self.retain)?;
        Ok(options)
    }
}

/// Runs the `bimetric` command, and gives its exit status.
#[pyfunction]
fn command(python: Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
    let status = python.detach(|| cli::main(arguments));
    // Only a Rust program does this at its end.
    let _ = std::io::Write::flush(&mut std::io::stdout());
    status
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("BimetricError", module.py().get_type::<BimetricError>())?;
    module.add_class::<search::Index>()?;
    module.add_class::<update::Writer>()?;
    module.add_function(wrap_pyfunction!(command, module)?)?;
    module.add_function(wrap_pyfunction!(update::copy, module)?)?;
    module.add_function(wrap_pyfunction!(write::build, module)?)?;
    module.add_function(wrap_pyfunction!(write::attach, module)?)?;
    module.add_function(wrap_pyfunction!(write::weakened_guarantees, module)?)?;
    module.add_function(wrap_pyfunction!(write::verify, module)?)
}
