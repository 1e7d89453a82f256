//! Access to files on a disk, in a bucket, on a web server or on stdin. The rest of the program treats a URL as an
//! ordinary path, from which the secrets have been removed. Apart from MPI, only this module uses the network.

mod address;
mod client;
mod download;
mod environment;
mod lease;
mod listing;
mod network;
mod profile;
mod retries;
mod seen;
mod traffic;
mod transport;
mod upload;
mod web;

pub use download::{Download, Stat};
pub use lease::Locking;
pub use retries::Access;
pub use seen::Listing;

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use self::address::{Address, Cloud};
use self::client::{Client, Request, Signing, connect};
use self::network::{Remote, changed};
use self::seen::Seen;
use self::traffic::{POLL, Traffic};
use self::transport::Connections;
use super::budget::Budget;
use super::durable::Seal;
use super::locks::locked;
use super::machine;
use super::progress::{Event, Observer};
use crate::config::{Settings, is_on_the_web, is_stdin, is_url};
use crate::error::{Error, ErrorKind, IoContext, Result, escaped};
use crate::secrets::bare_url;

/// The memory that is set aside for the network clients' code and buffers, and for the pieces of a multipart
/// upload.
const NETWORK_MEMORY: usize = 20 << 20;
/// The most entries in the cache of downloads, and roughly the most in the caches of clients and of web hosts. Each
/// entry holds a file or a connection open.
const MOST_KEPT: usize = 128;
/// The most objects that are prefetched ahead of the reader, and the number of bytes after which no further object is
/// begun.
const AHEAD: (usize, u64) = (32, 256 << 20);

/// The least time between two messages that tell the user what the job is waiting for, such as an outage or a lock.
const REMINDER: Duration = Duration::from_secs(30);

/// One job's access to files, with its clients, secrets and cached listings.
#[derive(Clone, Default)]
pub struct Files(Arc<Session>);

#[derive(Default)]
struct Session {
    scratch: Option<PathBuf>,
    is_anonymous: bool,
    /// The result folder. Requests to its bucket are signed if there are credentials, even with `anonymous`.
    out: Option<PathBuf>,
    is_remote: bool,
    /// The job's memory budget in bytes, or `None` outside a job, where there is no limit.
    total_memory: Option<usize>,
    /// The URLs as the user gave them, keyed by the same URLs without their secrets.
    secrets: Mutex<HashMap<PathBuf, String>>,
    runtime: OnceLock<Result<Runtime>>,
    /// The cached clients, keyed by the bucket's or file's URL and the kind of access.
    clients: Mutex<HashMap<(String, Access), Client>>,
    /// The connections that the clients of one web host share, keyed by the host with its user and password.
    web_hosts: Mutex<HashMap<String, Connections>>,
    traffic: Arc<Traffic>,
    seen: Mutex<Seen>,
    downloads: Mutex<HashMap<PathBuf, Arc<Download>>>,
    stdin: OnceLock<Result<(Arc<Download>, Stat)>>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.traffic.is_cancelled.store(true, Relaxed);
        self.runtime.take().into_iter().flatten().for_each(Runtime::shutdown_background);
    }
}

impl std::fmt::Debug for Files {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Files")
    }
}

/// A local path from which a library can read a file. For a remote file it is valid only while this value lives.
pub struct Local {
    pub path: PathBuf,
    download: Option<Arc<Download>>,
}

impl Local {
    pub fn of(download: Arc<Download>) -> Result<Self> {
        download.announce(0..download.size);
        download.require(0..download.size)?;
        Ok(Self { path: format!("/dev/fd/{}", download.file.as_raw_fd()).into(), download: Some(download) })
    }

    /// Calls `open` with the path, for a library that resolves symbolic links before it opens a file. A
    /// download's path is a link to a scratch file that has been deleted, so resolving it would fail. An
    /// empty file is therefore created at the link's target for the duration of the call.
    pub fn resolvable<T>(&self, open: impl FnOnce(&Path) -> T) -> T {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = locked(&ONE_AT_A_TIME);
        let stand_in = self
            .download
            .as_ref()
            .and_then(|_| self.path.read_link().ok())
            .filter(|path| File::create_new(path).is_ok());
        let opened = open(&self.path);
        stand_in.map(std::fs::remove_file);
        opened
    }

    pub fn at(path: &Path) -> Self {
        Self { path: path.into(), download: None }
    }
}

