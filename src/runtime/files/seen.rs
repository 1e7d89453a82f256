//! The cache of what servers have told a job about objects and prefixes.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use super::download::Stat;
use crate::config::is_url;

pub type Listing = BTreeMap<String, Stat>;

#[derive(Default)]
pub struct Seen {
    pub folders: HashMap<PathBuf, Listing>,
    /// For a folder that was listed only for names with some prefix: that prefix, and the listing.
    pub partial: HashMap<PathBuf, (String, Listing)>,
    /// Cached metadata of single paths.
    pub single: HashMap<PathBuf, Option<Stat>>,
}

pub fn folder() -> Stat {
    Stat { is_folder: true, ..Stat::default() }
}

impl Seen {
    /// Answers from the cache: `Some(None)` if the path is known not to exist, and `None` if the server must be
    /// asked.
    pub fn stat(&self, url: &Path) -> Option<Option<Stat>> {
        let parent = url.parent().filter(|parent| is_url(parent));
        let name = url.file_name()?.to_str()?;
        if let Some((start, listing)) = parent.and_then(|parent| self.partial.get(parent))
            && name.starts_with(start)
        {
            return Some(listing.get(name).cloned());
        }
        match parent.and_then(|parent| self.folders.get(parent)) {
            Some(listing) => Some(listing.get(name).cloned()),
            None if parent
                .and_then(|parent| self.single.get(parent))
                .is_some_and(|above| above.as_ref().is_some_and(|above| !above.is_folder)) =>
            {
                Some(None)
            }
            None if self.is_under_nothing(url) => Some(None),
            None => self.single.get(url).cloned(),
        }
    }

    /// Whether a listing shows that one of the folders above a path does not exist.
    fn is_under_nothing(&self, url: &Path) -> bool {
        url.ancestors().skip(1).any(|folder| {
            let listing = folder.parent().and_then(|above| self.folders.get(above));
            let name = folder.file_name().and_then(|name| name.to_str());
            listing.zip(name).is_some_and(|(listing, name)| !listing.contains_key(name))
        })
    }
}
