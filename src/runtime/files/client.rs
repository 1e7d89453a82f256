//! Builds a client for a bucket or a web server, from its URL and the environment variables.

use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use object_store::aws::{AmazonS3Builder, resolve_bucket_region};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};
use object_store::http::HttpBuilder;
use object_store::list::PaginatedListStore;
use object_store::{
    Certificate, ClientOptions, HeaderMap, HeaderValue, ObjectStore, RetryConfig, StaticCredentialProvider,
};
use tokio::runtime::Handle;

use super::address::{Address, Cloud};
use super::environment::Environment;
use super::retries::Access;
use super::traffic::Traffic;
use super::transport::{Connections, Connector};
use crate::error::{Error, IoContext, Result};
use crate::secrets::bare_url;

/// The content type that an uploaded object gets, by its extension, so that a browser can show it.
const CONTENT_TYPES: [(&str, &str); 8] = [
    ("html", "text/html; charset=utf-8"),
    ("svg", "image/svg+xml"),
    ("json", "application/json"),
    ("toml", "application/toml"),
    ("csv", "text/csv; charset=utf-8"),
    ("tsv", "text/tab-separated-values; charset=utf-8"),
    ("parquet", "application/vnd.apache.parquet"),
    ("arrow", "application/vnd.apache.arrow.file"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signing {
    Always,
    Never,
    IfCredentials,
}

#[derive(Clone)]
pub struct Client {
    pub store: Arc<dyn ObjectStore>,
    /// The same client as `store`, through the interface that lists the keys that start with a given text. It is `None`
    /// for a web server, which cannot be listed.
    pub pages: Option<Arc<dyn PaginatedListStore>>,
}

/// The `Authorization` header for a user and password in a URL, which `object_store` would not send by itself.
fn password_header(url: &str) -> Option<HeaderMap> {
    let (user, _) = url.split_once("://")?.1.split(['/', '?']).next()?.rsplit_once('@')?;
    let plain: Vec<u8> = percent_encoding::percent_decode_str(user).collect();
    let mut header = HeaderValue::from_str(&format!("Basic {}", BASE64_STANDARD.encode(plain))).ok()?;
    header.set_sensitive(true);
    Some(HeaderMap::from_iter([(reqwest::header::AUTHORIZATION, header)]))
}

/// The arguments of [`connect`]: the bucket or web file that the new client will reach, and how it makes its requests.
pub struct Request<'r> {
    pub address: &'r Address<'r>,
    /// The URL as the user gave it, with any secret.
    pub whole: &'r str,
    pub signing: Signing,
    pub access: Access,
    /// The pool of connections that the clients of one web host share. With `None`, the client gets a pool of its own.
    pub shared: Option<Connections>,
}

/// Builds a client for a bucket or a web server. A web client serves only one file, since `object_store` keeps the
/// query of the file's URL in the client.
pub fn connect(request: Request<'_>, runtime: &Handle, traffic: &Arc<Traffic>) -> Result<Client> {
    let Request { address, whole, signing, access, shared } = request;
    // Installing fails only if the host program has already chosen a crypto provider, which is then used.
    #[allow(deprecated, reason = "the other provider takes minutes to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let cloud = address.cloud;
    let mut environment = Environment::read(cloud);
    let secret_query = if bare_url(whole) == whole { None } else { whole.split_once('?') };
    match (secret_query, cloud) {
        (Some((_, query)), Cloud::Azure) => {
            environment.drop_credentials();
            environment.set("azure_storage_sas_key", query);
        }
        (Some(_), Cloud::Amazon | Cloud::Google) => {
            return Err(Error::settings(format!(
                "{whole} has a query, which a bucket's URL cannot take.\nFor a signed URL or one version of an object, use its https:// form."
            )));
        }
        _ => {}
    }
    if cloud == Cloud::Amazon && signing != Signing::Never {
        environment.add_profile()?;
    }
    environment.check()?;
    let is_anonymous = signing == Signing::Never
        || (signing == Signing::IfCredentials && !environment.has_credentials())
        || environment.skips_signing();
    if is_anonymous {
        environment.drop_credentials();
    } else {
        environment.require_credentials(address)?;
    }
    let options = options(cloud, whole, access, &environment)?;
    match cloud {
        Cloud::Amazon => adapt_to_amazon(&mut environment, address, &options, runtime),
        Cloud::Azure => environment.settle_azure_account(address)?,
        Cloud::Google | Cloud::Web => {}
    }
    let container_role = environment.take_container_role();
    let connector = Connector { cloud, access, container_role, shared, traffic: Arc::downgrade(traffic) };
    // Retries are left to our transport, since `object_store` heeds neither `Retry-After` nor a request to stop.
    let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    macro_rules! bucket {
        ($builder:expr) => {{
            let builder = $builder.with_url(address.root).with_client_options(options);
            let builder = builder.with_retry(retry).with_http_connector(connector);
            let known =
                environment.pairs.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value)));
            let builder = known.fold(builder, |builder, (key, value)| builder.with_config(key, value));
            let store = builder.with_skip_signature(is_anonymous).build().map(Arc::new);
            store.map(|store| Client { store: store.clone(), pages: Some(store) })
        }};
    }
    let client = match cloud {
        Cloud::Amazon => bucket!(AmazonS3Builder::new()),
        Cloud::Google if is_anonymous => {
            // Without any credential `object_store` would read gcloud's file, so give it an empty one.
            let none = StaticCredentialProvider::new(GcpCredential { bearer: String::new() });
            bucket!(GoogleCloudStorageBuilder::new().with_credentials(Arc::new(none)))
        }
        Cloud::Google => bucket!(GoogleCloudStorageBuilder::new()),
        Cloud::Azure => bucket!(MicrosoftAzureBuilder::new()),
        Cloud::Web => HttpBuilder::new()
            .with_url(whole)
            .with_client_options(options)
            .with_retry(retry)
            .with_http_connector(connector)
            .build()
            .map(|store| Client { store: Arc::new(store), pages: None }),
    };
    client.map_err(|cause| {
        // The error may quote a value that could not be parsed, and that value may be a secret key.
        let secrets = environment.pairs.iter().filter(|pair| {
            pair.1.len() > 5
                && (pair.1.contains('{')
                    || ["key", "token", "secret", "string"].iter().any(|word| pair.0.contains(word)))
        });
        let why = secrets.fold(cause.to_string(), |why, pair| why.replace(&pair.1, "…"));
        let why = why.split('{').next().unwrap_or_default();
        Error::settings(format!(
            "cannot set up a client for {}: {why}.\nCheck {}.",
            address.root,
            cloud.usual_credentials()
        ))
    })
}

