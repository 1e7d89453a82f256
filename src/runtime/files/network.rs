//! Runs requests, retries those whose replies break off, and turns their failures into messages for the user.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{RecvTimeoutError, channel};

use futures_util::future::BoxFuture;
use object_store::ObjectStore;
use object_store::client::HttpError;
use object_store::list::PaginatedListStore;
use tokio::runtime::Handle;

use super::address::Cloud;
use super::retries::{Access, Retries};
use super::traffic::{POLL, Traffic};
use super::transport::{Hopeless, causes, is_passing};
use crate::error::{Error, ErrorKind, Result};

/// One object or prefix, with the client that reaches it.
#[derive(Clone)]
pub struct Remote {
    pub url: PathBuf,
    pub cloud: Cloud,
    pub key: object_store::path::Path,
    pub store: Arc<dyn ObjectStore>,
    pub pages: Option<Arc<dyn PaginatedListStore>>,
    pub access: Access,
    pub runtime: Handle,
    pub traffic: Arc<Traffic>,
}

pub type Reply<'f, T> = BoxFuture<'f, object_store::Result<T>>;

fn hopeless(error: &object_store::Error) -> Option<&Hopeless> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn is_of_connection(error: &object_store::Error) -> bool {
    causes(error).any(|cause| cause.is::<HttpError>())
}

/// Whether a failure has no HTTP status and is not a connection error. That usually means that the server reported
/// success, in a reply that `object_store` cannot use.
pub fn is_odd_reply(error: &object_store::Error) -> bool {
    status(error).is_none() && !is_of_connection(error)
}

/// The HTTP status of a failure. For most failures `object_store` gives it only in the error's text.
pub fn status(error: &object_store::Error) -> Option<u16> {
    error.to_string().split_once("status code: ")?.1.get(..3)?.parse().ok()
}

impl Remote {
    /// Decides whether a failed request should be retried, and if so waits before returning true. It retries only a
    /// reply whose body broke off or reports a temporary failure. The HTTP transport has already retried a failed
    /// connection or a temporary error status.
    pub async fn may_retry(&self, error: &object_store::Error, retries: &mut Retries) -> bool {
        let text = error.to_string();
        let is_broken = is_of_connection(error) && hopeless(error).is_none();
        // S3 reports some temporary failures in the body of a 200 or a 400 reply.
        let is_inside =
            text.contains("Server returned error response") || text.contains("<Code>RequestTimeout<");
        let cause = format!("the transfer of {} broke off", self.url.display());
        (is_broken || is_inside) && retries.pause(None, &cause, &self.traffic).await
    }