impl Files {
    /// Sets up file access for a job, and removes the secrets from the URLs in `settings`. `beside` is a path
    /// or URL that the job uses and that is not in `settings`.
    pub fn for_job(settings: &mut Settings, beside: Option<&Path>) -> Self {
        let secrets = Mutex::<HashMap<_, _>>::default();
        let is_remote = OnceLock::new();
        let bare = |path: &Path| {
            is_url(path).then(|| is_remote.set(()));
            take_secrets(path, &secrets)
        };
        settings.map_paths(&bare);
        beside.map(bare);
        let out = settings.output.dir.clone();
        let scratch =
            settings.resources.scratch.clone().or(settings.output.dir.clone().filter(|dir| !is_url(dir)));
        let mut session = Session::default();
        session.scratch = scratch;
        session.is_anonymous = settings.input.anonymous;
        session.out = out;
        session.is_remote = is_remote.get().is_some();
        session.secrets = secrets;
        session.total_memory = Some(machine::memory_budget(&settings.resources));
        Self(session.into())
    }

    /// Remembers any secrets in a URL, and returns the URL without them, which is the path to use from then on.
    pub fn adopt(&self, path: &Path) -> PathBuf {
        take_secrets(path, &self.0.secrets)
    }

    /// The memory that the job's budget must set aside for network access.
    pub fn memory(&self) -> usize {
        if self.0.is_remote { NETWORK_MEMORY } else { 0 }
    }

    /// The job's memory budget, which limits the metadata that is read while the input is being found.
    pub fn budget(&self) -> Budget {
        let mut budget = Budget::new(self.0.total_memory.unwrap_or(usize::MAX / 64));
        budget.spent += self.memory();
        budget
    }

    /// Locks `folder` by creating an object called `name` in it. If the result is [`Locking::Held`], the job from then
    /// on writes to a bucket only while that lock is known to be its own.
    pub fn lock(&self, folder: &Path, name: &str) -> Result<Locking> {
        lease::take(self.remote(&folder.join(name), Access::Lock)?, folder)
    }

    fn traffic(&self) -> &Traffic {
        &self.0.traffic
    }

    fn remote(&self, url: &Path, access: Access) -> Result<Remote> {
        let address = Address::of(url)?;
        let session = &self.0;
        let given =
            url.ancestors().find_map(|above| Some((above, locked(&session.secrets).get(above)?.clone())));
        let whole = given.map_or(url.to_string_lossy().into(), |(above, given)| {
            let (head, query) = given.split_at(given.find('?').unwrap_or(given.len()));
            let below = url.strip_prefix(above).unwrap_or(url);
            if below.as_os_str().is_empty() {
                given.clone()
            } else {
                format!("{}{query}", Path::new(head).join(below).display())
            }
        });
        let is_web = address.cloud == Cloud::Web;
        let signing = match session.out.as_ref().is_some_and(|out| out.starts_with(address.root)) {
            _ if !session.is_anonymous => Signing::Always,
            true => Signing::IfCredentials,
            false => Signing::Never,
        };
        let runtime = session.runtime.get_or_init(|| {
            let built = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(machine::cores().min(4))
                .enable_all()
                .build();
            built.map_err(|cause| Error::system(format!("cannot start the network's threads: {cause}")))
        });
        let runtime = runtime.as_ref().map_err(Error::clone)?.handle().clone();
        let name = (
            if is_web {
                whole.clone()
            } else {
                format!("{}?{}", address.root, whole.split_once('?').unwrap_or_default().1)
            },
            access,
        );
        let mut clients = locked(&session.clients);
        let Client { store, pages } = match clients.get(&name) {
            Some(client) => client.clone(),
            None => {
                let mut hosts = locked(&session.web_hosts);
                // The caches are limited, since each web file has a client and each host keeps connections open.
                (clients.len() > MOST_KEPT).then(|| clients.clear());
                (hosts.len() > MOST_KEPT).then(|| hosts.clear());
                let host = whole.split(['/', '?']).take(3).collect();
                let shared = is_web.then(|| hosts.entry(host).or_default().clone());
                let request = Request { address: &address, whole: &whole, signing, access, shared };
                clients.entry(name).insert_entry(connect(request, &runtime, &session.traffic)?).get().clone()
            }
        };
        let key = object_store::path::Path::parse(if is_web { "" } else { address.key });
        let key = key.map_err(|_| {
            Error::settings(format!(
                "{} has an empty step, a `.` or a `..`.\nSpell the URL plainly.",
                url.display()
            ))
        })?;
        Ok(Remote {
            url: url.into(),
            cloud: address.cloud,
            key,
            store,
            pages,
            access,
            runtime,
            traffic: session.traffic.clone(),
        })
    }

