//! From a store's error to a cause and a remedy.
//!
//! A server's reply may repeat the request's token, and a client's message its URL. So only the status, the error's code
//! and the innermost cause are ever passed on.

use object_store::Error;

use crate::storage::remote::{Failure, FailureKind};

const CHECK_THE_NETWORK: &str = "check the network and the store's address (AWS_ENDPOINT_URL), and try again";
const CHECK_THE_SCHEME_TOO: &str =
    "check the network and the store's address (AWS_ENDPOINT_URL), which starts with http:// if it speaks plain HTTP";
const CHECK_THE_KEYS: &str =
    "check the credentials (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN) and what they may do";
const SET_THE_REGION: &str = "set AWS_REGION to the bucket's region";
const LONGEST_CODE: usize = 48;

pub(super) fn lasting(cause: impl Into<String>, remedy: &'static str) -> Failure {
    Failure { kind: FailureKind::Lasting, cause: cause.into(), remedy }
}

pub(super) fn passing(cause: impl Into<String>) -> Failure {
    Failure { kind: FailureKind::Passing, cause: cause.into(), remedy: CHECK_THE_NETWORK }
}

/// A server of plain HTTP may take the start of TLS for the start of a line, and wait for the rest.
pub(super) fn silence(has_ever_answered: bool) -> Failure {
    let remedy = if has_ever_answered { CHECK_THE_NETWORK } else { CHECK_THE_SCHEME_TOO };
    Failure { remedy, ..passing("the store does not answer") }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let said = error.to_string();
        let after = |mark: &str| said.split_once(mark).map(|(_, rest)| rest);
        let status: Option<u16> = after("status code: ").and_then(|rest| rest.get(..3)?.parse().ok());
        let code = after("<Code>").and_then(|rest| Some(rest.split_once('<')?.0));
        let code = code.filter(|it| it.len() <= LONGEST_CODE && it.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        let Some((kind, remedy)) = by_code(code).or_else(|| by_variant(&error)).or_else(|| status.map(by_status))
        else {
            return without_reply(&error);
        };
        let details: Vec<String> = status.iter().map(u16::to_string).chain(code.map(String::from)).collect();
        let details = if details.is_empty() { String::new() } else { format!(" ({})", details.join(" ")) };
        let what = match kind {
            FailureKind::Missing => "the store does not have it",
            FailureKind::Denied => "the store denies access",
            FailureKind::Passing => "the store is busy or failing",
            _ => "the store refuses the request",
        };
        Self { kind, cause: format!("{what}{details}"), remedy }
    }
}

fn by_code(code: Option<&str>) -> Option<(FailureKind, &'static str)> {
    Some(match code? {
        "NoSuchBucket" => (FailureKind::Lasting, "check the bucket's name, or create the bucket"),
        "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired" => (FailureKind::Denied, CHECK_THE_KEYS),
        "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException" => (FailureKind::Lasting, SET_THE_REGION),
        "RequestTimeTooSkewed" => (FailureKind::Lasting, "set this machine's clock"),
        "RequestTimeout" => (FailureKind::Passing, CHECK_THE_NETWORK),
        _ => return None,
    })
}

fn by_variant(error: &Error) -> Option<(FailureKind, &'static str)> {
    Some(match error {
        Error::NotFound { .. } => {
            (FailureKind::Missing, "if a later version has replaced this one, open the index again; else copy it again")
        }
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => (FailureKind::Denied, CHECK_THE_KEYS),
        Error::Precondition { .. } | Error::AlreadyExists { .. } | Error::NotModified { .. } => {
            (FailureKind::Unmet, "try again")
        }
        Error::NotImplemented { .. } | Error::NotSupported { .. } => by_status(501),
        _ => return None,
    })
}

fn by_status(status: u16) -> (FailureKind, &'static str) {
    match status {
        501 => (FailureKind::Lasting, "use a store that has ranged reads and conditional writes"),
        408 | 429 | 500.. => (FailureKind::Passing, "try again later, or with fewer queries at once"),
        300..400 => (FailureKind::Lasting, SET_THE_REGION),
        _ => (FailureKind::Lasting, "check the store's address (AWS_ENDPOINT_URL) and region (AWS_REGION)"),
    }
}

fn without_reply(error: &Error) -> Failure {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    let innermost = causes.last().map(ToString::to_string).unwrap_or_default();
    let words: Vec<&str> = innermost.split_whitespace().filter(|word| !word.contains("://")).collect();
    let cause = format!("cannot reach the store: {}", words.join(" "));
    let remedies = [
        ("certificate", "name the file of its authority's certificate in AWS_CA_BUNDLE"),
        ("corrupt message", "if the store speaks plain HTTP, start AWS_ENDPOINT_URL with http://"),
        ("scheme is not allowed", "set AWS_ALLOW_HTTP=true, or use https:// in AWS_ENDPOINT_URL"),
        ("configured region", SET_THE_REGION),
        ("Too many open files", "raise the limit with `ulimit -n`"),
    ];
    match remedies.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, remedy)) => lasting(cause, remedy),
        None => Failure { kind: FailureKind::Unreachable, ..passing(cause) },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_status_and_the_code_of_a_reply_are_passed_on() {
        let said = "Error performing GET https://me:hush@host/key - Server returned non-2xx status code: 400 Bad Request: \
                    <Error><Code>ExpiredToken</Code><Token-0>hush</Token-0></Error>";
        let failure = Failure::from(Error::Generic { store: "S3", source: said.into() });
        assert_eq!(
            (failure.kind, &*failure.cause),
            (FailureKind::Denied, "the store denies access (400 ExpiredToken)")
        );
        let failure = Failure::from(Error::Generic { store: "S3", source: "no route to https://me:hush@host".into() });
        assert_eq!(failure.cause, "cannot reach the store: no route to");
    }
}
