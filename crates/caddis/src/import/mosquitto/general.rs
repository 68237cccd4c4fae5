//! `[storage]` and `[log]`.

use std::path::Path;

use super::document::Table;
use super::files::Paths;
use super::line::{Line, Verdict};
use super::sections::Section;

const LEVELS: [&str; 5] = ["off", "error", "warn", "info", "debug"];

pub(super) fn translate<'a>(global: &Section<'a>, paths: &Paths) -> [Table<'a>; 2] {
    [storage(global, paths), log(global)]
}

fn storage<'a>(global: &Section<'a>, paths: &Paths) -> Table<'a> {
    let mut table = Table::new("[storage]");
    let Some(persistence) = global.enabled("persistence") else { return table };
    persistence.judge(
        Verdict::Differs,
        "Caddis keeps its own store; `caddis import mosquitto-db` fills it with Mosquitto's sessions and retained messages",
    );
    let (location, file) = (global.get("persistence_location"), global.get("persistence_file"));
    let directory = match location {
        Some(line) => Some(Path::new(&line.value)),
        None => file.and_then(|line| Path::new(&line.value).parent()),
    };
    let source = location.unwrap_or(persistence);
    table.set("dir", paths.text(source, directory.unwrap_or(Path::new(""))), source);
    global.judge(&["persistence_file"], Verdict::NotNeeded, "Caddis names its own files");
    table
}

fn log<'a>(global: &Section<'a>) -> Table<'a> {
    // Both options add to those before them, and `none` starts afresh.
    let mut level: Option<(&Line, usize)> = None;
    for line in global.all("log_type") {
        let Some(needed) = level_for(line) else { continue };
        line.mark_translated();
        if needed == 0 || level.is_none_or(|(_, so_far)| needed > so_far) {
            level = Some((line, needed));
        }
    }
    global.all("log_dest").for_each(judge_destination);
    let silenced = global.all("log_dest").last().filter(|line| line.word() == "none");

    let mut table = Table::new("[log]");
    if let Some((line, level)) = silenced.map(|line| (line, 0)).or(level) {
        table.set("level", LEVELS[level], line);
    }
    table
}

/// As an index of `LEVELS`.
fn level_for(line: &Line) -> Option<usize> {
    match line.word() {
        "none" => Some(0),
        "error" => Some(1),
        "warning" => Some(2),
        "notice" | "information" => Some(3),
        "debug" | "all" => Some(4),
        "subscribe" | "unsubscribe" | "websockets" | "internal" => {
            line.judge(Verdict::NotSupported, "the log of Caddis has levels, and no kinds of line to choose from");
            None
        }
        _ => line.must_be("debug, error, warning, notice, information, subscribe, unsubscribe, websockets, none or all"),
    }
}

fn judge_destination(line: &Line) {
    match line.word() {
        "none" => line.mark_translated(),
        "stderr" | "stdout" => line.judge(Verdict::NotNeeded, "Caddis logs to standard error"),
        "file" | "syslog" | "topic" | "dlt" | "android" => {
            line.judge(
                Verdict::NotSupported,
                "Caddis logs to standard error, for systemd or Docker to keep",
            );
        }
        _ => {
            line.must_be("stdout, stderr, syslog, topic, file, dlt, android or none").unwrap_or(())
        }
    }
}
