//! A named range of bytes that holds one file of an index.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use super::Storage;
use super::file::FileStorage;
use super::mapped::Mapped;
use super::read::Read;
use super::remote::Remote;
use super::ring::Ring;
use crate::base::error::{Error, Result};
use crate::base::named::named_enum;

named_enum! {
    /// How files are read. Every way gives the same answers.
    #[derive(Default)]
    Io, "a way to read" {
        /// io_uring where it works, and `pread` elsewhere.
        #[default]
        Auto = 0, "auto";
        /// io_uring, or an error.
        Uring = 1, "uring";
        /// `pread`, on helper threads if the reads wait for a device.
        Pread = 2, "pread";
        /// A memory mapping, through the page cache. A failing disk raises `SIGBUS` instead of an error.
        Mmap = 3, "mmap";
    }
}

/// Storage whose reads block: a file, or a host's [`Storage`].
pub struct Blocking(Backend);

enum Backend {
    Uring(FileStorage),
    Pread(FileStorage),
    Mapped(Mapped),
    Host(Box<dyn Storage>),
}

impl Blocking {
    pub(crate) fn read(&self, batch: &mut [Read]) {
        match &self.0 {
            Backend::Uring(file) | Backend::Pread(file) => file.read(batch),
            Backend::Mapped(map) => map.read(batch),
            Backend::Host(host) => host.read(batch),
        }
    }

    pub(crate) fn patience(&self) -> std::time::Duration {
        if let Backend::Host(host) = &self.0 { host.patience() } else { super::read::PATIENCE }
    }

    pub(crate) fn ring_file(&self) -> Option<&File> {
        match &self.0 {
            Backend::Uring(storage) => Some(&storage.file),
            _ => None,
        }
    }
}

/// The bytes of a graph file or a model file, wherever they lie. Cheap to clone.
pub struct Source<S = Blocking> {
    pub(crate) name: Arc<str>,
    pub(crate) offset: u64,
    pub(crate) len: u64,
    pub(crate) storage: Arc<S>,
    /// If it is set, drivers read from this and not from `storage`.
    pub(crate) remote: Option<Arc<dyn Remote>>,
}

impl<S> Clone for Source<S> {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), storage: self.storage.clone(), remote: self.remote.clone(), ..*self }
    }
}

impl Source {
    /// Opens a whole file.
    pub fn open(path: impl AsRef<Path>, io: Io) -> Result<Self> {
        let path = path.as_ref();
        let name = path.display();
        let storage = FileStorage::open(path).map_err(Error::io(&name, "open it"))?;
        let len = storage.file.metadata().map_err(Error::io(&name, "open it"))?.len();
        let backend = match io {
            Io::Pread => Backend::Pread(storage),
            Io::Mmap => Backend::Mapped(Mapped::new(&storage.file).map_err(Error::io(&name, "map it"))?),
            Io::Auto | Io::Uring => match Ring::probe(&storage.file) {
                Ok(()) => Backend::Uring(storage),
                Err(_) if io == Io::Auto => Backend::Pread(storage),
                Err(cause) => {
                    return Err(Error::input(name, format_args!("io_uring fails: {cause}"), "use `auto` or `pread`"));
                }
            },
        };
        Ok(Self::whole(&name.to_string(), len, Blocking(backend)))
    }

    /// The first `len` bytes of the host's storage. Errors call it `name`.
    pub fn new(name: &str, len: u64, storage: impl Storage + 'static) -> Self {
        Self::whole(name, len, Blocking(Backend::Host(Box::new(storage))))
    }

    #[cfg(feature = "object-store")]
    pub(crate) fn of_remote(name: &str, len: u64, remote: Arc<dyn Remote>) -> Self {
        struct Nothing;
        impl Storage for Nothing {
            fn read(&self, batch: &mut [Read]) {
                batch.iter_mut().for_each(|read| read.complete(Ok(0)));
            }
        }
        Self { remote: Some(remote), ..Self::new(name, len, Nothing) }
    }

    /// How it is read, which is never [`Io::Auto`]. `None` for a host's storage.
    pub fn io(&self) -> Option<Io> {
        match &self.storage.0 {
            Backend::Uring(_) => Some(Io::Uring),
            Backend::Pread(_) => Some(Io::Pread),
            Backend::Mapped(_) => Some(Io::Mmap),
            Backend::Host(_) => None,
        }
    }

    /// Whether reads go around the page cache.
    pub fn reads_directly(&self) -> bool {
        matches!(&self.storage.0, Backend::Uring(file) | Backend::Pread(file) if file.direct)
    }
}

impl<S> Source<S> {
    pub(crate) fn whole(name: &str, len: u64, storage: S) -> Self {
        Self { name: name.into(), offset: 0, len, storage: Arc::new(storage), remote: None }
    }

    /// A part of this source. Any offset works; a multiple of 4,096 reads fastest.
    pub fn slice(&self, offset: u64, len: u64) -> Result<Self> {
        if offset.checked_add(len).is_none_or(|end| end > self.len) {
            let cause = format_args!("has {} bytes, too few for {len} at offset {offset}", self.len);
            return Err(Error::input(&self.name, cause, "check the range"));
        }
        let name = format!("{} at offset {offset}", self.name).into();
        Ok(Self { name, offset: self.offset + offset, len, ..self.clone() })
    }
}
