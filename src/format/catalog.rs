//! The one object that says what an index in a bucket consists of. Replacing it publishes a version.

use super::fields::FieldReader;
use crate::base::error::{Error, Result};

pub(crate) const CATALOG_FILE: &str = "catalog.bim";
/// Where the other objects lie, below the index's prefix.
pub(crate) const OBJECTS: &str = "objects";
const MAGIC: &[u8] = b"BIMCATLG";
const VERSION: u32 = 1;

/// An object that never changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ObjectName {
    /// That of the catalog that first listed it. Zero stands for no object.
    pub generation: u64,
    /// It differs for any other contents.
    pub identity: u64,
}

impl ObjectName {
    pub fn path(self) -> String {
        format!("{OBJECTS}/{}-{:016x}.bim", self.generation, self.identity)
    }

    /// `None` for a name that no copy gives.
    #[cfg(feature = "build")]
    pub fn parse(name: &str) -> Option<Self> {
        let (generation, identity) = name.strip_suffix(".bim")?.split_once('-')?;
        let parsed = Self { generation: generation.parse().ok()?, identity: u64::from_str_radix(identity, 16).ok()? };
        (parsed.path() == format!("{OBJECTS}/{name}")).then_some(parsed)
    }

    fn read(fields: &mut FieldReader<'_>) -> Option<Self> {
        Some(Self { generation: fields.u64()?, identity: fields.u64()? })
    }
}

/// One file of the index's directory.
#[derive(Clone, PartialEq)]
pub(crate) struct Entry {
    pub name: String,
    pub object: ObjectName,
    pub len: u64,
    /// Its first sector, so that opening need not wait for headers. All of it if it has no object.
    pub front: Vec<u8>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Catalog {
    /// It rises by one with each that is published.
    pub generation: u64,
    pub files: Vec<Entry>,
    /// The objects of earlier versions, each with the Unix time at which it was last needed.
    pub retired: Vec<(ObjectName, u64)>,
}

impl Catalog {
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let damaged =
            |cause| Error::input(name, format_args!("is damaged: {cause}"), "remove it, and copy the index again");
        let (body, checksum) = bytes.split_last_chunk().ok_or_else(|| damaged("it is cut short"))?;
        let mut fields = FieldReader(body.strip_prefix(MAGIC).ok_or_else(|| damaged("it is no catalog"))?);
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return Err(damaged("its checksum is wrong"));
        }
        if let Some(version) = fields.u32().filter(|&version| version != VERSION) {
            return Err(Error::Unsupported { file: name.to_owned(), needs: format!("catalog version {version}") });
        }
        Self::read(&mut fields).ok_or_else(|| damaged("its list of files is impossible"))
    }

    fn read(fields: &mut FieldReader<'_>) -> Option<Self> {
        let entry = |fields: &mut FieldReader<'_>| {
            let is_plain = |name: &String| !name.contains(['/', '\\']) && !name.starts_with('.');
            let name = fields.text().filter(is_plain)?;
            let entry = Entry {
                name,
                object: ObjectName::read(fields)?,
                len: fields.u64()?,
                front: fields.counted()?.to_vec(),
            };
            (entry.front.len() as u64 <= entry.len).then_some(entry)
        };
        Some(Self {
            generation: fields.u64().filter(|&generation| generation < u64::MAX)?,
            files: fields.list(entry)?,
            retired: fields.list(|fields| Some((ObjectName::read(fields)?, fields.u64()?)))?,
        })
    }
}

#[cfg(feature = "build")]
impl Catalog {
    /// Those of this version, and the retired ones.
    pub fn objects(&self) -> impl Iterator<Item = ObjectName> {
        let all = self.files.iter().map(|entry| entry.object).chain(self.retired.iter().map(|&(object, _)| object));
        all.filter(|object| object.generation > 0)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut fields = super::fields::FieldWriter(MAGIC.to_vec());
        fields.u32(VERSION);
        fields.u64(self.generation);
        fields.list(&self.files, |fields, Entry { name, object, len, front }| {
            fields.counted(name.as_bytes());
            [object.generation, object.identity, *len].into_iter().for_each(|number| fields.u64(number));
            fields.counted(front);
        });
        fields.list(&self.retired, |fields, (object, since)| {
            [object.generation, object.identity, *since].into_iter().for_each(|number| fields.u64(number));
        });
        fields.u32(crc32fast::hash(&fields.0));
        fields.0
    }
}
