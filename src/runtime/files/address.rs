//! The parts of a URL, and the kind of server that it names.

use std::path::Path;

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cloud {
    Amazon,
    Google,
    Azure,
    Web,
}

/// The parts of a URL whose query and password have been removed.
pub struct Address<'u> {
    pub cloud: Cloud,
    /// The start of the URL, up to the end of the bucket's or the host's name.
    pub root: &'u str,
    pub key: &'u str,
}

impl<'u> Address<'u> {
    pub fn of(url: &'u Path) -> Result<Self> {
        let text = url.to_str().unwrap_or_default();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let cloud = match &*scheme.to_lowercase() {
            "s3" | "s3a" => Cloud::Amazon,
            "gs" => Cloud::Google,
            "az" | "abfs" | "abfss" => Cloud::Azure,
            "http" | "https" => Cloud::Web,
            _ => {
                return Err(Error::settings(format!(
                    "{} is a kind of URL that is not known.\nUse s3://, gs://, az://, http:// or https://, or a plain path.",
                    url.display()
                )));
            }
        };
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.is_empty() {
            return Err(Error::settings(format!("{text} names no bucket or host.")));
        }
        Ok(Self { cloud, root: &text[..scheme.len() + 3 + bucket.len()], key: key.trim_end_matches('/') })
    }
}

impl Cloud {
    /// The credentials to mention in an error message, usually the names of environment variables.
    pub fn usual_credentials(self) -> &'static str {
        match self {
            Self::Amazon => "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            Self::Google => "GOOGLE_APPLICATION_CREDENTIALS",
            Self::Azure => "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
            Self::Web => "the URL's signature",
        }
    }
}
