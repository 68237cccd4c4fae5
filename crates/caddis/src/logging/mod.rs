//! The log, on standard error.

mod queue;

use caddis_broker::config::{Log, LogFormat, LogLevel};
use tracing::level_filters::LevelFilter;

use queue::Lines;
pub(crate) use queue::finish;

pub(crate) fn start(settings: &Log) {
    let level = match settings.level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    let logger =
        tracing_subscriber::fmt().with_writer(|| Lines).with_max_level(level).with_target(false);
    queue::start();
    match settings.format {
        LogFormat::Json => logger.json().flatten_event(true).init(),
        _ => logger.init(),
    }
}
