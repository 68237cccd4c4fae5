//! What people write who come from Mosquitto or EMQX, and what to write here.

const MOSQUITTO_OPTIONS: &str = "acl_file allow_anonymous bind_address cafile certfile connection include_dir \
    listener log_dest log_type password_file per_listener_settings persistence pid_file port protocol user";
const EMQX_BLOCKS: &str = "authentication authorization cluster dashboard listeners mqtt node";

/// The tables that each is wrong in, the key, and the advice.
const KEYS: [(&str, &str, &str); 12] = [
    (
        "listeners",
        "port bind host address bind_address protocol",
        "write it in url, such as \"mqtt://0.0.0.0:1883\"",
    ),
    (
        "",
        "port bind host listen listener",
        "under [[listeners]], write it in url, such as \"mqtt://0.0.0.0:1883\"",
    ),
    ("listeners bridges", "certfile bridge_certfile", "here it is cert"),
    ("listeners bridges", "keyfile bridge_keyfile", "here it is key"),
    (
        "listeners",
        "cafile cacertfile",
        "here it is client_ca for clients' certificates, and chain for the issuers of cert",
    ),
    ("listeners", "require_certificate verify", "here client_ca asks for client certificates"),
    ("listeners", "use_identity_as_username peer_cert_as_username", "here it is cert_as_user"),
    ("bridges", "cafile cacertfile bridge_cafile", "here it is ca"),
    (
        "bridges",
        "address addresses server",
        "write it in url, such as \"mqtts://central.example:8883\"",
    ),
    ("bridges", "insecure bridge_insecure", "here it is verify_name = false"),
    (
        "bridges",
        "remote_username remote_password remote_clientid",
        "here they are username, password and client_id",
    ),
    (" storage", "persistence persistence_location data_dir", "under [storage], it is dir"),
];

fn is_among(words: &str, word: &str) -> bool {
    words.split(' ').any(|known| known == word)
}

pub(super) fn for_key(table: Option<&str>, key: &str) -> Option<&'static str> {
    let table = table.unwrap_or_default();
    KEYS.iter()
        .find(|(tables, keys, _)| is_among(tables, table) && is_among(keys, key))
        .map(|it| it.2)
}

/// For a file that is not TOML.
pub(super) fn for_file(text: &str) -> Option<&'static str> {
    if text.lines().any(|line| line.starts_with('[')) {
        return None;
    }
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        match (words.next()?, words.next()?) {
            (first, "{") if is_among(EMQX_BLOCKS, first.split('.').next()?) => {
                Some("this looks like an emqx.conf, and the settings of Caddis are TOML; `caddis check` prints every key")
            }
            (first, second) if is_among(MOSQUITTO_OPTIONS, first) && !second.starts_with('=') => Some(
                "this looks like a mosquitto.conf, and the settings of Caddis are TOML; translate it \
                 with `caddis import mosquitto FILE > caddis.toml`",
            ),
            _ => None,
        }
    })
}
