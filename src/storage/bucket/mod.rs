//! An index's place in object storage, through the `object_store` crate.

mod cache;
pub(crate) mod client;
mod failure;
pub(crate) mod object;
mod runtime;
#[cfg(feature = "s3")]
mod s3;
mod turns;
#[cfg(feature = "build")]
pub(crate) mod upload;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;
use object_store::path::Path as Key;
use xxhash_rust::xxh3::xxh3_64;

use crate::base::error::{Error, Result};
use cache::Cache;
use client::Client;

/// How an index in object storage is reached. Start from [`Default`] and set the fields you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BucketOptions {
    /// A directory that keeps what has been fetched. Processes and indexes may share it.
    pub cache: Option<PathBuf>,
    /// The most that the cache takes of its disk. By default what it was made with, and 8 GiB for a new one.
    /// Another size empties it.
    pub cache_bytes: Option<u64>,
    /// How long a request may fail or stall before that is an error. Default 30 seconds.
    pub patience: Duration,
    /// How long a copy to here leaves the files of earlier versions for those who still read them. Default an hour.
    pub retention: Duration,
}

impl Default for BucketOptions {
    fn default() -> Self {
        Self { cache: None, cache_bytes: None, patience: Duration::from_secs(30), retention: Duration::from_secs(3600) }
    }
}

pub(crate) struct Bucket {
    /// As errors call it.
    pub name: String,
    pub client: Arc<Client>,
    prefix: Key,
    /// It differs for any other server, bucket or prefix.
    id: u64,
    cache: Option<Cache>,
    #[cfg_attr(not(feature = "build"), expect(dead_code, reason = "only a copy needs it"))]
    pub retention: Duration,
}

impl Bucket {
    /// `rest` is what follows `s3://`. No request is made.
    #[cfg(feature = "s3")]
    pub fn of_s3_url(name: String, rest: &str, options: &BucketOptions) -> Result<Self> {
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if bucket.is_empty() || !bucket.bytes().all(is_allowed) || prefix.contains('?') {
            return Err(Error::input(
                name,
                "is not like s3://BUCKET/PREFIX",
                "give keys and settings in the environment",
            ));
        }
        let (bucket, patience) = (bucket.to_owned(), options.patience);
        let connect = move || s3::Settings::from_environment().connect(&bucket, patience);
        let client = Client::new(Box::new(connect), patience).map_err(|failure| failure.of(&name))?;
        Self::new(name, &s3::Settings::from_environment().endpoint().unwrap_or_default(), client, prefix, options)
    }

    pub fn in_store(store: Arc<dyn ObjectStore>, prefix: &str, options: &BucketOptions) -> Result<Self> {
        let name = format!("{store}/{}", prefix.trim_matches('/'));
        let client = Client::new(Box::new(move || Ok(store.clone())), options.patience);
        Self::new(name.clone(), "", client.map_err(|failure| failure.of(name))?, prefix, options)
    }

    fn new(name: String, server: &str, client: Client, prefix: &str, options: &BucketOptions) -> Result<Self> {
        let name = name.trim_end_matches('/').to_owned();
        let remedy = "leave out empty parts, `.`, `..` and control characters";
        let prefix = Key::parse(prefix).map_err(|_| Error::input(&name, "has a prefix that cannot be used", remedy))?;
        let cache = options.cache.as_ref().map(|directory| Cache::open(directory, options.cache_bytes)).transpose()?;
        let id = xxh3_64(format!("{server} {name}").as_bytes());
        Ok(Self { name, client: Arc::new(client), prefix, id, cache, retention: options.retention })
    }

    /// The key of what lies at this path below the prefix.
    pub fn key(&self, path: &str) -> Key {
        self.prefix.parts().chain(Key::from(path).parts()).collect()
    }

    pub fn name_of(&self, path: &str) -> String {
        format!("{}/{path}", self.name)
    }

    /// Wipes what the cache holds of this place, but for the objects with these identities.
    pub fn wipe_cache_but(&self, identities: &[u64]) {
        if let Some(cache) = &self.cache {
            cache.wipe_but(self.id, identities);
        }
    }
}
