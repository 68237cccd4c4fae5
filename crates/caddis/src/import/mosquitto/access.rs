//! Who gets in and what they may do. Mosquitto may have files for each listener, and Caddis has one pair.

use super::document::Table;
use super::files::Paths;
use super::line::{Line, Verdict};
use super::listeners::Listener;
use super::sections::{Section, Sections};
use super::tls::Certificates;

/// What holds on one listener.
#[derive(Clone, Copy)]
struct Access<'a> {
    anonymous: Option<(&'a Line, bool)>,
    passwords: Option<&'a Line>,
    rules: Option<&'a Line>,
}

impl<'a> Access<'a> {
    fn of(section: &Section<'a>) -> Self {
        Self {
            anonymous: section.flag("allow_anonymous"),
            passwords: section.get("password_file"),
            rules: section.get("acl_file"),
        }
    }
}

/// Gives `[auth]`, and says on each listener whether it is open to anyone.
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
    let passwords = one_file(
        each.iter().filter_map(|access| access.passwords),
        paths,
        "each listener would let in the users of the other",
    );
    let rules = one_file(
        each.iter().filter_map(|access| access.rules),
        paths,
        "each listener would grant the rights of the other",
    );

    for (listener, access) in listeners.iter_mut().zip(&each) {
        let is_open = access.anonymous.map_or(listener.is_implied, |(_, is_open)| is_open);
        listener.table.set_either(
            "allow_anonymous",
            is_open,
            access.anonymous.map(|(line, _)| line),
        );
        if is_open && listener.guards_origins {
            listener.table.set_default("origins", vec!["*"]);
        }
        if access.passwords.is_none() {
            judge_without_passwords(listener, is_open, passwords, remarks);
        }
    }
    let unruled = listeners.iter().zip(&each).find(|(_, access)| access.rules.is_none());
    if let (Some(line), Some((listener, _))) = (rules, unruled) {
        let why = format!(
            "it holds on every listener, so it also limits {}, whose clients could do everything",
            listener.name()
        );
        line.judge(Verdict::Differs, why);
    }

    let mut auth = Table::new("[auth]");
    for (key, line) in
        [("password_file", passwords.or(global.passwords)), ("acl_file", rules.or(global.rules))]
    {
        if let Some(line) = line {
            auth.set(key, paths.file(line), line);
        }
    }
    auth
}

/// The first of the lines, which must all name the same file.
fn one_file<'a>(
    lines: impl Iterator<Item = &'a Line>,
    paths: &Paths,
    danger: &str,
) -> Option<&'a Line> {
    let mut first = None;
    for line in lines {
        let first = *first.get_or_insert(line);
        line.mark_translated();
        if !std::ptr::eq(first, line) && !paths.are_same(first, line) {
            for (this, other) in [(first, line), (line, first)] {
                let why = format!(
                    "{} names another file, and Caddis has one for all listeners; joined, {danger}",
                    other.place()
                );
                this.judge(Verdict::Unsafe, why);
            }
        }
    }
    first
}

/// With no password file, Mosquitto lets in everybody or nobody, whatever login they give.
fn judge_without_passwords(
    listener: &Listener,
    is_open: bool,
    elsewhere: Option<&Line>,
    remarks: &mut Vec<String>,
) {
    let name = listener.name();
    match (listener.certificates, is_open, elsewhere) {
        (Certificates::NameTheUser, ..) | (_, true, None) => {}
        (_, true, Some(line)) => {
            // One listener is enough to name, and keeps the text bounded.
            if !line.verdict().1.contains("every listener") {
                line.judge(Verdict::Differs, format!("it holds on every listener, so a client of {name} that gives a user name needs its password"));
            }
        }
        (_, false, Some(line)) => {
            line.judge(Verdict::Unsafe, format!("it would hold on every listener, and so let its users in on {name}, which admits nobody"));
        }
        (Certificates::Required(line), false, None) => line.judge(
            Verdict::Unsafe,
            "Caddis would let in whoever has a certificate, and Mosquitto 2 lets in nobody here; \
            add allow_anonymous true, use_identity_as_username true or a password_file",
        ),
        (Certificates::NotAsked, false, None) => remarks.push(format!(
            "Nobody gets in on {name}, as under Mosquitto 2: it has no password file, and is closed to anonymous clients."
        )),
    }
}
