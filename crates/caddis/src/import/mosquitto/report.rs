//! What the user is told about the lines that were not translated exactly.

use std::path::Path;

use super::line::{Line, Verdict, printable};
use crate::failure::Failure;

/// With the heading of each, and its name in the count.
const REPORTED: [(Verdict, &str, &str); 3] = [
    (Verdict::NotSupported, "Not supported", "not supported"),
    (Verdict::Differs, "Translated, with a difference", "translated with a difference"),
    (Verdict::NotNeeded, "Not needed", "not needed"),
];

pub(super) fn heading(conf: &Path) -> String {
    format!(
        "# Made by `caddis import mosquitto` from {}.\n\
        # Lines that were not translated exactly are listed at the end.\n\
        # `caddis check --config FILE` shows every setting that takes effect.\n",
        printable(&conf.to_string_lossy())
    )
}

pub(super) struct Report<'a> {
    lines: Vec<(&'a Line, Verdict, String)>,
    remarks: &'a [String],
}

impl<'a> Report<'a> {
    pub(super) fn new(lines: &'a [Line], remarks: &'a [String]) -> Self {
        let judged = lines.iter().map(|line| {
            let (verdict, why) = line.verdict();
            (line, verdict, why)
        });
        Self { lines: judged.collect(), remarks }
    }

    pub(super) fn refuse_if_stopped(&self) -> Result<(), Failure> {
        if !self.lines.iter().any(|(_, verdict, _)| verdict.stops_the_import()) {
            return Ok(());
        }
        let lists = [
            self.list(
                Verdict::Unsafe,
                "Leaving these lines out would let more clients in or grant more rights",
            ),
            self.list(Verdict::Unusable, "These lines cannot be translated"),
        ];
        Err(Failure::Usage(format!(
            "nothing was imported\n{}\nChange or remove them in a copy of the settings, and import that.",
            lists.concat().join("\n")
        )))
    }

    pub(super) fn comments(&self) -> String {
        let block = |rows: Vec<String>| {
            rows.iter().fold("\n".to_owned(), |text, row| text + "# " + row + "\n")
        };
        self.blocks().map(block).collect()
    }

    pub(super) fn summary(&self) -> String {
        let count = |wanted| self.lines.iter().filter(|(_, verdict, _)| *verdict == wanted).count();
        let mut totals = format!("Options: {} translated", count(Verdict::Translated));
        totals.extend(REPORTED.map(|(verdict, _, name)| format!(", {} {name}", count(verdict))));
        self.blocks().flatten().chain([totals + "."]).collect::<Vec<_>>().join("\n")
    }

    fn blocks(&self) -> impl Iterator<Item = Vec<String>> {
        let lists = REPORTED.into_iter().map(|(verdict, heading, _)| self.list(verdict, heading));
        lists.chain([self.remarks.to_vec()]).filter(|rows| !rows.is_empty())
    }

    fn list(&self, wanted: Verdict, heading: &str) -> Vec<String> {
        let lines = self.lines.iter().filter(|(_, verdict, _)| *verdict == wanted);
        let mut rows: Vec<String> =
            lines.map(|(line, _, why)| format!("  {line}: {why}")).collect();
        if !rows.is_empty() {
            rows.insert(0, format!("{heading}:"));
        }
        rows
    }
}