    fn scratch_file(&self) -> Result<(File, PathBuf)> {
        let folder =
            self.0.scratch.clone().filter(|folder| folder.is_dir()).unwrap_or_else(machine::system_scratch);
        Ok((tempfile::tempfile_in(&folder).during("create a scratch file in", &folder)?, folder))
    }

    /// Copies all of stdin to a scratch file, on the first call only, since readers need to seek.
    fn stdin(&self) -> Result<(Arc<Download>, Stat)> {
        let copy = || {
            if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
                return Err(Error::settings(
                    "the input is `-`, and stdin is a terminal.\nPipe the data in, or name a file.",
                ));
            }
            let (mut file, scratch) = self.scratch_file()?;
            let mut buffer = vec![0; 1 << 18];
            let mut stdin = std::io::stdin().lock();
            let mut hasher = crc32fast::Hasher::new();
            let mut size = 0;
            let traffic = self.traffic();
            traffic.waiting[0].fetch_add(1, Relaxed);
            while let count @ 1.. = stdin.read(&mut buffer).during("read", Path::new("stdin"))? {
                std::io::Write::write_all(&mut file, &buffer[..count])
                    .during("write a scratch file in", &scratch)?;
                hasher.update(&buffer[..count]);
                size += count as u64;
                traffic.done.fetch_add(count as u64, Relaxed);
                traffic.check()?;
            }
            traffic.waiting[0].fetch_sub(1, Relaxed);
            let stat = Stat::of_content(size, hasher.finalize());
            Ok((Download::new(file, size, None, &scratch)?, stat))
        };
        self.0.stdin.get_or_init(copy).clone()
    }

    /// The download of a URL or of stdin, or `None` for a file on a disk. Up to [`MOST_KEPT`] downloads of URLs are
    /// cached for later readers, until they are released or forgotten.
    pub fn download(&self, path: &Path) -> Result<Option<Arc<Download>>> {
        if is_stdin(path) {
            return Ok(Some(self.stdin()?.0));
        }
        if !is_url(path) {
            return Ok(None);
        }
        let stat = self.stat_of(path)?;
        if let Some(download) = locked(&self.0.downloads).get(path) {
            return Ok(Some(download.clone()));
        }
        let remote = self.remote(path, Access::Read)?;
        if stat.is_checksummed {
            let (download, now) = self.download_whole(&remote)?;
            if now != stat {
                return Err(self.traffic().failure.get_or_init(|| changed(path)).clone());
            }
            return Ok(Some(download));
        }
        let (file, scratch) = self.scratch_file()?;
        let download = Download::new(file, stat.size, Some((remote, stat)), &scratch)?;
        self.keep(path, &download);
        Ok(Some(download))
    }

    fn download_whole(&self, remote: &Remote) -> Result<(Arc<Download>, Stat)> {
        let (file, scratch) = self.scratch_file()?;
        let (download, stat) = web::fetch(remote, file, &scratch).inspect_err(|failure| {
            self.traffic().failure.get_or_init(|| failure.clone());
        })?;
        self.keep(&remote.url, &download);
        Ok((download, stat))
    }

    fn keep(&self, path: &Path, download: &Arc<Download>) {
        let mut kept = locked(&self.0.downloads);
        if kept.len() < MOST_KEPT {
            kept.insert(path.into(), download.clone());
        }
    }

    /// Starts downloading the last `tail` bytes of the first few of `paths`, which will be read next. A `tail` of
    /// `u64::MAX` fetches whole objects.
    pub fn prefetch<'p>(&self, paths: impl IntoIterator<Item = &'p Path>, tail: u64) {
        let mut room = AHEAD.1;
        for path in
            paths.into_iter().take(AHEAD.0).take_while(|path| is_url(path)).filter(|path| self.is_file(path))
        {
            let is_kept = || locked(&self.0.downloads).contains_key(path);
            // Errors are ignored here, since they will occur again when the object is read.
            let Ok(Some(download)) = self.download(path) else { return };
            if !is_kept() || room == 0 {
                return;
            }
            download.announce(download.size.saturating_sub(tail)..download.size);
            room = room.saturating_sub(download.size.min(tail));
        }
    }

    /// Drops the cached download of an object. Its scratch space is freed once no reader holds the download.
    pub fn release(&self, path: &Path) {
        locked(&self.0.downloads).remove(path);
    }

    /// Drops what is cached about `url` and the paths above and below it, so that the next query goes to the server.
    pub fn forget(&self, url: &Path) {
        let is_near = |other: &PathBuf| other.starts_with(url) || url.starts_with(other);
        let mut seen = locked(&self.0.seen);
        seen.folders.retain(|other, _| !is_near(other));
        seen.partial.retain(|other, _| !is_near(other));
        seen.single.retain(|other, _| !is_near(other));
        locked(&self.0.downloads).retain(|other, _| !is_near(other));
    }

    /// Drops the cached listings, metadata and downloads of URLs. It is meant for when the input has been loaded.
    pub fn forget_all(&self) {
        *locked(&self.0.seen) = Seen::default();
        *locked(&self.0.downloads) = HashMap::new();
    }

    pub fn local(&self, path: &Path) -> Result<Local> {
        self.download(path)?.map_or_else(|| Ok(Local::at(path)), Local::of)
    }

    pub fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let bytes = std::fs::read(&self.local(path)?.path).during("read", path);
        self.release(path);
        bytes
    }

    pub fn seal(&self, path: &Path) -> Result<Seal> {
        File::open(&self.local(path)?.path).and_then(Seal::of).during("read", path)
    }

    /// Fails if the job has been cancelled, or if a transfer has recorded a failure that ends the job, even one whose
    /// caller ignored the error.
    pub fn check(&self) -> Result<()> {
        self.traffic().check()
    }

    /// Returns the error from [`Self::check`] in place of `error`, if there is one, since a failed or cancelled
    /// transfer is then the real cause. An `error` that is an interruption is returned unchanged.
    pub fn explain(&self, error: Error) -> Error {
        match self.check() {
            Err(cause) if error.kind() != ErrorKind::Interrupted => cause,
            _ => error,
        }
    }

    /// Runs `work` while another thread reports the progress of transfers to the observer, and cancels them if the
    /// observer asks.
    pub fn watched<T>(&self, observer: &dyn Observer, work: impl FnOnce() -> Result<T>) -> Result<T> {
        std::thread::scope(|scope| {
            let (_working, ended) = std::sync::mpsc::channel();
            scope.spawn(|| self.watch(observer, ended));
            work().map_err(|error| self.explain(error))
        })
    }

    /// Reports transfers to the observer until the sender of `ended` is dropped.
    fn watch(&self, observer: &dyn Observer, ended: Receiver<()>) {
        let traffic = self.traffic();
        let mut before = 0;
        let mut reminded_at = None::<Instant>;
        while ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
            if traffic.waiting.iter().any(|count| count.load(Relaxed) > 0)
                || Arc::strong_count(&self.0.traffic) > 1
            {
                traffic.is_cancelled.fetch_or(observer.cancelled(), Relaxed);
            }
            let reason = locked(&traffic.reason_for_wait).take();
            if let Some(line) = reason
                && reminded_at.is_none_or(|time| time.elapsed() >= REMINDER)
            {
                observer.notify(Event::Note(&escaped(&line)));
                reminded_at = Some(Instant::now());
            }
            let [done, total] = [&traffic.done, &traffic.total].map(|bytes| bytes.load(Relaxed));
            let name = match traffic.waiting.each_ref().map(|count| count.load(Relaxed) > 0) {
                [true, _] if total == 0 => "receiving",
                [true, _] => "downloading",
                [_, true] if total > before => "uploading",
                // All transfers are complete, so the next one's progress starts from 0.
                _ if done >= total => {
                    before = done;
                    continue;
                }
                _ => continue,
            };
            observer.notify(Event::Stage {
                name,
                done: done.saturating_sub(before),
                total: total.saturating_sub(before),
            });
        }
    }
}

fn take_secrets(path: &Path, secrets: &Mutex<HashMap<PathBuf, String>>) -> PathBuf {
    let given = match path.to_str() {
        Some(given) if is_url(path) => given,
        _ => return path.into(),
    };
    let bare = bare_url(given);
    let mut secrets = locked(secrets);
    if !is_on_the_web(path) && bare == given {
        return path.into();
    }
    // Two web URLs that differ only in their queries look the same once the queries are removed. The later
    // one gets a suffix such as `#2`.
    let is_free =
        |name: &PathBuf| !is_on_the_web(path) || secrets.get(name).is_none_or(|other| other == given);
    let numbered = (2..).map(|number| format!("{bare}#{number}"));
    let name =
        [bare.clone()].into_iter().chain(numbered).map(PathBuf::from).find(is_free).unwrap_or_default();
    secrets.insert(name.clone(), given.into());
    name
}
