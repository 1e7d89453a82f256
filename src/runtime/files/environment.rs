//! Reads a cloud's endpoint and credentials from environment variables, and from an AWS profile.

use std::path::PathBuf;

use object_store::HeaderValue;

use super::address::{Address, Cloud};
use super::profile::Profile;
use crate::error::{Error, Result};

const AZURE_ACCOUNT: &str = "azure_storage_account_name";
const CONTAINER_URL: &str = "aws_container_credentials_full_uri";
const CONTAINER_TOKEN: &str = "aws_container_authorization_token";
const CONTAINER_TOKEN_FILE: &str = "aws_container_authorization_token_file";

/// How the environment variables and the hosts of one cloud are named.
struct Naming {
    prefix: &'static str,
    /// Words in the names of the variables that give credentials.
    credentials: &'static [&'static str],
    endpoints: &'static [&'static str],
    /// The ending of the names of the cloud's own hosts.
    hosts: &'static str,
}

impl Naming {
    fn of(cloud: Cloud) -> Self {
        match cloud {
            Cloud::Amazon => Self {
                prefix: "aws_",
                credentials: &["access_key", "identity", "container_", "metadata_endpoint"],
                endpoints: &["aws_endpoint", "aws_endpoint_url", "aws_endpoint_url_s3"],
                hosts: ".amazonaws.com",
            },
            Cloud::Google => Self {
                prefix: "google_",
                credentials: &["service_account", "credentials", "token"],
                endpoints: &["google_base_url"],
                hosts: ".googleapis.com",
            },
            Cloud::Azure | Cloud::Web => Self {
                prefix: "azure_",
                credentials: &["_key", "token", "client_", "emulator", "_cli", "msi_", "identity"],
                endpoints: &["azure_storage_endpoint", "azure_endpoint"],
                hosts: ".windows.net",
            },
        }
    }

    fn gives_credentials(&self, name: &str) -> bool {
        self.credentials.iter().any(|word| name.contains(word))
    }
}

/// The URL from which a container fetches its AWS credentials, with the token for that request. It is used when the
/// token is not in a file.
#[derive(Clone, Debug)]
pub struct ContainerRole {
    pub url: String,
    pub token: Option<HeaderValue>,
}

pub struct Environment {
    cloud: Cloud,
    naming: Naming,
    /// The settings as pairs of name and value, mostly under the names that `object_store` uses. If a name repeats, the
    /// last value counts.
    pub pairs: Vec<(String, String)>,
}