    /// Runs a request and waits for its result, which is the inner `Result`. A read is abandoned if the job is
    /// cancelled or a transfer has failed. A write is not, since it may be the checkpoint of a job that is stopping.
    pub fn call<T: Send + 'static>(
        &self,
        request: impl for<'r> Fn(&'r Self) -> Reply<'r, T> + Send + Sync + 'static,
    ) -> Result<object_store::Result<T>> {
        let (sender, receiver) = channel();
        let remote = self.clone();
        let task: BoxFuture<'static, ()> = Box::pin(async move {
            let mut retries = Retries::new(remote.access);
            loop {
                match request(&remote).await {
                    Err(error) if remote.may_retry(&error, &mut retries).await => {}
                    ended => return drop(sender.send(ended)),
                }
            }
        });
        self.runtime.spawn(task);
        loop {
            match receiver.recv_timeout(POLL) {
                Ok(reply) => return Ok(reply),
                Err(RecvTimeoutError::Timeout) if self.access != Access::Read => {}
                Err(RecvTimeoutError::Timeout) => self.traffic.check()?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::system(format!("the request for {} was lost.", self.url.display())));
                }
            }
        }
    }

    /// Turns a failed request into an error for the user. `action` completes "cannot …". Of the server's reply, only
    /// the status and the error code are shown, since the rest may quote the credentials.
    pub fn failure(&self, action: &str, error: &object_store::Error) -> Error {
        let url = self.url.display();
        let text = error.to_string();
        let credentials = self.cloud.usual_credentials();
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|found| found.0);
        let code = code.filter(|code| code.len() < 64 && code.bytes().all(|byte| byte.is_ascii_alphabetic()));
        let reply = |status: u16| {
            format!("the server answers {status}{}", code.map_or(String::new(), |code| format!(", {code}")))
        };
        let is_of_credentials = self.cloud != Cloud::Web
            && ["://169.254.", "://metadata.google", "/oauth2/", "://sts."]
                .iter()
                .any(|place| text.contains(place));
        let is_stale = matches!(code, Some("ExpiredToken" | "InvalidToken"));
        let why = causes(error).last().map(ToString::to_string).unwrap_or_default();
        let why = why.lines().next().unwrap_or_default().split('<').next().unwrap_or_default();
        let is_stopping = self.traffic.is_cancelled.load(Relaxed) && self.access != Access::OptionalWrite;
        match (status(error), error) {
            // The request was given up early, because the job has been asked to stop.
            (status, _) if is_stopping && status.is_none_or(is_passing) => Error::interrupted(),
            _ if matches!(hopeless(error), Some(Hopeless::Certificate(_))) => Error::system(format!(
                "cannot {action} {url}: {why}.\nCheck the host's name, and name the certificates of its authority with SSL_CERT_FILE or SSL_CERT_DIR{}.",
                if self.cloud == Cloud::Amazon { ", or AWS_CA_BUNDLE" } else { "" }
            )),
            _ if matches!(hopeless(error), Some(Hopeless::Transcoded)) => Error::data(format!(
                "cannot {action} {url}: it is stored with `Content-Encoding: gzip`, and {why}.\nUpload it without that header, or pipe it in."
            )),
            _ if matches!(hopeless(error), Some(Hopeless::LockLost)) => Error::system(format!(
                "cannot {action} {url}: {why}.\nWait for that run to end, or choose another folder with --out."
            )),
            _ if is_of_credentials => Error::system(format!(
                "cannot {action} {url}: no credentials could be had.\nSet {credentials}, or add --anonymous if the bucket is public."
            )),
            (_, object_store::Error::InvalidPath { .. }) => Error::data(format!(
                "cannot {action} {url}: a key under it has `//`, a step that is `.` or `..`, or a control character.\nRename that object, or name a narrower prefix."
            )),
            (Some(404), _) | (_, object_store::Error::NotFound { .. }) => {
                let what = if code.is_some_and(|code| code.contains("Bucket") || code.contains("Container")) {
                    "its bucket"
                } else {
                    "it"
                };
                Error::data(format!("cannot {action} {url}: {what} does not exist.\nCheck the URL."))
            }
            (Some(412), _) => changed(&self.url),
            (Some(status), _) if is_stale || matches!(status, 401 | 403) => {
                let remedy = match self.cloud {
                    Cloud::Web => "Check that the URL is whole and has not expired.".into(),
                    _ if is_stale || action == "write" => {
                        format!("Check {credentials}, what they are allowed, and that they have not expired.")
                    }
                    _ => format!(
                        "Check {credentials} and what they are allowed, or add --anonymous if the bucket is public."
                    ),
                };
                Error::system(format!(
                    "cannot {action} {url}: access is refused, and {}.\n{remedy}",
                    reply(status)
                ))
            }
            (Some(status), _) if is_passing(status) => Error::system(format!(
                "cannot {action} {url}: {}, and has not recovered in time.\nTry again later, with --resume. NMFSTREAM_PATIENCE_SECONDS sets how long to wait.",
                reply(status)
            )),
            (Some(status), _) => Error::system(format!(
                "cannot {action} {url}: {}.\nCheck the URL, the region and the endpoint.",
                reply(status)
            )),
            _ if text.contains("without LOCATION") => Error::system(format!(
                "cannot {action} {url}: the bucket is in another region.\nSet AWS_REGION."
            )),
            _ if text.contains("Content-Length") && self.cloud == Cloud::Web => Error::data(format!(
                "cannot {action} {url}: the server does not give its size.\nPipe it in, as in `curl URL | nmfstream fit -`."
            )),
            _ => Error::system(format!(
                "cannot {action} {url}: {why}.\nCheck the network, the endpoint and {credentials}."
            )),
        }
    }
}

pub fn changed(url: &Path) -> Error {
    Error::new(
        ErrorKind::Changed,
        format!(
            "{} changed while it was being read.\nLet whatever writes it finish, then run again.",
            url.display()
        ),
    )
}
