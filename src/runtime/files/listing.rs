//! Lists folders and prefixes, and finds the metadata of paths. A server's answers are cached until [`Files::forget`]
//! or [`Files::forget_all`] drops them, so that the steps of loading see the same objects.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use object_store::list::PaginatedListOptions;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::address::Cloud;
use super::download::Stat;
use super::network::{Remote, status};
use super::retries::Access;
use super::seen::{Listing, Seen, folder};
use super::{Files, is_stdin, web};
use crate::config::is_url;
use crate::error::{Error, IoContext, Result};
use crate::runtime::locks::locked;

/// Whether an object is taken for the marker of a folder: it is empty, and its name has no extension. Cloud consoles
/// create such objects, and `object_store` lists them as files.
fn is_marker(meta: &ObjectMeta) -> bool {
    meta.size == 0 && meta.location.extension().is_none()
}

/// Whether any object lies under a prefix, other than an empty object that only marks the prefix as a folder.
async fn holds_anything(remote: &Remote) -> object_store::Result<bool> {
    let Some(pages) = &remote.pages else { return Ok(false) };
    let prefix = (!remote.key.as_ref().is_empty()).then(|| format!("{}/", remote.key));
    let mut options = PaginatedListOptions { max_keys: Some(1), ..PaginatedListOptions::default() };
    loop {
        let page = pages.list_paginated(prefix.as_deref(), options.clone()).await?;
        if page.result.objects.iter().any(|meta| meta.location != remote.key) {
            return Ok(true);
        }
        options.page_token = page.page_token.filter(|token| !token.is_empty());
        if options.page_token.is_none() {
            return Ok(false);
        }
        // A server may send empty pages, for example after deletions, so ask for full pages from now on.
        options.max_keys = None;
    }
}

fn examine(remote: &Remote) -> Result<object_store::Result<Option<Stat>>> {
    remote.call(|remote| {
        Box::pin(async {
            let Remote { store, key, .. } = remote;
            let own = match key.as_ref().is_empty() {
                true => Ok(None),
                false => match store.head(key).await {
                    Ok(meta) if meta.size > 0 => return Ok(Some((&meta).into())),
                    Err(object_store::Error::NotFound { .. }) => Ok(None),
                    Err(error) if status(&error).is_none() => return Err(error),
                    // A user who may list the folder `x/` can still be refused access to an object called
                    // `x`. So keep the error, and see whether the path can be listed as a folder.
                    other => other.map(|meta| Some((&meta).into())),
                },
            };
            match holds_anything(remote).await {
                Ok(true) | Err(object_store::Error::InvalidPath { .. }) => Ok(Some(folder())),
                Ok(false) => own,
                // Unless HEAD found an object, report the listing's error. Unlike the reply to a HEAD request, it has a
                // body that says why.
                Err(error) => own.ok().flatten().map(Some).ok_or(error),
            }
        })
    })
}

/// How far below a prefix a listing goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    One,
    All,
}

/// Lists the names under a prefix that begin with `start`. Returns the listing of each folder, by its URL.
fn list(
    remote: &Remote,
    start: &str,
    depth: Depth,
) -> Result<object_store::Result<HashMap<PathBuf, Listing>>> {
    let prefix =
        if remote.key.as_ref().is_empty() { start.into() } else { format!("{}/{start}", remote.key) };
    remote.call(move |remote| {
        let prefix = Some(prefix.clone()).filter(|prefix| !prefix.is_empty());
        Box::pin(async move {
            let mut folders = HashMap::from([(remote.url.clone(), Listing::new())]);
            let Some(pages) = &remote.pages else { return Ok(folders) };
            let delimiter = (depth == Depth::One).then_some("/".into());
            let mut options = PaginatedListOptions { delimiter, ..PaginatedListOptions::default() };
            loop {
                let page = pages.list_paginated(prefix.as_deref(), options.clone()).await?;
                let objects = page.result.objects.iter().filter(|meta| !is_marker(meta));
                let files = objects.map(|meta| (&meta.location, Stat::from(meta)));
                for (key, stat) in files.chain(page.result.common_prefixes.iter().map(|key| (key, folder())))
                {
                    let steps: Vec<_> = key.prefix_match(&remote.key).into_iter().flatten().collect();
                    let mut above = remote.url.clone();
                    for (at, step) in steps.iter().enumerate() {
                        let stat = if at + 1 == steps.len() { stat.clone() } else { folder() };
                        folders.entry(above.clone()).or_default().insert(step.as_ref().into(), stat);
                        above.push(step.as_ref());
                    }
                }
                options.page_token = page.page_token.filter(|token| !token.is_empty());
                if options.page_token.is_none() {
                    return Ok(folders);
                }
            }
        })
    })
}

