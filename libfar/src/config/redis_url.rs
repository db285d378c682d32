//! The names of Redis servers, which may hold a password.

use std::fmt;
use std::str::FromStr;

use redis::{ConnectionInfo, IntoConnectionInfo};

/// `redis://USER:PASSWORD@HOST:PORT/DB`, or `rediss://` for TLS. It prints without the password.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl(String);

impl RedisUrl {
    /// As it was typed, password and all.
    pub fn revealed(&self) -> &str {
        &self.0
    }

    /// What the `redis` crate makes of it.
    pub fn settings(&self) -> ConnectionInfo {
        self.0.as_str().into_connection_info().expect("it was checked")
    }
}

/// `text`, with whatever stands between the scheme and the last `@` struck out.
pub fn without_password(text: &str) -> String {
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
        match text.into_connection_info() {
            Ok(_) if !text.contains(['?', '#']) => Ok(Self(text.into())),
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
