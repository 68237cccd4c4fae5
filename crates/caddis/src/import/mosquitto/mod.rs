//! `caddis import mosquitto`: from a mosquitto.conf to a caddis.toml.
//!
//! Every line ends with a verdict. One that the translation does not take up gets the verdict
//! that `options` has for it, so none can be dropped in silence.

mod access;
mod bridge_topic;
mod bridges;
mod document;
mod files;
mod general;
mod limits;
mod line;
mod listeners;
mod options;
mod report;
mod sections;
mod tls;

use std::path::PathBuf;

use clap::Args;

use super::tell;
use crate::failure::{Failure, print};
use document::Document;
use files::Paths;
use line::Line;
use report::Report;
use sections::Sections;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The main mosquitto.conf
    file: PathBuf,
    /// The directory that Mosquitto is started in, where its relative paths begin [default: that of the file]
    #[arg(long, value_name = "DIR")]
    working_dir: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let paths = Paths::new(&arguments.file, arguments.working_dir.as_deref())?;
    let lines = files::read(&arguments.file, &paths)?;
    let document = translate(&lines, &paths);
    lines.iter().for_each(Line::settle);
    Report::new(&lines, &document.remarks).refuse_if_stopped()?;
    document.check()?;

    let report = Report::new(&lines, &document.remarks);
    report.refuse_if_stopped()?;
    print(&format!(
        "{}{}{}",
        report::heading(&arguments.file),
        document.text(),
        report.comments()
    ))?;
    tell(&report.summary());
    Ok(())
}

fn translate<'a>(lines: &'a [Line], paths: &Paths) -> Document<'a> {
    let sections = Sections::of(lines);
    let mut document = Document::default();
    let mut listeners = listeners::translate(&sections, paths, &mut document.remarks);
    let auth = access::translate(&sections, &mut listeners, paths, &mut document.remarks);
    let limits = limits::translate(&sections.global, &listeners);
    document.tables.extend(listeners.into_iter().map(|listener| listener.table));
    document.tables.push(auth);
    document.tables.extend(limits);
    document.tables.extend(general::translate(&sections.global, paths));
    document.tables.extend(bridges::translate(&sections.bridges, paths));
    document.remarks.extend(paths.remark());
    document
}
