//! The QoS guarantees, with both ends losing their connection at random.

use caddis_codec::QoS;
use fastrand::Rng;

use super::ends::{Receiver, Sender};
use super::packets::*;

const MESSAGES: usize = 150;

fn run(seed: u64, qos: QoS) {
    let mut random = Rng::with_seed(seed);
    // A small queue makes the sender wait. It must then not go offline, where it would lose messages.
    let is_small = random.bool();
    let world = World::with(if is_small { "[queue]\nmax_memory = \"8KiB\"" } else { "" });
    let mut receiver = Receiver::new(&world, "receiver", &mut random);
    receiver.device.subscribe(if random.bool() { "t" } else { "$share/g/t" }, qos);
    let mut sender = Sender::new(&world, "t", qos, &mut random);
    receiver.may_go_offline = !is_small;

    for _ in 0..100_000 {
        sender.step(&world, MESSAGES, &mut random);
        let is_sent = sender.has_finished(MESSAGES);
        let is_idle = (is_sent || random.u8(..4) == 0) && !receiver.step(&world, &mut random);
        if is_sent && is_idle {
            return assert_eq!(
                receiver.numbers_on("t", qos),
                (0..MESSAGES).collect::<Vec<_>>(),
                "seed {seed}"
            );
        }
    }
    panic!("seed {seed} never finished");
}

#[test]
fn qos_1_arrives_at_least_once_and_first_copies_are_in_order() {
    (0..60).for_each(|seed| run(seed, Q1));
}

#[test]
fn qos_2_arrives_exactly_once_and_in_order() {
    (0..60).for_each(|seed| run(seed, Q2));
}
