//! Blob stores outside the data folder: an S3 bucket, or a directory that all servers see.

use std::{
    fmt,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    str::FromStr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use farwalk_namei::{Errno, Error, Result};
use object_store::{
    BackoffConfig, ObjectStore, ObjectStoreExt, RetryConfig, StaticCredentialProvider,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting, AwsCredential},
    local::LocalFileSystem,
    path::Path,
    prefix::PrefixStore,
};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::{blocking, folder};

/// How long a transfer is tried. A request is signed once, and a signature lasts five minutes or more.
const OUTAGE: Duration = Duration::from_secs(240);
/// How long a blob store may take to answer at a start.
const START_TIME: Duration = Duration::from_secs(15);
/// A half-written file that is this old is not another server's work in progress.
const DRAFT_AGE: Duration = Duration::from_secs(24 * 3600);

/// An `s3://` or `file://` URL. Neither it nor its errors ever print the keys.
#[derive(Clone, PartialEq, Eq)]
pub struct BlobsUrl(Place);

#[derive(Clone, PartialEq, Eq)]
enum Place {
    Directory(PathBuf),
    S3(Bucket),
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Bucket {
    name: String,
    prefix: Path,
    endpoint: Option<String>,
    region: Option<String>,
    keys: Option<(String, String)>,
    /// Whether the machine's or the container's role may be asked for keys, over the network.
    uses_role: bool,
}

fn invalid(why: impl fmt::Display) -> Error {
    Error::new(Errno::EINVAL, why)
}

impl FromStr for BlobsUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(rest) = text.strip_prefix("s3://") {
            return rest.parse().map(|bucket| Self(Place::S3(bucket)));
        }
        let directory =
            Url::parse(text).ok().filter(|url| url.scheme() == "file").and_then(|url| url.to_file_path().ok());
        let directory = directory.ok_or_else(|| invalid("it must look like s3://BUCKET/PREFIX or file:///DIRECTORY"));
        Ok(Self(Place::Directory(directory?)))
    }
}

impl FromStr for Bucket {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // The keys are cut off first, since a secret key may have a `/` in it.
        let (keys, place) = text.rsplit_once('@').map_or((None, text), |(keys, place)| (Some(keys), place));
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let keys = keys.map(|keys| keys.split_once(':').ok_or_else(|| invalid("keys are written as KEY:SECRET@")));
        let url = Url::parse(&format!("s3://{place}")).map_err(invalid)?;
        let name = url.host_str().filter(|name| !name.is_empty() && url.port().is_none());
        let mut bucket = Self {
            name: name.ok_or_else(|| invalid("it names no bucket; a server is named with ?endpoint=URL"))?.into(),
            prefix: Path::from_url_path(url.path()).map_err(|_| invalid("its prefix is not a plain path"))?,
            keys: keys.transpose()?.map(|(key, secret)| (decoded(key), decoded(secret))),
            ..Self::default()
        };
        for (name, value) in url.query_pairs() {
            match (&*name, &*value) {
                ("endpoint", _) => bucket.endpoint = Some(value.into()),
                ("region", _) => bucket.region = Some(value.into()),
                ("credentials", "role") => bucket.uses_role = true,
                _ => return Err(invalid("its parameters may be endpoint=URL, region=NAME and credentials=role")),
            }
        }
        Ok(bucket)
    }
}

impl Bucket {
    /// Lays the URL's settings over those of the environment.
    fn configure(&self, mut builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        if let Some((key_id, secret_key)) = self.keys.clone() {
            let keys = StaticCredentialProvider::new(AwsCredential { key_id, secret_key, token: None });
            builder = builder.with_credentials(Arc::new(keys));
        } else if !self.uses_role && builder.get_config_value(&Setting::AccessKeyId).is_none() {
            return Err(invalid(
                "there are no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add ?credentials=role",
            ));
        }
        let endpoints = [Setting::S3Endpoint, Setting::Endpoint].map(|setting| builder.get_config_value(&setting));
        if let Some(endpoint) = self.endpoint.iter().chain(endpoints.iter().flatten()).next() {
            let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.ok_or_else(|| invalid("the endpoint must start with https:// or http://"))?;
            builder = builder.with_config(Setting::S3Endpoint, url.as_str()).with_allow_http(url.scheme() == "http");
        }
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        let backoff = BackoffConfig { max_backoff: Duration::from_secs(2), ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: 10_000, retry_timeout: OUTAGE };
        Ok(builder.with_bucket_name(&self.name).with_retry(retry).with_disable_bulk_delete(true))
    }
}

