//! The names in a certificate.

use std::fmt::Write;
use std::net::IpAddr;

use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::{Encode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;

use super::Certificate;

const COMMON_NAME: &str = "2.5.4.3";
/// As OpenSSL abbreviates them.
const LABELS: [(&str, &str); 22] = [
    (COMMON_NAME, "CN"),
    ("2.5.4.4", "SN"),
    ("2.5.4.5", "serialNumber"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "street"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("2.5.4.12", "title"),
    ("2.5.4.13", "description"),
    ("2.5.4.15", "businessCategory"),
    ("2.5.4.17", "postalCode"),
    ("2.5.4.41", "name"),
    ("2.5.4.42", "GN"),
    ("2.5.4.43", "initials"),
    ("2.5.4.46", "dnQualifier"),
    ("2.5.4.65", "pseudonym"),
    ("1.2.840.113549.1.9.1", "emailAddress"),
    ("1.2.840.113549.1.9.2", "unstructuredName"),
    ("0.9.2342.19200300.100.1.1", "UID"),
    ("0.9.2342.19200300.100.1.25", "DC"),
];

fn text_of(attribute: &AttributeTypeAndValue) -> Option<String> {
    let bytes = attribute.value.value();
    match attribute.value.tag() {
        Tag::Utf8String => String::from_utf8(bytes.to_vec()).ok(),
        Tag::PrintableString | Tag::Ia5String | Tag::TeletexString | Tag::VisibleString => {
            Some(bytes.iter().copied().map(char::from).collect())
        }
        Tag::BmpString => {
            let units = bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        _ => None,
    }
}

/// An authority that was issued anew may have another string type, case or spacing [RFC 5280, 7.1].
pub(super) fn are_same(a: &Name, b: &Name) -> bool {
    let plain = |attribute| {
        let words = text_of(attribute)?.to_ascii_lowercase();
        Some(words.split_whitespace().collect::<Vec<_>>().join(" "))
    };
    a.iter().count() == b.iter().count()
        && a.iter().zip(b.iter()).all(|(a, b)| {
            a == b || (a.oid == b.oid && plain(a).is_some_and(|text| Some(text) == plain(b)))
        })
}

fn common_names(certificate: &Certificate) -> impl Iterator<Item = Option<String>> {
    let attributes = certificate.fields().subject().iter();
    attributes.filter(|attribute| attribute.oid.to_string() == COMMON_NAME).map(text_of)
}

fn alternative_names(certificate: &Certificate) -> Option<Vec<GeneralName>> {
    Some(certificate.extension::<SubjectAltName>().ok()?.map(|names| names.0).unwrap_or_default())
}

fn dns_names(names: &[GeneralName]) -> impl Iterator<Item = &str> {
    names.iter().filter_map(|name| match name {
        GeneralName::DnsName(name) => Some(name.as_str()),
        _ => None,
    })
}

fn if_usable(name: String) -> Option<String> {
    let is_usable = (1..=usize::from(u16::MAX)).contains(&name.len());
    (is_usable && !name.contains(char::is_control)).then_some(name)
}

/// The common name, or else the first DNS name, if it could be an MQTT user name.
pub(crate) fn user_in(certificate: &Certificate) -> Option<String> {
    let dns_name = || Some(dns_names(&alternative_names(certificate)?).next()?.to_owned());
    if_usable(common_names(certificate).next().unwrap_or_else(dns_name)?)
}

/// As `openssl x509 -subject -nameopt RFC2253` prints it.
pub(crate) fn subject_of(certificate: &Certificate) -> Option<String> {
    let mut parts = Vec::new();
    for part in certificate.fields().subject().iter_rdn() {
        let mut attributes: Vec<String> = part.iter().map(show).collect::<Option<_>>()?;
        attributes.reverse();
        parts.push(attributes.join("+"));
    }
    parts.reverse();
    if_usable(parts.join(","))
}

fn show(attribute: &AttributeTypeAndValue) -> Option<String> {
    let oid = attribute.oid.to_string();
    let label = LABELS.iter().find(|(known, _)| *known == oid).map(|(_, label)| *label);
    let mut shown = format!("{}=", label.unwrap_or(&oid));
    let Some(text) = label.and_then(|_| text_of(attribute)) else {
        let digits = attribute.value.to_der().ok()?.into_iter().map(|byte| format!("{byte:02X}"));
        return Some(digits.fold(shown + "#", |shown, digits| shown + &digits));
    };
    for (index, byte) in text.bytes().enumerate() {
        let is_special = b",+\"\\<>;".contains(&byte)
            || (index == 0 && b"# ".contains(&byte))
            || (index + 1 == text.len() && byte == b' ');
        let _ = match byte {
            _ if is_special => write!(shown, "\\{}", char::from(byte)),
            b' '..=b'~' => write!(shown, "{}", char::from(byte)),
            _ => write!(shown, "\\{byte:02X}"),
        };
    }
    Some(shown)
}

/// Unlike for webpki, an address may be written as a DNS name, and the common name counts where
/// there is no DNS name.
pub(super) fn is_for_host(certificate: &Certificate, host: &str) -> bool {
    let Some(names) = alternative_names(certificate) else { return false };
    let octets = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let has_address = names.iter().any(|name| {
        matches!(name, GeneralName::IpAddress(own) if Some(own.as_bytes()) == octets.as_deref())
    });
    let fits = |name: &str| match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => {
            octets.is_none() && domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => name.eq_ignore_ascii_case(host),
    };
    let has_common_name = || common_names(certificate).flatten().any(|name| fits(&name));
    has_address
        || dns_names(&names).any(fits)
        || (dns_names(&names).next().is_none() && has_common_name())
}
