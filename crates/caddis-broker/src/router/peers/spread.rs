//! Which partition gets a shared group's message. Each has turns in proportion to its weight.

#[derive(Default)]
pub(in crate::router) struct Spread {
    /// The other partitions that have members.
    remote: Vec<Share>,
    own_credit: i64,
}

struct Share {
    partition: u16,
    weight: u32,
    /// Rises by the weight with each message. The highest takes the message, and pays for it.
    credit: i64,
}

impl Spread {
    pub(in crate::router) fn is_empty(&self) -> bool {
        self.remote.is_empty()
    }

    /// Whether members elsewhere take messages.
    pub(in crate::router) fn has_weight(&self) -> bool {
        self.remote.iter().any(|share| share.weight > 0)
    }

    pub(in crate::router) fn set(&mut self, partition: u16, weight: Option<u32>) {
        match (self.remote.iter_mut().find(|it| it.partition == partition), weight) {
            (Some(share), Some(weight)) => share.weight = weight,
            (None, Some(weight)) => self.remote.push(Share { partition, weight, credit: 0 }),
            (_, None) => self.remote.retain(|share| share.partition != partition),
        }
    }

    /// Nothing if the message stays here. `excluded` is a set of partitions.
    pub(in crate::router) fn choose(
        &mut self,
        own_weight: u32,
        excluded: u64,
        take_turn: bool,
    ) -> Option<u16> {
        let competes =
            |share: &&mut Share| share.weight > 0 && excluded & (1 << share.partition) == 0;
        let others = self.remote.iter_mut().filter(competes);
        let own = (own_weight > 0).then_some((None, own_weight, &mut self.own_credit));
        let (mut best, mut total) = (None::<(Option<u16>, i64, &mut i64)>, 0);
        for (partition, weight, credit) in
            own.into_iter().chain(others.map(|it| (Some(it.partition), it.weight, &mut it.credit)))
        {
            let raised = *credit + i64::from(weight);
            (*credit, total) =
                (if take_turn { raised } else { *credit }, total + i64::from(weight));
            if best.as_ref().is_none_or(|(_, highest, _)| raised > *highest) {
                best = Some((partition, raised, credit));
            }
        }
        let (partition, _, credit) = best?;
        *credit -= if take_turn { total } else { 0 };
        partition
    }
}
