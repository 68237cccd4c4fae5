//! Memory and file descriptors, which clients can make the broker spend.

use crate::support::*;

#[cfg(target_os = "linux")]
#[test]
fn announced_lengths_cost_no_memory() {
    // Each further thread would reserve an arena of address space when it first allocates.
    let broker = Broker::with(&["runtime.workers = 1"]);
    broker.client(V5, "first").ping();
    let (resident, reserved) = (broker.memory("VmRSS"), broker.memory("VmSize"));

    let mut clients = Vec::new();
    for _ in 0..100 {
        let (mut stranger, mut client) = (broker.open(V5), broker.client(V5, ""));
        // A CONNECT of 496 KiB; and after a PINGREQ, which shows it was read, a PUBLISH of 14 MiB.
        stranger.send_bytes(&hex("10 80 80 1F 00 04 4D 51 54 54 05"));
        client.send_bytes(&hex("C0 00  30 80 80 80 07 00 01 61 00"));
        assert_eq!(client.next(), Packet::PingResp);
        client.send_bytes(b"a little more");
        clients.extend([stranger, client]);
    }
    broker.client(V5, "last").ping();

    assert!(broker.memory("VmRSS") < resident + 8 * MIB);
    assert!(broker.memory("VmSize") < reserved + 16 * MIB);
}

#[cfg(target_os = "linux")]
#[test]
fn client_that_never_reads_its_replies_costs_bounded_memory() {
    use std::io::Write;

    let broker = Broker::start();
    let mut socket = std::net::TcpStream::connect(broker.address()).unwrap();
    socket.write_all(&encode(V5, connect(V5, "deaf").keep_alive(1))).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    let before = broker.memory("VmHWM");

    // Each is refused with a Reason String several times its own size.
    let refused = encode(V5, message("$SYS/a", "").qos(QOS_1).id(1)).repeat(4096);
    // The writes stop when the broker stops reading, and may fail once it has closed.
    let _ = (0..2048).try_for_each(|_| socket.write_all(&refused));

    broker.wait_for_log(&["client=\"deaf\"", "keepalive timeout"]);
    assert!(broker.memory("VmHWM") < before + 16 * MIB);
}

#[test]
fn soft_limit_on_open_files_is_raised() {
    let broker = Broker::spawn(caddis_after("ulimit -S -n 32").args(["--listen", LOOPBACK]));

    let mut crowd: Vec<Client> = (0..100).map(|_| broker.client(V5, "")).collect();

    crowd.iter_mut().for_each(Client::expect_nothing);
}

#[test]
fn running_out_of_file_descriptors_backs_off_and_recovers() {
    let broker = Broker::spawn(caddis_after("ulimit -n 32").args(["--listen", LOOPBACK]));
    let mut resident = broker.subscriber("resident", "news", QOS_1);
    let mut timekeeper = broker.accept(connect(V5, "timekeeper").keep_alive(1));

    let crowd: Vec<Client> = (0..50).map(|_| broker.open(V5)).collect();
    let mut latecomer = broker.open(V5);
    latecomer.send(connect(V5, "latecomer"));
    broker.wait_for_log(&["ERROR", "cannot accept connections", "Too many open files"]);

    #[cfg(target_os = "linux")]
    let before = processor_ticks(&broker);
    timekeeper.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
    #[cfg(target_os = "linux")]
    assert!(processor_ticks(&broker) < before + 25, "it spins while it cannot accept");
    resident.publish(message("news", "during").qos(QOS_1));
    assert_eq!(resident.receive().text(), "during");

    drop(crowd);
    latecomer.expect_accepted();
    latecomer.publish(message("news", "after").qos(QOS_1));
    assert_eq!(resident.receive().text(), "after");
    broker.wait_for_log(&["accepting connections", "again"]);
    assert!(broker.stop().matches("cannot accept").count() < 5);
}

/// User and system time so far, in hundredths of a second.
#[cfg(target_os = "linux")]
fn processor_ticks(broker: &Broker) -> u64 {
    let stat = broker.process.proc_file("stat");
    let after_name = stat.rsplit_once(") ").unwrap().1;
    after_name.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn admin_address_answers_when_clients_have_taken_every_descriptor() {
    let flags = ["--listen", LOOPBACK, "--admin", "127.0.0.1:0"];
    let broker = Broker::spawn(caddis_after("ulimit -n 40").args(flags));
    let _crowd: Vec<Client> = (0..60).map(|_| broker.open(V5)).collect();
    broker.wait_for_log(&["cannot accept connections"]);

    broker.api().get("/livez").expect(200);
    assert_mentions(
        str::from_utf8(&broker.api().download("/metrics")).unwrap(),
        &["process_max_fds 40"],
    );
}
