//! Who gets in and what they may do.

use std::path::Path;

use caddis_broker::internal::read_text;

use super::document::Table;
use super::files::Paths;
use super::line::{Line, Verdict};
use super::listeners::Listener;
use super::sections::{Section, Sections};
use super::tls::Certificates;

/// A password file that lists nobody.
const NO_USERS: &str = "/dev/null";

/// What holds on one listener.
#[derive(Clone, Copy)]
struct Access<'a> {
    anonymous: Option<(&'a Line, bool)>,
    empty_ids: Option<(&'a Line, bool)>,
    passwords: Option<&'a Line>,
    rules: Option<&'a Line>,
}

impl<'a> Access<'a> {
    fn of(section: &Section<'a>) -> Self {
        Self {
            anonymous: section.flag("allow_anonymous"),
            empty_ids: section.flag("allow_zero_length_clientid"),
            passwords: section.get("password_file"),
            rules: section.get("acl_file"),
        }
    }
}

/// Gives `[auth]` with what all listeners have in common, and sets the rest on each listener.
pub(super) fn translate<'a>(
    sections: &Sections<'a>,
    listeners: &mut [Listener<'a>],
    paths: &Paths,
    remarks: &mut Vec<String>,
) -> Table<'a> {
    let global = Access::of(&sections.global);
    let of_listener = |listener: &Listener<'a>| {
        let access = if sections.is_per_listener { Access::of(&listener.section) } else { global };
        Access {
            anonymous: listener.section.flag("listener_allow_anonymous").or(access.anonymous),
            ..access
        }
    };
    let each: Vec<Access> = listeners.iter().map(of_listener).collect();
    let common_passwords = common_file(each.iter().map(|access| access.passwords), paths);
    let common_rules = common_file(each.iter().map(|access| access.rules), paths);
    let has_logins = each.iter().any(|access| access.passwords.is_some())
        || listeners.iter().any(|it| !matches!(it.certificates, Certificates::NotAsked));
    let prefix = sections.global.get("clientid_prefixes");

    for (listener, access) in listeners.iter_mut().zip(&each) {
        let is_open = translate_entry(listener, access, common_passwords.is_some(), paths, remarks);
        // Under [auth], a name that is only claimed has no rights once any listener proves names.
        let believes_names = is_open
            && has_logins
            && access.passwords.is_none()
            && !matches!(listener.certificates, Certificates::NameTheUser);
        if let Some(line) = access.rules.filter(|_| common_rules.is_none() || believes_names) {
            listener.table.set("acl_file", rules_file(line, paths), line);
        }
        translate_client_ids(listener, access, prefix);
    }

    let mut auth = Table::new("[auth]");
    if let Some(line) = common_passwords.or(global.passwords) {
        auth.set("password_file", paths.file(line), line);
    }
    if let Some(line) = common_rules.or(global.rules) {
        auth.set("acl_file", rules_file(line, paths), line);
    }
    if has_logins {
        auth.set_default("protect_sessions", false);
    }
    auth
}

/// The first of the lines, if every listener names that same file.
fn common_file<'a>(
    lines: impl Iterator<Item = Option<&'a Line>>,
    paths: &Paths,
) -> Option<&'a Line> {
    let lines: Vec<&Line> = lines.collect::<Option<_>>()?;
    lines.iter().for_each(|line| line.mark_translated());
    lines.first().copied().filter(|first| lines.iter().all(|line| paths.are_same(first, line)))
}

/// Sets who gets in on a listener, and tells whether anonymous clients do.
fn translate_entry<'a>(
    listener: &mut Listener<'a>,
    access: &Access<'a>,
    has_common_passwords: bool,
    paths: &Paths,
    remarks: &mut Vec<String>,
) -> bool {
    let name = listener.name();
    let table = &mut listener.table;
    if let Certificates::Impossible(line) = listener.certificates {
        table.set("allow_anonymous", false, line);
        table.set("password_file", NO_USERS, line);
        access.passwords.inspect(|line| line.mark_translated());
        remarks.push(format!(
            "Nobody gets in on {name}, as under Mosquitto: it takes users from certificates, and has no require_certificate true."
        ));
        return false;
    }

    let is_open = access.anonymous.map_or(listener.is_implied, |(_, is_open)| is_open);
    table.set_either("allow_anonymous", is_open, access.anonymous.map(|(line, _)| line));
    if is_open && listener.guards_origins {
        table.set_default("origins", vec!["*"]);
    }
    match (access.passwords, listener.certificates) {
        (Some(line), _) if !has_common_passwords => {
            table.set("password_file", paths.file(line), line);
        }
        (Some(_), _) | (None, Certificates::NameTheUser) => {}
        (None, _) if is_open => {}
        (None, certificates) => {
            // In Caddis a certificate would be enough.
            if let Certificates::Required(line) = certificates {
                table.set("password_file", NO_USERS, line);
            }
            remarks.push(format!(
                "Nobody gets in on {name}, as under Mosquitto 2: it has no password file, and is closed to anonymous clients."
            ));
        }
    }
    is_open
}

fn translate_client_ids<'a>(
    listener: &mut Listener<'a>,
    access: &Access<'a>,
    prefix: Option<&'a Line>,
) {
    if let Some((line, false)) = access.empty_ids {
        listener.table.set("allow_empty_client_id", false, line);
    }
    if let Some(line) = prefix {
        listener.table.set("client_id_prefix", line.value.as_str(), line);
    }
    if let Some(line) = listener.section.enabled("use_username_as_clientid") {
        listener.table.set("user_as_client_id", true, line);
    }
}

/// The path of an ACL file. Where versions of Mosquitto read it differently, the verdict says so.
fn rules_file(line: &Line, paths: &Paths) -> String {
    let path = paths.file(line);
    // Opening a pipe would wait for ever.
    let text = Some(Path::new(&path)).filter(|it| it.is_file()).and_then(|it| read_text(it).ok());
    let fills_part_of_a_level = |row: &str| {
        let mut levels = row.split(['/', ' ', '\t']);
        row.trim_start().starts_with("pattern")
            && levels.any(|level| level.len() > 2 && (level.contains("%c") || level.contains("%u")))
    };
    if let Some(index) = text.and_then(|text| text.lines().position(fills_part_of_a_level)) {
        let why = format!(
            "the pattern on its line {} has %c or %u as part of a topic level; Caddis fills that in as \
            Mosquitto 2.0 does, while under Mosquitto 2.1 such a pattern grants and denies nothing",
            index + 1
        );
        line.judge(Verdict::Differs, why);
    }
    path
}
