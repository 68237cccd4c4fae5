//! Revocation lists of version 1 and 2. A list belongs to the key that signed it, since two
//! authorities may have one name.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio_rustls::rustls::pki_types::CertificateRevocationListDer;
use x509_cert::certificate::Raw;
use x509_cert::crl::RevokedCert;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{self, Decode, Reader, SliceReader, Tag, Tagged};
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::name::DistributionPointName;
use x509_cert::ext::pkix::{CrlDistributionPoints, IssuingDistributionPoint, KeyUsage};
use x509_cert::name::Name;
use x509_cert::time::Time;

use super::Certificate;
use super::certificate::Signed;
use super::names::are_same;
use super::signatures::Algorithms;
use crate::events::CertificateFault;

const ISSUING_DISTRIBUTION_POINT: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.28");
/// Past this many authorities, their lists are looked for anew each time.
const MAX_REMEMBERED: usize = 1024;

struct List {
    der: Vec<u8>,
    issuer: Name,
    issued_at: Duration,
    serials: HashSet<Vec<u8>>,
    /// There if it is for only some of its authority's certificates.
    scope: Option<IssuingDistributionPoint>,
}

impl List {
    /// The error says that it has an extension which cannot be honoured.
    fn parse(der: &[u8]) -> der::Result<Result<Self, &'static str>> {
        // By hand, since x509-cert cannot read a list that has no version.
        let mut reader = SliceReader::new(AnyRef::from_der(Signed::parse(der)?.contents)?.value())?;
        if AnyRef::decode(&mut reader)?.tag() == Tag::Integer {
            AnyRef::decode(&mut reader)?;
        }
        let (issuer, issued_at) = (Name::decode(&mut reader)?, Time::decode(&mut reader)?);
        let (mut revoked, mut extensions) = (Vec::<RevokedCert<Raw>>::new(), Extensions::new());
        while !reader.is_finished() {
            let field = AnyRef::decode(&mut reader)?;
            match field.tag() {
                Tag::UtcTime | Tag::GeneralizedTime => {}
                Tag::Sequence => revoked = field.decode_as()?,
                _ => extensions = Extensions::from_der(field.value())?,
            }
        }

        let scope = extensions.iter().find(|it| it.extn_id == ISSUING_DISTRIBUTION_POINT);
        let scope = scope.map(|it| IssuingDistributionPoint::from_der(it.extn_value.as_bytes()));
        let scope = scope.transpose()?;
        let of_entries = revoked.iter().filter_map(|it| it.crl_entry_extensions.as_ref()).flatten();
        let is_partial = |it: &IssuingDistributionPoint| {
            it.indirect_crl || it.only_contains_attribute_certs || it.only_some_reasons.is_some()
        };
        let mut all = extensions.iter().chain(of_entries);
        if all.any(|it| it.critical && it.extn_id != ISSUING_DISTRIBUTION_POINT)
            || scope.as_ref().is_some_and(is_partial)
        {
            return Ok(Err(
                "has a delta or indirect list, or one with an unknown critical extension",
            ));
        }
        let serials = revoked.iter().map(|it| it.serial_number.as_bytes().to_vec()).collect();
        let issued_at = issued_at.to_unix_duration();
        Ok(Ok(Self { der: der.to_vec(), issuer, issued_at, serials, scope }))
    }

    fn covers(&self, certificate: &Certificate) -> bool {
        let Some(scope) = &self.scope else { return true };
        let is_of_its_kind = match certificate.is_authority() {
            Some(true) => !scope.only_contains_user_certs,
            _ => !scope.only_contains_ca_certs,
        };
        let names_it = match (&scope.distribution_point, certificate.extension()) {
            (Some(DistributionPointName::FullName(own)), Ok(Some(CrlDistributionPoints(all)))) => {
                all.iter().any(|point| {
                    matches!(&point.distribution_point, Some(DistributionPointName::FullName(names))
                        if names.iter().any(|name| own.contains(name)))
                })
            }
            _ => true,
        };
        is_of_its_kind && names_it
    }
}

pub(crate) struct Revocations {
    /// The newest first.
    lists: Vec<List>,
    /// For each authority's certificate, the lists that it has signed.
    by_issuer: Mutex<HashMap<Vec<u8>, Arc<[usize]>>>,
}

impl Revocations {
    /// The error is worded to follow the name of the file.
    pub(crate) fn parse(lists: &[CertificateRevocationListDer<'_>]) -> Result<Self, String> {
        let parse = |der: &CertificateRevocationListDer<'_>| {
            let list = List::parse(der).map_err(|error| {
                format!(
                    "has a malformed revocation list, of neither version 1 nor version 2: {error}"
                )
            });
            list?.map_err(str::to_owned)
        };
        // Of two with one date, the one that was appended is the newer.
        let mut lists: Vec<List> = lists.iter().rev().map(parse).collect::<Result<_, _>>()?;
        lists.sort_by_key(|list| std::cmp::Reverse(list.issued_at));
        Ok(Self { lists, by_issuer: Mutex::default() })
    }

    /// `path` has been checked. Its first certificate needs a list, and the others heed any that there is.
    pub(super) fn check(&self, path: &[&Certificate]) -> Result<(), CertificateFault> {
        for (depth, (certificate, issuer)) in path.iter().zip(&path[1..]).enumerate() {
            let own = self.lists_of(issuer);
            let mut own = own.iter().map(|index| &self.lists[*index]);
            let serial = certificate.fields().serial_number().as_bytes();
            match own.find(|list| list.covers(certificate)) {
                Some(list) if list.serials.contains(serial) => {
                    return Err(CertificateFault::Revoked);
                }
                None if depth == 0 => return Err(CertificateFault::NoRevocationList),
                _ => {}
            }
        }
        Ok(())
    }

    fn lists_of(&self, issuer: &Certificate) -> Arc<[usize]> {
        if let Some(known) = self.by_issuer.lock().get(&issuer.der) {
            return known.clone();
        }
        // A root is taken on trust, whatever it says of itself.
        let may_sign = issuer.names_as_issuer(issuer)
            || issuer.extension::<KeyUsage>().is_ok_and(|it| it.is_none_or(|it| it.crl_sign()));
        // The file is trusted. A signature only says whose list it is, so a weak one will do.
        let algorithms = Algorithms::new(true);
        let is_own = |index: &usize| {
            let list = &self.lists[*index];
            are_same(&list.issuer, issuer.fields().subject())
                && Signed::parse(&list.der).is_ok_and(|it| it.is_by(&issuer.key, algorithms))
        };
        let own: Arc<[usize]> = (0..self.lists.len()).filter(|_| may_sign).filter(is_own).collect();
        let mut known = self.by_issuer.lock();
        if known.len() < MAX_REMEMBERED {
            known.insert(issuer.der.clone(), own.clone());
        }
        own
    }
}
