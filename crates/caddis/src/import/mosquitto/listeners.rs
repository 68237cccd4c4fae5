//! `[[listeners]]`: where Mosquitto listens, and in what protocol.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use super::document::Table;
use super::files::Paths;
use super::line::{Line, Verdict};
use super::sections::{Section, Sections};
use super::tls::{self, Certificates};

const DEFAULT_PORT: u16 = 1883;
const EVERY_ADDRESS: &str = "*";

pub(super) struct Listener<'a> {
    pub(super) section: Section<'a>,
    pub(super) table: Table<'a>,
    pub(super) certificates: Certificates<'a>,
    /// Whether it is the one that Mosquitto 2 opens on loopback when the file names none.
    pub(super) is_implied: bool,
    /// Whether Caddis would, while it is open to anyone, keep out web pages from other machines.
    pub(super) guards_origins: bool,
    place: Place<'a>,
}

impl Listener<'_> {
    pub(super) fn name(&self) -> String {
        let place = self.place.source.map(Line::place);
        place.map_or("the default listener".to_owned(), |place| format!("the listener at {place}"))
    }
}

/// A host and port, or the path of a Unix socket and port 0.
struct Place<'a> {
    host: String,
    port: u16,
    source: Option<&'a Line>,
}

pub(super) fn translate<'a>(
    sections: &Sections<'a>,
    paths: &Paths,
    remarks: &mut Vec<String>,
) -> Vec<Listener<'a>> {
    let mut places: Vec<_> = sections
        .listeners
        .iter()
        .filter_map(|section| Some((section, named_place(section, paths)?)))
        .collect();
    let default = &sections.default_listener;
    let is_implied = sections.listeners.is_empty()
        && default.get("port").or(default.get("bind_address")).is_none();
    if is_implied {
        remarks.push(
            "No listener is named, so only this machine can connect, as under Mosquitto 2. \
            Mosquitto 1.6 served every address, which is mqtt://*:1883."
                .to_owned(),
        );
        for line in default.0.iter().filter(|line| opens_default_listener(line)) {
            line.judge(Verdict::Differs, "it holds here, as under Mosquitto 1.6; with no port or listener, Mosquitto 2 ignores it");
        }
        places.push((
            default,
            Place { host: "localhost".to_owned(), port: DEFAULT_PORT, source: None },
        ));
    } else if let Some(place) = default_place(default) {
        places.insert(0, (default, place));
    }
    let listeners = places
        .into_iter()
        .filter_map(|(section, place)| listener(section, place, is_implied, paths));
    let listeners: Vec<Listener> = listeners.collect();
    if listeners.is_empty() {
        let protocols =
            sections.listeners.iter().chain([default]).flat_map(|section| section.all("protocol"));
        for line in protocols.filter(|line| line.word() == "http_api") {
            line.judge(Verdict::Unusable, "no listener is left for MQTT");
        }
    }
    check_addresses(&listeners);
    listeners
}

fn named_place<'a>(section: &Section<'a>, paths: &Paths) -> Option<Place<'a>> {
    let line = section.get("listener")?;
    let (host, port) = match (line.word().parse().ok(), line.words().nth(1)) {
        (Some(0), Some(path)) => (paths.text(line, path), 0),
        (Some(port @ 1..), host) => (host.unwrap_or(EVERY_ADDRESS).to_owned(), port),
        _ => {
            // Its other lines are still worth a verdict.
            line.must_be::<()>("a port and perhaps an address, or 0 and the path of a socket");
            (line.place(), DEFAULT_PORT)
        }
    };
    Some(Place { host, port, source: Some(line) })
}

