//! Finds the relay's API and its token.

use std::env;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::failure::{Failure, in_file};
use crate::cli::http::{Client, Endpoint};
use crate::config::{self, Fault, Listen, Token, encoding};

/// No flag takes the token itself: every user of a host can read a command line.
#[derive(Debug, Default, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Finding the relay")]
pub(super) struct Args {
    /// The relay's API, after https:// if it speaks TLS [env: MCRELAY_API] [default: 127.0.0.1:8470]
    #[arg(long, global = true, value_name = "HOST:PORT")]
    api: Option<String>,
    /// The file with the API's token [env: MCRELAY_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For TLS: the PEM file of the authorities to trust, in place of the system's [env: MCRELAY_CA_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The relay's config file, to take these from [env: MCRELAY_CONFIG]
    #[arg(long, short, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Args {
    pub fn client(&self) -> Result<Client, Failure> {
        // A file named on the command line outranks variables that were set for another relay.
        let variables = match self.config {
            Some(_) => Self::default(),
            None => Self::from_environment(),
        };
        let file = match self.config.as_ref().or(variables.config.as_ref()) {
            Some(path) => RelayFile::read(path).map_err(|fault| in_file(path, fault))?,
            None => RelayFile::default(),
        };
        let api = match self.api.as_ref().or(variables.api.as_ref()) {
            Some(api) => api.clone(),
            None => reachable(file.listen.api.unwrap_or(Listen::default().api))?.to_string(),
        };
        let ca_file = self.ca_file.as_ref().or(variables.ca_file.as_ref());
        let endpoint = match (ca_file, &file.api.tls_cert) {
            (None, Some(cert)) if !api.starts_with("http://") => Endpoint::presenting(&api, cert)?,
            _ => Endpoint::new(&api, ca_file.map(PathBuf::as_path))?,
        };
        let token_file = (self.token_file.clone())
            .or(variables.token_file)
            .or(file.api.token_file);
        let token = token_file.as_deref().map(Token::load).transpose()?;
        Ok(Client::at(&endpoint, token.map(Token::reveal)))
    }

    fn from_environment() -> Self {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        Self {
            api: variable("MCRELAY_API").map(|api| api.to_string_lossy().into_owned()),
            token_file: variable("MCRELAY_TOKEN_FILE").map(PathBuf::from),
            ca_file: variable("MCRELAY_CA_FILE").map(PathBuf::from),
            config: variable("MCRELAY_CONFIG").map(PathBuf::from),
        }
    }
}

/// Where a client on the relay's host finds an API that listens on `address`.
fn reachable(mut address: SocketAddr) -> Result<SocketAddr, Fault> {
    if address.port() == 0 {
        let fix = "give --api the address from the relay's ready line";
        return Err(Fault::new(
            "api",
            "the config file leaves the port open",
            fix,
        ));
    }
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Ok(address)
}

/// The keys that matter here. The rest is not checked: a running relay must stay within reach
/// while its file has a half-edited group, or names cores that this shell may not use.
#[derive(Default, Deserialize)]
#[serde(default)]
struct RelayFile {
    listen: ListenTable,
    api: ApiTable,
}

#[derive(Default, Deserialize)]
struct ListenTable {
    api: Option<SocketAddr>,
}

#[derive(Default, Deserialize)]
struct ApiTable {
    tls_cert: Option<PathBuf>,
    token_file: Option<PathBuf>,
}

impl RelayFile {
    fn read(path: &Path) -> Result<Self, Fault> {
        let text = encoding::read(path, config::MAX_FILE_BYTES).map_err(|(_, fault)| fault)?;
        // Only the message: the line that the error quotes may hold a key.
        let mut file: Self = toml::from_str(&text).map_err(|error| {
            let fix = "`mcrelay check --config FILE` gives the line";
            Fault::new("", error.message(), fix)
        })?;
        let directory = path.parent().unwrap_or(Path::new(""));
        file.api.token_file = file.api.token_file.map(|name| directory.join(name));
        file.api.tls_cert = file.api.tls_cert.map(|name| directory.join(name));
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_api_on_every_address_is_reached_on_loopback() {
        let reached = |address: &str| reachable(address.parse().unwrap()).map(|a| a.to_string());
        assert_eq!(reached("0.0.0.0:1").unwrap(), "127.0.0.1:1");
        assert_eq!(reached("[::]:1").unwrap(), "[::1]:1");
        assert_eq!(reached("192.0.2.1:1").unwrap(), "192.0.2.1:1");
        assert!(reached("127.0.0.1:0").is_err());
    }
}
