//! The real ends of links, on connections that are slow, break, and reach deposed owners too.

use std::task::Waker;

use fastrand::Rng;

use super::super::world::World;
use crate::cluster::links::{Buffers, End, Ended, Receiver, Sender};

/// A broker that takes itself for the owner.
#[derive(Clone)]
pub(in crate::protocol::tests) struct Owner {
    pub(in crate::protocol::tests) world: World,
    pub(in crate::protocol::tests) epoch: u64,
}

impl Owner {
    fn partition(&self) -> u16 {
        self.world.router().cx.partition.number
    }

    fn is(&self, other: &Self) -> bool {
        (self.partition(), self.epoch) == (other.partition(), other.epoch)
    }
}

struct Link {
    owners: [Owner; 2],
    ends: [(Box<dyn End>, Buffers); 2],
}

impl Link {
    fn open(from: &Owner, to: &Owner) -> Option<Self> {
        let receiver = Receiver::new(to.world.router(), from.partition(), from.epoch)?;
        let ends: [Box<dyn End>; 2] = [Box::new(Sender::new(to.partition())), Box::new(receiver)];
        Some(Self {
            owners: [from.clone(), to.clone()],
            ends: ends.map(|end| (end, Buffers::default())),
        })
    }

    /// Gives one end a turn, and passes on up to `most` bytes of its output. False once the link is over.
    fn step(&mut self, side: usize, most: usize) -> bool {
        let (world, (end, buffers)) = (&self.owners[side].world, &mut self.ends[side]);
        let outcome = end.step(world.router(), buffers, Waker::noop(), world.now());
        assert!(matches!(outcome, Ok(()) | Err(Ended::Replaced)), "{outcome:?}");
        let sent = buffers.output.split_to(most.min(buffers.output.len()));
        self.ends[1 - side].1.input.extend_from_slice(&sent);
        outcome.is_ok()
    }
}

#[derive(Default)]
pub(in crate::protocol::tests) struct Links {
    open: Vec<Link>,
    /// From and to which partitions nothing passes.
    pub(in crate::protocol::tests) cut: Vec<(u16, u16)>,
    pub(in crate::protocol::tests) are_faulty: bool,
    /// What has been sent to each partition.
    pub(in crate::protocol::tests) bytes_to: [usize; 6],
}

impl Links {
    pub(in crate::protocol::tests) fn run(&mut self, owners: &[Owner], random: &mut Rng) {
        let is_live = |owner: &Owner| owners.iter().any(|it| it.is(owner));
        self.open.retain(|link| {
            link.owners.iter().all(is_live) && !(self.are_faulty && random.u8(..) == 0)
        });
        for from in owners {
            for to in owners.iter().filter(|to| to.partition() != from.partition()) {
                let leads_there =
                    |it: &Link| it.owners[0].is(from) && it.owners[1].partition() == to.partition();
                if !self.open.iter().any(leads_there) && (!self.are_faulty || random.bool()) {
                    self.open.extend(Link::open(from, to));
                }
            }
        }
        self.open.retain_mut(|link| {
            let (from, to) = (link.owners[0].partition(), link.owners[1].partition());
            let mut most = || {
                if self.are_faulty && random.u8(..4) == 0 {
                    random.usize(..2000)
                } else {
                    usize::MAX
                }
            };
            if self.cut.contains(&(from, to)) {
                return true;
            }
            let is_open = link.step(0, most());
            self.bytes_to[usize::from(to)] += link.ends[1].1.input.len();
            is_open && link.step(1, most())
        });
        owners.iter().for_each(|owner| owner.world.settle());
    }
}
