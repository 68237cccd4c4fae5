//! Distance between hosts, made by TCP forwarders that hold bytes back. It needs no root.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::compare::instance::free_address;

const READ_LEN: usize = 256 * 1024;
/// Enough that only a receiver that has stalled holds its sender back.
const MAX_READS_HELD: usize = 4096;

/// Its threads end with the process.
#[derive(Clone)]
pub(super) struct Delay {
    one_way: Duration,
    ports: Arc<Mutex<HashSet<u16>>>,
}

impl Delay {
    pub(super) fn new(one_way: Duration) -> Self {
        Self { one_way, ports: Arc::default() }
    }

    /// An address that leads to `server`, with the delay in both directions.
    pub(super) fn before(&self, server: SocketAddr) -> Result<SocketAddr> {
        let address = free_address()?;
        let (listener, delay) = (TcpListener::bind(address)?, self.clone());
        self.ports().insert(address.port());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                // If the server is not up yet, the client is closed and tries again.
                let _ = delay.join(client, server);
            }
        });
        Ok(address)
    }

    /// Whether a peer with this port is one of the forwarders.
    pub(super) fn has_port(&self, port: u16) -> bool {
        self.ports().contains(&port)
    }

    fn ports(&self) -> MutexGuard<'_, HashSet<u16>> {
        self.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn join(&self, client: TcpStream, server: SocketAddr) -> io::Result<()> {
        let server = TcpStream::connect(server)?;
        self.ports().insert(server.local_addr()?.port());
        self.forward(client.try_clone()?, server.try_clone()?)?;
        self.forward(server, client)
    }

    /// One thread reads while another waits, so that the delays of successive reads do not add up.
    fn forward(&self, mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let (one_way, (hold, held)) = (self.one_way, mpsc::sync_channel(MAX_READS_HELD));
        thread::spawn(move || {
            let mut buffer = vec![0; READ_LEN];
            loop {
                let bytes = match from.read(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Ok(0) | Err(_) => break,
                    Ok(length) => buffer[..length].to_vec(),
                };
                if hold.send((Instant::now() + one_way, bytes)).is_err() {
                    break;
                }
            }
        });
        thread::spawn(move || {
            for (due, bytes) in held {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&bytes)?;
            }
            to.shutdown(Shutdown::Write)
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_held_each_way_and_arrive_before_the_close() {
        const ONE_WAY: Duration = Duration::from_millis(20);
        let (delay, listener) = (Delay::new(ONE_WAY), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = delay.before(listener.local_addr().unwrap()).unwrap();
        let mut client = TcpStream::connect(address).unwrap();
        let (mut server, peer) = listener.accept().unwrap();

        let cross = |from: &mut TcpStream, to: &mut TcpStream| {
            let start = Instant::now();
            from.write_all(b"hello").unwrap();
            from.shutdown(Shutdown::Write).unwrap();
            assert_eq!(io::read_to_string(to).unwrap(), "hello");
            assert!(start.elapsed() >= ONE_WAY);
        };
        cross(&mut client, &mut server);
        cross(&mut server, &mut client);
        assert!(delay.has_port(peer.port()) && delay.has_port(address.port()));
    }
}
