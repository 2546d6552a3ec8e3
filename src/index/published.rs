//! One version of an index in a bucket: its files, with their headers at hand.
//!
//! A catalog brings all that in one round trip. A directory that another tool has uploaded has none, and takes three.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use object_store::ObjectMeta;
use object_store::path::Path as Key;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zerocopy::FromBytes;

use super::head::Head;
use crate::base::error::{Error, Result};
use crate::format::catalog::{CATALOG_FILE, Catalog};
use crate::format::preamble::Preamble;
use crate::format::sector::SECTOR;
use crate::format::{GRAPH_FILE, MODEL_SUFFIX, PARTIAL_MODEL_SUFFIX};
use crate::storage::bucket::Bucket;
use crate::storage::bucket::object::Object;
use crate::storage::remote::FailureKind;
use crate::storage::source::Source;

const LOG_SUFFIX: &str = ".log";
/// With no catalog, a head up to this size is fetched whole, since it may be a manifest.
const SMALL_HEAD_BYTES: u64 = 1 << 20;

pub(crate) struct Published {
    pub bucket: Arc<Bucket>,
    stamp: Stamp,
    /// By their names in a directory.
    files: BTreeMap<String, File>,
}

/// It differs for any other version.
#[derive(PartialEq)]
enum Stamp {
    /// The store's tag of it, if it gives one, and a hash.
    Catalog(Option<String>, u64),
    Listing(Vec<ObjectMeta>),
}

struct File {
    object: Arc<Object>,
    source: Source,
    front: Vec<u8>,
}

/// A file, as a catalog or a listing tells of it.
struct Described {
    name: String,
    /// That of its object, below the prefix.
    path: String,
    identity: u64,
    len: u64,
    front: Vec<u8>,
}

impl Published {
    /// It is `earlier` itself if nothing has changed. Otherwise it shares the objects that both have.
    pub async fn newest(bucket: &Arc<Bucket>, earlier: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let known = earlier.and_then(|it| if let Stamp::Catalog(tag, _) = &it.stamp { tag.clone() } else { None });
        let same_as = |stamp: &Stamp| earlier.filter(|earlier| earlier.stamp == *stamp).cloned();
        let (stamp, files) = match (bucket.client.get(bucket.key(CATALOG_FILE), known).await, earlier) {
            (Err(failure), Some(earlier)) if failure.kind == FailureKind::Unmet => return Ok(earlier.clone()),
            (Err(failure), _) if failure.kind == FailureKind::Missing => {
                let listed = list(bucket).await?;
                let stamp = Stamp::Listing(listed.clone());
                let files =
                    if same_as(&stamp).is_some() { Vec::new() } else { describe_listed(bucket, listed).await? };
                (stamp, files)
            }
            (Err(failure), _) => return Err(failure.of(bucket.name_of(CATALOG_FILE))),
            (Ok((bytes, meta)), _) => {
                let catalog = Catalog::from_bytes(&bucket.name_of(CATALOG_FILE), &bytes)?;
                (Stamp::Catalog(meta.e_tag, xxh3_64(&bytes)), describe_catalogued(catalog))
            }
        };
        Ok(same_as(&stamp).unwrap_or_else(|| {
            let with_objects = files.iter().filter(|file| file.len > file.front.len() as u64);
            bucket.wipe_cache_but(&with_objects.map(|file| file.identity).collect::<Vec<_>>());
            Arc::new(Self::new(bucket, stamp, files, earlier))
        }))
    }

    fn new(bucket: &Arc<Bucket>, stamp: Stamp, described: Vec<Described>, earlier: Option<&Arc<Self>>) -> Self {
        let file = |Described { name, path, identity, len, front }| {
            let key = bucket.key(&path);
            let mut known = earlier.into_iter().flat_map(|earlier| earlier.files.values()).map(|file| &file.object);
            let object = known.find(|object| object.identity() == identity && object.key == key).cloned();
            let file_id = Preamble::read_from_prefix(&front).map_or(0, |(preamble, _)| preamble.file_id.get());
            let object = object.unwrap_or_else(|| Arc::new(Object::new(bucket, key, identity, file_id, &front)));
            (name, File { source: Source::of_remote(&bucket.name_of(&path), len, object.clone()), object, front })
        };
        Self { bucket: bucket.clone(), stamp, files: described.into_iter().map(file).collect() }
    }

    pub fn head(self: &Arc<Self>) -> Result<Head> {
        Ok(Head { published: Some(self.clone()), ..Head::of_source(self.source(GRAPH_FILE.as_ref())?)? })
    }

