//! Where an index lies: in a directory, or in object storage.

use std::path::{Path, PathBuf};

use super::head::Head;
use crate::base::error::{Error, Result};
use crate::base::url::{shown_url, split_url};
use crate::storage::source::Io;
#[cfg(feature = "object-store")]
use {
    super::published::Published,
    crate::storage::bucket::{Bucket, BucketOptions},
    crate::storage::waiting::block_on,
    std::sync::Arc,
};

/// Where an index lies: a directory, or with the feature `s3` a URL like `s3://BUCKET/PREFIX`, whose keys and settings
/// come from the environment. Any path or string [stands in](Locate) for one.
#[derive(Clone)]
pub struct Location(Place);

#[derive(Clone)]
pub(crate) enum Place {
    /// Until it is resolved, it may be a URL.
    Directory(PathBuf),
    #[cfg(feature = "object-store")]
    Bucket(Arc<Bucket>),
}

/// A path, a URL or a [`Location`].
///
/// It only borrows, so that an argument which owns a temporary directory lives until the call has ended.
pub trait Locate {
    /// Where the index lies.
    fn locate(&self) -> Location;
}

impl<P: AsRef<Path>> Locate for P {
    fn locate(&self) -> Location {
        Location(Place::Directory(self.as_ref().to_owned()))
    }
}

impl Locate for Location {
    fn locate(&self) -> Location {
        self.clone()
    }
}

impl Locate for &Location {
    fn locate(&self) -> Location {
        (*self).clone()
    }
}

impl std::fmt::Debug for Location {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.0 {
            Place::Directory(path) => match split_url(path) {
                Some((scheme, rest)) => shown_url(scheme, rest).fmt(formatter),
                None => path.fmt(formatter),
            },
            #[cfg(feature = "object-store")]
            Place::Bucket(bucket) => bucket.name.fmt(formatter),
        }
    }
}

#[cfg(feature = "object-store")]
impl Location {
    /// A directory, or a URL that is reached with these options. It makes no request, and its clones share connections.
    #[cfg_attr(not(feature = "s3"), expect(unused_variables, reason = "no URL is known then"))]
    pub fn new(path: impl AsRef<Path>, options: &BucketOptions) -> Result<Self> {
        match split_url(path.as_ref()) {
            None => Ok(path.locate()),
            #[cfg(feature = "s3")]
            Some(("s3", rest)) => {
                Ok(Self(Place::Bucket(Arc::new(Bucket::of_s3_url(shown_url("s3", rest), rest, options)?))))
            }
            Some((scheme, rest)) => Err(unknown_scheme(scheme, rest)),
        }
    }

    /// A prefix in the host's own store, such as one of another cloud.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use bimetric::{Index, Location, Query, object_store::memory::InMemory};
    ///
    /// # fn main() -> bimetric::Result<()> {
    /// # let scratch = tempfile::tempdir().unwrap();
    /// # let (directory, resources) = (scratch.path(), Default::default());
    /// # let mut rows = bimetric::InMemory::new(&[0.0, 1.0, 2.0], 1)?;
    /// # bimetric::build(directory, &mut rows, None, &Default::default(), &resources)?;
    /// let location = Location::in_store(Arc::new(InMemory::new()), "indexes/mine", &Default::default())?;
    /// bimetric::copy(directory, &location, &resources)?;
    /// let answer = Index::open(&location)?.search(Query::new(&[1.2]), &Default::default())?;
    /// assert_eq!((answer.hits[0].row, answer.stats.fetched.unwrap().trips), (1, 1));
    /// # Ok(())
    /// # }
    /// ```
    pub fn in_store(store: Arc<dyn object_store::ObjectStore>, prefix: &str, options: &BucketOptions) -> Result<Self> {
        Ok(Self(Place::Bucket(Arc::new(Bucket::in_store(store, prefix, options)?))))
    }
}

impl Location {
    /// `None` for object storage.
    pub fn directory(&self) -> Option<&Path> {
        match &self.0 {
            Place::Directory(path) => split_url(path).is_none().then_some(path),
            #[cfg(feature = "object-store")]
            Place::Bucket(_) => None,
        }
    }

    pub(crate) fn resolved(self) -> Result<Place> {
        match self.0 {
            #[cfg(feature = "object-store")]
            Place::Directory(path) => Ok(Self::new(path, &BucketOptions::default())?.0),
            #[cfg(not(feature = "object-store"))]
            Place::Directory(path) => match split_url(&path) {
                Some((scheme, rest)) => Err(unknown_scheme(scheme, rest)),
                None => Ok(Place::Directory(path)),
            },
            #[cfg(feature = "object-store")]
            bucket => Ok(bucket),
        }
    }
}

fn unknown_scheme(scheme: &str, rest: &str) -> Error {
    let remedy = if cfg!(feature = "s3") {
        "use s3://, which most clouds offer through AWS_ENDPOINT_URL"
    } else {
        "build bimetric with the feature `s3`, and use s3://"
    };
    Error::input(shown_url(scheme, rest), "is a kind of URL that cannot be read", remedy)
}

impl Place {
    /// See [`Head::settled`]. `open` also gets the path that the files of the index are named by.
    pub fn settled<T>(&self, io: Io, mut open: impl FnMut(&Path, &Head) -> Result<T>) -> Result<T> {
        match self {
            Self::Directory(directory) => Head::settled(directory, io, |head| open(directory, head)),
            #[cfg(feature = "object-store")]
            Self::Bucket(bucket) => open(bucket.name.as_ref(), &block_on(Published::newest(bucket, None))?.head()?),
        }
    }
}
