//! A certificate of any version, parsed.

use std::time::SystemTime;

use x509_cert::certificate::{CertificateInner, Raw, TbsCertificateInner};
use x509_cert::der::asn1::{AnyRef, BitStringRef};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{self, Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::BasicConstraints;

use super::names::are_same;
use super::signatures::Algorithms;
use crate::events::CertificateFault;

/// What a certificate and a revocation list both are: some bytes, and a signature over them.
pub(super) struct Signed<'a> {
    pub(super) contents: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    pub(super) fn parse(der: &'a [u8]) -> der::Result<Self> {
        let mut reader = SliceReader::new(AnyRef::from_der(der)?.value())?;
        let (contents, algorithm) = (reader.tlv_bytes()?, AnyRef::decode(&mut reader)?.value());
        let signature = BitStringRef::decode(&mut reader)?.raw_bytes();
        Ok(Self { contents, algorithm, signature })
    }

    pub(super) fn is_by(&self, key: &[u8], algorithms: Algorithms) -> bool {
        algorithms.verify(key, self.algorithm, self.contents, self.signature)
    }
}

pub(crate) struct Certificate {
    pub(crate) der: Vec<u8>,
    /// With none of RFC 5280's limits, which authorities break and other TLS libraries overlook.
    parsed: CertificateInner<Raw>,
    /// Its SubjectPublicKeyInfo.
    pub(super) key: Vec<u8>,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> der::Result<Self> {
        let parsed = CertificateInner::<Raw>::from_der(der)?;
        let key = parsed.tbs_certificate().subject_public_key_info().to_der()?;
        Ok(Self { der: der.to_vec(), parsed, key })
    }

    pub(super) fn fields(&self) -> &TbsCertificateInner<Raw> {
        self.parsed.tbs_certificate()
    }

    pub(super) fn extension<'a, T: Decode<'a> + AssociatedOid>(
        &'a self,
    ) -> Result<Option<T>, CertificateFault> {
        let malformed =
            |_| CertificateFault::Other(format!("its extension {} is malformed", T::OID));
        Ok(self.fields().get_extension().map_err(malformed)?.map(|(_, extension)| extension))
    }

    /// Nothing if it does not say.
    pub(super) fn is_authority(&self) -> Option<bool> {
        self.extension::<BasicConstraints>().map_or(Some(false), |found| Some(found?.ca))
    }

    /// When it starts and ends.
    pub(crate) fn term(&self) -> (SystemTime, SystemTime) {
        let validity = self.fields().validity();
        (validity.not_before.to_system_time(), validity.not_after.to_system_time())
    }

    pub(super) fn check_dates(&self, now: SystemTime) -> Result<(), CertificateFault> {
        match self.term() {
            (_, end) if now > end => Err(CertificateFault::Expired(end)),
            (start, _) if now < start => Err(CertificateFault::NotYetValid(start)),
            _ => Ok(()),
        }
    }

    pub(super) fn names_as_issuer(&self, other: &Self) -> bool {
        are_same(self.fields().issuer(), other.fields().subject())
    }

    pub(super) fn is_signed_by(&self, issuer: &Self, algorithms: Algorithms) -> bool {
        Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(&issuer.key, algorithms))
    }

    /// Whatever the signature is worth.
    pub(crate) fn comes_from(&self, issuer: &Self) -> bool {
        self.names_as_issuer(issuer) && self.is_signed_by(issuer, Algorithms::new(true))
    }
}
