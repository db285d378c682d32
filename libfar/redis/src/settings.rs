//! What it takes to be let in. It is read once, so that a child after `chroot` needs no file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use far_config::{Config, RedisUrl};
use far_store::StoreError;
use rustls::client::Resumption;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::routes::Node;

pub(crate) struct Settings {
    /// The URL, without the password.
    pub name: String,
    pub seed: Node,
    pub credentials: Vec<Vec<u8>>,
    pub database: u32,
    pub tls: Option<Arc<ClientConfig>>,
    pub timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
enum TlsError {
    #[error("cannot read a certificate from {0:?}: {1}; give --tls-cert a PEM file")]
    Certificate(PathBuf, pem::Error),
    #[error(
        "cannot read a private key from {0:?}: {1}; give --tls-key a PEM file without a passphrase"
    )]
    Key(PathBuf, pem::Error),
    #[error("--tls-key needs --tls-cert")]
    KeyAlone,
    #[error("{0}; give --tls-cert and --tls-key a matching pair")]
    Unusable(#[from] rustls::Error),
}

impl Settings {
    pub(crate) fn new(url: &RedisUrl, config: &Config) -> Result<Arc<Self>, StoreError> {
        let failed = |error| StoreError::Failed(format!("cannot use {url}: {error}"));
        let place = url.place();
        Ok(Arc::new(Self {
            name: url.to_string(),
            seed: Node(place.host, place.port),
            credentials: url.credentials(),
            database: url.database(),
            tls: url.is_tls().then(|| tls(config)).transpose().map_err(failed)?,
            timeout: config.timeout(),
        }))
    }
}

#[allow(deprecated, reason = "ring builds with nothing but a C compiler")]
fn tls(config: &Config) -> Result<Arc<ClientConfig>, TlsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
    let mut tls = match (&config.tls_cert, &config.tls_key) {
        (None, None) => builder.with_no_client_auth(),
        (None, Some(_)) => return Err(TlsError::KeyAlone),
        (Some(certificate), key) => {
            let (chain, path) = (chain(certificate)?, key.as_ref().unwrap_or(certificate));
            let key =
                PrivateKeyDer::from_pem_file(path).map_err(|it| TlsError::Key(path.clone(), it))?;
            builder.with_client_auth_cert(chain, key)?
        }
    };
    // Its cache has a lock, which a fork could leave held.
    tls.resumption = Resumption::disabled();
    Ok(Arc::new(tls))
}

fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let chain =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    chain
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|error| TlsError::Certificate(path.into(), error))
}
