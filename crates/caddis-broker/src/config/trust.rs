//! Whom the broker trusts when it is the client of a TLS connection.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::sign::SingleCertAndKey;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::{ConfigError, pem, text};

/// The authorities in the file `ca`, or else the public ones, which are built in.
/// `identity` names the files of a client certificate and its key.
#[doc(hidden)]
pub fn client_settings(
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<ClientConfig, ConfigError> {
    let mut roots = RootCertStore::empty();
    match ca {
        None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        Some(path) => {
            roots.add_parsable_certificates(read(path, pem::certificates)?);
            if roots.is_empty() {
                return Err(
                    ConfigError::new("holds no certificate that can be used").at(path.display())
                );
            }
        }
    }
    let builder = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| ConfigError::new(error.to_string()))?;
    let builder = builder.with_root_certificates(roots);
    let Some((cert, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let (certified, _) = pem::certified_key(
        read(cert, pem::certificates)?,
        cert,
        &read(key, pem::private_key)?,
        key,
    )?;
    Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified))))
}

fn read<T>(path: &Path, parse: fn(&str) -> Result<T, String>) -> Result<T, ConfigError> {
    parse(&text::read(path)?).map_err(|problem| ConfigError::new(problem).at(path.display()))
}
