//! Async storage on the `tokio-uring` runtime.

use std::io;
use std::path::Path;

use super::asynchronous::AsyncStorage;
use super::source::Source;
use crate::base::error::{Error, Result};

/// A file read through the `tokio-uring` runtime and the page cache.
pub struct TokioUringFile(tokio_uring::fs::File);

impl TokioUringFile {
    /// Opens a whole file. Call it inside the runtime.
    pub async fn open(path: impl AsRef<Path>) -> Result<Source<Self>> {
        let name = path.as_ref().display().to_string();
        let file = tokio_uring::fs::File::open(path).await.map_err(Error::io(&name, "open it"))?;
        let len = file.statx().await.map_err(Error::io(&name, "open it"))?.stx_size;
        Ok(Source::new_async(&name, len, Self(file)))
    }
}

impl AsyncStorage for TokioUringFile {
    async fn read_at(&self, offset: u64, buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        self.0.read_at(buffer, offset).await
    }
}
