//! The promise of storage against a model, with the power cut at random.
//!
//! `CADDIS_TEST_POWER_CUTS` sets how many cuts there are.

use std::panic::catch_unwind;

use fastrand::Rng;

use super::disk::Machine;
use super::ends::{Receiver, Sender};
use super::packets::*;

const CUTS_PER_SEED: usize = 10;
/// So little that queues spill and are read back all the time, and a checkpoint takes many steps.
const SETTINGS: &str = "queue.max_memory = \"16KiB\"\nlimits.memory_budget = \"512KiB\"";
const RECEIVERS: [(&str, &[&str]); 6] = [
    ("first", &["one", "two"]),
    ("second", &["two"]),
    ("member", &["$share/g/two"]),
    ("crew-a", CREW),
    ("crew-b", CREW),
    ("crew-c", CREW),
];
const CREW: &[&str] = &["$share/crew/one", "$share/crew/two"];

/// What the client that changes things has been told is so.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Facts {
    has_session: bool,
    is_subscribed: bool,
    retained: Option<u32>,
    /// What its latest will publishes, as a retained message, when the broker starts again.
    status: Option<u32>,
}

/// Makes one change at a time to its session, subscription, will and retained message.
#[derive(Default)]
struct Changer {
    device: Option<Device>,
    acknowledged: Facts,
    /// What would be so if the change that awaits its acknowledgement had been saved.
    pending: Option<Facts>,
    serial: u32,
}

impl Changer {
    fn step(&mut self, world: &World, random: &mut Rng) {
        if self.pending.is_some() {
            if self.device.as_ref().and_then(Device::try_next).is_some() {
                self.acknowledged = self.pending.take().unwrap();
            }
            return;
        }
        self.serial += 1;
        let mut facts = self.acknowledged;
        match (self.device.as_ref().filter(|_| facts.has_session), random.u8(..8)) {
            (Some(device), 0 | 1) => {
                facts.is_subscribed ^= true;
                device.send(if facts.is_subscribed {
                    subscribe("probe", Q0, [])
                } else {
                    unsubscribe("probe")
                });
            }
            (Some(device), 2..6) => {
                facts.retained = random.bool().then_some(self.serial);
                device.start_publish(retained(
                    "kept",
                    facts.retained.map_or(String::new(), |n| n.to_string()),
                    Q1,
                ));
            }
            (_, choice) => {
                let mut connect = with_will(
                    if choice == 7 { connect("changer", []) } else { resume("changer", 99, []) },
                    [],
                );
                let will = connect.will.as_mut().unwrap();
                (will.payload, will.retain) = (self.serial.to_string().into(), true);
                facts.is_subscribed &= choice != 7;
                (facts.has_session, facts.status) = (choice != 7, Some(self.serial));
                let device = world.open(Version::V5);
                device.send(Packet::Connect(Box::new(connect)));
                self.device = Some(device);
            }
        }
        self.pending = Some(facts);
    }

    /// Holds a broker that has just started against what was acknowledged.
    fn check(&mut self, world: &World) {
        let value_on = |topic| {
            world
                .subscriber("checker", topic, Q0)
                .payloads()
                .pop()
                .map(|text| text.parse().unwrap())
        };
        let prober = world.connect("prober");
        prober.start_publish(message("probe", "", Q1));
        let is_subscribed = prober.take_answer().unwrap().reason == ReasonCode::SUCCESS;
        let (retained, status) = (value_on("kept"), value_on("status"));
        let (device, connack) = world.try_connect(resume("changer", 99, []));
        let found = Facts { has_session: connack.session_present, is_subscribed, retained, status };

        // A takeover that wipes the session is saved in two steps, and only the second is acknowledged.
        let halfway = self.pending.map(|pending| Facts {
            has_session: false,
            is_subscribed: false,
            status: self.acknowledged.status,
            ..pending
        });
        let is_replacing = self
            .pending
            .is_some_and(|pending| !pending.has_session || !self.acknowledged.has_session);
        let allowed = [Some(self.acknowledged), self.pending, halfway.filter(|_| is_replacing)];
        assert!(allowed.contains(&Some(found)), "found {found:?}, and allowed are {allowed:?}");
        (self.device, self.acknowledged, self.pending) =
            (Some(device), Facts { has_session: true, ..found }, None);
    }
}

struct Simulation {
    random: Rng,
    machine: Machine,
    senders: [Sender; 2],
    receivers: [Receiver; RECEIVERS.len()],
    changer: Changer,
    settings: String,
}

impl Simulation {
    fn new(seed: u64, settings: &str) -> Self {
        let mut random = Rng::with_seed(seed);
        let settings = format!("{SETTINGS}\n{settings}");
        let machine = Machine::new(&settings);
        let world = &machine.world;
        let receivers = RECEIVERS.map(|(id, filters)| {
            let receiver = Receiver::new(world, id, &mut random);
            filters.iter().for_each(|filter| receiver.device.subscribe(filter, Q2));
            receiver
        });
        let senders = [
            Sender::new(world, "one", Q1, &mut random),
            Sender::new(world, "two", Q2, &mut random),
        ];
        Self { random, machine, senders, receivers, changer: Changer::default(), settings }
    }