impl BlobsUrl {
    /// Nothing is sent yet.
    pub async fn open(&self) -> Result<Arc<dyn ObjectStore>> {
        let place = self.0.clone();
        blocking(move || -> Result<Arc<dyn ObjectStore>> {
            match place {
                Place::S3(bucket) => {
                    crate::install_crypto();
                    let objects =
                        bucket.configure(AmazonS3Builder::from_env())?.build().map_err(|error| failure(&error))?;
                    Ok(Arc::new(PrefixStore::new(objects, bucket.prefix)))
                }
                Place::Directory(directory) => {
                    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
                    let _ = folder::sync(&directory.join(".."));
                    let objects = LocalFileSystem::new_with_prefix(&directory).map_err(|error| failure(&error))?;
                    std::thread::spawn(move || remove_old_drafts(&directory));
                    Ok(Arc::new(objects.with_fsync(true)))
                }
            }
        })
        .await
    }

    /// Opens the blobs of the store `id`, and makes sure that they are its own. A server that wrote
    /// to any other place would leave records that lead nowhere.
    pub(crate) async fn open_for(&self, id: u64, pairing: Pairing) -> Result<Arc<dyn ObjectStore>> {
        let opening = async {
            let (objects, mark) = (self.open().await?, Path::from(format!("farwalk-{id:016x}")));
            let marked = match pairing {
                Pairing::New => {
                    objects.put(&mark, "This place holds a farwalk store's blobs.\n".into()).await.map(drop)
                }
                Pairing::Known => objects.get(&mark).await.map(drop),
            };
            match marked {
                Err(object_store::Error::NotFound { .. }) if pairing == Pairing::Known => {
                    Err(invalid(format_args!("this store keeps its blobs elsewhere: {mark} is not there")))
                }
                marked => marked.map(|()| objects).map_err(|error| failure(&error)),
            }
        };
        let opened = tokio::time::timeout(START_TIME, opening).await;
        opened.unwrap_or_else(|_| Err(Error::new(Errno::EIO, "it does not answer"))).map_err(|error| {
            let cause = error.detail().map_or_else(|| error.to_string(), String::from);
            Error::new(error.errno(), format_args!("cannot use the blob store {self}: {cause}"))
        })
    }
}

/// The directory may hold others' files too, so only volumes' folders are searched.
fn remove_old_drafts(directory: &std::path::Path) -> Result<()> {
    for entry in std::fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(|name| name.len() == 16 && u64::from_str_radix(name, 16).is_ok()) {
            folder::remove_drafts(&entry.path(), SystemTime::now() - DRAFT_AGE)?;
        }
    }
    Ok(())
}

/// Whether a store has used a blob store before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pairing {
    New,
    Known,
}

fn failure(error: &object_store::Error) -> Error {
    Error::new(Errno::EIO, explain(error))
}

/// After its message, S3's answer may quote the request, session token included.
pub(crate) fn explain(error: &object_store::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find("</Message>").unwrap_or(text.len()));
    text
}

impl fmt::Display for BlobsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Directory(directory) => write!(f, "file://{}", directory.display()),
            Place::S3(bucket) => write!(f, "s3://{}/{}", bucket.name, bucket.prefix),
        }
    }
}

impl fmt::Debug for BlobsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_are_never_printed() {
        let url: BlobsUrl = "s3://key:hunter2/%2B@files/a/b?endpoint=http://127.0.0.1:1".parse().unwrap();
        assert!(matches!(&url.0, Place::S3(bucket) if bucket.keys == Some(("key".into(), "hunter2/+".into()))));
        assert_eq!(format!("{url} {url:?}"), "s3://files/a/b s3://files/a/b");
        for bad in ["s3://hunter2@files", "s3://key:hunter2", "gs://key:hunter2@files", "s3://files?secret=hunter2"] {
            assert!(!bad.parse::<BlobsUrl>().unwrap_err().to_string().contains("hunter2"), "{bad}");
        }
    }

    #[test]
    fn a_bucket_needs_keys_or_leave_to_ask_for_them() {
        let is_accepted = |text: &str, environment| text.parse::<Bucket>().unwrap().configure(environment).is_ok();
        assert!(!is_accepted("files", AmazonS3Builder::new()));
        assert!(is_accepted("files", AmazonS3Builder::new().with_access_key_id("key")));
        assert!(is_accepted("key:secret@files", AmazonS3Builder::new()));
        assert!(is_accepted("files?credentials=role", AmazonS3Builder::new()));
    }
}
