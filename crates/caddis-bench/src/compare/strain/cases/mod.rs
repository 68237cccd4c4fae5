//! The cases. Their numbers are those of the full size.

mod backlogs;
mod churn;
mod fanout;
mod host;
mod inflight;
mod queues;
mod retained;
mod slow;
mod wills;
mod writes;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::PossibleValue;

use super::run::Run;

#[derive(Clone, Copy)]
pub(crate) struct Case {
    pub(super) name: &'static str,
    pub(super) run: fn(&mut Run) -> Result<()>,
    help: &'static str,
}

const fn case(name: &'static str, run: fn(&mut Run) -> Result<()>, help: &'static str) -> Case {
    Case { name, run, help }
}

pub(super) const CASES: &[Case] = &[
    case("full-disk", host::full_disk, "clients give up on a full disk, past the file limit"),
    case("wills-after-crash", wills::after_crash, "5,000 watch each other's wills; kill -9"),
    case("wills-at-shutdown", wills::at_shutdown, "the same, and SIGTERM"),
    case("silent-devices", fanout::silent_in_memory, "1,000 fall silent during broadcasts"),
    case("silent-devices-stored", fanout::silent_stored, "the same with storage, and a restart"),
    case("large-backlogs", backlogs::large, "400 clients return to 1 MB each"),
    case("slow-subscriber", slow::subscriber, "a subscriber to # barely acknowledges"),
    case("stuck-group-members", queues::stuck_members, "16 of 20 in a group never acknowledge"),
    case("interrupted-replay", retained::interrupted_replay, "retained topics change mid-replay"),
    case("expired-backlog", queues::expired_backlog, "a full queue holds only expired messages"),
    case("retained-wildcard", retained::wildcard, "a filter matches none of 200,000 topics"),
    case("unacked-broadcasts", fanout::unacknowledged, "300 subscribers stop acknowledging"),
    case("offline-fanout", fanout::offline, "2,000 messages for 10,000 offline sessions"),
    case("paused-process", host::paused_process, "SIGSTOP for longer than the keepalive"),
    case("retained-writes", writes::retained, "20 retained QoS 0 messages a second"),
    case("fleet-writes", writes::fleet, "2,500 devices send 5,000 messages a second"),
    case("second-broker", host::second_broker, "two brokers on a directory with no lock file"),
    case("max-inflight", inflight::max_inflight, "one subscriber has 65,535 messages in flight"),
    case("subscription-churn", churn::subscriptions, "2,000 sessions keep changing filters"),
    case("mass-resume", backlogs::many, "10,000 clients return to their backlogs"),
    case("large-store", backlogs::large_store, "the store is ten times the budget"),
];

impl ValueEnum for Case {
    fn value_variants<'a>() -> &'a [Self] {
        CASES
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name).help(self.help))
    }
}
