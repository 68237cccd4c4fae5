//! Authorities, certificates and revocation lists, made as a test needs them.

use rcgen::*;

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

#[derive(Clone)]
pub(crate) struct Credentials {
    pub(crate) cert: String,
    pub(crate) key: String,
    serial: SerialNumber,
}

fn params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(fastrand::u64(1 << 62..1 << 63).into());
    params.use_authority_key_identifier_extension = true;
    params
}

fn authority_params(name: &str) -> CertificateParams {
    let mut params = params(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

pub(crate) fn expired(params: &mut CertificateParams) {
    params.not_after = date_time_ymd(2020, 2, 3);
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let key = KeyPair::generate().unwrap();
        Self(CertifiedIssuer::self_signed(authority_params(name), key).unwrap())
    }

    /// An authority under this one, and its certificate as this one would revoke it.
    pub(crate) fn intermediate(&self, name: &str) -> (Self, Credentials) {
        let (params, key) = (authority_params(name), KeyPair::generate().unwrap());
        let serial = params.serial_number.clone().unwrap();
        let issuer = CertifiedIssuer::signed_by(params, key, &self.0).unwrap();
        let own = Credentials { cert: issuer.pem(), key: issuer.key().serialize_pem(), serial };
        (Self(issuer), own)
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
    }

    /// Good for a client, and for a server on 127.0.0.1.
    pub(crate) fn issue(&self, name: &str) -> Credentials {
        self.issue_with(name, |_| {})
    }

    pub(crate) fn issue_with(
        &self,
        name: &str,
        change: impl FnOnce(&mut CertificateParams),
    ) -> Credentials {
        let mut params = params(name);
        change(&mut params);
        self.sign(params, &KeyPair::generate().unwrap())
    }

    pub(crate) fn certify(&self, pkcs8: &str) -> Credentials {
        self.sign(params("localhost"), &KeyPair::from_pem(pkcs8).unwrap())
    }

    fn sign(&self, params: CertificateParams, key: &KeyPair) -> Credentials {
        let cert = params.signed_by(key, &self.0).unwrap().pem();
        Credentials { cert, key: key.serialize_pem(), serial: params.serial_number.unwrap() }
    }

    /// The list as of a day in January 2025.
    pub(crate) fn revoke(&self, day: u8, revoked: &[&Credentials]) -> String {
        let this_update = date_time_ymd(2025, 1, day);
        let entry = |credentials: &&Credentials| RevokedCertParams {
            serial_number: credentials.serial.clone(),
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update,
            next_update: date_time_ymd(2025, 2, 1),
            crl_number: u64::from(day).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.0).unwrap().pem().unwrap()
    }
}

impl Credentials {
    pub(crate) fn of(cert: &str, key: &str) -> Self {
        Self { cert: cert.to_owned(), key: key.to_owned(), serial: 0.into() }
    }

    pub(crate) fn followed_by(self, issuer: &Authority) -> Self {
        Self { cert: self.cert + &issuer.pem(), ..self }
    }
}