impl Files {
    /// The metadata of a file or a folder, or `None` if nothing exists at `path`.
    pub fn stat(&self, path: &Path) -> Result<Option<Stat>> {
        if is_stdin(path) {
            return self.stdin().map(|(_, stat)| Some(stat));
        }
        if !is_url(path) {
            let metadata = match std::fs::metadata(path) {
                Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
                found => found.during("examine", path)?,
            };
            let changed = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            let stamp = changed.unwrap_or_default().as_nanos().to_le_bytes().into();
            return Ok(Some(Stat {
                is_folder: metadata.is_dir(),
                size: metadata.len(),
                stamp,
                ..Stat::default()
            }));
        }
        if let Some(known) = locked(&self.0.seen).stat(path) {
            return Ok(known);
        }
        if let Some(failure) = self.traffic().failure.get() {
            return Err(failure.clone());
        }
        let remote = self.remote(path, Access::Read)?;
        let reply =
            if remote.cloud == Cloud::Web { self.examine_on_web(&remote)? } else { examine(&remote)? };
        let found = reply.map_err(|error| {
            let failure = remote.failure("read", &error);
            // Callers such as `exists` treat any error as "the path does not exist". That is acceptable for a denied
            // request or a missing object. Any other failure is recorded here, so that it ends the job.
            if !matches!(status(&error), Some(401 | 403 | 404)) {
                remote.traffic.failure.get_or_init(|| failure.clone());
            }
            failure
        })?;
        locked(&self.0.seen).single.insert(path.into(), found.clone());
        Ok(found)
    }

