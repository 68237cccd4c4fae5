//! Limits that go by a client's address.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::config::Limits;
use crate::events::CloseCause;

/// This many connections beyond a limit on handshakes may send their CONNECT, to be told why they are refused.
const TOLD_OF_EXCESS: usize = 64;

/// Whoever has one IPv6 address usually has its whole /64.
#[doc(hidden)]
pub fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// How many there are of something, overall and from each address.
#[derive(Default)]
pub(crate) struct Census(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One place in a census, until it is dropped.
pub(crate) struct Place {
    census: Arc<Census>,
    network: Option<IpAddr>,
}

impl Census {
    /// With the place comes how many were there before it.
    pub(crate) fn enter(self: &Arc<Self>) -> (Place, usize) {
        let total = &mut self.0.lock().total;
        *total += 1;
        (Place { census: self.clone(), network: None }, *total - 1)
    }
}

impl Place {
    /// Gives how many were there before it from this address. It may be called once.
    pub(crate) fn locate(&mut self, address: IpAddr) -> usize {
        let mut counts = self.census.0.lock();
        let count = counts.by_address.entry(*self.network.insert(network_of(address))).or_default();
        *count += 1;
        *count - 1
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Counts { total, by_address } = &mut *self.census.0.lock();
        *total -= 1;
        if let Some(network) = self.network
            && let Some(count) = by_address.get_mut(&network)
        {
            *count -= 1;
            if *count == 0 {
                by_address.remove(&network);
            }
        }
    }
}

/// A connection that has not been accepted yet.
pub(crate) struct Handshake {
    place: Place,
    /// The limit that it is beyond.
    excess: Option<(&'static str, usize)>,
    /// Why the cluster cannot serve it.
    unserved: Option<&'static str>,
}

impl Handshake {
    /// After an error the socket is to be closed at once.
    pub(crate) fn begin(census: &Arc<Census>, limits: &Limits) -> Result<Box<Self>, CloseCause> {
        let (place, before) = census.enter();
        let mut handshake = Box::new(Self { place, excess: None, unserved: None });
        handshake.hold_to("max_handshakes", limits.max_handshakes, before)?;
        Ok(handshake)
    }

    pub(crate) fn locate(&mut self, address: IpAddr, limits: &Limits) -> Result<(), CloseCause> {
        let before = self.place.locate(address);
        self.hold_to("max_handshakes_per_address", limits.max_handshakes_per_address, before)
    }

    fn hold_to(&mut self, key: &'static str, most: usize, before: usize) -> Result<(), CloseCause> {
        self.excess = self.excess.or((before >= most).then_some((key, most)));
        if before >= most + TOLD_OF_EXCESS { self.check() } else { Ok(()) }
    }

    /// Has its CONNECT refused.
    pub(crate) fn refuse(&mut self, why: &'static str) {
        self.unserved = Some(why);
    }

    pub(crate) fn unserved(&self) -> Option<&'static str> {
        self.unserved
    }

    /// Whether its CONNECT may go on.
    pub(crate) fn check(&self) -> Result<(), CloseCause> {
        self.unserved.map_or(Ok(()), |why| Err(CloseCause::ClusterUnavailable(why)))?;
        self.excess.map_or(Ok(()), |(key, most)| Err(CloseCause::TooManyHandshakes(key, most)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_ipv6_network_counts_as_one_address() {
        let census = Arc::<Census>::default();
        let addresses =
            ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "::ffff:192.0.2.1"];
        let mut places = addresses.map(|_| census.enter().0);
        let before: Vec<_> = places
            .iter_mut()
            .zip(addresses)
            .map(|(place, address)| place.locate(address.parse().unwrap()))
            .collect();
        assert_eq!(before, [0, 1, 0, 0, 1]);
        drop(places);
        assert!(census.0.lock().by_address.is_empty());
    }
}
