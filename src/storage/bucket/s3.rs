//! An S3 client from the environment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};

use super::client::Store;
use super::failure::lasting;
use crate::storage::remote::Failure;

/// Those that go into a request's headers.
const SIGNING: [Setting; 4] = [Setting::AccessKeyId, Setting::SecretAccessKey, Setting::Token, Setting::Region];

/// The client's own retries, which are all that a part of an upload gets. They hide the store's replies, so they end
/// well within the patience, and before an attempt counts as silent. Otherwise a busy store would be called so.
fn retries(patience: Duration) -> RetryConfig {
    let max_backoff = (patience / 25).clamp(Duration::from_millis(1), Duration::from_millis(400));
    let backoff = BackoffConfig { init_backoff: max_backoff / 16, max_backoff, base: 3.0 };
    RetryConfig { backoff, max_retries: 5, retry_timeout: Duration::from_secs(3600) }
}

/// Where credentials come from, in the order in which `object_store` looks.
#[derive(Debug, PartialEq)]
enum Credentials {
    Unsigned,
    Keys,
    WebIdentity,
    Container,
    InstanceMetadata,
}

/// The variables that start with `AWS_` and are not empty.
pub(super) struct Settings {
    variables: BTreeMap<String, String>,
    /// With those that `object_store` knows.
    builder: AmazonS3Builder,
}

impl Settings {
    pub fn from_environment() -> Self {
        Self::new(std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())))
    }

    fn new(variables: impl Iterator<Item = (String, String)>) -> Self {
        let variables = variables.filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()).collect();
        Self { builder: configured(AmazonS3Builder::new(), &variables), variables }
    }

    fn has(&self, setting: Setting) -> bool {
        self.builder.get_config_value(&setting).is_some()
    }

    fn says(&self, name: &str, words: [&str; 4]) -> bool {
        self.variables.get(name).is_some_and(|value| words.iter().any(|word| value.eq_ignore_ascii_case(word)))
    }

    pub fn endpoint(&self) -> Option<String> {
        [Setting::S3Endpoint, Setting::Endpoint].iter().find_map(|setting| self.builder.get_config_value(setting))
    }

    /// With nothing else, `object_store` would ask the instance's metadata service, and hang where there is none.
    fn credentials(&self) -> Result<Credentials, Failure> {
        let are_set = |settings: &[Setting]| settings.iter().all(|&setting| self.has(setting));
        let has_container_token =
            are_set(&[Setting::ContainerCredentialsFullUri, Setting::ContainerAuthorizationTokenFile]);
        if self.says("AWS_SKIP_SIGNATURE", ["true", "1", "yes", "on"]) {
            Ok(Credentials::Unsigned)
        } else if are_set(&[Setting::AccessKeyId, Setting::SecretAccessKey]) {
            Ok(Credentials::Keys)
        } else if self.has(Setting::AccessKeyId) || self.has(Setting::SecretAccessKey) {
            Err(lasting("only one of the two keys is set", "set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"))
        } else if are_set(&[Setting::WebIdentityTokenFile, Setting::RoleArn]) {
            Ok(Credentials::WebIdentity)
        } else if self.has(Setting::ContainerCredentialsRelativeUri) || has_container_token {
            Ok(Credentials::Container)
        } else if self.says("AWS_EC2_METADATA_DISABLED", ["false", "0", "no", "off"]) {
            Ok(Credentials::InstanceMetadata)
        } else {
            let remedy = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; or AWS_SKIP_SIGNATURE=true for a public \
                          bucket; or AWS_EC2_METADATA_DISABLED=false to use the instance's role";
            Err(lasting("no credentials are set", remedy))
        }
    }

    /// The client would panic on what this refuses.
    fn check(&self) -> Result<(), Failure> {
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
        if !SIGNING.iter().filter_map(|it| self.builder.get_config_value(it)).all(|value| is_plain(&value)) {
            let cause = "a key, the token or the region holds a space, a line break or a character that is not ASCII";
            return Err(lasting(
                cause,
                "correct AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN or AWS_REGION",
            ));
        }
        let is_usable = |endpoint: String| {
            let has_scheme = ["http://", "https://"].iter().any(|scheme| endpoint.starts_with(scheme));
            has_scheme
                && is_plain(&endpoint)
                && !endpoint.contains(['@', '?', '#'])
                && url::Url::parse(&endpoint).is_ok()
        };
        if self.endpoint().is_none_or(is_usable) {
            return Ok(());
        }
        Err(lasting(
            "the store's address cannot be used",
            "write AWS_ENDPOINT_URL like https://host:9000, with no keys",
        ))
    }

    /// It makes no request.
    fn builder(&self, bucket: &str) -> Result<AmazonS3Builder, Failure> {
        self.check()?;
        let credentials = self.credentials()?;
        // An address that starts so says it clearly enough. Loading the system's certificates takes a round trip's time.
        let is_plain_http = self.endpoint().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let needs_no_tls = is_plain_http && matches!(credentials, Credentials::Keys | Credentials::Unsigned);
        let options = ClientOptions::new().with_allow_http(is_plain_http).with_no_system_certificates(needs_no_tls);
        let options = self.authorities()?.into_iter().fold(options, ClientOptions::with_root_certificate);
        let builder = AmazonS3Builder::new().with_client_options(options.with_timeout_disabled());
        let builder = configured(builder, &self.variables).with_bucket_name(bucket);
        // Keys that are never used keep it from looking for others.
        let is_unsigned = credentials == Credentials::Unsigned;
        Ok(if is_unsigned { builder.with_access_key_id("none").with_secret_access_key("none") } else { builder })
    }

    fn authorities(&self) -> Result<Vec<Certificate>, Failure> {
        let Some(path) = self.variables.get("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
        let found = std::fs::read(path).ok().and_then(|pem| Certificate::from_pem_bundle(&pem).ok());
        let unusable = || lasting(format!("{path} cannot be read as PEM certificates"), "correct AWS_CA_BUNDLE");
        found.filter(|certificates| !certificates.is_empty()).ok_or_else(unusable)
    }

    pub fn connect(&self, bucket: &str, patience: Duration) -> Result<Store, Failure> {
        match self.builder(bucket)?.with_retry(retries(patience)).build() {
            Ok(store) => Ok(Arc::new(store)),
            Err(error) => Err(lasting(Failure::from(error).cause, "correct the variables that start with AWS_")),
        }
    }
}

