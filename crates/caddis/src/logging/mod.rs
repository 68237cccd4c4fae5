//! The log, on standard error.

use caddis_broker::config::{Log, LogFormat, LogLevel};
use tracing::level_filters::LevelFilter;

pub(crate) fn start(settings: &Log) {
    let level = match settings.level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    let logger = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        // It would report a closed standard error on standard error, and panic.
        .log_internal_errors(false);
    match settings.format {
        LogFormat::Json => logger.json().flatten_event(true).init(),
        _ => logger.init(),
    }
}
