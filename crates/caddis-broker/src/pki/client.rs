//! The broker as the client of a TLS connection.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::sign::SingleCertAndKey;

use super::{Leniency, Trust, pem, provider, versions_from};
use crate::config::{ConfigError, TlsVersion};

#[derive(Default)]
pub(crate) struct ClientOptions<'a> {
    pub(crate) leniency: Leniency,
    pub(crate) lowest_version: TlsVersion,
    pub(crate) alpn: &'a [String],
}

/// The authorities in `ca`, or else the public ones, which are built in.
/// `identity` names the files of a client certificate and its key.
pub(crate) fn client_settings(
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
    options: &ClientOptions<'_>,
) -> Result<ClientConfig, ConfigError> {
    let trusted = ca.map(|path| read(path, pem::certificates)).transpose()?;
    let trust = match ca.zip(trusted.as_ref()) {
        None => Trust::of_anchors(webpki_roots::TLS_SERVER_ROOTS.to_vec(), options.leniency),
        Some((path, trusted)) => Trust::new(trusted, None, options.leniency)
            .map_err(|problem| ConfigError::new(problem).at(path.display()))?,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(versions_from(options.lowest_version))
        .map_err(|error| ConfigError::new(error.to_string()))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
    let mut settings = match identity {
        None => builder.with_no_client_auth(),
        Some((cert, key)) => {
            let (chain, secret) = (read(cert, pem::certificates)?, read(key, pem::private_key)?);
            let issuers = trusted.unwrap_or_default();
            let (certified, _) = pem::certified_key((&chain, cert), &issuers, (&secret, key))?;
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))
        }
    };
    settings.alpn_protocols = options.alpn.iter().map(|name| name.clone().into_bytes()).collect();
    Ok(settings)
}

fn read<T>(path: &Path, parse: fn(&str) -> Result<T, String>) -> Result<T, ConfigError> {
    parse(&pem::read(path)?).map_err(|problem| ConfigError::new(problem).at(path.display()))
}

/// The earliest end among the certificates of a file, if that can be read.
#[cfg(feature = "bridge")]
pub(crate) fn expiry_in(path: &Path) -> Option<std::time::SystemTime> {
    let chain = read(path, pem::certificates).ok()?;
    chain.iter().filter_map(|der| Some(super::Certificate::parse(der).ok()?.term().1)).min()
}