    /// Only the last part of `path` counts.
    fn file(&self, path: &Path) -> Result<&File> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let missing =
            || Error::input(self.bucket.name_of(name), "is part of the index, and is missing", "copy the index again");
        self.files.get(name).ok_or_else(missing)
    }

    pub fn source(&self, path: &Path) -> Result<Source> {
        Ok(self.file(path)?.source.clone())
    }

    pub fn log(&self, path: &Path) -> Result<Vec<u8>> {
        Ok(self.file(path)?.front.clone())
    }

    /// That of one of its sources.
    pub fn object_of(&self, source: &Source) -> Option<&Arc<Object>> {
        self.files.values().find(|file| file.source.name == source.name).map(|file| &file.object)
    }

    /// In order.
    pub fn names_ending_in(&self, suffix: &str) -> Vec<String> {
        let mut names: Vec<String> =
            self.files.keys().filter_map(|name| Some(name.strip_suffix(suffix)?.to_owned())).collect();
        names.sort();
        names
    }
}

fn describe_catalogued(catalog: Catalog) -> Vec<Described> {
    let described = catalog.files.into_iter().map(|entry| Described {
        path: if entry.object.generation > 0 { entry.object.path() } else { format!("{CATALOG_FILE}/{}", entry.name) },
        identity: entry.object.identity,
        name: entry.name,
        len: entry.len,
        front: entry.front,
    });
    described.collect()
}

/// The files of an index that lie right below the prefix.
async fn list(bucket: &Bucket) -> Result<Vec<ObjectMeta>> {
    let mut listed = bucket.client.list(bucket.key("")).await.map_err(|failure| failure.of(&bucket.name))?;
    let suffixes = [GRAPH_FILE, MODEL_SUFFIX, PARTIAL_MODEL_SUFFIX, LOG_SUFFIX, ".segment", ".vectors"];
    let is_of_index = |name: &str| {
        suffixes.iter().any(|suffix| name.ends_with(suffix))
            && (name.starts_with("bim-") || !name.ends_with(LOG_SUFFIX))
    };
    listed.retain(|meta| meta.size > 0 && is_of_index(name_of(&meta.location)));
    if listed.iter().any(|meta| name_of(&meta.location) == GRAPH_FILE) {
        return Ok(listed);
    }
    bucket.wipe_cache_but(&[]);
    let cause = format_args!("is not an index, since it holds neither {CATALOG_FILE} nor {GRAPH_FILE}");
    Err(Error::input(&bucket.name, cause, "check the prefix, or put one there with `bimetric copy`"))
}

fn name_of(key: &Key) -> &str {
    key.filename().unwrap_or_default()
}

async fn describe_listed(bucket: &Bucket, listed: Vec<ObjectMeta>) -> Result<Vec<Described>> {
    let fetch_front = |meta: &ObjectMeta| {
        let name = name_of(&meta.location);
        let is_needed_whole = name.ends_with(LOG_SUFFIX) || name == GRAPH_FILE && meta.size <= SMALL_HEAD_BYTES;
        let end = if is_needed_whole { meta.size } else { meta.size.min(SECTOR as u64) };
        bucket.client.get_range(meta.location.clone(), 0..end)
    };
    let fronts: Vec<_> = listed.iter().map(fetch_front).collect();
    let mut described = Vec::new();
    for (meta, front) in listed.iter().zip(fronts) {
        let name = name_of(&meta.location).to_owned();
        let front = front.await.map_err(|failure| failure.of(bucket.name_of(&name)))?;
        let identity = xxh3_64_with_seed(&front, xxh3_64(format!("{:?} {}", meta.e_tag, meta.size).as_bytes()));
        described.push(Described { path: name.clone(), name, identity, len: meta.size, front });
    }
    Ok(described)
}

#[cfg(feature = "build")]
impl Published {
    /// The version that a catalog would publish.
    pub fn of_catalog(bucket: &Arc<Bucket>, catalog: &Catalog) -> Arc<Self> {
        Arc::new(Self::new(bucket, Stamp::Catalog(None, 0), describe_catalogued(catalog.clone()), None))
    }

    /// Partial models are read only from a disk.
    pub fn download_partial_models(&self, directory: &Path) -> Result<()> {
        use std::io::Write;

        use crate::storage::remote::requests_for;
        use crate::storage::waiting::block_on;

        for (name, File { object, source, .. }) in self.files.iter().filter(|it| it.0.ends_with(PARTIAL_MODEL_SUFFIX)) {
            let path = directory.join(name);
            let mut file = std::fs::File::create(&path).map_err(Error::io(path.display(), "create it"))?;
            for range in requests_for(0..source.len) {
                let bytes = block_on(self.bucket.client.get_range(object.key.clone(), range));
                let bytes = bytes.map_err(|failure| failure.of(&source.name))?;
                file.write_all(&bytes).map_err(Error::io(path.display(), "write to it"))?;
            }
        }
        Ok(())
    }
}