    fn run_until_the_power_goes(&mut self) {
        let Self { random, machine, .. } = self;
        machine.save_automatically(false);
        let mut platter = machine.disk.0.lock();
        (platter.power_left, platter.hiccup_in) =
            (Some(random.usize(..1000)), random.bool().then(|| random.usize(..1000)));
        drop(platter);
        let absent = random.usize(..RECEIVERS.len() + 2);
        if let Some(receiver) = self.receivers.get(absent) {
            receiver.device.vanish();
        }
        // The cut also comes between commits, and clients go on reading what had left before it.
        for _ in 0..random.usize(..1500) {
            match random.usize(..22) {
                0 | 1 => machine.commit(),
                2 | 3 => machine.read(),
                4 => _ = machine.fold(),
                5 => self.changer.step(&machine.world, random),
                turn @ 6..10 => self.senders[turn % 2].step(&machine.world, usize::MAX, random),
                turn if turn % RECEIVERS.len() != absent => {
                    _ = self.receivers[turn % RECEIVERS.len()].step(&machine.world, random)
                }
                _ => {}
            }
        }
    }

    fn restart(&mut self) {
        let (random, now) = (&mut self.random, self.machine.world.now());
        let mut disk = self.machine.disk.after_power_cut(random);
        if random.u8(..4) == 0 {
            // The power goes again while the store is being repaired.
            disk.0.lock().power_left = Some(random.usize(..12));
            drop(Machine::boot(&self.settings, disk.clone(), now, now));
            disk = disk.after_power_cut(random);
        }
        self.machine = Machine::boot(&self.settings, disk, now, now).unwrap();
        let world = &self.machine.world;
        self.changer.check(world);
        self.machine.save_automatically(false);
        self.senders.iter_mut().for_each(|sender| sender.reconnect(world, random));
        self.receivers.iter_mut().for_each(|receiver| receiver.reconnect(world, random));
    }

    /// Lets every flow end. Then each receiver must have every message, in order, and QoS 2 once.
    fn finish(mut self) {
        self.machine.save_automatically(true);
        let (world, random) = (&self.machine.world, &mut self.random);
        for sender in &mut self.senders {
            (0..10_000)
                .take_while(|_| {
                    sender.step(world, 0, random);
                    !sender.has_finished(0)
                })
                .count();
            assert!(sender.has_finished(0), "a flow never ended");
        }
        while self.receivers.iter_mut().fold(false, |any, it| it.step(world, random) | any) {}

        let [one, two] = self.senders.map(|sender| (0..sender.next).collect::<Vec<_>>());
        let (alone, crew) = self.receivers.split_at(3);
        assert_eq!(alone[0].numbers_on("one", Q1), one);
        for (index, receiver) in alone.iter().enumerate() {
            assert_eq!(receiver.numbers_on("two", Q2), two, "receiver {index}");
        }
        let between_them = |topic, qos| {
            let mut all: Vec<_> = crew.iter().flat_map(|it| it.numbers_on(topic, qos)).collect();
            all.sort_unstable();
            all
        };
        assert_eq!(between_them("two", Q2), two, "the crew");
        let mut at_least_once = between_them("one", Q1);
        at_least_once.dedup();
        assert_eq!(at_least_once, one, "the crew");

        // Nothing is left behind in the tables, such as a body that nobody uses.
        let tables = super::storage::tables(&self.machine);
        assert!(tables.iter().all(|(name, _)| name == "rows" || name == "queues"), "{tables:?}");
    }
}

fn simulate(seed: u64, settings: &str, ignores_syncs: bool) {
    let mut simulation = Simulation::new(seed, settings);
    simulation.machine.disk.0.lock().ignores_syncs = ignores_syncs;
    for _ in 0..CUTS_PER_SEED {
        simulation.run_until_the_power_goes();
        simulation.restart();
    }
    simulation.finish();
}

pub(super) fn cuts() -> usize {
    std::env::var("CADDIS_TEST_POWER_CUTS").map_or(200, |cuts| cuts.parse().unwrap())
}

#[test]
fn nothing_acknowledged_is_lost_or_doubled_by_a_power_cut() {
    for seed in 0..(cuts() / CUTS_PER_SEED) as u64 {
        assert!(catch_unwind(|| simulate(seed, "", false)).is_ok(), "seed {seed}");
    }
}

#[test]
fn simulation_fails_when_the_disk_is_not_synced() {
    assert!((0..3).all(|seed| catch_unwind(|| simulate(seed, "", true)).is_err()));
}

#[test]
fn simulation_fails_when_acknowledgements_do_not_wait_for_the_sync() {
    assert!(
        (0..3).all(|seed| catch_unwind(|| simulate(seed, "storage.sync = \"1s\"", false)).is_err())
    );
}
