//! The promise of a cluster against a model, with nodes that crash, pause, lose their links and jump in time.
//!
//! Clients connect to any node that takes itself for the owner, deposed ones too.
//! `CADDIS_TEST_HISTORIES` sets how many histories there are, and `CADDIS_TEST_FIRST_SEED` where they begin.

mod damage;
mod engine;
pub(super) mod links;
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
use crate::message::Partition;
use engine::{Condition, Servers};
use links::{Links, Owner};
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

const SENDERS: [(&str, caddis_codec::QoS); 2] = [("one", Q1), ("two", Q2)];
/// Every owner retains and deletes messages on these.
const CONTESTED: [&str; 3] = ["state/a", "state/b", "state/c"];

/// One partition's log and nodes.
struct Cluster {
    partition: u16,
    servers: Arc<Mutex<Servers>>,
    nodes: Vec<Node>,
    settings: String,
    random: Rng,
}

impl Cluster {
    fn new(seed: u64, mode: &str) -> Self {
        Self::of_partition(seed, mode, 0)
    }

    fn of_partition(seed: u64, mode: &str, partition: u16) -> Self {
        let (servers, settings) = (Servers::new(seed), format!("{SETTINGS}\n{mode}"));
        let mut random = Rng::with_seed(seed);
        let nodes = (0..3)
            .map(|_| Node::start(&servers, Disks::empty(), (&settings, partition), random.u64(1..)))
            .collect();
        Self { partition, servers, nodes, settings, random }
    }

    fn owners(&self) -> Vec<(usize, Owner)> {
        assert!(!self.nodes.iter().any(Node::has_panicked), "a node has panicked");
        let world =
            |(index, node): (usize, &Node)| Some((index, node.state.borrow().owner.clone()?));
        self.nodes.iter().enumerate().filter_map(world).collect()
    }

    fn restart(&mut self, index: usize, keeps_disk: bool) {
        let disks = if keeps_disk {
            self.nodes[index].disks.after_power_cut(&mut self.random)
        } else {
            Disks::empty()
        };
        self.nodes[index] = Node::start(
            &self.servers,
            disks,
            (&self.settings, self.partition),
            self.random.u64(1..),
        );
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
                [(_, owner)] if alone.1 >= 8 => return owner.world.clone(),
                [(index, _)] => (*index, if alone.0 == *index { alone.1 + 1 } else { 0 }),
                _ => (0, 0),
            };
        }
        panic!("the cluster found no owner");
    }
}

/// For each partition, one of the nodes that take themselves for its owner.
struct Owners(Vec<Option<World>>);

impl Owners {
    fn of(&self, client_id: &str) -> Option<&World> {
        self.0[usize::from(Partition::of(client_id, self.0.len() as u16).number)].as_ref()
    }
}

struct Partitions {
    all: Vec<Cluster>,
    links: Links,
    random: Rng,
}

impl Partitions {
    async fn pass_millis(&mut self, millis: u64) {
        sleep(Duration::from_millis(millis)).await;
        let owners: Vec<_> = self.all.iter().flat_map(Cluster::owners).map(|(_, it)| it).collect();
        self.links.run(&owners, &mut self.random);
    }

    fn some_owners(&mut self) -> Owners {
        let choose = |cluster: &Cluster| Some(self.random.choice(cluster.owners())?.1.world);
        Owners(self.all.iter().map(choose).collect())
    }

    async fn settled_owners(&self) -> Owners {
        let worlds =
            futures_util::future::join_all(self.all.iter().map(Cluster::settled_owner)).await;
        Owners(worlds.into_iter().map(Some).collect())
    }
}

struct Clients {
    senders: [Sender; 2],
    receivers: [Receiver; RECEIVERS.len()],
    probe: Probe,
}

