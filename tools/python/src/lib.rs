//! The native half of the Python package. The half in Python checks shapes and gives the friendly API.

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
        Error::Io { .. } | Error::Read { .. } | Error::Space { .. } => PyOSError::new_err(error.to_string()),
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

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("BimetricError", module.py().get_type::<BimetricError>())?;
    module.add_class::<search::Index>()?;
    module.add_class::<update::Writer>()?;
    module.add_function(wrap_pyfunction!(update::copy, module)?)?;
    module.add_function(wrap_pyfunction!(write::build, module)?)?;
    module.add_function(wrap_pyfunction!(write::attach, module)?)?;
    module.add_function(wrap_pyfunction!(write::weakened_guarantees, module)?)?;
    module.add_function(wrap_pyfunction!(write::verify, module)?)
}
