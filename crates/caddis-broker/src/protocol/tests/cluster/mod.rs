//! The promise of a cluster against a model, with nodes that crash, pause, lose their links and jump in time.
//!
//! Clients connect to any node that takes itself for the owner, deposed ones too.
//! `CADDIS_TEST_HISTORIES` sets how many histories there are, and `CADDIS_TEST_FIRST_SEED` where they begin.

mod damage;
mod engine;
mod node;
mod probe;

use std::panic::catch_unwind;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::LocalSet;
use tokio::time::sleep;

use super::ends::{Receiver, Sender};
use super::packets::*;
use engine::{Condition, Servers};
use node::{Disks, Node};
use probe::Probe;

const CLUSTER: &str = "cluster.nats = ['nats://unused']";
/// So little that queues spill and are read back all the time.
const SETTINGS: &str = "queue.max_memory = '16KiB'\nlimits.memory_budget = '512KiB'";
const RECEIVERS: [(&str, &[&str]); 3] = [
    ("first", &["one", "two"]),
    ("crew-a", &["$share/crew/two"]),
    ("crew-b", &["$share/crew/two"]),
];
const LOST: &str = "messages were lost, doubled or reordered";
const FAULTS_PER_HISTORY: usize = 4;
const DAY: u64 = 86_400_000_000;

struct Cluster {
    servers: Arc<Mutex<Servers>>,
    nodes: Vec<Node>,
    settings: String,
    random: Rng,
}

impl Cluster {
    fn new(seed: u64, mode: &str) -> Self {
        let (servers, settings) = (Servers::new(seed), format!("{SETTINGS}\n{mode}"));
        let mut random = Rng::with_seed(seed);
        let nodes = (0..3)
            .map(|_| Node::start(&servers, Disks::empty(), &settings, random.u64(1..)))
            .collect();
        Self { servers, nodes, settings, random }
    }

    fn owners(&self) -> Vec<(usize, World)> {
        assert!(!self.nodes.iter().any(Node::has_panicked), "a node has panicked");
        let world =
            |(index, node): (usize, &Node)| Some((index, node.state.borrow().world.clone()?));
        self.nodes.iter().enumerate().filter_map(world).collect()
    }

    fn restart(&mut self, index: usize, keeps_disk: bool) {
        let disks = if keeps_disk {
            self.nodes[index].disks.after_power_cut(&mut self.random)
        } else {
            Disks::empty()
        };
        self.nodes[index] = Node::start(&self.servers, disks, &self.settings, self.random.u64(1..));
    }

    fn inject_fault(&mut self) {
        let owner = self.random.choice(self.owners()).filter(|_| self.random.u8(..4) > 0);
        let index = owner.map_or_else(|| self.random.usize(..3), |(index, _)| index);
        let (node, random) = (&self.nodes[index], &mut self.random);
        match random.u8(..12) {
            0 | 1 => self.restart(index, true),
            2 => self.restart(index, false),
            3 => (0..3).for_each(|index| self.restart(index, index == 0)),
            4 | 5 => node.set_condition(Condition::Paused),
            6 | 7 => node.set_condition(Condition::Cut),
            8 => node.set_condition(Condition::Deaf),
            9 => node.state.borrow_mut().hands_over = true,
            10 => self.servers.lock().has_quorum = false,
            _ => {
                for node in self.nodes.iter().filter(|_| random.bool()) {
                    let skew = Duration::from_secs(1 << (node.instance % 8));
                    self.servers.lock().processes.get_mut(&node.instance).unwrap().skew += skew;
                    let calendar = &mut node.state.borrow_mut().calendar;
                    *calendar = (*calendar + node.instance) % (100 * DAY);
                }
            }
        }
    }

    fn heal(&self) {
        self.nodes.iter().for_each(|node| node.set_condition(Condition::Running));
        self.servers.lock().has_quorum = true;
    }

    /// Returns once one node has been the only owner for long enough that no old claim is under way.
    async fn settled_owner(&self) -> World {
        let mut alone = (0, 0);
        for _ in 0..600 {
            sleep(Duration::from_millis(250)).await;
            alone = match &self.owners()[..] {
                [(_, world)] if alone.1 >= 8 => return world.clone(),
                [(index, _)] => (*index, if alone.0 == *index { alone.1 + 1 } else { 0 }),
                _ => (0, 0),
            };
        }
        panic!("the cluster found no owner");
    }
}

struct Clients {
    senders: [Sender; 2],
    receivers: [Receiver; RECEIVERS.len()],
    probe: Probe,
}

impl Clients {
    async fn connect(world: &World, random: &mut Rng) -> Self {
        let senders = [("one", Q1), ("two", Q2)]
            .map(|(topic, qos)| Sender::opening(world, topic, qos, random));
        let receivers = RECEIVERS.map(|(id, _)| Receiver::opening(world, id, random));
        for (receiver, (_, filters)) in receivers.iter().zip(RECEIVERS) {
            filters.iter().for_each(|filter| receiver.device.send(subscribe(filter, Q2, [])));
        }
        sleep(Duration::from_secs(1)).await;
        let answers = |device: &Device| std::iter::from_fn(|| device.try_next()).count();
        assert!(senders.iter().all(|sender| answers(&sender.device) == 1));
        assert!(
            receivers
                .iter()
                .zip(RECEIVERS)
                .all(|(it, (_, filters))| answers(&it.device) == 1 + filters.len())
        );
        Self { senders, receivers, probe: Probe::default() }
    }

