//! Checking a chain that webpki turns down for its form: a first certificate of version 1, or one
//! that is marked as an authority's. It follows RFC 5280, section 6, and refuses what it cannot enforce.

use std::cell::Cell;
use std::time::SystemTime;

use x509_cert::der::Decode;
use x509_cert::der::asn1::BitStringRef;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::ext::pkix::{
    BasicConstraints, CertificatePolicies, ExtendedKeyUsage, KeyUsage, NameConstraints,
    SubjectAltName,
};

use super::Certificate;
use super::signatures::Algorithms;
use crate::events::CertificateFault;

const MAX_INTERMEDIATES: usize = 6;
/// Bounds the work that a peer can cause with certificates that share a name.
const MAX_SIGNATURES: usize = 32;
const NS_CERT_TYPE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1");
const UNDERSTOOD: [ObjectIdentifier; 6] = [
    NS_CERT_TYPE,
    BasicConstraints::OID,
    CertificatePolicies::OID,
    ExtendedKeyUsage::OID,
    KeyUsage::OID,
    SubjectAltName::OID,
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Client,
    Server,
}

pub(super) struct Checker<'a> {
    pub(super) authorities: &'a [Certificate],
    pub(super) algorithms: Algorithms,
    pub(super) role: Role,
    /// Nothing if dates do not count.
    pub(super) now: Option<SystemTime>,
}

impl<'a> Checker<'a> {
    /// What holds for every certificate of a path.
    pub(super) fn check(&self, certificate: &Certificate) -> Result<(), CertificateFault> {
        self.now.map_or(Ok(()), |now| certificate.check_dates(now))?;
        let mut extensions = certificate.fields().extensions().into_iter().flatten();
        if let Some(extension) = extensions.find(|it| {
            it.extn_id == NameConstraints::OID || (it.critical && !UNDERSTOOD.contains(&it.extn_id))
        }) {
            let problem = format!("the extension {} cannot be enforced on it", extension.extn_id);
            return Err(CertificateFault::Other(problem));
        }
        let (purpose, name) = match self.role {
            Role::Client => ("1.3.6.1.5.5.7.3.2", "clientAuth"),
            Role::Server => ("1.3.6.1.5.5.7.3.1", "serverAuth"),
        };
        match certificate.extension::<ExtendedKeyUsage>()? {
            Some(usage) if usage.0.iter().all(|it| it.to_string() != purpose) => {
                Err(CertificateFault::WrongPurpose(name))
            }
            _ => Ok(()),
        }
    }

    /// What OpenSSL asks of a path beyond what webpki does, which has accepted it.
    pub(super) fn check_as_openssl(&self, path: &[&Certificate]) -> Result<(), CertificateFault> {
        let Some((own, issuers)) = path.split_first() else { return Ok(()) };
        self.check_use(own)?;
        issuers.iter().enumerate().try_for_each(|(below, issuer)| {
            let dates = self.now.map_or(Ok(()), |now| issuer.check_dates(now));
            dates.map_err(|fault| CertificateFault::Issuer(Box::new(fault)))?;
            check_issuer(issuer, below + 1 == issuers.len(), below)
        })
    }

    /// Older certificates give their purpose by key usage, or by Netscape's extension.
    fn check_use(&self, own: &Certificate) -> Result<(), CertificateFault> {
        let is_server = self.role == Role::Server;
        let has_usage = own.extension::<KeyUsage>()?.is_none_or(|it| {
            it.digital_signature() || it.key_agreement() || (is_server && it.key_encipherment())
        });
        let extensions = own.fields().extensions().into_iter().flatten();
        let has_type = extensions.filter(|it| it.extn_id == NS_CERT_TYPE).all(|it| {
            let bits = BitStringRef::from_der(it.extn_value.as_bytes());
            bits.is_ok_and(|bits| bits.bits().nth(is_server.into()) == Some(true))
        });
        let problem = || "its keyUsage or nsCertType is for something else".to_owned();
        (has_usage && has_type).then_some(()).ok_or_else(|| CertificateFault::Other(problem()))
    }

    /// The certificates from `own` to an authority, each issued by the next.
    pub(super) fn find_path(
        &self,
        own: &'a Certificate,
        shown: &'a [Certificate],
    ) -> Result<Vec<&'a Certificate>, CertificateFault> {
        self.check(own)?;
        self.check_use(own)?;
        let mut path = vec![own];
        self.extend(&mut path, shown, &Cell::new(MAX_SIGNATURES)).map(|()| path)
    }

    fn extend(
        &self,
        path: &mut Vec<&'a Certificate>,
        shown: &'a [Certificate],
        signatures_left: &Cell<usize>,
    ) -> Result<(), CertificateFault> {
        let (last, intermediates) = (path[path.len() - 1], path.len() - 1);
        let trusted = self.authorities.iter().map(|issuer| (issuer, true));
        let others = shown.iter().filter(|_| intermediates < MAX_INTERMEDIATES);
        let mut fault = CertificateFault::Untrusted;
        for (issuer, is_trusted) in trusted.chain(others.map(|issuer| (issuer, false))) {
            if !last.names_as_issuer(issuer) || path.iter().any(|it| it.der == issuer.der) {
                continue;
            }
            let Some(left) = signatures_left.get().checked_sub(1) else { break };
            signatures_left.set(left);
            if !last.is_signed_by(issuer, self.algorithms) {
                if matches!(fault, CertificateFault::Untrusted) {
                    fault = CertificateFault::BadSignature;
                }
                continue;
            }
            path.push(issuer);
            let outcome = self
                .check(issuer)
                .map_err(|fault| CertificateFault::Issuer(Box::new(fault)))
                .and_then(|()| check_issuer(issuer, is_trusted, intermediates))
                .and_then(|()| {
                    if is_trusted { Ok(()) } else { self.extend(path, shown, signatures_left) }
                });
            match outcome {
                Ok(()) => return Ok(()),
                Err(found) => fault = found,
            }
            path.pop();
        }
        Err(fault)
    }
}

/// A root of version 1 cannot say that it is an authority, so being trusted is enough for one.
fn check_issuer(
    issuer: &Certificate,
    is_trusted: bool,
    intermediates_below: usize,
) -> Result<(), CertificateFault> {
    let may_issue = match issuer.extension::<BasicConstraints>()? {
        Some(BasicConstraints { ca, path_len_constraint: most }) => {
            ca && most.is_none_or(|most| intermediates_below <= most.into())
        }
        None => is_trusted && issuer.names_as_issuer(issuer),
    };
    let may_sign = issuer.extension::<KeyUsage>()?.is_none_or(|usage| usage.key_cert_sign());
    (may_issue && may_sign).then_some(()).ok_or(CertificateFault::IssuerIsNoAuthority)
}