fn options(cloud: Cloud, whole: &str, access: Access, environment: &Environment) -> Result<ClientOptions> {
    let is_plain = environment.endpoint().unwrap_or(whole).starts_with("http://");
    let mut options = ClientOptions::new()
        .with_allow_http(is_plain)
        // The system's certificates are not loaded for a bucket at an http:// endpoint. A web server at
        // http:// may redirect to https://, so it does need them.
        .with_no_system_certificates(is_plain && cloud != Cloud::Web)
        .with_timeout_disabled()
        .with_read_timeout(access.longest_silence())
        .with_default_content_type("application/octet-stream");
    for (extension, content_type) in CONTENT_TYPES {
        options = options.with_content_type_for_suffix(extension, content_type);
    }
    if cloud == Cloud::Web {
        options = options.with_default_headers(password_header(whole).unwrap_or_default());
    }
    if let Some(bundle) = environment.value("aws_ca_bundle").map(Path::new) {
        let certificates = Certificate::from_pem_bundle(&std::fs::read(bundle).during("read", bundle)?);
        let certificates = certificates
            .map_err(|cause| Error::settings(format!("AWS_CA_BUNDLE holds no certificates: {cause}.")))?;
        options = certificates.into_iter().fold(options, ClientOptions::with_root_certificate);
    }
    Ok(options)
}

fn adapt_to_amazon(
    environment: &mut Environment,
    address: &Address<'_>,
    options: &ClientOptions,
    runtime: &Handle,
) {
    // Not every S3 server supports bulk deletes, and one that refuses may say so inside a 200 reply.
    environment.set("aws_disable_bulk_delete", "true");
    // Look up the bucket's region, since `object_store` does not follow a redirect to it, and a job may use buckets in
    // several regions. The lookup asks the public AWS endpoint, so it is skipped for a custom endpoint and for the
    // Chinese, GovCloud and isolated regions.
    let is_apart = environment.pairs.iter().any(|(name, value)| {
        name.ends_with("region") && ["cn-", "us-gov", "us-iso"].iter().any(|start| value.starts_with(start))
    });
    if environment.endpoint().is_none() && !is_apart {
        let bucket = address.root.rsplit('/').next().unwrap_or_default();
        if let Ok(region) = runtime.block_on(resolve_bucket_region(bucket, options)) {
            environment.set("aws_region", &region);
        }
    }
}