/// Mosquitto opens its default listener if any line changes it.
fn default_place<'a>(section: &Section<'a>) -> Option<Place<'a>> {
    let (port, address) = (section.get("port"), section.get("bind_address"));
    let Some(source) =
        port.or(address).or(section.0.iter().copied().find(|line| opens_default_listener(line)))
    else {
        for line in &section.0 {
            line.judge(
                Verdict::NotNeeded,
                "it has no effect, since it follows no listener in its file",
            );
        }
        return None;
    };
    if port.or(address).is_none() {
        source.judge(
            Verdict::Differs,
            "it follows no listener in its file, so Mosquitto opens one more for it, on port 1883",
        );
    }
    address.inspect(|line| line.mark_translated());
    let number = port.and_then(|line| {
        line.word()
            .parse()
            .ok()
            .filter(|port| *port > 0)
            .or_else(|| line.must_be("a port from 1 to 65535"))
    });
    let host = address.map_or(EVERY_ADDRESS, Line::word).to_owned();
    Some(Place { host, port: number.unwrap_or(DEFAULT_PORT), source: Some(source) })
}

fn opens_default_listener(line: &Line) -> bool {
    match line.option.name() {
        "bind_interface"
        | "cafile"
        | "capath"
        | "certfile"
        | "keyfile"
        | "ciphers"
        | "ciphers_tls1.3"
        | "crlfile"
        | "dhparamfile"
        | "mount_point"
        | "password_file"
        | "psk_hint"
        | "socket_domain"
        | "tls_engine"
        | "tls_engine_kpass_sha1" => true,
        "require_certificate"
        | "use_identity_as_username"
        | "use_subject_as_username"
        | "use_username_as_clientid" => line.flag() == Some(true),
        "allow_zero_length_clientid" => line.flag() == Some(false),
        "max_connections" => line.number().is_some_and(|number| number >= 0),
        "max_qos" => line.word() != "2",
        "protocol" => line.word() != "mqtt",
        "tls_keyform" => line.word() == "engine",
        _ => false,
    }
}

fn listener<'a>(
    section: &Section<'a>,
    mut place: Place<'a>,
    is_implied: bool,
    paths: &Paths,
) -> Option<Listener<'a>> {
    let protocol = section.get("protocol").inspect(|line| line.mark_translated());
    let is_websocket = match protocol.map(|line| (line, line.word())) {
        None | Some((_, "mqtt")) => false,
        Some((_, "websockets")) => true,
        Some((_, "http_api")) => {
            for line in &section.0 {
                line.judge(
                    Verdict::NotSupported,
                    "this listener is for Mosquitto's HTTP API; admin.listen serves that of Caddis",
                );
            }
            return None;
        }
        Some((line, _)) => line.must_be("mqtt, websockets or http_api").unwrap_or(false),
    };
    if let Some(line) = section.get("socket_domain") {
        keep_to_domain(line, &mut place);
    }
    let has_tls = section.get("certfile").or(section.get("keyfile")).is_some();
    let url = match (place.port, is_websocket, has_tls) {
        (0, false, false) => format!("unix://{}", place.host),
        (0, ..) => {
            section.judge(
                &["listener"],
                Verdict::Unusable,
                "a Unix socket has neither TLS nor WebSocket",
            );
            String::new()
        }
        (port, false, false) => url("mqtt", &place.host, port),
        (port, false, true) => url("mqtts", &place.host, port),
        (port, true, false) => url("ws", &place.host, port),
        (port, true, true) => url("wss", &place.host, port),
    };
    let header = "[[listeners]]";
    let mut table = place.source.map_or(Table::new(header), |line| Table::begun_by(line, header));
    table.set_either("url", url, place.source);
    let certificates =
        if has_tls { tls::translate(section, paths, &mut table) } else { Certificates::NotAsked };
    let has_origins = is_websocket && translate_origins(section, &mut table);
    translate_proxy(section, &mut table);
    translate_versions(section, &mut table);
    if is_websocket {
        table.set_default("packet_per_write", true);
    }
    translate_binding(section, &place, &mut table);
    let is_loopback =
        place.host == "localhost" || place.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let guards_origins = is_websocket && is_loopback && !has_origins;
    Some(Listener {
        section: section.clone(),
        table,
        certificates,
        is_implied,
        guards_origins,
        place,
    })
}

pub(super) fn url(scheme: &str, host: &str, port: u16) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("{scheme}://[{host}]:{port}")
    } else {
        format!("{scheme}://{host}:{port}")
    }
}

