//! The API's bearer token.

use std::{fmt, net::SocketAddr, path::Path};

use subtle::ConstantTimeEq;

use super::{Fault, encoding};

const MAX_TOKEN_BYTES: usize = 4096;
/// Room for the longest token in UTF-16, with white space around it.
const MAX_FILE_BYTES: u64 = 16 << 10;
const MAKE_ONE: &str = "`openssl rand -hex 32` makes one";

/// Refuses an API that other hosts could reach, for a configuration without a token.
pub(super) fn check_open_api(api: SocketAddr) -> Result<(), Fault> {
    if api.ip().is_loopback() {
        return Ok(());
    }
    let cause = format!(
        "{api} is not on loopback and there is no token, so anyone could control the relay"
    );
    let fix = format!(
        "set `token_file` under [api] to a file that holds a token ({MAKE_ONE}), or listen on 127.0.0.1"
    );
    Err(Fault::new("api", cause, fix))
}

/// The secret that API clients present. No message or `Debug` output shows it.
#[derive(Clone)]
pub struct Token(Box<str>);

impl Token {
    pub(crate) fn load(path: &Path) -> Result<Self, Fault> {
        let refuse =
            |cause: &str, fix: String| Fault::new("token_file", format!("{path:?}: {cause}"), fix);
        let text = encoding::read(path, MAX_FILE_BYTES)
            .map_err(|(_, fault)| refuse(&fault.cause, fault.fix))?;
        let token = text.trim();
        let cause = if token.is_empty() {
            "the token is empty"
        } else if token.len() > MAX_TOKEN_BYTES {
            "the token is too long"
        } else if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            "the token has a space, a second line or a character that an HTTP header cannot carry"
        } else {
            return Ok(Self(token.into()));
        };
        let fix =
            format!("put 1 to {MAX_TOKEN_BYTES} visible ASCII characters in the file ({MAKE_ONE})");
        Err(refuse(cause, fix))
    }

    /// The text that a client presents.
    pub(crate) fn reveal(self) -> String {
        self.0.into()
    }

    /// Compares in a time that does not depend on where the two differ.
    pub fn matches(&self, presented: impl AsRef<[u8]>) -> bool {
        self.0.as_bytes().ct_eq(presented.as_ref()).into()
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.matches(&*other.0)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
