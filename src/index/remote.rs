//! Opening an index in a bucket. All that a reader holds is fetched side by side, and then loaded as from a disk.

use std::ops::Range;
use std::sync::Arc;

use super::Index;
use super::opening::{Loader, Opened};
use super::published::Published;
use crate::base::error::{Error, Result};
use crate::format::sector::SECTOR;
use crate::segment::graph::loaded_sectors;
use crate::storage::bucket::Bucket;
use crate::storage::bucket::object::Stay;
use crate::storage::source::{Io, Source};

impl Index {
    /// What `earlier` holds is not fetched again, and if nothing has changed, it is the result.
    pub(super) async fn open_bucket(bucket: &Arc<Bucket>, earlier: Option<&Self>) -> Result<Self> {
        let known = earlier.and_then(Self::published);
        let mut published = Published::newest(bucket, known).await?;
        if let Some(earlier) = earlier.filter(|_| known.is_some_and(|known| Arc::ptr_eq(known, &published))) {
            return Ok(earlier.clone());
        }
        loop {
            let error = match load(&published, earlier).await {
                Err(error @ Error::Remote { .. }) => error,
                outcome => return outcome,
            };
            // A copy may have replaced this version, and removed its objects.
            let newer = Published::newest(bucket, Some(&published)).await.ok();
            published = newer.filter(|newer| !Arc::ptr_eq(newer, &published)).ok_or(error)?;
        }
    }

    /// `None` unless it was opened from a bucket.
    pub(super) fn published(&self) -> Option<&Arc<Published>> {
        self.0.origin.as_ref()?.published.as_ref()
    }

    pub(super) async fn refreshed_from(&self, bucket: &Arc<Bucket>) -> Result<Self> {
        let newest = Self::open_bucket(bucket, Some(self)).await?;
        match self.0.segments.first().model() {
            Some(model) if newest.model().is_none() => newest.with_model(&model.name),
            _ => Ok(newest),
        }
    }
}

#[cfg(feature = "async")]
impl Index {
    /// As [`Index::open`]. It waits for a bucket without blocking, as do the handle's other async methods.
    pub async fn open_async(location: impl super::location::Locate) -> Result<Self> {
        match location.locate().resolved()? {
            super::location::Place::Directory(directory) => Self::open(directory),
            super::location::Place::Bucket(bucket) => Self::open_bucket(&bucket, None).await,
        }
    }

    /// As [`Index::refreshed`].
    pub async fn refreshed_async(&self) -> Result<Self> {
        match self.published() {
            Some(published) => self.refreshed_from(&published.bucket).await,
            None => self.refreshed(),
        }
    }
}

async fn load(published: &Arc<Published>, earlier: Option<&Index>) -> Result<Index> {
    let directory = published.bucket.name.as_ref();
    let loader = Loader { directory, io: Io::Auto, earlier: earlier.map(|index| &index.0.segments) };
    let opened = loader.open(&published.head()?)?;
    let mut loads = Vec::new();
    for (source, sectors, stay) in needs(&loader, &opened) {
        let bytes = sectors.start * SECTOR as u64..sectors.end * SECTOR as u64;
        loads.extend(published.object_of(source).map(|object| (source.name.clone(), object.load(bytes, stay))));
    }
    for (name, load) in loads {
        load.await.map_err(|failure| failure.of(name))?;
    }
    loader.finish(opened)
}

/// The sectors that loading the graphs will read, and then selecting any model.
fn needs<'a>(loader: &Loader<'_>, opened: &'a Opened) -> Vec<(&'a Source, Range<u64>, Stay)> {
    let segments = match opened {
        Opened::AsBuilt(head, layout, models) => vec![(&**layout, &head.source, &models[..])],
        Opened::Updated(_, snapshot) => {
            snapshot.segments.iter().map(|it| (&it.layout, &it.source, &*it.models)).collect()
        }
    };
    let mut needs = Vec::new();
    let mut mapped = Vec::new();
    for (layout, source, models) in segments {
        if loader.already_loaded(layout).is_none() {
            needs.extend(loaded_sectors(layout).map(|sectors| (source, sectors, Stay::UntilRead)));
        }
        for (model, source) in models {
            // A model's first map serves all segments.
            if let Some((_, map)) = model.layout.map.filter(|_| !mapped.contains(&&model.name)) {
                mapped.push(&model.name);
                needs.push((source, map.first_sector..map.end(), Stay::ForGood));
            }
        }
    }
    needs
}
