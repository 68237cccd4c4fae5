//! The last hour's figures, from which the dashboard's charts start.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tokio::time::{Instant, sleep_until};
use utoipa::ToSchema;

use super::{Admin, Monitor};
use crate::connection::TaskGuard;
use crate::handle::Control;

const KEPT_SECONDS: u64 = 3600;
/// Further back than this, one sample in `THINNING` is kept.
const DETAILED_SECONDS: u64 = 300;
const THINNING: u64 = 10;

/// The counts are since the start, as in the overview.
#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Sample {
    /// How long before the answer it was taken.
    age_ms: u64,
    clients_connected: u64,
    sessions_offline: u64,
    messages_received: u64,
    messages_sent: u64,
    bytes_received: u64,
    bytes_sent: u64,
    drops: u64,
    refusals: u64,
    #[serde(skip)]
    at: Instant,
    #[serde(skip)]
    number: u64,
}

impl Sample {
    /// It reads counters only, so its cost does not grow with the sessions.
    fn take(control: &Control, number: u64) -> Self {
        let router = &control.shared().services.router;
        let stats = &router.cx.stats;
        let sum = |counts: Vec<(&str, u64)>| counts.iter().map(|(_, count)| count).sum();
        let ended: u64 = sum(stats.disconnects.read());
        let connected = stats.connections.load(Relaxed).saturating_sub(ended);
        let (received, sent) = (stats.received.read(), stats.sent.read());
        Self {
            age_ms: 0,
            clients_connected: connected,
            sessions_offline: (router.sessions.len() as u64).saturating_sub(connected),
            messages_received: received.messages,
            messages_sent: sent.messages,
            bytes_received: received.bytes,
            bytes_sent: sent.bytes,
            drops: sum(stats.drops.read()),
            refusals: sum(stats.refusals.read()),
            at: Instant::now(),
            number,
        }
    }

    fn is_kept(&self) -> bool {
        let age = self.at.elapsed().as_secs();
        age <= DETAILED_SECONDS || (age <= KEPT_SECONDS && self.number.is_multiple_of(THINNING))
    }
}

pub(crate) fn spawn_sampler(control: Control, monitor: Arc<Monitor>) {
    let guard = TaskGuard::new(&control.0.shared);
    let sampling = async move {
        let mut due = Instant::now();
        for number in 0.. {
            sleep_until(due).await;
            due = control.shared().next_round(Duration::from_secs(1));
            let (sample, mut samples) = (Sample::take(&control, number), monitor.samples.lock());
            if number % THINNING == 0 {
                samples.retain(Sample::is_kept);
            }
            samples.push_back(sample);
        }
    };
    tokio::spawn(async move { guard.until_shutdown(sampling).await });
}

#[derive(Serialize, ToSchema)]
pub(super) struct Samples {
    /// Oldest first.
    samples: Vec<Sample>,
}

/// Figures of the last hour: of every tenth second, and for the last five minutes of every second.
#[utoipa::path(get, path = "/api/v1/overview/history", tag = "broker", responses((status = 200, description = "The figures.", body = Samples)))]
pub(super) async fn list_samples(State(admin): State<Admin>) -> Json<Samples> {
    let aged = |sample: &Sample| Sample {
        age_ms: sample.at.elapsed().as_millis() as u64,
        ..sample.clone()
    };
    Json(Samples { samples: admin.monitor.samples.lock().iter().map(aged).collect() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Broker, Config};

    #[tokio::test(start_paused = true)]
    async fn an_hour_is_kept_and_thinned() {
        let listeners = vec!["mqtt://127.0.0.1:0".parse().unwrap()];
        let broker = Broker::start(Config { listeners, ..Config::default() }).await.unwrap();
        let monitor = Arc::<Monitor>::default();
        spawn_sampler(broker.control().clone(), monitor.clone());

        tokio::time::sleep(Duration::from_millis(2 * 3_600_000 + 500)).await;

        let ages: Vec<_> =
            monitor.samples.lock().iter().map(|it| it.at.elapsed().as_secs()).collect();
        let wanted: Vec<_> = (310..=3600).rev().step_by(10).chain((0..=300).rev()).collect();
        assert_eq!(ages, wanted);
    }
}
