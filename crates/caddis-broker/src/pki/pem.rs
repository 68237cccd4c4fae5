//! Certificates, keys and revocation lists in PEM, with any text around them.
//!
//! The errors are worded to follow the name of the file, and never quote it, since it may hold a key.

use std::fs;
use std::io::Read;
use std::path::Path;

use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_cert::der::{Reader, SliceReader};

use super::{Certificate, p521_key};
use crate::config::{ConfigError, text};

const MAX_CHAIN: usize = 8;
const MAX_DIRECTORY_MIB: usize = 16;

/// The text of a file, or of the certificates in a directory.
pub(crate) fn read(path: &Path) -> Result<String, ConfigError> {
    let refuse = |problem: String| ConfigError::new(problem).at(path.display());
    if !path.is_dir() {
        return binary_format(path)
            .map_or_else(|| text::read(path), |words| Err(refuse(words.into())));
    }
    let entries = fs::read_dir(path).map_err(|error| refuse(format!("cannot be read: {error}")))?;
    let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    files.sort();
    // OpenSSL goes by the links that `openssl rehash` makes, so other files there are not trusted.
    let has_ending = |file: &Path, is_it: fn(&str) -> bool| {
        file.extension().and_then(|ending| ending.to_str()).is_some_and(is_it) && file.is_file()
    };
    let is_hashed = |ending: &str| ending.parse::<u8>().is_ok();
    let is_named = |ending: &str| matches!(ending, "pem" | "crt");
    let has_links = files.iter().any(|file| has_ending(file, is_hashed));
    let mut whole = String::new();
    for file in
        files.iter().filter(|it| has_ending(it, if has_links { is_hashed } else { is_named }))
    {
        whole.extend([&text::read(file)?, "\n"]);
        if whole.len() > MAX_DIRECTORY_MIB << 20 {
            return Err(refuse(format!("holds more than {MAX_DIRECTORY_MIB} MiB of certificates")));
        }
    }
    Ok(whole)
}

/// What to do about a file in one of the formats that other brokers take.
fn binary_format(path: &Path) -> Option<&'static str> {
    let mut start = Vec::new();
    fs::File::open(Some(path).filter(|it| it.is_file())?)
        .ok()?
        .take(8)
        .read_to_end(&mut start)
        .ok()?;
    Some(match start[..] {
        [0x30, 0x80, 2, 1, 3, ..]
        | [0x30, 0x82, _, _, 2, 1, 3, ..]
        | [0x30, 0x83, _, _, _, 2, 1, 3] => {
            "is a PKCS#12 file, and PEM is needed; convert it with openssl pkcs12 -in FILE -nodes \
             -out both.pem, and name that as cert and as key"
        }
        [0xFE, 0xED, 0xFE, 0xED, ..] => {
            "is a Java key store, and PEM is needed; convert it with keytool -importkeystore \
             -deststoretype pkcs12, and then with openssl pkcs12 -nodes"
        }
        [0x30, 0x81 | 0x82, ..] | [0x30, _, 2, 1, ..] => {
            "is DER, and PEM is needed; convert it with openssl x509 -inform der -in FILE, or with \
             pkey or crl in place of x509"
        }
        _ => return None,
    })
}

pub(crate) fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    if text.contains("BEGIN CERTIFICATE REQUEST") && !text.contains("BEGIN CERTIFICATE-") {
        return Err(
            "is a request for a certificate; name the one that was issued for it".to_owned()
        );
    } else if text.contains("-----BEGIN PKCS7-----") {
        return Err("is PKCS#7; convert it with openssl pkcs7 -print_certs -in FILE".to_owned());
    }
    let found: Vec<CertificateDer<'_>> =
        blocks(&text.replace(" TRUSTED CERTIFICATE-", " CERTIFICATE-"), "CERTIFICATE")?;
    // OpenSSL's trust settings follow such a certificate.
    let alone = |der: &[u8]| Some(SliceReader::new(der).ok()?.tlv_bytes().ok()?.to_vec().into());
    Ok(found.into_iter().map(|der| alone(&der).unwrap_or(der)).collect())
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

/// A chain with the key of its first certificate, and the chain as parsed. It is made longer by those
/// of `issuers` that it comes from. The paths are for errors.
pub(crate) fn certified_key(
    (chain, cert_path): (&[CertificateDer<'_>], &Path),
    issuers: &[CertificateDer<'_>],
    (key, key_path): (&PrivateKeyDer<'_>, &Path),
) -> Result<(CertifiedKey, Vec<Certificate>), ConfigError> {
    let refuse = |path: &Path, problem: &str| ConfigError::new(problem).at(path.display());
    let chain: Result<Vec<_>, _> = chain.iter().map(|der| Certificate::parse(der)).collect();
    let mut chain = chain
        .map_err(|error| refuse(cert_path, &format!("has a malformed certificate: {error}")))?;
    let signer = ring::sign::any_supported_type(key).ok().or_else(|| p521_key::parse(key));
    let signer = signer.ok_or_else(|| {
        refuse(
            key_path,
            "is not a key for RSA (2048, 3072 or 4096 bits, exponent 65537, not RSA-PSS), P-256, P-384, P-521 or Ed25519",
        )
    })?;

    // rustls can compare them too, but not for a version 1 certificate, which it can present.
    let certified = chain.first().map(|first| first.key.as_slice());
    if signer.public_key().is_some_and(|own| Some(own.as_ref()) != certified) {
        let problem =
            format!("the key does not match the first certificate in {}", cert_path.display());
        return Err(refuse(key_path, &problem));
    }

    let mut issuers: Vec<_> =
        issuers.iter().filter_map(|der| Certificate::parse(der).ok()).collect();
    // Of an authority's old certificate and its new one, the new one is sent.
    issuers.sort_by_key(|issuer| std::cmp::Reverse(issuer.term().1));
    while let Some(last) =
        chain.last().filter(|last| chain.len() < MAX_CHAIN && !last.comes_from(last))
        && let Some(index) = issuers.iter().position(|issuer| last.comes_from(issuer))
    {
        chain.push(issuers.remove(index));
    }
    let sent = chain.iter().map(|certificate| certificate.der.clone().into()).collect();
    Ok((CertifiedKey::new(sent, signer), chain))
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
