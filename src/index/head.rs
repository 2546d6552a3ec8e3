//! The file that every index has. It is the graph until the index is first updated, and a manifest from then on.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use zerocopy::{FromZeros, IntoBytes};

use super::driver::run_briefly_on;
use crate::base::error::{Error, Result};
use crate::base::url::check_not_url;
use crate::format::GRAPH_FILE;
use crate::format::graph::{GRAPH, IS_MANIFEST};
use crate::format::manifest::{MANIFEST, Manifest, ManifestHeader};
use crate::format::preamble::Preamble;
use crate::format::sector::{SECTOR, Table};
use crate::segment::graph::read_first_sector;
use crate::storage::port::FileRef;
use crate::storage::source::{Io, Source};

/// How often a reader starts again because a writer has got in its way. Opening takes far less time than writing.
const MOST_ATTEMPTS: usize = 100;

#[derive(Clone)]
pub(crate) struct Head {
    pub source: Source,
    /// It differs for any other contents.
    pub file_id: u64,
    pub is_manifest: bool,
    /// The version that it belongs to, if it is in a bucket. Its other files are then found there, and not by their paths.
    #[cfg(feature = "object-store")]
    pub published: Option<std::sync::Arc<super::published::Published>>,
}

impl Head {
    pub fn open(directory: &Path, io: Io) -> Result<Self> {
        Self::of_source(open_graph_file(directory, io)?)
    }

    pub fn of_source(source: Source) -> Result<Self> {
        let (preamble, _) = run_briefly_on(&source, async |mut port| {
            let mut first_sector = read_first_sector(&mut port, &source.name, source.len).await?;
            GRAPH.open::<Preamble>(&source.name, source.len, &mut first_sector)
        })?;
        let is_manifest = preamble.required_features.get() & IS_MANIFEST != 0;
        Ok(Self {
            source,
            file_id: preamble.file_id.get(),
            is_manifest,
            #[cfg(feature = "object-store")]
            published: None,
        })
    }

    pub fn is_in_bucket(&self) -> bool {
        self.source.remote.is_some()
    }

    /// Opens another file of the same index.
    pub fn open_beside(&self, path: &Path, io: Io) -> Result<Source> {
        #[cfg(feature = "object-store")]
        if let Some(published) = &self.published {
            return published.source(path);
        }
        Source::open(path, io)
    }

    pub fn is_current(&self, directory: &Path) -> bool {
        self.is_in_bucket() || current_id(directory) == Some(self.file_id)
    }

    /// Runs `open` on the directory's head, and again if it fails after a writer has replaced that.
    pub fn settled<T>(directory: &Path, io: Io, mut open: impl FnMut(&Self) -> Result<T>) -> Result<T> {
        for _ in 0..MOST_ATTEMPTS {
            let head = Self::open(directory, io)?;
            match open(&head) {
                Err(_) if !head.is_current(directory) => {}
                outcome => return outcome,
            }
        }
        Err(Error::Locked { file: directory.display().to_string() })
    }

    /// For what was found by listing the directory, and so may belong to a later head.
    pub fn check_current(&self, directory: &Path) -> Result<()> {
        if self.is_current(directory) { Ok(()) } else { Err(Error::Locked { file: directory.display().to_string() }) }
    }

    pub fn manifest(&self) -> Result<Manifest> {
        let Source { name, len, .. } = &self.source;
        run_briefly_on(&self.source, async |mut port| {
            let mut first_sector = read_first_sector(&mut port, name, *len).await?;
            let (header, seal) = MANIFEST.open::<ManifestHeader>(name, *len, &mut first_sector)?;
            let table = Table::new(1, header.body_bytes.get().min(*len), 1);
            if table.end() != len / SECTOR as u64 {
                return Err(seal.corrupt(0, "its size is impossible"));
            }
            let mut body = Vec::new();
            let append = |_, bytes: &[u8]| {
                body.extend_from_slice(bytes);
                Ok(())
            };
            port.scan(FileRef::only(&seal), &table, append).await?;
            Manifest::from_bytes(&body).ok_or_else(|| seal.corrupt(1, "its list of files is impossible"))
        })
    }
}

/// The id that the directory's head claims to have.
pub(super) fn current_id(directory: &Path) -> Option<u64> {
    id_of_file(&directory.join(GRAPH_FILE))
}

pub(super) fn id_of_file(path: &Path) -> Option<u64> {
    let mut preamble = Preamble::new_zeroed();
    File::open(path).ok()?.read_exact(preamble.as_mut_bytes()).ok()?;
    Some(preamble.file_id.get())
}

pub(crate) fn open_graph_file(directory: &Path, io: Io) -> Result<Source> {
    check_not_url(directory)?;
    let path = directory.join(GRAPH_FILE);
    if !path.try_exists().unwrap_or(directory.is_dir()) {
        let cause = format_args!("is not an index, since it holds no {GRAPH_FILE}");
        return Err(Error::input(directory.display(), cause, "name the directory that a finished build wrote"));
    }
    Source::open(path, io)
}