impl Environment {
    pub fn read(cloud: Cloud) -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Self::of(cloud, variables)
    }

    fn of(cloud: Cloud, variables: impl Iterator<Item = (String, String)>) -> Self {
        let mut this = Self { cloud, naming: Naming::of(cloud), pairs: Vec::new() };
        for (name, value) in variables {
            let name = name.to_lowercase();
            let value = value.trim();
            let name = match &*name {
                "identity_endpoint" => "azure_msi_endpoint",
                // The Azure command line uses these two other names for the account and its key.
                "azure_storage_account" => AZURE_ACCOUNT,
                "azure_storage_key" => "azure_storage_account_key",
                other => other,
            };
            if cloud != Cloud::Web && name.starts_with(this.naming.prefix) && !value.is_empty() {
                this.set(name, value);
            }
        }
        this.unpack_connection_string();
        this
    }

    fn unpack_connection_string(&mut self) {
        let text = self.value("azure_storage_connection_string").unwrap_or_default().to_owned();
        for (name, value) in text.split(';').filter_map(|pair| pair.split_once('=')) {
            let name = match &*name.trim().to_lowercase() {
                "accountname" => AZURE_ACCOUNT,
                "accountkey" => "azure_storage_account_key",
                "blobendpoint" => "azure_storage_endpoint",
                "sharedaccesssignature" => "azure_storage_sas_key",
                "endpointsuffix" => "azure_suffix",
                "usedevelopmentstorage" => "azure_storage_use_emulator",
                _ => continue,
            };
            self.pairs.insert(0, (name.into(), value.trim().into()));
        }
        if let Some((account, suffix)) = self.value(AZURE_ACCOUNT).zip(self.value("azure_suffix"))
            && self.endpoint().is_none()
        {
            self.set("azure_storage_endpoint", &format!("https://{account}.blob.{suffix}"));
        }
    }

    /// Adds what the AWS profile says and the variables do not: static keys, a region and an endpoint.
    pub fn add_profile(&mut self) -> Result<()> {
        let file = |variable: &str, name: &str| {
            self.value(variable)
                .map_or(std::env::home_dir().unwrap_or_default().join(".aws").join(name), PathBuf::from)
        };
        let (config, credentials) =
            (file("aws_config_file", "config"), file("aws_shared_credentials_file", "credentials"));
        let profile = match self.profile_name() {
            Some(name) => Profile::read(name, &config, &credentials)?,
            // The user named no profile. So the default profile is used only if the variables give no credentials, and
            // an error in reading it is ignored.
            None if self.has_credentials() => return Ok(()),
            None => Profile::read("default", &config, &credentials).unwrap_or_default(),
        };
        let mut wanted = Vec::new();
        if profile.has_static_keys() && self.value("aws_access_key_id").is_none() {
            self.pairs.retain(|pair| pair.0 != "aws_session_token");
            wanted.extend(["aws_access_key_id", "aws_secret_access_key", "aws_session_token"]);
        }
        wanted.extend(
            self.value("aws_region").or(self.value("aws_default_region")).is_none().then_some("region"),
        );
        wanted.extend(self.endpoint().is_none().then_some("endpoint_url"));
        for (key, value) in wanted.into_iter().filter_map(|key| Some((key, profile.value(key)?))) {
            self.set(&format!("aws_{}", key.trim_start_matches("aws_")), value);
        }
        Ok(())
    }

    fn profile_name(&self) -> Option<&str> {
        self.value("aws_profile").or(self.value("aws_default_profile"))
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.pairs.iter().rfind(|pair| pair.0 == name).map(|pair| &*pair.1)
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.pairs.push((name.into(), value.into()));
    }

    pub fn endpoint(&self) -> Option<&str> {
        self.pairs.iter().filter(|pair| self.naming.endpoints.contains(&&*pair.0)).max().map(|pair| &*pair.1)
    }

    pub fn check(&self) -> Result<()> {
        for (name, value) in &self.pairs {
            let is_valid = if self.naming.endpoints.contains(&&**name) || name == CONTAINER_URL {
                (value.starts_with("http://") || value.starts_with("https://"))
                    && !value.contains(char::is_whitespace)
            } else {
                self.cloud != Cloud::Amazon || !value.contains(char::is_control)
            };
            if !is_valid {
                return Err(Error::settings(format!(
                    "{} is not valid.\nIt must be one line, and an endpoint must start with http:// or https://.",
                    name.to_uppercase()
                )));
            }
        }
        Ok(())
    }

    pub fn has_credentials(&self) -> bool {
        if self.cloud != Cloud::Amazon {
            return self.pairs.iter().any(|pair| self.naming.gives_credentials(&pair.0));
        }
        // A web identity needs both of its variables. With only one, `object_store` would ask the machine's
        // metadata service.
        let has = |word: &str| self.pairs.iter().any(|pair| pair.0.contains(word));
        ["access_key", "container_credentials_relative_uri", CONTAINER_URL, "metadata_endpoint"]
            .into_iter()
            .any(has)
            || (has("web_identity_token_file") && has("role_arn"))
    }

    pub fn drop_credentials(&mut self) {
        self.pairs.retain(|pair| pair.0.contains("emulator") || !self.naming.gives_credentials(&pair.0));
    }

    pub fn skips_signing(&self) -> bool {
        self.pairs.iter().any(|(name, value)| {
            name.ends_with("skip_signature") && ["1", "true", "yes"].contains(&&*value.to_lowercase())
        })
    }

    /// Fails if there are no credentials and the user evidently does not want those of the machine's metadata
    /// service, which `object_store` would fall back on. The signs are an AWS profile, a disabled service, or an
    /// endpoint outside the cloud.
    pub fn require_credentials(&self, address: &Address<'_>) -> Result<()> {
        let has_profile = self.profile_name().is_some();
        let shuns_metadata = has_profile
            || self
                .value("aws_ec2_metadata_disabled")
                .is_some_and(|value| value.eq_ignore_ascii_case("true"))
            || self.endpoint().is_some_and(|endpoint| !endpoint.contains(self.naming.hosts));
        if self.has_credentials() || !shuns_metadata {
            return Ok(());
        }
        let profile = " The profile was not found, or has no static keys: `aws configure export-credentials --format env` prints any profile as variables.";
        Err(Error::system(format!(
            "there are no credentials for {}.\nSet {}, or add --anonymous if it is public.{}",
            address.root,
            self.cloud.usual_credentials(),
            if has_profile { profile } else { "" }
        )))
    }

    /// Returns the URL and token with which a container fetches its AWS credentials, or `None` if no such URL is set or
    /// a file holds the token. `object_store` can read a token only from a file, so this names `/dev/null` as that
    /// file, and our HTTP transport adds the real token to the request.
    pub fn take_container_role(&mut self) -> Option<ContainerRole> {
        if self.value(CONTAINER_TOKEN_FILE).is_some() {
            return None;
        }
        let url = self.value(CONTAINER_URL)?.to_owned();
        let mut token = self.value(CONTAINER_TOKEN).and_then(|token| HeaderValue::from_str(token).ok());
        token.iter_mut().for_each(|token| token.set_sensitive(true));
        self.set(CONTAINER_TOKEN_FILE, "/dev/null");
        Some(ContainerRole { url, token })
    }

    /// Works out the Azure account, from the endpoint if no variable names it. Fails if the URL names one account
    /// while the endpoint or the key belongs to another.
    pub fn settle_azure_account(&mut self, address: &Address<'_>) -> Result<()> {
        let of_endpoint = self.endpoint().and_then(account_of_endpoint).map(str::to_owned);
        let of_url = address.root.split_once('@').and_then(|(_, host)| host.split('.').next());
        let is_bound = self.endpoint().is_some() || self.value("azure_storage_account_key").is_some();
        let configured = of_endpoint.as_deref().or(self.value(AZURE_ACCOUNT));
        if let Some((named, configured)) = of_url.zip(configured)
            && is_bound
            && !named.eq_ignore_ascii_case(configured)
        {
            return Err(Error::settings(format!(
                "{} is in the account {named}, and the AZURE_STORAGE_ variables are for the account {configured}.\n\
                 Set AZURE_STORAGE_CONNECTION_STRING to that of {named}, or correct the URL.",
                address.root
            )));
        }
        // The account's name is needed only to sign with a key. Without a key, an endpoint on a custom domain can
        // do without it.
        let is_nameless = self.endpoint().is_some() && self.value("azure_storage_account_key").is_none();
        if self.value(AZURE_ACCOUNT).is_none()
            && let Some(account) = of_endpoint.or(is_nameless.then(String::new))
        {
            self.set(AZURE_ACCOUNT, &account);
        }
        Ok(())
    }
}