fn configured(builder: AmazonS3Builder, variables: &BTreeMap<String, String>) -> AmazonS3Builder {
    let known = variables.iter().filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value)));
    known.fold(builder, |builder, (setting, value)| builder.with_config(setting, value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(line: &str) -> Settings {
        let pairs = line.split(';').filter_map(|pair| pair.split_once('='));
        Settings::new(pairs.map(|(name, value)| (format!("AWS_{name}"), value.to_owned())))
    }

    #[test]
    fn the_instances_role_is_used_only_on_request() {
        let credentials = |line| settings(line).credentials().ok();
        let incomplete = [
            "",
            "ACCESS_KEY_ID=;SECRET_ACCESS_KEY=",
            "ACCESS_KEY_ID=a;EC2_METADATA_DISABLED=false",
            "EC2_METADATA_DISABLED=true",
            "SESSION_TOKEN=t;REGION=r;PROFILE=p;SKIP_SIGNATURE=false",
            "ROLE_ARN=r",
            "CONTAINER_CREDENTIALS_FULL_URI=u",
        ];
        for line in incomplete {
            assert_eq!(credentials(line), None, "{line}");
            assert!(settings(line).builder("bucket").is_err());
        }
        assert_eq!(credentials("EC2_METADATA_DISABLED=false"), Some(Credentials::InstanceMetadata));
        assert_eq!(credentials("ACCESS_KEY_ID=a;SECRET_ACCESS_KEY=b;EC2_METADATA_DISABLED=0"), Some(Credentials::Keys));
        assert_eq!(credentials("ROLE_ARN=r;WEB_IDENTITY_TOKEN_FILE=f"), Some(Credentials::WebIdentity));
        assert_eq!(credentials("CONTAINER_CREDENTIALS_RELATIVE_URI=/u"), Some(Credentials::Container));
        let unsigned = settings("SKIP_SIGNATURE=true").builder("bucket").unwrap();
        assert!(unsigned.get_config_value(&Setting::AccessKeyId).is_some());
    }

    #[test]
    fn the_clients_own_retries_leave_most_of_any_patience() {
        for patience in [100, 700, 5_000, 30_000].map(Duration::from_millis) {
            let RetryConfig { backoff, max_retries, .. } = retries(patience);
            assert!(!backoff.init_backoff.is_zero() && backoff.max_backoff * max_retries as u32 <= patience / 4);
        }
    }

    #[test]
    fn a_setting_that_cannot_be_used_is_named_and_not_shown() {
        let cases = [
            ("ENDPOINT_URL=hush:9000", "AWS_ENDPOINT_URL"),
            ("ENDPOINT=http://me:hush@host", "AWS_ENDPOINT_URL"),
            ("ENDPOINT_URL_S3=http://hush:port", "AWS_ENDPOINT_URL"),
            ("SESSION_TOKEN=hush\n", "AWS_SESSION_TOKEN"),
            ("CA_BUNDLE=/", "AWS_CA_BUNDLE"),
        ];
        for (line, name) in cases {
            let failure =
                settings(&format!("ACCESS_KEY_ID=a;SECRET_ACCESS_KEY=b;{line}")).builder("bucket").unwrap_err();
            assert!(failure.remedy.contains(name) && !failure.cause.contains("hush"), "{failure:?}");
        }
    }
}