fn keep_to_domain(line: &Line, place: &mut Place) {
    let (is_v4, any, loopback) = match line.word() {
        "ipv4" => (true, "0.0.0.0", "127.0.0.1"),
        "ipv6" => (false, "::", "::1"),
        _ => return line.must_be("ipv4 or ipv6").unwrap_or(()),
    };
    line.mark_translated();
    match (place.host.as_str(), place.host.parse::<IpAddr>()) {
        _ if place.port == 0 => line.judge(Verdict::NotNeeded, "the listener is a Unix socket"),
        (EVERY_ADDRESS, _) => place.host = any.to_owned(),
        ("localhost", _) => place.host = loopback.to_owned(),
        (_, Ok(address)) if address.is_ipv4() == is_v4 => {}
        (_, Ok(_)) => {
            line.judge(Verdict::Unusable, "the address of the listener is of the other kind")
        }
        _ => line.judge(
            Verdict::Unsafe,
            "Caddis would listen on every address of the host name; give the address itself",
        ),
    }
}

fn translate_binding<'a>(section: &Section<'a>, place: &Place<'a>, table: &mut Table<'a>) {
    match section.get("bind_interface") {
        Some(line) if place.port == 0 => {
            line.judge(Verdict::NotNeeded, "the listener is a Unix socket")
        }
        Some(line) => table.set("interface", line.word(), line),
        None => {}
    }
    if place.host.trim_matches(['[', ']']).parse() == Ok(Ipv6Addr::UNSPECIFIED) {
        table.set_either("ipv6_only", true, section.get("socket_domain").or(place.source));
    }
}

fn translate_versions<'a>(section: &Section<'a>, table: &mut Table<'a>) {
    let Some(line) = section.get("accept_protocol_versions") else { return };
    let levels: Vec<&str> = line.words().flat_map(|word| word.split(',')).collect();
    let known = [("3", "3.1"), ("4", "3.1.1"), ("5", "5.0")].into_iter();
    match known.filter(|it| levels.contains(&it.0)).map(|it| it.1).collect::<Vec<_>>() {
        versions if versions.is_empty() => line.must_be("a list of 3, 4 and 5").unwrap_or(()),
        versions => table.set("mqtt_versions", versions, line),
    }
}

fn translate_origins<'a>(section: &Section<'a>, table: &mut Table<'a>) -> bool {
    let lines: Vec<&Line> = section.all("websockets_origin").collect();
    let Some(first) = lines.first() else { return false };
    for line in &lines {
        line.judge(Verdict::Differs, "a client that names no origin is not a web page, and passes");
        if line.value == "*" {
            line.judge(Verdict::Unsafe, "to Mosquitto * is one origin, and to Caddis it is any");
        }
    }
    table.set("origins", lines.iter().map(|line| line.value.as_str()).collect::<Vec<_>>(), first);
    true
}

fn translate_proxy<'a>(section: &Section<'a>, table: &mut Table<'a>) {
    let Some(line) = section.get("enable_proxy_protocol") else { return };
    if !matches!(line.word(), "1" | "2") {
        line.must_be::<()>("1 or 2");
    }
    table.set("proxies", vec!["0.0.0.0/0", "::/0"], line);
    line.judge(
        Verdict::Differs,
        "both versions are taken, from any address; narrow proxies to those of your own",
    );
    if line.word() == "2" {
        for option in ["require_certificate", "use_identity_as_username"] {
            if let Some(line) = section.enabled(option) {
                line.judge(Verdict::Unsafe, "Caddis does not read what a proxy says of a certificate, so clients would need none");
            }
        }
    }
}

fn check_addresses(listeners: &[Listener]) {
    let mut taken = HashMap::new();
    for listener in listeners {
        let Place { host, port, source: Some(line) } = &listener.place else { continue };
        if let Some(first) = taken.insert((host, port), line) {
            line.judge(Verdict::Unusable, format!("{first} opens a listener on the same address"));
        }
    }
}
