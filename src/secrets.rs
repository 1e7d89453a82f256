//! Keeps secrets out of messages and files: passwords and signatures in URLs, and the values of secret variables.

use std::collections::BTreeMap;
use std::sync::{PoisonError, RwLock};

/// The secret environment variables that job files have used, as a map from value to name. All the jobs in a process
/// share it, as they share the environment.
static VARIABLES: RwLock<BTreeMap<String, String>> = RwLock::new(BTreeMap::new());

/// Marks `value` as a secret, which [`masked`] replaces with `${name}` from now on.
pub fn remember(name: &str, value: &str) {
    VARIABLES.write().unwrap_or_else(PoisonError::into_inner).insert(value.into(), name.into());
}

/// Replaces the value of each secret variable with `${NAME}`.
pub fn masked(text: &str) -> String {
    let variables = VARIABLES.read().unwrap_or_else(PoisonError::into_inner);
    // The map is walked in reverse order, so that a secret is replaced before any shorter one that it begins with.
    variables
        .iter()
        .rev()
        .fold(text.into(), |text, (value, name)| text.replace(value, &format!("${{{name}}}")))
}

/// Masks the secret variables in some text, and applies [`bare_url`] to each URL in it.
pub fn without_secrets(text: &str) -> String {
    let mut text = &*masked(text);
    let mut shown = String::new();
    while let Some(at) = text.find("://") {
        let start = text[..at].trim_end_matches(|letter: char| letter.is_ascii_alphanumeric()).len();
        let line = text[at + 3..].split(['\n', '"', '`']).next().unwrap_or_default();
        // A URL's path may contain spaces but its query cannot, so the URL ends at the first space after the `?`.
        let query = line.find('?').unwrap_or(line.len());
        let end = match line.find("://") {
            Some(next) if next < query => line[..next].rfind(' ').unwrap_or(next),
            _ => query + line[query..].find(' ').unwrap_or(line.len() - query),
        };
        shown += &text[..start];
        shown += &bare_url(&text[start..at + 3 + end]);
        text = &text[at + 3 + end..];
    }
    shown + text
}

/// Removes any user name and password from one URL, and a query that may be a secret. A web URL loses any query. In a
/// bucket's URL a `?` may be a wildcard, so what follows it is removed only if it looks like a signature, a token or a
/// version.
pub fn bare_url(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let (place, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
    let is_web = scheme.to_lowercase().starts_with("http");
    let words = query.to_lowercase();
    let is_secret = match &*scheme.to_lowercase() {
        "s3" | "s3a" | "gs" => ["x-amz-", "x-goog-", "signature=", "versionid=", "generation="]
            .iter()
            .any(|key| words.contains(key)),
        _ => is_web || query.split_once('=').is_some_and(|(key, _)| !key.contains('/')),
    };
    let host = place.find(['/', ' ']).unwrap_or(place.len());
    // A bucket's name has no port, so a colon there starts a secret key, which may contain slashes.
    let user = match place[..host].contains(':') {
        true if !is_web => place.find('@'),
        _ if is_web => place[..host].rfind('@'),
        _ => None,
    };
    format!("{scheme}://{}{}", &place[user.map_or(0, |at| at + 1)..], if is_secret { "" } else { query })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_loses_its_secrets_and_keeps_its_globs() {
        for (given, shown) in [
            (
                "cannot read https://me:pw@host/v.npy?X-Amz-Signature=a/b&c=d today",
                "cannot read https://host/v.npy today",
            ),
            (
                "path = \"az://box/my data?sv=1&sig=x\" and http://h/a?token",
                "path = \"az://box/my data\" and http://h/a",
            ),
            ("s3://b/part-?/year=2020/?.npy", "s3://b/part-?/year=2020/?.npy"),
            ("abfs://box@account.dfs.core.windows.net/v", "abfs://box@account.dfs.core.windows.net/v"),
            ("s3://key:secret@b/v", "s3://b/v"),
            ("s3://key:se/cret@b/v", "s3://b/v"),
            ("s3://b/run?_k=3/*.npy", "s3://b/run?_k=3/*.npy"),
            ("s3://b/v?X-Amz-Signature=1", "s3://b/v"),
            ("https://h/get?url=https://x/y&token=S, again", "https://h/get again"),
            ("from s3://a/é to https://me:pw@h/v?k", "from s3://a/é to https://h/v"),
        ] {
            assert_eq!(without_secrets(given), shown);
        }
    }
}
