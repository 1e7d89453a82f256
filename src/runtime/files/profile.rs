//! Reads an AWS profile from the shared `config` and `credentials` files.

use std::collections::HashMap;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::Path;

use crate::error::{IoContext, Result};

/// The settings that make a profile fetch its credentials from elsewhere, even if it also has access keys.
const INDIRECT: [&str; 3] = ["role_arn", "sso_session", "sso_start_url"];

#[derive(Default)]
pub struct Profile(HashMap<String, String>);

impl Profile {
    /// The profile called `name`. It is empty if neither file has it. Where both have a key, `credentials` wins.
    pub fn read(name: &str, config: &Path, credentials: &Path) -> Result<Self> {
        let text = |path: &Path| match std::fs::read(path) {
            Err(cause) if [NotFound, NotADirectory].contains(&cause.kind()) => Ok(String::new()),
            bytes => Ok(encoding_rs::UTF_8.decode(&bytes.during("read", path)?).0.into_owned()),
        };
        Ok(Self::of(name, &text(config)?, &text(credentials)?))
    }

    fn of(name: &str, config: &str, credentials: &str) -> Self {
        let mut profile = Self::default();
        profile.add(config, |title| match title.strip_prefix("profile") {
            Some(own) => own.trim().trim_matches(['"', '\'']) == name,
            None => title == "default" && name == title,
        });
        profile.add(credentials, |title| title == name);
        profile
    }

    /// Adds the keys of the sections of `text` whose titles are wanted.
    fn add(&mut self, text: &str, is_wanted: impl Fn(&str) -> bool) {
        let mut is_inside = false;
        // A key with no value, such as `s3 =`, opens a nested block of the lines that are indented further. Those lines
        // are skipped. `owner` is the indent of that key, while its block lasts.
        let mut owner = None;
        for line in text.split(['\n', '\r']) {
            let content = line.trim();
            let indent = line.len() - line.trim_start().len();
            if content.is_empty()
                || content.starts_with(['#', ';'])
                || owner.is_some_and(|owner| indent > owner)
            {
                continue;
            }
            owner = None;
            if let Some(rest) = content.strip_prefix('[') {
                is_inside = rest.split_once(']').is_some_and(|(title, _)| is_wanted(title.trim()));
            } else if let Some((key, value)) = content.split_once(['=', ':']) {
                if value.trim().is_empty() {
                    owner = Some(indent);
                } else if is_inside {
                    self.0.insert(key.trim().to_lowercase(), value.trim().into());
                }
            }
        }
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn has_static_keys(&self) -> bool {
        ["aws_access_key_id", "aws_secret_access_key"].iter().all(|key| self.0.contains_key(*key))
            && !INDIRECT.iter().any(|key| self.0.contains_key(*key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_profile_has_its_own_keys_from_both_files() {
        let config = "[default]\nregion = a\n[profile lab] # ours\r\ns3 =\r\n  region = nested\r\nREGION=b\r\n\
                      aws_access_key_id = old\n[lab]\nregion = c\n[profile role]\nrole_arn = arn:aws:iam::1:role/r";
        let keys = "  aws_access_key_id = id\n  ; a remark\n  aws_secret_access_key = se/cret==\n";
        let credentials = format!("[lab]\n{keys}[role]\n{keys}");
        let [default, lab, role] =
            ["default", "lab", "role"].map(|name| Profile::of(name, config, &credentials));
        assert_eq!([&default, &lab, &role].map(Profile::has_static_keys), [false, true, false]);
        assert_eq!([default.value("region"), lab.value("region")], [Some("a"), Some("b")]);
        assert_eq!(
            [lab.value("aws_access_key_id"), lab.value("aws_secret_access_key")],
            [Some("id"), Some("se/cret==")]
        );
    }
}
