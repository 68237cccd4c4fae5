//! `[[bridges]]`. Where a default of Mosquitto is not that of Caddis, it is written out.

use std::collections::HashMap;
use std::net::Ipv6Addr;
use std::path::Path;

use gethostname::gethostname;

use super::document::Table;
use super::files::Paths;
use super::limits::LARGEST_PACKET;
use super::line::{Line, Verdict};
use super::listeners::url;
use super::sections::Section;
use super::{bridge_topic, tls};

/// Where systems keep the public authorities.
const SYSTEM_AUTHORITIES: [&str; 3] =
    ["/etc/ssl/certs", "/etc/pki/tls/certs", "/usr/lib/ssl/certs"];

pub(super) fn translate<'a>(sections: &[Section<'a>], paths: &Paths) -> Vec<Table<'a>> {
    let mut tables = Vec::new();
    let mut names = HashMap::new();
    for section in sections {
        let Some(connection) = section.get("connection") else { continue };
        let name = connection.word().replace(['/', '+', '#'], "_");
        if let Some(first) = names.insert(name.clone(), connection) {
            connection.judge(
                Verdict::Unusable,
                format!("the bridge at {} has the same name", first.place()),
            );
        }
        let mut table = Table::begun_by(connection, "[[bridges]]");
        table.set("name", name.as_str(), connection);
        translate_link(section, connection, paths, &mut table);
        let client_id = translate_login(section, connection, &name, &mut table);
        translate_session(section, &mut table);
        translate_state(section, &name, &client_id, &mut table);
        tables.push(table);
        tables.extend(section.all("topic").filter_map(bridge_topic::translate));
        if section.all("topic").next().is_none() {
            connection.judge(Verdict::Unusable, "the bridge has no topic");
        }
    }
    tables
}

fn translate_link<'a>(
    section: &Section<'a>,
    connection: &Line,
    paths: &Paths,
    table: &mut Table<'a>,
) {
    let (file, directory) = (section.get("bridge_cafile"), section.get("bridge_capath"));
    let system = section.enabled("bridge_tls_use_os_certs");
    let has_tls = file.or(directory).or(system).is_some();
    match section.get("address") {
        Some(line) => translate_addresses(line, if has_tls { "mqtts" } else { "mqtt" }, table),
        None => connection.judge(Verdict::Unusable, "the bridge has no address"),
    }
    if !has_tls {
        return;
    }
    let is_public = |line: &Line| {
        !line.is("bridge_capath")
            || SYSTEM_AUTHORITIES.iter().any(|known| Path::new(known) == Path::new(&line.value))
    };
    let own = file.or(directory.filter(|line| !is_public(line)));
    for line in directory.into_iter().chain(system) {
        match own {
            Some(own) if std::ptr::eq(own, line) => {}
            Some(own) => line.judge(Verdict::NotSupported, format!("only the authorities of {own} are trusted")),
            None => line.judge(
                Verdict::Differs,
                "the public authorities that are built in are trusted, and not the system's; ca can name a directory",
            ),
        }
    }
    if let Some(line) = own {
        table.set("ca", paths.file(line), line);
        table.set_default("legacy_certs", true);
    }
    tls::translate_key_pair(section, ["bridge_certfile", "bridge_keyfile"], paths, table);
    if let Some(line) = tls::translate_protocol(section, "bridge_", table) {
        table.set("weak_certs", true, line);
    }
    if let Some(line) = section.enabled("bridge_insecure") {
        table.set("verify_name", false, line);
    }
    if let Some(line) = section.get("bridge_alpn") {
        table.set("alpn", vec![line.value.as_str()], line);
    }
}

fn translate_addresses<'a>(line: &'a Line, scheme: &str, table: &mut Table<'a>) {
    let urls: Option<Vec<String>> =
        line.words().map(|address| address_url(scheme, address)).collect();
    let Some((first, others)) = urls.as_deref().and_then(<[_]>::split_first) else {
        return line.must_be("one or more of host or host:port").unwrap_or(());
    };
    table.set("url", first.as_str(), line);
    if !others.is_empty() {
        table.set("fallback_urls", others.to_vec(), line);
    }
}

/// The port follows the last colon, even in an IPv6 address, and is 1883 with TLS too.
fn address_url(scheme: &str, address: &str) -> Option<String> {
    let (host, port) = address.rsplit_once(':').unwrap_or((address, "1883"));
    let port = port.parse().ok().filter(|port| *port > 0)?;
    let is_name = !host.is_empty()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (is_name || host.trim_matches(['[', ']']).parse::<Ipv6Addr>().is_ok())
        .then(|| url(scheme, host, port))
}

