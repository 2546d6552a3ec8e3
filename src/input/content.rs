//! The bytes of an input, unpacked, which can be streamed from their start any number of times.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use super::detect::{FileName, big_ann_value_size};
use super::packing::{Packing, Swollen};
use crate::base::error::{Error, Result};
use crate::storage::positional::read_at;

/// A pipe is held in memory, so that it can be read twice.
const MAX_PIPE_BYTES: u64 = 1 << 30;

/// Standard input and pipes, which can be opened only once.
pub(super) fn is_pipe(path: &Path) -> bool {
    path == Path::new("-") || path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir())
}

enum Store {
    File(File),
    Held(Vec<u8>),
}

/// A range of stored bytes. Reading moves its start.
#[derive(Clone)]
struct Stored {
    store: Arc<Store>,
    start: u64,
    len: u64,
}

impl Read for Stored {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let wanted = self.len.min(out.len() as u64) as usize;
        let count = match &*self.store {
            Store::File(file) => read_at(file, &mut out[..wanted], self.start)?,
            Store::Held(bytes) => bytes.get(self.start as usize..).unwrap_or_default().read(&mut out[..wanted])?,
        };
        self.start += count as u64;
        self.len -= count as u64;
        Ok(count)
    }
}

pub(super) type Stream = Box<dyn BufRead + Send>;

/// Cheap to clone.
#[derive(Clone)]
pub(super) struct Content {
    /// What errors call it.
    pub name: Arc<str>,
    pub file_name: FileName,
    stored: Stored,
    packing: Option<Packing>,
}

impl Content {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let name = super::parts::name_of(&[path]);
        let open = || File::open(path).map_err(Error::io(&name, "open it"));
        let (store, len) = if path == Path::new("-") {
            hold(&name, io::stdin())?
        } else if is_pipe(path) {
            hold(&name, open()?)?
        } else {
            let file = open()?;
            let len = file.metadata().map_err(Error::io(&name, "open it"))?.len();
            (Store::File(file), len)
        };
        let stored = Stored { store: Arc::new(store), start: 0, len };
        let plain = Self { name: name.into(), file_name: FileName::of(path), stored, packing: None };
        let start = plain.start(8)?;
        // A row count can look like a signature.
        let may_be_big_ann = big_ann_value_size(&start, len).is_some() || plain.file_name.cropped_rows.is_some();
        let packing = Packing::by_signature(&start).filter(|_| plain.file_name.says_packed || !may_be_big_ann);
        Ok(Self { packing, ..plain })
    }

    /// The same input, with the bytes of another file.
    pub fn moved_to(&self, file: File, len: u64) -> Self {
        Self { stored: Stored { store: Arc::new(Store::File(file)), start: 0, len }, packing: None, ..self.clone() }
    }

    /// Some of the stored bytes.
    pub fn part(&self, start: u64, len: u64, packing: Option<Packing>) -> Result<Self> {
        if start.checked_add(len).is_none_or(|end| end > self.stored.len) {
            return Err(self.damaged(format_args!("it ends before the {len} bytes at offset {start}")));
        }
        let stored = Stored { store: self.stored.store.clone(), start: self.stored.start + start, len };
        Ok(Self { stored, packing, ..self.clone() })
    }

    /// `None` if only unpacking would tell.
    pub fn known_len(&self) -> Option<u64> {
        self.packing.is_none().then_some(self.stored.len)
    }

    pub fn stream(&self) -> Result<Stream> {
        let stored = self.stored.clone();
        Ok(match self.packing {
            None => Box::new(BufReader::new(stored)),
            Some(packing) => Box::new(BufReader::new(packing.unpack(stored).map_err(|cause| self.failed(cause))?)),
        })
    }

    /// As many of the first `most` bytes as there are.
    pub fn start(&self, most: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.stream()?.take(most as u64).read_to_end(&mut bytes).map_err(|cause| self.failed(cause))?;
        Ok(bytes)
    }

    /// Hands `each` all the bytes, some at a time, and returns their number.
    pub fn for_each_piece(&self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
        let mut stream = self.stream()?;
        let mut piece = vec![0; 1 << 16];
        let mut len = 0;
        loop {
            match stream.read(&mut piece).map_err(|cause| self.failed(cause))? {
                0 => return Ok(len),
                count => each(&piece[..count]).map(|()| len += count as u64)?,
            }
        }
    }

    /// Reads stored bytes, which are not unpacked.
    pub fn read_stored(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.part(offset, out.len() as u64, None)?.stored.read_exact(out).map_err(|cause| self.failed(cause))
    }

    /// For an error of its stream.
    pub fn failed(&self, cause: io::Error) -> Error {
        match cause.downcast::<Swollen>() {
            Ok(swollen) => swollen.in_file(&self.name),
            Err(cause) if cause.raw_os_error().is_some() => Error::io(&self.name, "read it")(cause),
            Err(cause) => self.damaged(cause),
        }
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        self.refuse(format_args!("is damaged or cut short: {cause}"), "fetch it or export it again")
    }

    pub fn refuse(&self, cause: impl Display, remedy: impl Display) -> Error {
        Error::input(&self.name, cause, remedy)
    }

    /// Runs another crate's parser, which may panic on a damaged file.
    pub fn guarded<T, E: Display>(&self, parse: impl FnOnce() -> Result<T, E>) -> Result<T> {
        let unreadable = |cause: &dyn Display| self.refuse(format_args!("cannot be read: {cause}"), "export it again");
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(parse)) {
            Ok(parsed) => parsed.map_err(|cause| unreadable(&cause)),
            Err(_) => Err(unreadable(&"it is damaged")),
        }
    }
}

fn hold(name: &str, pipe: impl Read) -> Result<(Store, u64)> {
    let mut bytes = Vec::new();
    let len = pipe.take(MAX_PIPE_BYTES + 1).read_to_end(&mut bytes).map_err(Error::io(name, "read it"))? as u64;
    if len > MAX_PIPE_BYTES {
        return Err(Error::input(name, "has more than 1 GiB", "save it to a file"));
    }
    Ok((Store::Held(bytes), len))
}
