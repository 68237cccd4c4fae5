//! Which node stands by for each partition, and which partition is to move. No promise rests on it.
//!
//! A partition only ever moves to its standby, so that is all there is to decide. The oldest node
//! decides, from what all nodes announce, and the others follow its plan.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Plan {
    /// By partition, a node's instance. It takes a partition that has no owner.
    pub(super) standbys: Vec<Option<u64>>,
    /// The partition whose owner is to hand it over once the standby has caught up, with that owner's epoch.
    pub(super) moving: Option<(usize, u64)>,
}

pub(super) struct Candidate {
    pub(super) instance: u64,
    /// It has been up for long enough to be given work that another node could keep.
    pub(super) is_steady: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Holding {
    /// With its epoch.
    pub(super) owner: Option<(u64, u64)>,
    pub(super) is_standby_current: bool,
}

struct Layout<'a> {
    nodes: &'a [Candidate],
    /// By partition, as places in `nodes`.
    owners: Vec<Option<usize>>,
    standbys: Vec<Option<usize>>,
}

impl Layout<'_> {
    /// What a node owns or is about to.
    fn load(&self, node: usize) -> usize {
        self.owners.iter().zip(&self.standbys).filter(|(a, b)| a.or(**b) == Some(node)).count()
    }

    /// The lower the better. A node's partitions should scatter evenly if it dies.
    fn standby_cost(&self, partition: usize, node: usize) -> (usize, usize) {
        let others = (0..self.owners.len())
            .filter(|at| *at != partition && self.standbys[*at] == Some(node));
        let of_same_owner = others.clone().filter(|at| self.owners[*at] == self.owners[partition]);
        (of_same_owner.count() + self.load(node), others.count())
    }

    fn best_standby(&self, partition: usize) -> Option<usize> {
        let cost = |node: &usize| match self.owners[partition] {
            Some(_) => self.standby_cost(partition, *node),
            None => (self.load(*node), 0),
        };
        let others = (0..self.nodes.len()).filter(|node| Some(*node) != self.owners[partition]);
        others.min_by_key(|node| (!self.nodes[*node].is_steady, cost(node)))
    }

    /// From the fullest node to the emptiest, if that makes them more even.
    fn next_move(&self) -> Option<(usize, usize)> {
        let steady = (0..self.nodes.len()).filter(|node| self.nodes[*node].is_steady);
        let least = steady.clone().map(|node| self.load(node)).min()?;
        let most =
            (0..self.nodes.len()).map(|node| self.load(node)).max().filter(|it| *it > least + 1)?;
        let given = (0..self.owners.len())
            .filter(|at| self.owners[*at].is_some_and(|it| self.load(it) == most));
        let takers = steady.filter(|node| self.load(*node) == least);
        let moves = given.flat_map(|at| takers.clone().map(move |node| (at, node)));
        moves.min_by_key(|(at, node)| self.standbys[*at] != Some(*node))
    }

    fn better_standby(&self) -> Option<(usize, usize)> {
        (0..self.owners.len()).find_map(|at| {
            let (now, best) = (self.standbys[at]?, self.best_standby(at)?);
            let is_better = self.standby_cost(at, best) < self.standby_cost(at, now);
            (is_better && self.nodes[best].is_steady).then_some((at, best))
        })
    }
}

