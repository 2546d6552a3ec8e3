//! Copying a version into a bucket: first the objects that it lacks, and then the catalog, on condition that nobody else
//! has replaced that meanwhile.
//!
//! A copy lists only objects that the catalog before it lists, or that carry its own generation. So whoever has published
//! a generation may remove every unlisted object up to that one: no copy that can still win needs it.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object_store::{PutMode, UpdateVersion};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zerocopy::IntoBytes;

use super::original::{Original, PartialFile, SectorFile};
use crate::base::error::{Error, Result};
use crate::format::GRAPH_FILE;
use crate::format::catalog::{CATALOG_FILE, Catalog, Entry, OBJECTS, ObjectName};
use crate::format::sector::checksum;
use crate::index::info::Info;
use crate::index::published::Published;
use crate::job::progress::Meter;
use crate::job::resources::Resources;
use crate::storage::bucket::Bucket;
use crate::storage::bucket::upload::Upload;
use crate::storage::remote::{Failure, FailureKind};
use crate::storage::waiting::block_on;
use crate::write::update::store::write_manifest;

const BUFFER_BYTES: usize = 1 << 20;

type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

struct Publisher<'a> {
    bucket: &'a Arc<Bucket>,
    /// The catalog that is to be replaced, and the condition that it still stands.
    base: Catalog,
    condition: PutMode,
    scratch: &'a Path,
    resources: &'a Resources,
    meter: Meter,
}

pub(super) fn publish(original: Original, bucket: &Arc<Bucket>, resources: &Resources) -> Result<Info> {
    let (base, condition) = match block_on(bucket.client.get(bucket.key(CATALOG_FILE), None)) {
        Ok((bytes, meta)) => (
            Catalog::from_bytes(&bucket.name_of(CATALOG_FILE), &bytes)?,
            PutMode::Update(UpdateVersion { e_tag: meta.e_tag, version: meta.version }),
        ),
        Err(failure) if failure.kind == FailureKind::Missing => (Catalog::default(), PutMode::Create),
        Err(failure) => return Err(failure.of(bucket.name_of(CATALOG_FILE))),
    };
    let scratch = tempfile::tempdir().map_err(Error::io(std::env::temp_dir().display(), "write to it"))?;
    let meter = resources.meter("copying");
    let publisher = Publisher { bucket, base, condition, scratch: scratch.path(), resources, meter };
    let catalog = publisher.successor(publisher.send_files(original)?);
    let info = Info::of_head(bucket.name.as_ref(), &Published::of_catalog(bucket, &catalog).head()?)?;
    if catalog != publisher.base {
        publisher.replace_catalog(&catalog)?;
    }
    // The version stands whether or not this works, and the next copy tries again.
    let _ = publisher.remove_unlisted(&catalog);
    Ok(info)
}