/// The storage account that an Azure endpoint names. Azure has it before `.blob.` or `.dfs.` in the host, and an
/// emulator has it in the path.
fn account_of_endpoint(endpoint: &str) -> Option<&str> {
    let mut steps = endpoint.split_once("://")?.1.split('/');
    let host = steps.next()?;
    if host.contains(".blob.") || host.contains(".dfs.") {
        return host.split('.').next().map(|account| account.trim_end_matches("-secondary"));
    }
    steps.next().filter(|account| !account.is_empty())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn environment(cloud: Cloud, variables: &[(&str, &str)]) -> Environment {
        Environment::of(cloud, variables.iter().map(|&(name, value)| (name.into(), value.into())))
    }

    #[test]
    fn an_azure_url_must_name_the_account_of_the_connection_string() {
        for text in [
            "AccountName=a;AccountKey=a2V5",
            "AccountName=a;AccountKey=a2V5;EndpointSuffix=core.windows.net",
            "BlobEndpoint=https://a.blob.core.windows.net/;SharedAccessSignature=sv=1&sig=x",
            "BlobEndpoint=http://127.0.0.1:1/a;SharedAccessSignature=sv=1&sig=x",
        ] {
            let account_for = |url: &str| {
                let mut own = environment(Cloud::Azure, &[("AZURE_STORAGE_CONNECTION_STRING", text)]);
                own.settle_azure_account(&Address::of(Path::new(url))?)?;
                Ok::<_, Error>(own.value(AZURE_ACCOUNT).unwrap().to_owned())
            };
            assert_eq!(account_for("az://lab/v").unwrap(), "a");
            assert_eq!(account_for("abfss://lab@a.dfs.core.windows.net/v").unwrap(), "a");
            let refusal = account_for("abfss://lab@b.dfs.core.windows.net/v").unwrap_err().to_string();
            assert!(
                refusal.contains("in the account b") && refusal.contains("for the account a"),
                "{refusal}"
            );
        }
    }

    #[test]
    fn half_of_a_pair_is_no_credential() {
        for name in ["AWS_CONTAINER_AUTHORIZATION_TOKEN", "AWS_WEB_IDENTITY_TOKEN_FILE"] {
            let own = environment(Cloud::Amazon, &[(name, "x"), ("AWS_EC2_METADATA_DISABLED", "true")]);
            let refusal =
                own.require_credentials(&Address::of(Path::new("s3://lab/v")).unwrap()).unwrap_err();
            assert!(refusal.to_string().contains("no credentials"), "{refusal}");
        }
    }
}
