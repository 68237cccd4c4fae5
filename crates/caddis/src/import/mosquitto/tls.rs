//! The TLS options of a listener, and those that a bridge has too.

use std::path::Path;

use caddis_broker::internal::read_text;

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
    /// This line takes the user from a certificate that is never asked for.
    Impossible(&'a Line),
}

pub(super) fn translate<'a>(
    section: &Section<'a>,
    paths: &Paths,
    table: &mut Table<'a>,
) -> Certificates<'a> {
    translate_key_pair(section, ["certfile", "keyfile"], paths, table);
    let (file, directory) = (section.get("cafile"), section.get("capath"));
    // OpenSSL completes the server's chain from the authorities that it trusts.
    match file.or(directory) {
        Some(line) if is_empty(&paths.absolute(&line.value)) => {
            line.judge(Verdict::NotNeeded, "it holds no certificate");
        }
        Some(line) => table.set("chain", paths.file(line), line),
        None => {}
    }
    if let (Some(_), Some(line)) = (file, directory) {
        line.judge(
            Verdict::NotSupported,
            "only the authorities in cafile are used; add these to it",
        );
    }
    let weakening = translate_protocol(section, "", table);
    judge_engine(section);

    let common_name = section.enabled("use_identity_as_username");
    let subject = section.enabled("use_subject_as_username");
    let Some(required) = section.enabled("require_certificate") else {
        section.judge(
            &["crlfile", "disable_client_cert_date_checks"],
            Verdict::NotNeeded,
            "it has no effect without require_certificate",
        );
        return common_name.or(subject).map_or(Certificates::NotAsked, Certificates::Impossible);
    };
    match file.or(directory) {
        Some(line) => table.set("client_ca", paths.file(line), line),
        None => required.judge(Verdict::Unusable, "it needs a cafile"),
    }
    table.set_default("legacy_certs", true);
    if let Some(line) = weakening {
        table.set("weak_certs", true, line);
    }
    if let Some(line) = section.enabled("disable_client_cert_date_checks") {
        table.set("verify_dates", false, line);
    }
    if let Some(line) = section.get("crlfile") {
        table.set("crl", paths.file(line), line);
    }

    let Some(line) = common_name.or(subject) else { return Certificates::Required(required) };
    table.set("cert_as_user", true, line);
    if common_name.is_some() {
        line.judge(
            Verdict::Differs,
            "a certificate with no common name is known by its first DNS name",
        );
        subject.inspect(|it| it.judge(Verdict::NotNeeded, "use_identity_as_username comes first"));
    } else {
        table.set("subject_as_user", true, line);
    }
    Certificates::NameTheUser
}

/// Debian's package makes such a directory, with a README in it.
fn is_empty(directory: &Path) -> bool {
    let has_certificate = |file: &Path| {
        file.is_file() && read_text(file).is_ok_and(|text| text.contains("CERTIFICATE-----"))
    };
    directory.read_dir().is_ok_and(|files| !files.flatten().any(|it| has_certificate(&it.path())))
}

fn judge_engine(section: &Section) {
    if section.get("tls_keyform").is_some_and(|line| line.word() == "engine") {
        section.judge(&["tls_keyform"], Verdict::Unusable, "Caddis reads keys from PEM files only");
    }
    section.judge(
        &["tls_keyform", "tls_engine", "tls_engine_kpass_sha1"],
        Verdict::NotNeeded,
        "Caddis does not use OpenSSL",
    );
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

/// The lowest version and the ciphers. Gives the line that has OpenSSL accept weak certificates.
pub(super) fn translate_protocol<'a>(
    section: &Section<'a>,
    prefix: &str,
    table: &mut Table<'a>,
) -> Option<&'a Line> {
    if let Some(line) = section.get(&format!("{prefix}tls_version")) {
        match line.word() {
            "tlsv1.3" => table.set("min_tls_version", "1.3", line),
            "tlsv1.2" => line.judge(Verdict::NotNeeded, "Caddis speaks TLS 1.2 and 1.3"),
            "tlsv1.1" | "tlsv1" => {
                line.judge(Verdict::NotSupported, "Caddis speaks only TLS 1.2 and 1.3")
            }
            _ => line.must_be("tlsv1.3, tlsv1.2 or tlsv1.1").unwrap_or(()),
        }
    }
    let lists = ["ciphers", "ciphers_tls1.3"].map(|it| section.get(&format!("{prefix}{it}")));
    for line in lists.iter().flatten() {
        line.judge(
            Verdict::NotSupported,
            "the ciphers are always those of Caddis, which are ECDHE with AES-GCM or ChaCha20",
        );
    }
    lists[0].filter(|line| ["@SECLEVEL=0", "@SECLEVEL=1"].iter().any(|it| line.value.contains(it)))
}
