//! The broker's reports on itself, under the `$SYS/broker/` topics that Mosquitto uses.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use caddis_codec::QoS;
use foldhash::HashMap;

use crate::connection::TaskGuard;
use crate::events::DropCause;
use crate::handle::Control;
use crate::message::Time;

const WINDOW_MINUTES: [u8; 3] = [1, 5, 15];
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Reporter {
    published: HashMap<String, String>,
    /// For each count, its last value and its averages a minute.
    loads: HashMap<&'static str, (u64, [f64; 3])>,
    most_clients: u64,
    most_memory: u64,
}

pub(super) fn spawn(control: &Control) {
    let (control, interval) =
        (control.clone(), control.shared().services.router.cx.config.mqtt.sys_interval);
    if interval.is_zero() {
        return;
    }
    let (guard, interval) = (TaskGuard::new(&control.0.shared), interval.max(SHORTEST_INTERVAL));
    tokio::spawn(async move {
        let mut reporter = Reporter::default();
        let rounds = async {
            loop {
                for (name, value) in reporter.gather(&control, interval).await {
                    reporter.publish(&control, name, value);
                }
                tokio::time::sleep_until(control.shared().next_round(interval)).await;
            }
        };
        guard.until_shutdown(rounds).await;
    });
}

/// Gives how many have not reported lately, if there are any others.
fn add_other_partitions<const N: usize>(
    control: &Control,
    interval: Duration,
    counts: [&mut u64; N],
) -> Option<usize> {
    let (peers, now) =
        (control.shared().services.router.peers.as_ref()?, control.shared().clock.now());
    let mut sums = counts.each_ref().map(|count| **count);
    let unanswered = peers.add_up(&mut sums, Time::START + now.since(Time::START + 2 * interval));
    counts.into_iter().zip(sums).for_each(|(count, sum)| *count = sum);
    Some(unanswered)
}

impl Reporter {
    async fn gather(&mut self, control: &Control, interval: Duration) -> Vec<(String, String)> {
        let router = &control.shared().services.router;
        let (totals, stats) = (router.totals().await, &router.cx.stats);
        let (retained, retained_bytes) = router.retained.size();
        let (mut received, mut sent, drops) =
            (stats.received.read(), stats.sent.read(), stats.drops.read());
        let mut dropped = DropCause::FOR_LACK_OF_ROOM.iter().map(|kind| drops[*kind].1).sum();
        let (queue, memory) = (totals.queue, router.cx.budget.used() as u64);
        let [mut connected, mut offline, mut subscriptions, mut queued, mut queued_bytes] = [
            totals.connected,
            totals.offline,
            totals.subscriptions,
            queue.queued + queue.inflight,
            queue.queued_bytes,
        ]
        .map(|count| count as u64);
        let [mut expired, mut connections, mut sockets] =
            [&stats.expired_sessions, &stats.connections, &stats.sockets]
                .map(|it| it.load(Relaxed));
        // Nodes of different versions exchange these, so a new one goes at the end.
        let unanswered = add_other_partitions(
            control,
            interval,
            [
                &mut connected,
                &mut offline,
                &mut subscriptions,
                &mut queued,
                &mut queued_bytes,
                &mut expired,
                &mut connections,
                &mut sockets,
                &mut dropped,
                &mut received.bytes,
                &mut received.packets,
                &mut received.messages,
                &mut received.payload_bytes,
                &mut sent.bytes,
                &mut sent.packets,
                &mut sent.messages,
                &mut sent.payload_bytes,
            ],
        );
        let stored = retained as u64 + queued;
        self.most_clients = self.most_clients.max(connected + offline);
        self.most_memory = self.most_memory.max(memory);

        let counts = [
            ("bytes/received", received.bytes),
            ("bytes/sent", sent.bytes),
            ("clients/active", connected),
            ("clients/connected", connected),
            ("clients/disconnected", offline),
            ("clients/expired", expired),
            ("clients/inactive", offline),
            ("clients/maximum", self.most_clients),
            ("clients/total", connected + offline),
            ("heap/current", memory),
            ("heap/maximum", self.most_memory),
            ("messages/received", received.packets),
            ("messages/sent", sent.packets),
            ("messages/stored", stored),
            ("publish/bytes/received", received.payload_bytes),
            ("publish/bytes/sent", sent.payload_bytes),
            ("publish/messages/dropped", dropped),
            ("publish/messages/received", received.messages),
            ("publish/messages/sent", sent.messages),
            ("retained messages/count", retained as u64),
            ("shared_subscriptions/count", totals.groups as u64),
            ("store/messages/bytes", retained_bytes as u64 + queued_bytes),
            ("store/messages/count", stored),
            ("subscriptions/count", subscriptions),
        ];
        let mut values: Vec<_> =
            counts.map(|(name, count)| (name.to_owned(), count.to_string())).into();
        values.extend(
            unanswered.map(|count| ("partitions/unanswered".to_owned(), count.to_string())),
        );
        values.push(("uptime".to_owned(), format!("{} seconds", control.uptime().as_secs())));
        values
            .push(("version".to_owned(), format!("caddis version {}", env!("CARGO_PKG_VERSION"))));
        for (name, count) in [
            ("bytes/received", received.bytes),
            ("bytes/sent", sent.bytes),
            ("connections", connections),
            ("messages/received", received.packets),
            ("messages/sent", sent.packets),
            ("publish/dropped", dropped),
            ("publish/received", received.messages),
            ("publish/sent", sent.messages),
            ("sockets", sockets),
        ] {
            let (last, averages) = self.loads.entry(name).or_default();
            let minutes = interval.as_secs_f64() / 60.0;
            let rate = count.saturating_sub(std::mem::replace(last, count)) as f64 / minutes;
            for (average, window) in averages.iter_mut().zip(WINDOW_MINUTES) {
                *average = rate + (*average - rate) * (-minutes / f64::from(window)).exp();
                values.push((format!("load/{name}/{window}min"), format!("{average:.2}")));
            }
        }
        values
    }

    /// A retained value is sent again only when it has changed.
    fn publish(&mut self, control: &Control, name: String, value: String) {
        let (router, now) = (&control.shared().services.router, control.shared().clock.now());
        let retain = router.cx.config.mqtt.retain;
        if retain && self.published.get(&name) == Some(&value) {
            return;
        }
        if router.announce(format!("$SYS/broker/{name}"), value.clone(), QoS::AtMostOnce, now) {
            self.published.insert(name, value);
        }
    }
}