impl Clients {
    async fn connect(partitions: &mut Partitions, random: &mut Rng) -> Self {
        let owners = partitions.settled_owners().await;
        let senders =
            SENDERS.map(|(id, qos)| Sender::opening(owners.of(id).unwrap(), id, qos, random));
        let receivers =
            RECEIVERS.map(|(id, _)| Receiver::opening(owners.of(id).unwrap(), id, random));
        for (receiver, (_, filters)) in receivers.iter().zip(RECEIVERS) {
            filters.iter().for_each(|filter| receiver.device.send(subscribe(filter, Q2, [])));
        }
        for _ in 0..16 {
            partitions.pass_millis(250).await;
        }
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

    fn step(&mut self, owners: &Owners, random: &mut Rng) -> Option<()> {
        let (sender, receiver) = (random.usize(..SENDERS.len()), random.usize(..RECEIVERS.len()));
        let (senders, receivers) = (owners.of(SENDERS[sender].0), owners.of(RECEIVERS[receiver].0));
        match random.usize(..33) {
            0 => self.receivers[receiver].reconnect(receivers?, random),
            1 => self.senders[sender].reconnect(senders?, random),
            2..8 => self.probe.step(owners, random),
            8..22 => self.senders[sender].step(senders?, usize::MAX, random),
            22..32 => _ = self.receivers[receiver].step(receivers?, random),
            _ => {
                let (world, topic) =
                    (random.choice(&owners.0)?.as_ref()?, random.choice(CONTESTED)?);
                let value = if random.bool() { random.u32(..).to_string() } else { String::new() };
                world.router().announce(topic.to_owned(), value, Q0, world.now());
            }
        }
        Some(())
    }

    /// Lets every flow end. Then each receiver must have every message, in order, and QoS 2 once.
    async fn finish(mut self, partitions: &mut Partitions, random: &mut Rng) {
        let owners = partitions.settled_owners().await;
        let of = |id| owners.of(id).unwrap();
        self.senders.iter_mut().zip(SENDERS).for_each(|(it, (id, _))| it.reconnect(of(id), random));
        self.receivers
            .iter_mut()
            .zip(RECEIVERS)
            .for_each(|(it, (id, _))| it.reconnect(of(id), random));
        self.probe.reconnect_subscriber(&owners);
        self.probe.end(&owners);
        let (watcher, mut quiet) = (Probe::watch(&owners), 0);
        for round in 0.. {
            assert!(round < 2000, "a flow never ended");
            partitions.pass_millis(250).await;
            for sender in &mut self.senders {
                (0..8).for_each(|_| sender.read());
            }
            self.probe.read();
            let mut is_busy = !self.senders.iter().all(|sender| sender.has_finished(0));
            for (receiver, (id, _)) in self.receivers.iter_mut().zip(RECEIVERS) {
                while receiver.step(of(id), random) {
                    is_busy = true;
                }
            }
            quiet = if is_busy { 0 } else { quiet + 1 };
            if quiet == if owners.0.len() == 1 { 8 } else { 20 } {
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
        for topic in CONTESTED {
            let id = |world: &World| Some(world.router().retained.get(topic)?.envelope().id);
            let ids: Vec<_> = owners.0.iter().flatten().map(id).collect();
            assert!(
                ids.iter().all(|id| *id == ids[0]),
                "the partitions disagree on {topic}: {ids:?}"
            );
        }
    }
}

async fn history(seed: u64, (mode, count): (&str, u16), has_fence: bool) {
    let (mode, mut random) =
        (format!("{mode}\ncluster.partitions = {count}"), Rng::with_seed(!seed));
    let all =
        (0..count).map(|number| Cluster::of_partition(random.u64(..), &mode, number)).collect();
    let mut partitions = Partitions { all, links: Links::default(), random: random.fork() };
    let mut clients = Clients::connect(&mut partitions, &mut random).await;
    partitions.links.are_faulty = true;
    for servers in partitions.all.iter().map(|it| &it.servers) {
        servers.lock().has_fence = has_fence;
        servers.lock().faults_one_in = [10, 40, 1000][random.usize(..3)];
    }
    for _ in 0..FAULTS_PER_HISTORY {
        partitions
            .all
            .iter_mut()
            .filter(|_| count == 1 || random.bool())
            .for_each(Cluster::inject_fault);
        for _ in 0..random.usize(..100) {
            partitions.pass_millis(random.u64(..300)).await;
            for _ in 0..random.usize(..12) {
                clients.step(&partitions.some_owners(), &mut random);
            }
        }
        partitions.all.iter().filter(|_| random.u8(..4) > 0).for_each(Cluster::heal);
    }
    partitions.links.are_faulty = false;
    for cluster in &partitions.all {
        cluster.heal();
        cluster.servers.lock().faults_one_in = u32::MAX;
        cluster.servers.lock().has_fence = true;
    }
    // A node that has been deposed finds out at its next append.
    sleep(Duration::from_secs(4)).await;
    let nodes = partitions.all.iter().flat_map(|cluster| &cluster.nodes);
    nodes.for_each(|node| node.state.borrow_mut().hands_over = false);
    clients.finish(&mut partitions, &mut random).await;
}

fn run(test: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    LocalSet::new().block_on(&runtime.unwrap(), test);
}

/// Whether the model rejects some history with these words.
fn fails_with(words: &str, mode: &'static str, has_fence: bool) -> bool {
    let mut failures =
        (0..200).filter_map(|seed| catch_unwind(|| run(history(seed, (mode, 1), has_fence))).err());
    failures
        .any(|failure| failure.downcast_ref::<String>().is_some_and(|text| text.contains(words)))
}

fn check_histories(partitions: u16, usual: u64) {
    let number =
        |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().unwrap());
    let first = number("CADDIS_TEST_FIRST_SEED", 0);
    for seed in first..first + number("CADDIS_TEST_HISTORIES", usual) {
        assert!(
            catch_unwind(|| run(history(seed, (CLUSTER, partitions), true))).is_ok(),
            "seed {seed}"
        );
    }
}

#[test]
fn nothing_acknowledged_is_lost_doubled_or_reordered_in_a_cluster() {
    check_histories(1, 40);
}

#[test]
fn nothing_acknowledged_is_lost_doubled_or_reordered_across_six_partitions() {
    check_histories(6, 6);
}

#[test]
fn simulation_fails_without_the_fence() {
    assert!(fails_with(LOST, CLUSTER, false));
}

#[test]
fn simulation_fails_when_answers_that_save_nothing_wait_for_no_append() {
    assert!(fails_with("after their SUBACKs, and lost", "storage.dir = 'unused'", true));
}
