//! Telling a URL from a path, since the same arguments take both.

use std::path::Path;

use super::error::{Error, Result};

/// Its scheme and the rest, if it is one. Tools that tidy paths leave one slash of `s3://`, so that counts too.
pub(crate) fn split_url(path: &Path) -> Option<(&str, &str)> {
    let text = path.to_str()?;
    let (scheme, rest) = text.split_once("://").or_else(|| Some(("s3", text.strip_prefix("s3:/")?)))?;
    (scheme.len() > 1 && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some((scheme, rest))
}

/// Without any keys that were written into it.
pub(crate) fn shown_url(scheme: &str, rest: &str) -> String {
    let has_keys = rest.split('/').next().is_some_and(|host| host.contains([':', '@']));
    let after_keys = rest.rsplit_once('@').filter(|_| has_keys).map_or(rest, |(_, after)| after);
    format!("{scheme}://{}", after_keys.split('?').next().unwrap_or_default())
}

/// For a job that writes.
pub(crate) fn check_not_url(path: &Path) -> Result<()> {
    let Some((scheme, rest)) = split_url(path) else { return Ok(()) };
    let remedy = "work in a directory, and publish that with `bimetric copy`";
    Err(Error::input(shown_url(scheme, rest), "is a URL, and this job writes only to a disk", remedy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_told_from_a_path_and_shown_without_keys() {
        let shown = |text: &str| split_url(text.as_ref()).map(|(scheme, rest)| shown_url(scheme, rest));
        for url in ["s3://bucket/a", "s3:/bucket/a", "s3://key:se/cret@bucket/a", "s3://bucket/a?token=secret"] {
            assert_eq!(shown(url).unwrap(), "s3://bucket/a");
        }
        assert_eq!(shown("gs://bucket/me@home").unwrap(), "gs://bucket/me@home");
        assert_eq!(["index", "./s3://index", "C://index", "s3:index"].map(shown), [None, None, None, None]);
    }
}
