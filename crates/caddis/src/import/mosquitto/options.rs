//! Every option of Mosquitto 1.6, 2.0 and 2.1: what it belongs to, and its verdict if it is not translated.

use super::line::Verdict::{self, NotNeeded, NotSupported, Unsafe, Unusable};
use Otherwise::{AboveZero, Always, When};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Global,
    /// Of the listener under `per_listener_settings true`, and else global.
    Security,
    Listener,
    Bridge,
}

#[derive(Clone, Copy)]
pub(super) enum Otherwise {
    Always(Verdict, &'static str),
    /// With the other value, the line asks for what Caddis does.
    When(bool, Verdict, &'static str),
    /// The same, with 0.
    AboveZero(Verdict, &'static str),
}

pub(super) struct Known {
    /// Its name and any others, with spaces between. One that ends in `*` is a prefix.
    names: &'static str,
    pub(super) scope: Scope,
    pub(super) otherwise: Otherwise,
}

impl Known {
    pub(super) fn name(&self) -> &'static str {
        self.names.split(' ').next().unwrap_or_default()
    }
}

/// The spelling that matched, and the option.
pub(super) fn find(name: &str) -> Option<(&'static str, &'static Known)> {
    spellings().find(|(spelling, _)| {
        spelling.strip_suffix('*').map_or(name == *spelling, |prefix| name.starts_with(prefix))
    })
}

/// The option that `name` may be a slip for.
pub(super) fn nearest(name: &str) -> Option<&'static str> {
    let name = name.to_ascii_lowercase();
    let alike = spellings().filter(|(spelling, _)| spelling.len().abs_diff(name.len()) <= 2);
    let distances = alike.map(|(spelling, _)| (strsim::osa_distance(&name, spelling), spelling));
    distances.min().filter(|(distance, _)| *distance <= 2).map(|(_, spelling)| spelling)
}

fn spellings() -> impl Iterator<Item = (&'static str, &'static Known)> {
    OPTIONS.iter().flat_map(|option| option.names.split(' ').map(move |name| (name, option)))
}

macro_rules! options {
    ($($scope:ident { $($($names:literal)|+ => $otherwise:expr,)+ })+) => {
        static OPTIONS: &[Known] = &[
            $($($(Known { names: $names, scope: Scope::$scope, otherwise: $otherwise },)+)+)+
        ];
    };
}

pub(super) static UNKNOWN: Known = Known { names: "", scope: Scope::Global, otherwise: TRANSLATED };

/// For options that the translation always takes up.
const TRANSLATED: Otherwise = Always(Unusable, "it could not be translated");
const NO_LIMIT: Otherwise = Always(NotNeeded, "it sets no limit, so that of Caddis holds");
const NO_TLS: Otherwise =
    Always(NotNeeded, "it has no effect, since the listener has no certfile and so no TLS");
const NO_BRIDGE_TLS: Otherwise =
    Always(NotNeeded, "it has no effect, since the bridge has no bridge_cafile and so no TLS");
const NO_STORAGE: Otherwise = Always(NotNeeded, "persistence is off");

options! {
    Global {
        "per_listener_settings" | "persistence retained_persistence" | "log_dest" | "log_type"
            | "max_inflight_messages" | "max_packet_size" | "message_size_limit" | "retain_available"
            | "sys_interval" | "clientid_prefixes" => TRANSLATED,
        "global_max_clients" | "global_max_connections" | "max_keepalive" | "max_queued_bytes"
            | "memory_limit" => NO_LIMIT,
        "persistence_location" | "persistence_file" => NO_STORAGE,
        "include_dir" => Always(NotNeeded, "Mosquitto follows it only in the main file"),

        "plugin auth_plugin" | "global_plugin" | "plugin_load" | "plugin_use" => Always(Unsafe,
            "Caddis runs no plugins, and this one may decide who gets in and what they may do; \
            use a password file, an ACL file, [jwt] or [callback] in its place"),
        "plugin_opt_* auth_opt_*" | "auth_plugin_deny_special_chars" => Always(Unsafe, "it is a setting of a plugin"),
        "psk_file" => Always(Unsafe,
            "Caddis has no pre-shared keys, so clients would not be asked for one; use certificates or passwords"),

        "allow_duplicate_messages" => When(true, NotSupported,
            "a client gets one copy of a message, however many of its filters match"),
        "autosave_interval" | "autosave_on_changes" => Always(NotNeeded,
            "with storage, Caddis saves each change before it acknowledges it"),
        "check_retain_source" => When(true, NotSupported,
            "a retained message stays when its publisher loses the right to publish it"),
        "connection_messages" => When(false, NotSupported, "connections are logged unless log.level is \"warn\" or less"),
        "enable_control_api" => When(true, NotSupported, "there are no $CONTROL topics; admin.listen serves an HTTP API"),
        "log_facility" => Always(NotSupported, "Caddis logs to standard error, and not to syslog"),
        "log_timestamp" => When(false, NotSupported, "the form of a log line is fixed"),
        "log_timestamp_format" => Always(NotSupported, "times in the log are in RFC 3339 form, in UTC"),
        "max_inflight_bytes" => AboveZero(NotSupported,
            "messages in flight are limited by limits.max_inflight and half of queue.max_memory"),
        "max_queued_messages" => Always(NotSupported,
            "a queue is limited in bytes, by queue.max_memory (64MiB) or with storage queue.max_disk (1GiB)"),
        "packet_buffer_size websockets_headers_size" => Always(NotNeeded,
            "Caddis sizes its own buffers, and takes WebSocket requests of up to 32 KiB"),
        "persistent_client_expiration" => Always(NotSupported,
            "a session lasts as long as its client asked, which before 5.0 is until it is deleted"),
        "pid_file" => Always(NotNeeded, "Caddis stays in the foreground"),
        "queue_qos0_messages" => When(true, NotSupported, "QoS 0 messages are not kept for a client that is offline"),
        "retain_expiry_interval" => Always(NotNeeded, "Caddis removes expired messages by itself"),
        "set_tcp_nodelay" => Always(NotNeeded, "Caddis always sends without delay"),
        "upgrade_outgoing_qos" => When(true, NotSupported, "no message is sent at a higher QoS than it was published at"),
        "user" => Always(NotSupported,
            "Caddis keeps the user that starts it, so choose one in the service or container"),
        "websockets_log_level" => Always(NotNeeded, "log.level covers WebSocket too"),
        "ffdc_output" | "max_log_entries" | "retry_interval" | "store_clean_interval" | "trace_level"
            | "trace_output" => Always(NotNeeded, "Mosquitto ignores it too"),
    }
    Security {
        "allow_anonymous" | "password_file" | "acl_file" | "allow_zero_length_clientid" => TRANSLATED,
        "auto_id_prefix" => Always(NotSupported, "Caddis chooses the ids of clients that give none"),
    }
    Listener {
        "listener" | "port" | "bind_address" | "protocol" | "socket_domain" | "certfile" | "keyfile"
            | "listener_allow_anonymous" | "enable_proxy_protocol" | "max_qos maximum_qos"
            | "max_topic_alias" | "max_topic_alias_broker" | "accept_protocol_versions" | "bind_interface"
            | "use_username_as_clientid" => TRANSLATED,
        "max_connections" => NO_LIMIT,
        "cafile" | "capath" | "crlfile" | "ciphers" | "ciphers_tls1.3" | "require_certificate" | "tls_engine"
            | "tls_engine_kpass_sha1" | "tls_keyform" | "tls_version" | "use_identity_as_username"
            | "use_subject_as_username" | "disable_client_cert_date_checks" => NO_TLS,
        "websockets_origin" => Always(NotNeeded, "it has no effect, since the listener is not for WebSocket"),

        "mount_point" => Always(Unsafe, "its clients would reach the topics outside the mount point"),
        "proxy_protocol_v2_require_tls" => When(true, Unsafe, "clients that reached the proxy without TLS would get in"),
        "psk_hint" => Always(Unsafe,
            "Caddis has no pre-shared keys, so the listener would be open without one; use certificates or passwords"),

        "dhparamfile" => Always(NotNeeded, "Caddis exchanges keys by ECDHE only"),
        "http_dir" => Always(NotSupported, "Caddis serves no files"),
        "listener_auto_id_prefix" => Always(NotSupported, "Caddis chooses the ids of clients that give none"),
    }
    Bridge {
        "connection" | "address addresses" | "topic" | "bridge_protocol_version" | "bridge_cafile" | "bridge_capath"
            | "cleansession" | "keepalive_interval" | "notifications" | "notifications_local_only"
            | "remote_clientid clientid" | "remote_username username" | "restart_timeout" | "start_type"
            | "try_private" | "bridge_outgoing_retain" | "bridge_session_expiry_interval" => TRANSLATED,
        "remote_password password" => Always(NotNeeded, "Mosquitto sends no password without a user name"),
        "notification_topic" => Always(NotNeeded, "notifications are off"),
        "bridge_max_packet_size" => Always(NotNeeded, "it sets no limit"),
        "bridge_certfile" | "bridge_keyfile" | "bridge_ciphers" | "bridge_ciphers_tls1.3" | "bridge_tls_version"
            | "bridge_tls_use_os_certs" | "bridge_alpn" | "bridge_insecure" => NO_BRIDGE_TLS,

        "bridge_psk" | "bridge_identity" => Always(Unsafe,
            "Caddis has no pre-shared keys, so the bridge would talk to anyone, in the clear; use certificates"),
        "bridge_require_ocsp" => When(true, Unsafe, "a far broker whose certificate is revoked would be trusted"),

        "bridge_attempt_unsubscribe" => When(true, NotSupported,
            "a bridge does not unsubscribe from the topics that it only sends"),
        "bridge_bind_address" => Always(NotSupported, "the system chooses the address that a bridge connects from"),
        "bridge_max_topic_alias" | "bridge_receive_maximum" => Always(NotSupported, "a bridge chooses this itself"),
        "bridge_reload_type" => Always(NotSupported, "a reload always applies a change to a bridge at once"),
        "bridge_tcp_keepalive" | "bridge_tcp_user_timeout" => Always(NotSupported,
            "a bridge finds a dead link by its MQTT keepalive"),
        "idle_timeout" | "threshold" => Always(NotNeeded, "it is for lazy bridges, and a bridge is always connected"),
        "local_cleansession" => When(true, NotSupported, "a bridge keeps its messages while the link is down"),
        "local_clientid" => Always(NotSupported,
            "the bridge's session is $bridge/NAME; to move its queue, give `import mosquitto-db` --bridge-session NAME=LOCAL_CLIENTID"),
        "local_username" | "local_password" => Always(NotNeeded,
            "a bridge does not log in to its own broker, and is not subject to its rules"),
        "round_robin" => When(true, NotSupported, "the first address is the main one, and the others are fallbacks"),
    }
}
