//! When the certificates that the broker uses expire.

use std::time::SystemTime;

use super::Admin;

/// Each is the key that names the file, the listener or bridge that has the key, and the earliest end in the file.
pub(super) type Expiries = Vec<(&'static str, String, SystemTime)>;

pub(super) fn expiries(_admin: &Admin) -> Expiries {
    #[cfg_attr(not(feature = "tls"), expect(unused_mut))]
    let mut all: Vec<(_, _, Option<SystemTime>)> = Vec::new();
    #[cfg(feature = "tls")]
    for (url, tls) in &_admin.control.0.tls {
        let (own, authorities) = tls.expiries();
        all.extend([
            ("listeners.cert", url.clone(), own),
            ("listeners.client_ca", url.clone(), authorities),
        ]);
    }
    #[cfg(feature = "bridge")]
    for (name, cert) in _admin.control.0.bridges.certificates() {
        // A bridge reads its file for each connection.
        all.push(("bridges.cert", name, crate::pki::expiry_in(&cert)));
    }
    all.into_iter().filter_map(|(key, name, end)| Some((key, name, end?))).collect()
}
