//! The log, on standard error.

mod queue;

use std::sync::OnceLock;

use caddis_broker::config::{Log, LogFormat, LogLevel};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt, reload};

use queue::Lines;
pub(crate) use queue::finish;

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

pub(crate) fn start(settings: &Log) {
    let (level, handle) = reload::Layer::new(filter(settings.level));
    let _ = LEVEL.set(handle);
    let (logger, lines) = (
        // The cluster says what becomes of its connection in words of its own.
        Registry::default()
            .with(level)
            .with(filter_fn(|it| !it.target().starts_with("async_nats"))),
        fmt::layer().with_ansi(false).with_writer(|| Lines).with_target(false),
    );
    queue::start();
    match settings.format {
        LogFormat::Json => logger.with(lines.json().flatten_event(true)).init(),
        _ => logger.with(lines).init(),
    }
}

pub(crate) fn set_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        let _ = handle.reload(filter(level));
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    }
}