    fn step(&mut self, world: &World, random: &mut Rng) {
        match random.usize(..32) {
            0 => self.receivers[random.usize(..RECEIVERS.len())].reconnect(world, random),
            1 => self.senders[random.usize(..2)].reconnect(world, random),
            2..8 => self.probe.step(world, random),
            turn @ 8..22 => self.senders[turn % 2].step(world, usize::MAX, random),
            turn => _ = self.receivers[turn % RECEIVERS.len()].step(world, random),
        }
    }

    /// Lets every flow end. Then each receiver must have every message, in order, and QoS 2 once.
    async fn finish(mut self, world: &World, random: &mut Rng) {
        self.senders.iter_mut().for_each(|sender| sender.reconnect(world, random));
        self.receivers.iter_mut().for_each(|receiver| receiver.reconnect(world, random));
        self.probe.reconnect_subscriber(world);
        let (watcher, mut quiet) = (self.probe.end(world), 0);
        for round in 0.. {
            assert!(round < 2000, "a flow never ended");
            sleep(Duration::from_millis(250)).await;
            for sender in &mut self.senders {
                (0..8).for_each(|_| sender.read());
            }
            self.probe.read();
            let mut is_busy = !self.senders.iter().all(|sender| sender.has_finished(0));
            while self.receivers.iter_mut().fold(false, |any, it| it.step(world, random) | any) {
                is_busy = true;
            }
            quiet = if is_busy { 0 } else { quiet + 1 };
            if quiet == 8 {
                break;
            }
        }
        let [one, two] = self.senders.map(|sender| (0..sender.next).collect::<Vec<_>>());
        assert_eq!(self.receivers[0].numbers_on("one", Q1), one, "{LOST}");
        assert_eq!(self.receivers[0].numbers_on("two", Q2), two, "{LOST}");
        let mut crew: Vec<_> =
            self.receivers[1..].iter().flat_map(|it| it.numbers_on("two", Q2)).collect();
        crew.sort_unstable();
        assert_eq!(crew, two, "{LOST} in the crew");
        self.probe.check(&watcher);
    }
}

async fn history(seed: u64, mode: &str, has_fence: bool) {
    let (mut cluster, mut random) = (Cluster::new(seed, mode), Rng::with_seed(!seed));
    let mut clients = Clients::connect(&cluster.settled_owner().await, &mut random).await;
    cluster.servers.lock().has_fence = has_fence;
    cluster.servers.lock().faults_one_in = [10, 40, 1000][random.usize(..3)];
    for _ in 0..FAULTS_PER_HISTORY {
        cluster.inject_fault();
        for _ in 0..random.usize(..100) {
            sleep(Duration::from_millis(random.u64(..300))).await;
            for _ in 0..random.usize(..12) {
                if let Some((_, world)) = random.choice(cluster.owners()) {
                    clients.step(&world, &mut random);
                }
            }
        }
        if random.u8(..4) > 0 {
            cluster.heal();
        }
    }
    cluster.heal();
    cluster.servers.lock().faults_one_in = u32::MAX;
    cluster.servers.lock().has_fence = true;
    // A node that has been deposed finds out at its next append.
    sleep(Duration::from_secs(4)).await;
    cluster.nodes.iter().for_each(|node| node.state.borrow_mut().hands_over = false);
    clients.finish(&cluster.settled_owner().await, &mut random).await;
}

fn run(test: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    LocalSet::new().block_on(&runtime.unwrap(), test);
}

/// Whether the model rejects some history with these words.
fn fails_with(words: &str, mode: &'static str, has_fence: bool) -> bool {
    let mut failures =
        (0..200).filter_map(|seed| catch_unwind(|| run(history(seed, mode, has_fence))).err());
    failures
        .any(|failure| failure.downcast_ref::<String>().is_some_and(|text| text.contains(words)))
}

#[test]
fn nothing_acknowledged_is_lost_doubled_or_reordered_in_a_cluster() {
    let number =
        |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().unwrap());
    let first = number("CADDIS_TEST_FIRST_SEED", 0);
    for seed in first..first + number("CADDIS_TEST_HISTORIES", 40) {
        assert!(catch_unwind(|| run(history(seed, CLUSTER, true))).is_ok(), "seed {seed}");
    }
}

#[test]
fn simulation_fails_without_the_fence() {
    assert!(fails_with(LOST, CLUSTER, false));
}

#[test]
fn simulation_fails_when_answers_that_save_nothing_wait_for_no_append() {
    assert!(fails_with("after their SUBACKs, and lost", "storage.dir = 'unused'", true));
}
