//! Certificates, keys and revocation lists in PEM, with any text around them.
//!
//! The errors are worded to follow the name of the file, and never quote it, since it may hold a key.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};

use super::ConfigError;

/// With none of RFC 5280's limits, which authorities break and other TLS libraries overlook.
pub(crate) type Certificate = CertificateInner<Raw>;

// ring has no post-quantum key exchange, but needs no build tools beyond a C compiler.
#[allow(deprecated)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub(crate) fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    blocks(text, "CERTIFICATE")
}

pub(crate) fn revocation_lists(
    text: &str,
) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
    blocks(text, "X509 CRL")
}

/// The one key of the text, in PKCS#1, SEC1 or PKCS#8 form.
pub(crate) fn private_key(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("is encrypted; remove the passphrase with openssl pkey".to_owned());
    }
    match <[_; 1]>::try_from(blocks(text, "PRIVATE KEY")?) {
        Ok([key]) => Ok(key),
        Err(_) => Err("holds more than one private key".to_owned()),
    }
}

/// A chain with the key of its first certificate, and the chain as parsed. The paths are for errors.
pub(crate) fn certified_key(
    chain: Vec<CertificateDer<'static>>,
    cert_path: &Path,
    key: &PrivateKeyDer<'_>,
    key_path: &Path,
) -> Result<(CertifiedKey, Vec<Certificate>), ConfigError> {
    let refuse = |path: &Path, problem: &str| ConfigError::new(problem).at(path.display());
    let parsed: Result<Vec<_>, _> = chain.iter().map(|der| Certificate::from_der(der)).collect();
    let parsed = parsed
        .map_err(|error| refuse(cert_path, &format!("has a malformed certificate: {error}")))?;
    let signer = ring::sign::any_supported_type(key).map_err(|_| {
        refuse(key_path, "is not a key for RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;

    // rustls can compare them too, but not for a version 1 certificate, which it can present.
    let certified = parsed.first().map(Certificate::tbs_certificate);
    let certified = certified.and_then(|first| first.subject_public_key_info().to_der().ok());
    if signer.public_key().is_some_and(|own| Some(own.as_ref()) != certified.as_deref()) {
        let problem =
            format!("the key does not match the first certificate in {}", cert_path.display());
        return Err(refuse(key_path, &problem));
    }
    Ok((CertifiedKey::new(chain, signer), parsed))
}

fn blocks<T: PemObject>(text: &str, label: &str) -> Result<Vec<T>, String> {
    // Files that were joined may lack a line end between them, or have a byte-order mark there.
    let text = text.replace('\u{FEFF}', "").replace("----------BEGIN ", "-----\n-----BEGIN ");
    let text: String = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    let count = |mark: &str| text.lines().filter(|line| line.starts_with(mark)).count();
    // The reader would pass over a block that lacks either line, and so lose a revocation list.
    let is_whole = count("-----BEGIN ") == count("-----END ");
    match T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<T>, _>>() {
        Ok(found) if is_whole && !found.is_empty() => Ok(found),
        Ok(_) if is_whole => Err(format!("has no -----BEGIN {label}----- block")),
        _ => Err("has a PEM block that is damaged or cut short".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: &str = "-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----";

    #[test]
    fn blocks_are_found_however_files_were_joined() {
        for joint in ["", "\n", "\u{FEFF}", "\n\u{FEFF}", "\nsubject=CN = a\n\n  ", " \t\n"] {
            let found = certificates(&format!("Bag Attributes\n{BLOCK}{joint}{BLOCK}\nend"));
            assert_eq!(found, Ok(vec![CertificateDer::from(vec![1, 2, 3]); 2]), "{joint:?}");
        }
    }

    #[test]
    fn block_that_lacks_an_end_is_not_passed_over() {
        for text in [format!("{}\n{BLOCK}", &BLOCK[..32]), format!("{BLOCK}\n{}", &BLOCK[28..])] {
            assert!(certificates(&text).unwrap_err().contains("cut short"));
        }
    }
}