/// Gives the client id that the far broker sees.
fn translate_login<'a>(
    section: &Section<'a>,
    connection: &'a Line,
    name: &str,
    table: &mut Table<'a>,
) -> String {
    let given = section.get("remote_clientid");
    let client_id = given.map_or_else(
        || format!("{}.{}", gethostname().to_string_lossy(), connection.word()),
        |line| line.value.clone(),
    );
    let is_renamed = name != connection.word();
    if is_renamed {
        connection.judge(Verdict::Differs, "/, + and # in its name became _");
    }
    if given.is_some() || is_renamed {
        table.set_either("client_id", client_id.as_str(), given);
    }
    if let Some(user) = section.get("remote_username") {
        table.set("username", user.value.as_str(), user);
        if let Some(password) = section.get("remote_password") {
            table.set("password", password.value.as_str(), password);
        }
    }
    client_id
}

fn translate_session<'a>(section: &Section<'a>, table: &mut Table<'a>) {
    let version = section.get("bridge_protocol_version");
    match version.map(|line| (line, line.word())) {
        None | Some((_, "mqttv311")) => table.set_either("mqtt", "3.1.1", version),
        Some((line, "mqttv50")) => table.set("mqtt", "5.0", line),
        Some((line, "mqttv31")) => {
            table.set("mqtt", "3.1.1", line);
            line.judge(Verdict::NotSupported, "the bridge speaks 3.1.1 in place of 3.1");
        }
        Some((line, _)) => line.must_be("mqttv31, mqttv311 or mqttv50").unwrap_or(()),
    }
    if let Some((line, is_on)) = section.flag("try_private") {
        table.set("try_private", is_on, line);
    }
    if let Some((line, is_clean)) = section.flag("cleansession") {
        table.set("clean_start", is_clean, line);
        if is_clean && section.get("local_cleansession").is_none() {
            line.judge(Verdict::Differs, "it is for the far broker only; messages for it are kept here while the link is down");
        }
    }
    if let Some((line, seconds)) = section.number("bridge_session_expiry_interval") {
        table.set("session_expiry", format!("{}s", seconds.clamp(0, u32::MAX.into())), line);
    }
    if let Some((line, false)) = section.flag("bridge_outgoing_retain") {
        table.set("send_retain", false, line);
    }
    if let Some((line, seconds)) = section.number("keepalive_interval") {
        table.set("keepalive", format!("{}s", seconds.clamp(5, 65_535)), line);
    }
    if let Some((line, bytes)) = section.limit("bridge_max_packet_size") {
        table.set("max_packet_size", bytes.min(LARGEST_PACKET), line);
    }
    if let Some(line) = section.get("restart_timeout") {
        translate_backoff(line, table);
    }
    if let Some(line) = section.get("start_type") {
        match line.word() {
            "automatic" => line.judge(Verdict::NotNeeded, "Caddis does so anyway"),
            "lazy" | "once" => line.judge(
                Verdict::NotSupported,
                "a bridge connects at start, and again whenever its link is lost",
            ),
            _ => line.must_be("automatic, lazy or once").unwrap_or(()),
        }
    }
}

fn translate_backoff<'a>(line: &'a Line, table: &mut Table<'a>) {
    let seconds: Result<Vec<u32>, _> = line.words().take(3).map(str::parse).collect();
    let Ok([first, rest @ ..]) = seconds.as_deref() else {
        return line.must_be("one to three numbers of seconds").unwrap_or(());
    };
    let shortest = (*first).clamp(1, 3600);
    table.set("reconnect_min", format!("{shortest}s"), line);
    table.set(
        "reconnect_max",
        format!("{}s", rest.first().unwrap_or(&shortest).max(&shortest)),
        line,
    );
    if rest.len() > 1 {
        line.judge(Verdict::Differs, "Caddis decides itself when a link counts as stable");
    }
}

fn translate_state<'a>(section: &Section<'a>, name: &str, client_id: &str, table: &mut Table<'a>) {
    let is_local_only = section.enabled("notifications_local_only").is_some();
    if section.flag("notifications").is_some_and(|(_, is_on)| !is_on) {
        return;
    }
    let under = |id: &str| format!("$SYS/broker/connection/{id}/state");
    let given = section.get("notification_topic").inspect(|line| line.mark_translated());
    let topic = given.map_or_else(|| under(client_id), |line| line.value.clone());
    if topic != under(name) {
        table.set_either("local_state_topic", topic.as_str(), given);
    }
    if !is_local_only {
        table.set_either("remote_state_topic", topic, given);
    }
}
