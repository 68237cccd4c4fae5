//! Whom the broker trusts when it is the client of a TLS connection.

use std::path::Path;

use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::{ConfigError, pem, text};

/// The authorities in the file `ca`, or else the public ones, which are built in.
#[doc(hidden)]
pub fn client_settings(ca: Option<&Path>) -> Result<ClientConfig, ConfigError> {
    let mut roots = RootCertStore::empty();
    match ca {
        None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        Some(path) => {
            let refuse = |problem: String| ConfigError::new(problem).at(path.display());
            roots.add_parsable_certificates(pem::certificates(&text::read(path)?).map_err(refuse)?);
            if roots.is_empty() {
                return Err(refuse("holds no certificate that can be used".to_owned()));
            }
        }
    }
    let builder = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| ConfigError::new(error.to_string()))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
