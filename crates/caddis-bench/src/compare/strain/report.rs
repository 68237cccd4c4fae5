//! Figures, their limits, and the table of both.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use anyhow::{Error, Result, ensure};

use super::Size;
use crate::stats::{mebibytes, millis};
use crate::table::{ABSENT, Table, figure};

/// How much more a unit of work may cost when there is more of it, for caches and noise.
pub(super) const MAX_GROWTH: f64 = 1.5;
const MAX_BYSTANDER_WAIT: Duration = Duration::from_millis(250);

/// The error of a case that this machine lacks the means for.
#[derive(Debug)]
pub(super) struct NotRun(pub(super) String);

impl fmt::Display for NotRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotRun {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Pass,
    Fail,
    NotRun,
    /// The figure has no limit, and only explains others.
    None,
}

#[derive(Default)]
pub(super) struct Report {
    case: &'static str,
    size: Size,
    rows: Vec<(Vec<String>, Verdict)>,
    notes: Vec<String>,
    /// The costs of the current case at a tenth of its size.
    small_costs: HashMap<String, f64>,
}

impl Report {
    pub(super) fn begin(&mut self, case: &'static str, size: Size) {
        if case != self.case {
            self.small_costs.clear();
        }
        (self.case, self.size) = (case, size);
    }

    pub(super) fn show(&mut self, name: &str, value: f64) {
        self.push(name, &figure(Some(value)), ABSENT, Verdict::None);
    }

    pub(super) fn at_most(&mut self, name: &str, value: f64, limit: f64) {
        self.judge(name, &figure(Some(value)), &figure(Some(limit)), value <= limit);
    }

    pub(super) fn none(&mut self, name: &str, count: u64) {
        self.judge(name, &count.to_string(), "0", count == 0);
    }

    pub(super) fn all(&mut self, name: &str, count: u64, wanted: u64) {
        self.judge(name, &count.to_string(), &format!("at least {wanted}"), count >= wanted);
    }

    pub(super) fn holds(&mut self, name: &str, is_so: bool) {
        self.judge(name, if is_so { "yes" } else { "no" }, "yes", is_so);
    }

    /// `time` is absent if the case gave up waiting.
    pub(super) fn in_time(&mut self, name: &str, time: Option<Duration>, limit: Duration) {
        let (name, limit) = (format!("{name}, s"), limit.as_secs_f64());
        match time {
            Some(time) => self.at_most(&name, time.as_secs_f64(), limit),
            None => self.judge(&name, "gave up", &figure(Some(limit)), false),
        }
    }

    pub(super) fn memory(&mut self, name: &str, bytes: u64, limit: u64) {
        self.at_most(&format!("{name}, MiB"), mebibytes(bytes), mebibytes(limit));
    }

    pub(super) fn bystander(&mut self, slowest: Duration) {
        self.at_most("bystander's worst wait, ms", millis(slowest), millis(MAX_BYSTANDER_WAIT));
    }

    /// The CPU time for one of `units`, whose limit at full size follows from that at a tenth.
    pub(super) fn linear(&mut self, unit: &str, cpu: Duration, units: u64) {
        let (name, cost) = (format!("CPU per {unit}, µs"), millis(cpu) * 1e3 / units as f64);
        match (self.size, self.small_costs.get(&name)) {
            (Size::Full, Some(small)) => self.at_most(&name, cost, small * MAX_GROWTH),
            (Size::Full, None) => self.show(&name, cost),
            (Size::Tenth, _) => {
                self.show(&name, cost);
                self.small_costs.insert(name, cost);
            }
        }
    }

    /// Records that `error` kept `name` from being measured.
    pub(super) fn error(&mut self, name: &str, error: &Error) {
        let (verdict, what) = if error.is::<NotRun>() {
            (Verdict::NotRun, "not run")
        } else {
            (Verdict::Fail, "failed")
        };
        self.push(name, ABSENT, ABSENT, verdict);
        self.notes.push(format!("{}, {}, {what}: {error:#}", self.case, self.size));
    }

    pub(super) fn append_to_note(&mut self, text: &str) {
        if let Some(note) = self.notes.last_mut() {
            note.push_str(text);
        }
    }

    /// What was not run has not passed either.
    pub(super) fn conclude(&self) -> Result<()> {
        let count = |verdict| self.rows.iter().filter(|row| row.1 == verdict).count();
        let (failed, not_run) = (count(Verdict::Fail), count(Verdict::NotRun));
        ensure!(failed + not_run == 0, "{failed} of the checks failed, and {not_run} were not run");
        Ok(())
    }

    fn judge(&mut self, name: &str, measured: &str, limit: &str, passes: bool) {
        self.push(name, measured, limit, if passes { Verdict::Pass } else { Verdict::Fail });
    }

    fn push(&mut self, name: &str, measured: &str, limit: &str, verdict: Verdict) {
        let result = match verdict {
            Verdict::Pass => "pass",
            Verdict::Fail => "FAIL",
            Verdict::NotRun => "not run",
            Verdict::None => ABSENT,
        };
        let cells = [self.case, &self.size.to_string(), name, measured, limit, result];
        self.rows.push((cells.map(str::to_owned).into(), verdict));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = ["case", "size", "figure", "measured", "limit", "result"].map(str::to_owned);
        let rows = self.rows.iter().map(|(cells, _)| cells.clone()).collect();
        write!(f, "{}", Table { header: header.into(), rows })?;
        self.notes.iter().try_for_each(|note| writeln!(f, "\n{note}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn costs(tenth: u64, full: u64) -> Result<()> {
        let mut report = Report::default();
        for (size, cpu, units) in [(Size::Tenth, tenth, 100), (Size::Full, full, 1000)] {
            report.begin("case", size);
            report.linear("message", Duration::from_millis(cpu), units);
        }
        report.conclude()
    }

    #[test]
    fn cost_may_grow_with_the_size_but_not_much_faster() {
        assert!(costs(10, 140).is_ok());
        assert!(costs(10, 160).is_err());
    }

    #[test]
    fn wait_that_was_given_up_fails() {
        let mut report = Report::default();
        report.in_time("exit", None, Duration::from_secs(3));
        assert!(report.conclude().is_err());
    }

    #[test]
    fn case_that_was_not_run_says_why_and_does_not_pass() {
        let mut report = Report::default();
        report.begin("case", Size::Full);
        report.error("figure", &NotRun("it needs root".into()).into());
        assert!(report.to_string().contains("case, full, not run: it needs root"));
        assert!(report.conclude().is_err());
    }
}
