//! The names of Redis servers, which may hold a password.

use std::fmt;
use std::str::FromStr;

use url::Url;

/// `redis://USER:PASSWORD@HOST:PORT/DB`, or `rediss://` for TLS. It prints without the password.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl(String);

impl RedisUrl {
    /// As it was typed, password and all.
    pub fn revealed(&self) -> &str {
        &self.0
    }

    /// The server's name or address.
    pub fn host(&self) -> String {
        let url = Url::parse(&self.0).expect("it was checked");
        url.host_str().unwrap_or_default().trim_matches(['[', ']']).into()
    }
}

/// `text`, with whatever stands between the scheme and the last `@` struck out.
pub(crate) fn without_password(text: &str) -> String {
    let after = |mark: &str| text.find(mark).map(|start| start + mark.len());
    let secret = after("://").or(after(":")).zip(text.rfind('@'));
    match secret.filter(|(start, end)| start <= end) {
        Some((start, end)) => format!("{}***{}", &text[..start], &text[end..]),
        None => text.into(),
    }
}

impl FromStr for RedisUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Options could ask for RESP3, or for TLS that checks nothing.
        let is_complete = |url: &Url| {
            let database = url.path().trim_matches('/');
            ["redis", "rediss", "valkey", "valkeys"].contains(&url.scheme())
                && url.has_host()
                && (database.is_empty() || database.parse::<u32>().is_ok())
        };
        match Url::parse(text) {
            Ok(url) if is_complete(&url) && !text.contains(['?', '#']) => Ok(Self(text.into())),
            _ => Err("write it like redis://USER:PASSWORD@HOST:PORT/DB, with any / ? # % in the \
                      password percent-encoded"
                .into()),
        }
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&without_password(&self.0))
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
