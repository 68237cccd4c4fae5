//! Races and slow readers that must not cost a message or hold the broker up.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Ends the flood even when the test fails.
struct RaiseOnDrop<'a>(&'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn last_packets_of_a_client_count_even_when_a_write_to_it_fails_first() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "last", QOS_0);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = RaiseOnDrop(&is_done);
        let mut flood = broker.client(V5, "flood");
        let is_done = &is_done;
        scope.spawn(move || {
            while !is_done.load(Ordering::Relaxed) {
                flood.publish(message("busy", "noise").qos(QOS_1));
            }
        });
        for round in 0..200 {
            let mut client =
                broker.accept(connect(V5, &format!("client{round}")).will(message("last", "will")));
            client.subscribe("busy", QOS_0);
            client.receive();
            client.send_together([
                message("last", "words").into_packet(),
                disconnect().into_packet(),
            ]);
            drop(client);
            assert_eq!(watcher.receive().text(), "words", "round {round}");
        }
    });
    watcher.expect_nothing();
}

#[test]
fn publisher_that_waits_with_a_large_message_is_still_answered_its_pings() {
    let broker = Broker::with(&["queue.max_memory = '4KiB'", "queue.stall_timeout = '1h'"]);
    let _stuck = broker.subscriber("stuck", "t", QOS_1);
    let mut publisher = broker.client(V5, "publisher");
    publisher.publish(numbered("t", 0, 4 * KIB).qos(QOS_1));
    publisher.send(numbered("t", 1, 2048 * KIB).qos(QOS_1).id(9));
    publisher.ping();
    publisher.ping();
}

#[test]
fn standard_error_that_nobody_reads_holds_up_neither_clients_nor_the_shutdown() {
    let mut command = caddis();
    command.args(["--listen", LOOPBACK]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut ready = String::new();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut ready).unwrap();
    let address = ready.trim().rsplit("//").next().unwrap().parse().unwrap();

    // Several times what a pipe holds.
    let served = thread::spawn(move || {
        for number in 0..600 {
            let mut client = Client::open(address, V5);
            client.send(connect(V5, &format!("{number:0200}")));
            client.expect_accepted();
        }
    })
    .join();
    kill_process(Pid::from_child(&child), if served.is_ok() { Signal::TERM } else { Signal::KILL })
        .unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(0));
}

#[cfg(target_os = "linux")]
#[test]
fn kernel_holds_little_for_a_slow_reader_so_that_its_progress_shows() {
    let broker = Broker::start();
    let _slow = broker.subscriber("slow", "t", QOS_0);
    let mut publisher = broker.client(V5, "publisher");
    publisher.publish_all((0..128).map(|number| numbered("t", number, 64 * KIB).qos(QOS_1)));

    let local = format!("0100007F:{:04X}", broker.address().port());
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let own = sockets
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|row| row[1] == local);
    let unsent = own.map(|row| usize::from_str_radix(&row[4][..8], 16).unwrap()).max().unwrap();
    assert!((1..1024 * KIB).contains(&unsent), "{unsent}");
}
