//! The TLS options of a listener, and those that a bridge has too.

use super::document::Table;
use super::files::Paths;
use super::line::{Line, Verdict};
use super::sections::Section;

/// What a listener makes of client certificates.
#[derive(Clone, Copy)]
pub(super) enum Certificates<'a> {
    NotAsked,
    /// By this line, and a login as well.
    Required(&'a Line),
    NameTheUser,
}

const TLS_1_2_SUITES: [&str; 6] = [
    "ECDHE-ECDSA-AES128-GCM-SHA256",
    "ECDHE-ECDSA-AES256-GCM-SHA384",
    "ECDHE-ECDSA-CHACHA20-POLY1305",
    "ECDHE-RSA-AES128-GCM-SHA256",
    "ECDHE-RSA-AES256-GCM-SHA384",
    "ECDHE-RSA-CHACHA20-POLY1305",
];
const TLS_1_3_SUITES: [&str; 3] =
    ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"];
/// OpenSSL's names for groups that hold all of those suites, and for groups that hold none.
const WIDE_GROUPS: &str = "ALL DEFAULT HIGH ECDHE EECDH";
const WEAK_GROUPS: &str = "3DES ADH aNULL CAMELLIA DES DSS eNULL EXP EXPORT IDEA kRSA LOW MD5 MEDIUM NULL PSK RC2 RC4 SEED SHA1 SRP SSLv2 SSLv3";

pub(super) fn translate<'a>(
    section: &Section<'a>,
    paths: &Paths,
    table: &mut Table<'a>,
) -> Certificates<'a> {
    translate_key_pair(section, ["certfile", "keyfile"], paths, table);
    judge_protocol(section, "");
    let is_in_engine = section.get("tls_keyform").is_some_and(|line| line.word() == "engine");
    if is_in_engine {
        section.judge(&["tls_keyform"], Verdict::Unusable, "Caddis reads keys from PEM files only");
    }
    section.judge(
        &["tls_keyform", "tls_engine", "tls_engine_kpass_sha1"],
        Verdict::NotNeeded,
        "Caddis does not use OpenSSL",
    );

    let identity = section.enabled("use_identity_as_username");
    match (section.enabled("use_subject_as_username"), identity) {
        (Some(line), Some(_)) => {
            line.judge(Verdict::NotNeeded, "use_identity_as_username comes first")
        }
        (Some(line), None) => line.judge(
            Verdict::Unsafe,
            "Caddis names a user by the common name alone, which several subjects may share; \
            use use_identity_as_username, and rename the users of the ACL file",
        ),
        (None, _) => {}
    }
    let Some(required) = section.enabled("require_certificate") else {
        let why = "it has no effect without require_certificate; clients get the chain that is in certfile";
        section.judge(&["cafile", "capath"], Verdict::NotNeeded, why);
        section.judge(
            &["crlfile"],
            Verdict::NotNeeded,
            "it has no effect without require_certificate",
        );
        if let Some(line) = identity {
            line.judge(
                Verdict::Unsafe,
                "without require_certificate true, Mosquitto lets nobody in on this listener",
            );
        }
        return Certificates::NotAsked;
    };
    let one_file = "Caddis reads authorities from one file; join them, and name that as cafile";
    match (section.get("cafile"), section.get("capath")) {
        (Some(file), _) => table.set("client_ca", paths.file(file), file),
        (None, Some(directory)) => directory.judge(Verdict::Unusable, one_file),
        (None, None) => required.judge(Verdict::Unusable, "it needs a cafile"),
    }
    section.judge(&["capath"], Verdict::NotSupported, one_file);
    if let Some(line) = section.get("crlfile") {
        table.set("crl", paths.file(line), line);
    }
    let Some(line) = identity else { return Certificates::Required(required) };
    table.set("cert_as_user", true, line);
    line.judge(
        Verdict::Differs,
        "a certificate with no common name is known by its first DNS name",
    );
    Certificates::NameTheUser
}

pub(super) fn translate_key_pair<'a>(
    section: &Section<'a>,
    options: [&str; 2],
    paths: &Paths,
    table: &mut Table<'a>,
) {
    match options.map(|option| section.get(option)) {
        [Some(cert), Some(key)] => {
            table.set("cert", paths.file(cert), cert);
            table.set("key", paths.file(key), key);
        }
        _ => section.judge(
            &options,
            Verdict::Unusable,
            &format!("{} and {} need each other", options[0], options[1]),
        ),
    }
}

/// The lowest version and the ciphers, which Caddis has no settings for.
pub(super) fn judge_protocol(section: &Section, prefix: &str) {
    if let Some(line) = section.get(&format!("{prefix}tls_version")) {
        match line.word() {
            "tlsv1.3" => line.judge(Verdict::Unsafe, "Caddis would accept TLS 1.2 as well"),
            "tlsv1.2" => line.judge(Verdict::NotNeeded, "Caddis speaks TLS 1.2 and 1.3"),
            "tlsv1.1" | "tlsv1" => {
                line.judge(Verdict::NotSupported, "Caddis speaks only TLS 1.2 and 1.3")
            }
            _ => line.must_be("tlsv1.3, tlsv1.2 or tlsv1.1").unwrap_or(()),
        }
    }
    for (option, suites) in [("ciphers", &TLS_1_2_SUITES[..]), ("ciphers_tls1.3", &TLS_1_3_SUITES)]
    {
        match section.get(&format!("{prefix}{option}")) {
            Some(line) if allows_all(line, suites) => {
                line.judge(Verdict::NotSupported, "Caddis has only ECDHE with AES-GCM or ChaCha20, which this list allows");
            }
            Some(line) => line.judge(
                Verdict::Unsafe,
                "Caddis would accept all of its ciphers (ECDHE with AES-GCM or ChaCha20), and this list may not",
            ),
            None => {}
        }
    }
}

fn allows_all(line: &Line, suites: &[&str]) -> bool {
    let items: Vec<&str> = line.words().flat_map(|word| word.split([':', ','])).collect();
    let is_in = |groups: &str, item: &str| groups.split(' ').any(|group| group == item);
    let may_remove = |item: &&str| {
        item.strip_prefix(['!', '-']).is_some_and(|group| !is_in(WEAK_GROUPS, group))
            || item
                .split_once("@SECLEVEL=")
                .is_some_and(|(_, level)| !matches!(level, "0" | "1" | "2"))
    };
    let has_all = items.iter().any(|item| is_in(WIDE_GROUPS, item))
        || suites.iter().all(|suite| items.contains(suite));
    has_all && !items.iter().any(may_remove)
}