    fn examine_on_web(&self, remote: &Remote) -> Result<object_store::Result<Option<Stat>>> {
        Ok(match remote.call(|remote| Box::pin(web::probe(remote)))? {
            Ok(None) => Ok(Some(self.download_whole(remote)?.1)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => other,
        })
    }

    /// Like `stat`, but a missing path is an error.
    pub fn stat_of(&self, path: &Path) -> Result<Stat> {
        self.stat(path)?.ok_or_else(|| match is_url(path) {
            true => Error::data(format!("{} does not exist.\nCheck the URL.", path.display())),
            false => Error::io("examine", path, &std::io::Error::from_raw_os_error(libc::ENOENT)),
        })
    }

    pub fn exists(&self, path: &Path) -> bool {
        matches!(self.stat(path), Ok(Some(_)))
    }

    pub fn is_dir(&self, path: &Path) -> bool {
        self.stat(path).is_ok_and(|found| found.is_some_and(|found| found.is_folder))
    }

    /// Whether `path` is a regular file, an object or stdin. A named pipe does not count.
    pub fn is_file(&self, path: &Path) -> bool {
        if is_url(path) || is_stdin(path) { self.exists(path) && !self.is_dir(path) } else { path.is_file() }
    }

    /// The paths of a folder's entries, in no particular order.
    pub fn entries(&self, path: &Path) -> Result<Vec<PathBuf>> {
        if !is_url(path) {
            let entries =
                std::fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            return entries.during("list", path);
        }
        Ok(self.listing(path)?.into_keys().map(|name| path.join(name)).collect())
    }

    /// The names and metadata of the objects and folders directly under a prefix in a bucket.
    pub fn listing(&self, url: &Path) -> Result<Listing> {
        if let Some(listing) = locked(&self.0.seen).folders.get(url) {
            return Ok(listing.clone());
        }
        let remote = self.listable(url)?;
        let found = list(&remote, "", Depth::One)?;
        let listing = found.map_err(|error| remote.failure("list", &error))?.remove(url).unwrap_or_default();
        locked(&self.0.seen).folders.insert(url.into(), listing.clone());
        Ok(listing)
    }

    /// Lists everything under a bucket's prefix at once and caches it, which saves a request for each folder. It does
    /// nothing for a local path.
    pub fn survey(&self, url: &Path) -> Result<()> {
        let is_known = |seen: &Seen| {
            seen.folders.get(url).is_some_and(|listing| {
                listing
                    .iter()
                    .all(|(name, stat)| !stat.is_folder || seen.folders.contains_key(&url.join(name)))
            })
        };
        if !is_url(url) || is_known(&locked(&self.0.seen)) {
            return Ok(());
        }
        let remote = self.listable(url)?;
        let found = list(&remote, "", Depth::All)?;
        // One key that `object_store` cannot parse fails the whole listing. The job may never need that key's
        // folder, so cache nothing, and let each folder be listed when it is needed.
        if matches!(found, Err(object_store::Error::InvalidPath { .. })) {
            return Ok(());
        }
        let mut seen = locked(&self.0.seen);
        for (folder, listing) in found.map_err(|error| remote.failure("list", &error))? {
            seen.folders.entry(folder).or_insert(listing);
        }
        Ok(())
    }

    /// Lists the entries under a prefix whose names begin with `start`. If the answer comes from the cache, it may have
    /// other names too.
    fn listing_from(&self, url: &Path, start: &str, depth: Depth) -> Result<Listing> {
        {
            let seen = locked(&self.0.seen);
            let partial = seen.partial.get(url).filter(|(known, _)| start.starts_with(known));
            if let Some(listing) = seen.folders.get(url).or(partial.map(|(_, listing)| listing)) {
                return Ok(listing.clone());
            }
        }
        let remote = self.listable(url)?;
        let mut folders = match list(&remote, start, depth)? {
            // One key that `object_store` cannot parse fails a listing of all levels. The job may never need
            // that key's folder, so list only one level.
            Err(object_store::Error::InvalidPath { .. }) if depth == Depth::All => {
                return self.listing_from(url, start, Depth::One);
            }
            found => found.map_err(|error| remote.failure("list", &error))?,
        };
        let listing = folders.remove(url).unwrap_or_default();
        let mut seen = locked(&self.0.seen);
        for (folder, listing) in folders {
            seen.folders.entry(folder).or_insert(listing);
        }
        if let Some((_, earlier)) = seen.partial.insert(url.into(), (start.into(), listing.clone())) {
            seen.single.extend(earlier.into_iter().map(|(name, stat)| (url.join(name), Some(stat))));
        }
        Ok(listing)
    }

    fn listable(&self, url: &Path) -> Result<Remote> {
        let remote = self.remote(url, Access::Read)?;
        if remote.cloud == Cloud::Web {
            return Err(Error::data(format!(
                "{} cannot be listed, as nothing on a web server can.\nName each file, or use the bucket's own URL.",
                url.display()
            )));
        }
        Ok(remote)
    }

    /// The paths that a glob matches, in no particular order.
    pub fn glob(&self, pattern: &str) -> Result<Vec<PathBuf>> {
        let bad = |why| Error::settings(format!("{pattern} is a bad glob: {why}"));
        if !is_url(Path::new(pattern)) {
            let found = glob::glob(pattern).map_err(bad)?;
            return found
                .map(|entry| entry.map_err(|why| Error::io("list", why.path(), why.error())))
                .collect();
        }
        let (root, rest) =
            pattern.split_at(pattern[..pattern.find(['*', '?', '[']).unwrap_or(0)].rfind('/').unwrap_or(0));
        if !is_url(Path::new(root)) {
            return Err(Error::settings(format!("{pattern} has a glob for its bucket.\nName the bucket.")));
        }
        let mut found = vec![PathBuf::from(root)];
        let steps = rest.split('/').filter(|step| !step.is_empty());
        let first = steps.clone().next().unwrap_or_default();
        let start = &first[..first.find(['*', '?', '[']).unwrap_or(0)];
        let depth = if steps.clone().count() > 1 { Depth::All } else { Depth::One };
        let mut narrowed = None;
        if !start.is_empty() {
            narrowed = Some(self.listing_from(&found[0], start, depth)?);
        } else if depth == Depth::All {
            self.survey(&found[0])?;
        }
        for step in steps {
            let wanted = glob::Pattern::new(step).map_err(bad)?;
            let mut folders = std::mem::take(&mut found);
            while let Some(folder) = folders.pop() {
                if folder != Path::new(root) && !self.is_dir(&folder) {
                    continue;
                }
                let names = narrowed.take().map_or_else(|| self.listing(&folder), Ok)?.into_keys();
                if step == "**" {
                    folders.extend(names.map(|name| folder.join(name)));
                    found.push(folder);
                } else {
                    found.extend(names.filter(|name| wanted.matches(name)).map(|name| folder.join(name)));
                }
            }
        }
        Ok(found)
    }
}