impl Publisher<'_> {
    fn send_files(&self, Original { files, manifest, partial, .. }: Original) -> Result<Vec<Entry>> {
        let total = files.iter().map(SectorFile::sectors).sum();
        let mut entries = partial.iter().map(|model| self.send_partial(model)).collect::<Result<Vec<_>>>()?;
        for file in &files {
            entries.push(self.send_sectors(file, total)?);
        }
        if let Some((manifest, log)) = manifest {
            write_manifest(self.scratch, &manifest, &self.resources.disk)?;
            let path = self.scratch.join(GRAPH_FILE);
            let head = fs::read(&path).map_err(Error::io(path.display(), "read it"))?;
            for (name, front) in [(GRAPH_FILE.into(), head), (manifest.log.log("".as_ref()), log)] {
                let object = ObjectName { generation: 0, identity: xxh3_64(&front) };
                entries.push(Entry { name: name.display().to_string(), object, len: front.len() as u64, front });
            }
        }
        Ok(entries)
    }

    fn send_sectors(&self, file: &SectorFile, total: u64) -> Result<Entry> {
        let (front, len) = (file.first_sector()?, file.source.len);
        let object = self.send(xxh3_64(&front), len, |sink| {
            file.scan(|sector, payload| {
                sink(payload)?;
                sink(&checksum(payload, file.seal.file_id, sector).to_le_bytes())?;
                self.meter.advance(1, total)
            })
        })?;
        Ok(Entry { name: file.name.display().to_string(), object, len, front })
    }

    /// Each copy of it has an id of its own, so it is told by what it was copied from.
    fn send_partial(&self, model: &PartialFile) -> Result<Entry> {
        let identity = xxh3_64_with_seed(model.live_rows.as_bytes(), model.store.stamp());
        model.write_copy(self.scratch, &self.resources.disk, &self.meter)?;
        let path = self.scratch.join(&model.name);
        let unreadable = || Error::io(path.display(), "read it");
        let mut file = fs::File::open(&path).map_err(unreadable())?;
        let len = file.metadata().map_err(unreadable())?.len();
        let object = self.send(identity, len, |sink| {
            let mut buffer = vec![0; BUFFER_BYTES];
            while let count @ 1.. = file.read(&mut buffer).map_err(unreadable())? {
                sink(&buffer[..count])?;
                self.meter.check_not_stopped()?;
            }
            Ok(())
        })?;
        Ok(Entry { name: model.name.display().to_string(), object, len, front: Vec::new() })
    }

    /// Uploads what `write` gives, unless the bucket has it from an earlier version or from a copy that broke off.
    fn send(&self, identity: u64, len: u64, write: impl FnOnce(Sink<'_>) -> Result<()>) -> Result<ObjectName> {
        let Bucket { client, .. } = &**self.bucket;
        let failed = |object: ObjectName| move |failure: Failure| failure.of(self.bucket.name_of(&object.path()));
        let new = ObjectName { generation: self.base.generation + 1, identity };
        for object in self.base.objects().filter(|object| object.identity == identity).chain([new]) {
            if client.size_of(&self.bucket.key(&object.path())).map_err(failed(object))? == Some(len) {
                return Ok(object);
            }
        }
        let mut upload = Upload::new(client, self.bucket.key(&new.path()), len);
        let outcome = write(&mut |bytes| upload.write(bytes).map_err(failed(new)));
        outcome.and_then(|()| upload.finish().map_err(failed(new))).map(|()| new)
    }

    /// It is the base itself if nothing has changed.
    fn successor(&self, files: Vec<Entry>) -> Catalog {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let last_needed = self.base.files.iter().map(|entry| (entry.object, now));
        let is_kept = |&(object, since): &(ObjectName, u64)| {
            let is_retired = object.generation > 0 && files.iter().all(|entry| entry.object != object);
            is_retired && Duration::from_secs(now.saturating_sub(since)) < self.bucket.retention
        };
        let retired = self.base.retired.iter().copied().chain(last_needed).filter(is_kept).collect();
        let mut catalog = Catalog { generation: self.base.generation, files, retired };
        catalog.generation += u64::from(catalog != self.base);
        catalog
    }

    fn replace_catalog(&self, catalog: &Catalog) -> Result<()> {
        let (key, bytes) = (self.bucket.key(CATALOG_FILE), catalog.to_bytes());
        self.meter.check_not_stopped()?;
        let Err(failure) = self.bucket.client.put(&key, bytes.clone(), self.condition.clone()) else { return Ok(()) };
        // The write may have gone through, and only its reply been lost.
        if block_on(self.bucket.client.get(key, None)).is_ok_and(|(found, _)| found == bytes) {
            return Ok(());
        }
        Err(match failure.kind {
            FailureKind::Unmet => Error::Overtaken { file: self.bucket.name.clone() },
            _ => failure.of(self.bucket.name_of(CATALOG_FILE)),
        })
    }

    fn remove_unlisted(&self, catalog: &Catalog) -> Result<(), Failure> {
        let is_debris =
            |found: ObjectName| found.generation <= catalog.generation && catalog.objects().all(|it| it != found);
        let found = block_on(self.bucket.client.list(self.bucket.key(OBJECTS)))?.into_iter().map(|meta| meta.location);
        let mut debris = found.filter(|key| key.filename().and_then(ObjectName::parse).is_some_and(is_debris));
        debris.try_for_each(|key| self.bucket.client.delete(key))
    }
}