impl Plan {
    pub(super) fn next(&self, nodes: &[Candidate], partitions: &[Holding]) -> Self {
        let place = |instance: u64| nodes.iter().position(|node| node.instance == instance);
        let owners: Vec<_> = partitions.iter().map(|it| place(it.owner?.0)).collect();
        let kept =
            |at: usize| place((*self.standbys.get(at)?)?).filter(|it| Some(*it) != owners[at]);
        let standbys: Vec<_> = (0..owners.len()).map(kept).collect();
        let is_current = |at: usize| standbys[at].is_some() && partitions[at].is_standby_current;
        let is_at_rest = (0..owners.len()).all(|at| owners[at].is_some() && is_current(at));
        let mut moving = self.moving.filter(|(at, epoch)| {
            standbys.get(*at).is_some_and(Option::is_some)
                && partitions[*at].owner.is_none_or(|(_, now)| now == *epoch)
        });

        let mut layout = Layout { nodes, owners, standbys };
        for at in 0..partitions.len() {
            layout.standbys[at] = layout.standbys[at].or_else(|| layout.best_standby(at));
        }
        if moving.is_none() && layout.owners.iter().all(Option::is_some) {
            if let Some((at, node)) = layout.next_move() {
                layout.standbys[at] = Some(node);
                moving = partitions[at].owner.map(|(_, epoch)| (at, epoch));
            } else if let Some((at, node)) = layout.better_standby().filter(|_| is_at_rest) {
                layout.standbys[at] = Some(node);
            }
        }
        let instance = |node: &Option<usize>| node.map(|node| nodes[node].instance);
        Self { standbys: layout.standbys.iter().map(instance).collect(), moving }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes that do at once what the plan says.
    struct Cluster {
        nodes: Vec<Candidate>,
        partitions: Vec<Holding>,
        plan: Plan,
    }

    impl Cluster {
        fn of(nodes: u64, partitions: usize) -> Self {
            let nodes =
                (0..nodes).map(|instance| Candidate { instance, is_steady: true }).collect();
            let partitions = vec![Holding { owner: None, is_standby_current: true }; partitions];
            let mut cluster = Self { nodes, partitions, plan: Plan::default() };
            cluster.settle();
            cluster
        }

        /// Gives how many partitions have changed their owner.
        fn settle(&mut self) -> usize {
            let mut moves = 0;
            for _ in 0..10_000 {
                let (before, next) = (moves, self.plan.next(&self.nodes, &self.partitions));
                for (at, Holding { owner, .. }) in self.partitions.iter_mut().enumerate() {
                    if owner.is_none() || next.moving.is_some_and(|it| it.0 == at) {
                        moves += 1;
                        *owner = Some((next.standbys[at].unwrap(), fastrand::u64(..)));
                    }
                }
                if std::mem::replace(&mut self.plan, next) == self.plan && moves == before {
                    return moves;
                }
            }
            panic!("it never comes to rest");
        }

        fn lose(&mut self, instance: u64) {
            self.nodes.retain(|node| node.instance != instance);
            self.partitions.iter_mut().for_each(|it| _ = it.owner.take_if(|it| it.0 == instance));
        }

        fn loads(&self) -> Vec<usize> {
            let owners = || self.partitions.iter().map(|it| it.owner.unwrap().0);
            self.nodes
                .iter()
                .map(|node| owners().filter(|it| *it == node.instance).count())
                .collect()
        }

        fn is_even(&self) -> bool {
            self.loads().iter().max().unwrap() - self.loads().iter().min().unwrap() <= 1
        }
    }

    #[test]
    fn node_that_joins_takes_its_share_and_nothing_else_moves() {
        for (nodes, partitions) in (1..8).flat_map(|n| [2, 6, 12, 31].map(|p| (n, p))) {
            let mut cluster = Cluster::of(nodes, partitions);
            cluster.nodes.push(Candidate { instance: 99, is_steady: true });
            assert_eq!(cluster.settle(), partitions / (nodes as usize + 1));
            assert!(cluster.is_even(), "{nodes} nodes, {partitions} partitions");
        }
    }

    #[test]
    fn partitions_of_a_lost_node_scatter_evenly_and_no_other_moves() {
        for (nodes, partitions) in (2..8).flat_map(|n| [2, 6, 12, 31].map(|p| (n, p))) {
            for lost in 0..nodes {
                let mut cluster = Cluster::of(nodes, partitions);
                let had = cluster.loads()[lost as usize];
                cluster.lose(lost);
                assert_eq!(cluster.settle(), had, "{nodes} nodes, {partitions} partitions");
                assert!(cluster.is_even());
            }
        }
    }

    #[test]
    fn standbys_spread_evenly() {
        let cluster = Cluster::of(4, 12);
        let count = |node| cluster.plan.standbys.iter().filter(|it| **it == Some(node)).count();
        assert_eq!([0, 1, 2, 3].map(count), [3; 4]);
    }

    #[test]
    fn node_that_is_not_steady_gets_nothing_until_it_is_needed() {
        let mut cluster = Cluster::of(2, 6);
        cluster.nodes.push(Candidate { instance: 99, is_steady: false });
        assert_eq!((cluster.settle(), cluster.plan.standbys.contains(&Some(99))), (0, false));
        [0, 1].into_iter().for_each(|node| cluster.lose(node));
        assert_eq!(cluster.settle(), 6);
    }
}
