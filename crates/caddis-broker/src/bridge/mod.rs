//! Links to other brokers.
//!
//! A bridge consumes a persistent session of this broker, the near one. It passes that session's
//! messages to the far broker under the same packet ids, and publishes what comes from there. So a
//! crash loses none of them, and each acknowledgement vouches for what the other broker has.

mod dial;
mod echo;
mod fault;
mod lane;
mod local;
mod near;
mod opening;
mod outward;
mod pace;
mod pairing;
mod relay;
mod status;
mod subscriptions;
mod suspicion;
mod topics;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::config::{self, Config, ConfigError, Destination};
use crate::connection::{Shared, TaskGuard};
use dial::Dialer;
use fault::Fault;
use near::Near;
use relay::{Memory, Relay};
pub(crate) use status::Status;

/// A link that lasts this long starts the backoff afresh.
const STEADY: Duration = Duration::from_secs(10);

/// A bridge whose files have been found good.
pub(crate) struct Plan(Dialer);

impl Plan {
    /// The bridges of `wanted`, for a broker that was started with `running`.
    pub(crate) fn all(wanted: &Config, running: &Config) -> Result<Vec<Self>, ConfigError> {
        wanted.bridges.iter().map(|bridge| Self::new(bridge, running)).collect()
    }

    fn new(settings: &config::Bridge, running: &Config) -> Result<Self, ConfigError> {
        let mqtt = &running.mqtt;
        let outgoing = topics::Topics::new(&settings.topics, config::Direction::Out, mqtt.max_qos);
        for filter in outgoing.interests.keys() {
            if let Err(refusal) = crate::protocol::check_filter(mqtt, filter) {
                let (name, filter) = (Quoted(&settings.name), Quoted(filter));
                return Err(ConfigError::new(format!(
                    "the bridge {name} cannot subscribe to {filter}: {refusal}"
                )));
            }
        }
        Dialer::new(settings, &running.cluster).map(Self)
    }
}

struct Running {
    settings: config::Bridge,
    status: Arc<Status>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// The bridges of one broker.
#[derive(Default)]
pub(crate) struct Bridges(Mutex<Vec<Running>>);

impl Bridges {
    /// The name of each that shows a certificate, and that file.
    pub(crate) fn certificates(&self) -> Vec<(String, std::path::PathBuf)> {
        let file_of = |it: &Running| Some((it.settings.name.clone(), it.settings.cert.clone()?));
        self.0.lock().iter().filter_map(file_of).collect()
    }

    pub(crate) fn statuses(&self) -> Vec<Arc<Status>> {
        self.0.lock().iter().map(|running| running.status.clone()).collect()
    }

    /// Makes these the bridges, and leaves alone those whose settings are the same. It returns once each
    /// one's session collects messages, whether or not its link is up. Calls must not overlap.
    pub(crate) async fn apply(&self, plans: Vec<Plan>, shared: &Arc<Shared>) {
        let is_kept = |it: &Running| plans.iter().any(|plan| *plan.0.settings() == it.settings);
        let outdated: Vec<Running> = self.0.lock().extract_if(.., |it| !is_kept(it)).collect();
        outdated.iter().for_each(|running| running.stop.cancel());
        let mut counts = Vec::new();
        for Running { status, task, .. } in outdated {
            let _ = task.await;
            counts.push(status);
        }

        for (place, Plan(dialer)) in plans.into_iter().enumerate() {
            let name = &dialer.settings().name;
            if self.0.lock().iter().all(|running| running.settings.name != *name) {
                let status = counts.iter().find(|status| status.name == *name).cloned();
                let running = start(dialer, status, shared).await;
                let mut all = self.0.lock();
                let place = place.min(all.len());
                all.insert(place, running);
            }
        }
        near::report_orphans(shared, &self.statuses());
    }
}

async fn start(dialer: Dialer, status: Option<Arc<Status>>, shared: &Arc<Shared>) -> Running {
    let settings = dialer.settings().clone();
    let status = status.unwrap_or_else(|| Arc::new(Status::new(&settings)));
    let mut near = Near::new(&settings, status.clone(), shared.clone());
    near.prepare().await;
    near.announce(false);

    let (destinations, memory) = (settings.destinations(), Memory::new(&settings));
    let mut bridge = Bridge { destinations, dialer, near, memory, relay: None };
    let (guard, stop) = (TaskGuard::new(shared), CancellationToken::new());
    let stopped = stop.clone();
    let task = tokio::spawn(async move {
        guard
            .until_shutdown(async { stopped.run_until_cancelled(bridge.run()).await.unwrap_or(()) })
            .await;
        bridge
            .unlink(if stopped.is_cancelled() { &Fault::Reloaded } else { &Fault::Shutdown })
            .await;
    });
    Running { settings, status, stop, task }
}

struct Bridge {
    dialer: Dialer,
    destinations: Vec<Destination>,
    near: Near,
    memory: Memory,
    /// There while it is linked.
    relay: Option<(usize, Relay)>,
}

impl Bridge {
    async fn run(&mut self) {
        let config::Bridge { reconnect_min, reconnect_max, .. } = *self.dialer.settings();
        let mut backoff = reconnect_min;
        loop {
            for index in 0..self.destinations.len() {
                if let Some(lasted) = self.link(index).await
                    && (lasted >= STEADY || self.memory.habits.suspicion.is_narrowing())
                {
                    backoff = reconnect_min;
                    break;
                }
            }
            sleep(jittered(backoff)).await;
            backoff = (backoff * 2).min(reconnect_max);
            self.near.restore().await;
        }
    }

    /// Gives how long the link lasted, if it came up.
    async fn link(&mut self, index: usize) -> Option<Duration> {
        let destination = &self.destinations[index];
        let (far, negotiated) = match self.dialer.connect(destination, self.near.limits()).await {
            Ok(connected) => connected,
            Err(fault) => {
                self.near.report_down(index, destination, &fault);
                return None;
            }
        };
        let began = Instant::now();
        let meeting = self.near.meet(destination, negotiated.session_present);
        let settings = self.dialer.settings();
        let relay =
            match Relay::open(far, negotiated, meeting, settings, (&mut self.near, &self.memory))
                .await
            {
                Ok(relay) => relay,
                Err(fault) => {
                    self.near.report_down(index, destination, &fault);
                    return None;
                }
            };
        let (_, relay) = self.relay.insert((index, relay));
        let fault = match relay.until_ready(&self.near, &mut self.memory).await {
            Ok(()) => {
                relay.note_up(&mut self.near);
                self.near.report_up(destination, &negotiated);
                relay.until_broken(&self.near, &mut self.memory).await
            }
            Err(fault) => fault,
        };
        self.unlink(&fault).await;
        Some(began.elapsed())
    }

    async fn unlink(&mut self, fault: &Fault) {
        if let Some((index, relay)) = self.relay.take() {
            self.near.report_down(index, &self.destinations[index], fault);
            relay.close(fault, &mut self.memory).await;
        }
    }
}

/// From half of `wait` to all of it, so that sites which lost one broker do not return as one.
fn jittered(wait: Duration) -> Duration {
    let share = f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX);
    wait.mul_f64(0.5 + share / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_are_spread_over_the_upper_half_of_the_backoff() {
        let backoff = Duration::from_secs(8);
        let mut waits: Vec<_> = (0..200).map(|_| jittered(backoff)).collect();
        waits.sort();
        assert!(waits[0] >= backoff / 2 && waits[199] <= backoff);
        assert!(waits[199] - waits[0] > backoff / 4);
    }
}
