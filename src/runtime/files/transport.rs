//! The HTTP transport under every client. It retries a request while the server is failing. From each reply, it removes
//! any header that `object_store` would reject or wrongly trust.

use std::error::Error as StdError;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientOptions, HeaderMap, HeaderValue};
use reqwest::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, DATE, ETAG, HeaderName, LAST_MODIFIED,
    RETRY_AFTER, TRANSFER_ENCODING,
};

use super::address::Cloud;
use super::environment::ContainerRole;
use super::retries::{Access, Retries};
use super::traffic::{Permit, Traffic};
use crate::runtime::locks::locked;

/// The most retries for a host that has never replied. It is more likely that such a host's name is wrong
/// than that its server is down.
const RETRIES_OF_UNKNOWN_HOST: u32 = 5;
/// A `Last-Modified` within this many seconds of now is not trusted, since the file could change again and keep the
/// same time.
const RECENT_SECONDS: i64 = 2;

/// A failure after which the transport has given up on a request, so that callers must not retry it.
#[derive(Debug, thiserror::Error)]
pub enum Hopeless {
    #[error("the server's certificate is not trusted")]
    Certificate(#[source] HttpError),
    #[error("the server cannot be reached")]
    Unreachable(#[source] HttpError),
    #[error("the server unpacks the object as it sends it")]
    Transcoded,
    #[error("the job has ended")]
    JobEnded,
    #[error("the folder's lock could not be renewed")]
    LockLapsed,
    #[error("another run has taken the folder over, since this one could not renew its lock in time")]
    LockLost,
}

impl From<Hopeless> for HttpError {
    fn from(cause: Hopeless) -> Self {
        Self::new(HttpErrorKind::Unknown, cause)
    }
}

pub fn causes<'e>(error: &'e (dyn StdError + 'static)) -> impl Iterator<Item = &'e (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// A pool of connections, which the first client to need it makes.
pub type Connections = Arc<OnceLock<HttpClient>>;

#[derive(Clone, Debug)]
pub struct Connector {
    pub cloud: Cloud,
    pub access: Access,
    pub container_role: Option<ContainerRole>,
    pub shared: Option<Connections>,
    pub traffic: Weak<Traffic>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let plain = ReqwestConnector::default();
        let connections = self.shared.clone().unwrap_or_default();
        let inner = match connections.get() {
            Some(inner) => inner.clone(),
            // If the system's certificates cannot be loaded, connect without them, so that http:// still works.
            None => plain
                .connect(options)
                .or_else(|_| plain.connect(&options.clone().with_no_system_certificates(true)))?,
        };
        connections.get_or_init(|| inner.clone());
        Ok(HttpClient::new(Transport { inner, setup: self.clone() }))
    }
}

#[derive(Debug)]
struct Transport {
    inner: HttpClient,
    setup: Connector,
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let traffic = self.setup.traffic.upgrade().ok_or(Hopeless::JobEnded)?;
        self.complete(&mut request);
        let uri = request.uri();
        let name = uri.host().unwrap_or_default();
        let host = uri.port().map_or(name.to_owned(), |port| format!("{name}:{port}"));
        let mut retries = Retries::new(self.setup.access);
        loop {
            if matches!(self.setup.access, Access::Write | Access::OptionalWrite) {
                await_permit(&traffic, &mut retries).await?;
            }
            match self.inner.execute(request.clone()).await {
                Ok(reply) => {
                    locked(&traffic.known_hosts).insert(host.clone());
                    let status = reply.status().as_u16();
                    if !is_passing(status) {
                        return self.tidy(reply);
                    }
                    let cause = format!("{host} answers {status}");
                    if !retries.pause(asked_pause(reply.headers()), &cause, &traffic).await {
                        return Ok(reply);
                    }
                }
                Err(error) if causes(&error).any(|cause| cause.to_string().contains("peer certificate")) => {
                    return Err(Hopeless::Certificate(error).into());
                }
                Err(error) => {
                    let is_known = locked(&traffic.known_hosts).contains(&host);
                    let is_endless = causes(&error).any(|cause| cause.to_string().contains("redirect"));
                    // After a timeout, a retry could take as long again. That is too long for an optional write or
                    // a job that is stopping.
                    let is_in_haste =
                        self.setup.access == Access::OptionalWrite || traffic.is_cancelled.load(Relaxed);
                    let is_too_slow = is_in_haste && error.kind() == HttpErrorKind::Timeout;
                    let may_pass = !is_endless
                        && !is_too_slow
                        && (is_known || retries.failures < RETRIES_OF_UNKNOWN_HOST);
                    if !(may_pass && retries.pause(None, &format!("{host} does not answer"), &traffic).await)
                    {
                        return Err(Hopeless::Unreachable(error).into());
                    }
                }
            }
        }
    }
}

impl Transport {
    /// Adds the headers that `object_store` has no setting for.
    fn complete(&self, request: &mut HttpRequest) {
        if self.setup.cloud == Cloud::Google && !request.uri().query().is_some_and(is_listing) {
            // With this header Google sends a gzipped object as it is stored, with its size and with support for
            // ranges.
            request.headers_mut().insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        if let Some(role) = &self.setup.container_role
            && *request.uri() == *role.url
        {
            request.headers_mut().remove(AUTHORIZATION);
            request.headers_mut().extend(role.token.clone().map(|token| (AUTHORIZATION, token)));
        }
    }

    fn tidy(&self, mut reply: HttpResponse) -> Result<HttpResponse, HttpError> {
        let is_framed = reply.version() >= reqwest::Version::HTTP_2;
        let headers = reply.headers_mut();
        let unreadable: Vec<HeaderName> = headers
            .iter()
            .filter(|(_, value)| value.to_str().is_err())
            .map(|(name, _)| name.clone())
            .collect();
        for name in unreadable {
            headers.remove(name);
        }
        if self.setup.cloud == Cloud::Web {
            drop_weak_validators(headers);
            // `object_store` requires a `Content-Length`, which a streamed reply may lack. Supply 0, which `web.rs`
            // takes to mean an unknown size: the file is then fetched to its end in one request.
            if is_framed || headers.contains_key(TRANSFER_ENCODING) {
                headers.entry(CONTENT_LENGTH).or_insert(HeaderValue::from(0));
            }
        } else if text(headers, "x-goog-stored-content-encoding") == Some("gzip")
            && !headers.contains_key(CONTENT_ENCODING)
        {
            return Err(Hopeless::Transcoded.into());
        }
        Ok(reply)
    }
}

/// Waits until the job's lock allows a write. Every attempt at a write asks anew, since the lock may be lost during an
/// outage.
async fn await_permit(traffic: &Traffic, retries: &mut Retries) -> Result<(), Hopeless> {
    loop {
        let permit = *locked(&traffic.permit);
        if permit.is_valid() {
            return Ok(());
        }
        if permit == Permit::Lost {
            return Err(Hopeless::LockLost);
        }
        if !retries.pause(None, "the folder's lock could not be renewed", traffic).await {
            return Err(Hopeless::LockLapsed);
        }
    }
}

fn is_listing(query: &str) -> bool {
    query.split('&').any(|pair| pair.starts_with("list-type="))
}

/// Whether an HTTP status means a temporary failure, which is worth retrying.
pub fn is_passing(status: u16) -> bool {
    matches!(status, 408 | 429 | 500 | 502..=504 | 506..)
}

fn text(headers: &HeaderMap, name: impl reqwest::header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The date in a header, as seconds since 1970.
fn time(headers: &HeaderMap, name: HeaderName) -> Option<i64> {
    Some(chrono::DateTime::parse_from_rfc2822(text(headers, name)?).ok()?.timestamp())
}

fn server_time(headers: &HeaderMap) -> i64 {
    time(headers, DATE)
        .unwrap_or_else(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64)
}

/// The pause that the server asks for in `Retry-After`, which holds either a number of seconds or a date.
fn asked_pause(headers: &HeaderMap) -> Option<Duration> {
    let seconds = text(headers, RETRY_AFTER)?.trim().parse().ok();
    let seconds = seconds.or_else(|| u64::try_from(time(headers, RETRY_AFTER)? - server_time(headers)).ok());
    seconds.map(Duration::from_secs)
}

/// Removes an `ETag` or a `Last-Modified` that could stay the same while the file's bytes change. A weak `ETag` causes
/// both headers to be removed, and a very recent or unreadable `Last-Modified` only itself.
fn drop_weak_validators(headers: &mut HeaderMap) {
    let is_strong = |tag: &str| tag.len() > 2 && tag.starts_with('"') && tag.ends_with('"');
    if text(headers, ETAG).is_some_and(|tag| !is_strong(tag)) {
        headers.remove(ETAG);
        headers.remove(LAST_MODIFIED);
    }
    if time(headers, LAST_MODIFIED).is_none_or(|time| time + RECENT_SECONDS >= server_time(headers)) {
        headers.remove(LAST_MODIFIED);
    }
}
