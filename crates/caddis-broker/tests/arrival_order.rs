//! Input that a sleeping worker finds on several connections is handled in the order it came.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

use caddis_broker::internal::note_worker_woke;
use caddis_broker::{Broker, Config};

const ROUNDS: u8 = 40;

#[test]
fn publish_does_not_overtake_the_subscribe_of_another_client() {
    let trap = Arc::new(Mutex::new(None::<Arc<Barrier>>));
    let sprung = trap.clone();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .on_thread_unpark(note_worker_woke)
        .on_thread_park(move || {
            if let Some(barrier) = sprung.lock().unwrap().take() {
                barrier.wait();
                barrier.wait();
            }
        })
        .enable_all()
        .build()
        .unwrap();
    let config = Config::from_toml("[[listeners]]\nurl = 'mqtt://127.0.0.1:0'").unwrap();
    let broker = runtime.block_on(Broker::start(config)).unwrap();
    let connect = || {
        let mut stream = TcpStream::connect(broker.addresses()[0]).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        stream.write_all(b"\x10\x0C\0\x04MQTT\x04\x02\0\0\0\0").unwrap();
        stream.read_exact(&mut [0; 4]).unwrap();
        stream
    };

    let (mut subscriber, mut publisher) = (connect(), connect());

    let is_delivered = |round: &u8| {
        let topic = b'A' + round;
        // The worker is held at the point of going to sleep, so that it finds both packets at once.
        let barrier = Arc::new(Barrier::new(2));
        let (trap, bait) = (trap.clone(), barrier.clone());
        runtime.spawn(async move { *trap.lock().unwrap() = Some(bait) });
        barrier.wait();
        subscriber.write_all(&[0x82, 6, 0, 1, 0, 1, topic, 0]).unwrap();
        publisher.write_all(&[0x32, 5, 0, 1, topic, 0, 1]).unwrap();
        barrier.wait();

        publisher.read_exact(&mut [0; 4]).unwrap();
        subscriber.write_all(b"\xC0\0").unwrap();
        let mut answers = [0; 7];
        subscriber.read_exact(&mut answers).unwrap();
        let has_message = answers[5] == 0x30;
        if has_message {
            subscriber.read_exact(&mut [0; 5]).unwrap();
        }
        has_message
    };
    // The order is likely, and not promised. Without the hook, hardly any arrive.
    let delivered = (0..ROUNDS).filter(is_delivered).count();
    assert!(delivered >= usize::from(ROUNDS) * 3 / 4, "{delivered} of {ROUNDS} were delivered");
}
