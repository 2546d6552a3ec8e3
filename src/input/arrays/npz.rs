//! NumPy's `.npz`: a ZIP archive of `.npy` files.

use zip::{CompressionMethod, ZipArchive};

use super::{Arrays, Listed};
use crate::base::error::Result;
use crate::input::ReadOptions;
use crate::input::binary::Npy;
use crate::input::content::Content;
use crate::input::detect::misnamed;
use crate::input::file::InputFile;
use crate::input::matrix::Matrix;
use crate::input::names::Role;
use crate::input::packing::Packing;
use crate::input::strings::Strings;

pub(super) struct Npz {
    listed: Vec<Listed>,
    /// Each array's bytes, and their checksum.
    members: Vec<(Content, u32)>,
}

impl Npz {
    pub fn open(content: &Content) -> Result<Self> {
        if content.start(2)? != b"PK" {
            return Err(misnamed(content, "is no ZIP archive", "save it again"));
        }
        let file = InputFile::random(content)?;
        let mut archive = content.guarded(|| ZipArchive::new(file.reader()))?;
        let mut npz = Self { listed: Vec::new(), members: Vec::new() };
        for place in 0..archive.len() {
            let entry = archive.by_index_raw(place).map_err(|cause| content.damaged(cause))?;
            let name = content.guarded(|| entry.name())?;
            let Some(name) = name.strip_suffix(".npy") else { continue };
            let packing = match entry.compression() {
                CompressionMethod::STORE if !entry.encrypted() => None,
                CompressionMethod::DEFLATE if !entry.encrypted() => Some(Packing::Deflate),
                _ => {
                    return Err(content.refuse("is encrypted, or packed in a way that NumPy does not use", "unpack it"));
                }
            };
            let mut member =
                file.content.part(entry.data_start().unwrap_or(u64::MAX), entry.compressed_size(), packing)?;
            member.name = format!("{}, array {name:?}", content.name).into();
            npz.listed.push(Listed { name: name.to_owned(), shape: Npy::open(&member)?.shape });
            npz.members.push((member, entry.crc32()));
        }
        if npz.listed.is_empty() {
            return Err(content.refuse("is a ZIP archive with no NumPy array", "unpack it, or export it as CSV"));
        }
        Ok(npz)
    }

    fn checked(&self, place: usize) -> Result<Npy> {
        let (member, checksum) = &self.members[place];
        let mut hasher = crc32fast::Hasher::new();
        member.for_each_piece(|piece| {
            hasher.update(piece);
            Ok(())
        })?;
        if hasher.finalize() == *checksum { Npy::open(member) } else { Err(member.damaged("its checksum is wrong")) }
    }
}

impl Arrays for Npz {
    fn listed(&self) -> &[Listed] {
        &self.listed
    }

    fn matrix(&self, place: usize, options: &ReadOptions) -> Result<Box<dyn Matrix>> {
        self.checked(place)?.into_matrix(options)
    }

    fn strings(&self, place: usize, role: Role) -> Result<Strings> {
        self.checked(place)?.into_strings(role)
    }
}
