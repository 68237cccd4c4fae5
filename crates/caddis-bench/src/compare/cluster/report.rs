//! The table of figures, ratios and targets.

use std::fmt;

use anyhow::{Result, ensure};

use crate::table::{ABSENT, Table, figure};

/// A bound on the ratio to the base, or on the figure itself where there is none.
#[derive(Clone, Copy)]
pub(super) enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

impl Goal {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
        }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "at least {bound}"),
            Self::AtMost(bound) => write!(f, "at most {bound}"),
        }
    }
}

pub(super) struct Report {
    table: Table,
    /// Whether a miss fails the run.
    is_binding: bool,
    misses: usize,
}

impl Report {
    pub(super) fn new([measured, base]: [&str; 2], is_binding: bool) -> Self {
        let header = ["figure", measured, base, "ratio", "target", "result"].map(str::to_owned);
        Self { table: Table { header: header.into(), rows: Vec::new() }, is_binding, misses: 0 }
    }

    pub(super) fn add(
        &mut self,
        name: impl Into<String>,
        value: f64,
        base: Option<f64>,
        goal: Option<Goal>,
    ) {
        let ratio = base.map(|base| value / base);
        let result = match goal.map(|goal| goal.is_met_by(ratio.unwrap_or(value))) {
            None => ABSENT,
            Some(true) => "met",
            Some(false) if self.is_binding => {
                self.misses += 1;
                "MISSED"
            }
            Some(false) => "missed, not binding",
        };
        self.table.rows.push(vec![
            name.into(),
            figure(Some(value)),
            figure(base),
            figure(ratio),
            goal.map_or(ABSENT.to_owned(), |goal| goal.to_string()),
            result.to_owned(),
        ]);
    }

    pub(super) fn conclude(&self) -> Result<()> {
        ensure!(self.misses == 0, "{} of the targets were missed", self.misses);
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(is_binding: bool, caddis: f64, nats: Option<f64>, goal: Goal) -> bool {
        let mut report = Report::new(["Caddis", "NATS"], is_binding);
        report.add("figure", caddis, nats, Some(goal));
        report.conclude().is_ok()
    }

    #[test]
    fn target_bounds_the_ratio_or_else_the_figure() {
        assert!(passes(true, 4.0, Some(2.0), Goal::AtMost(2.0)));
        assert!(!passes(true, 4.0, None, Goal::AtMost(2.0)));
        assert!(!passes(true, 400.0, Some(5.0), Goal::AtLeast(100.0)));
    }

    #[test]
    fn miss_that_is_not_binding_fails_nothing() {
        assert!(passes(false, 4.0, None, Goal::AtMost(2.0)));
    }
}
