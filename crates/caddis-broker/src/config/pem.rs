//! Certificates, keys and revocation lists in PEM, with any text around them.
//!
//! The errors are worded to follow the name of the file, and never quote it, since it may hold a key.

use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};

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
