//! Starting, stopping, running side by side, and the blocking form.

use std::collections::HashSet;
use std::io::{Read, Write};

use tokio::runtime::Handle;

use crate::support::*;

#[test]
fn address_is_offered_in_each_form() {
    with_broker(async |broker| {
        let url = format!("mqtt://127.0.0.1:{}", broker.port());
        assert_eq!((broker.host(), broker.url()), ("127.0.0.1".to_owned(), url.clone()));
        assert_eq!((broker.urls(), broker.admin_address()), (vec![url], None));
    });
}

#[test]
fn builder_reports_wrong_settings() {
    on_both_runtimes(async || {
        let no_listeners = TestBroker::builder().configure(|config| config.listeners.clear());
        assert!(matches!(no_listeners.start().await, Err(StartError::Config(_))));
    });
}

#[test]
fn hundreds_of_brokers_keep_to_themselves() {
    alone_on_both_runtimes(async || {
        // With a client each they take 600 descriptors, within the usual limit of 1,024.
        let mut pairs = Vec::new();
        for number in 0..200 {
            let broker = TestBroker::start().await;
            broker.retain("number", number.to_string()).await.unwrap();
            pairs.push((Client::new(&broker, V5, "same").await.subscribed("#").await, broker));
        }
        assert_eq!(pairs.iter().map(|(_, each)| each.port()).collect::<HashSet<_>>().len(), 200);
        for (number, (client, broker)) in pairs.iter_mut().enumerate() {
            assert_eq!(client.message().await.payload, number.to_string());
            assert_eq!(broker.messages("#").len(), 1);
        }
    });
}

#[cfg(target_os = "linux")]
fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

#[test]
fn drop_closes_the_port_at_once_and_leaves_no_task_or_descriptor() {
    alone_on_both_runtimes(async || {
        #[cfg(target_os = "linux")]
        let descriptors = open_descriptors();
        let broker = TestBroker::start().await;
        let mut clients = vec![Client::open(broker.address(), V5).await];
        for id in ["plain", "silent", "delayed"] {
            clients.push(Client::new(&broker, V5, id).await.subscribed("#").await);
        }
        broker.inject(Fault::silence().client("silent")).unwrap();
        broker.inject(Fault::delay(PacketType::Publish, ToClient, HOUR).client("delayed")).unwrap();
        broker.publish(Message::new("a", "")).await.unwrap();
        broker.wait_for_packet(PacketType::Publish, ToClient).count(3).await.unwrap();
        clients[1].message().await;
        let address = broker.address();

        drop(broker);

        assert_refuses_connections(address);
        for client in &mut clients {
            client.expect_end().await;
        }
        eventually("no task is left", || Handle::current().metrics().num_alive_tasks() == 0).await;
        #[cfg(target_os = "linux")]
        eventually("no socket is left", || open_descriptors() == descriptors + clients.len()).await;
    });
}

#[test]
fn drop_frees_the_port_of_a_broker_that_is_down() {
    alone_on_both_runtimes(async || {
        let broker = TestBroker::start().await;
        let (url, _outliving) = (broker.url(), broker.inject(Fault::cut()).unwrap());
        broker.go_down(State::Kept).await;
        drop(broker);

        let same_port = |config: &mut Config| config.listeners = vec![url.parse().unwrap()];
        assert_eq!(TestBroker::builder().configure(same_port).start().await.unwrap().url(), url);
    });
}

#[test]
fn shutdown_tells_clients_why() {
    on_both_runtimes(async || {
        let broker = TestBroker::start().await;
        let mut client = Client::new(&broker, V5, "pump").await;
        let told = async move { client.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN).await };
        tokio::join!(broker.shutdown(), told);
    });
}

fn blocking_client(broker: &blocking::TestBroker, connect: Connect) -> std::net::TcpStream {
    let mut stream = std::net::TcpStream::connect(broker.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&encode(V3_1_1, Packet::Connect(connect.into()))).unwrap();
    stream.read_exact(&mut [0; 4]).unwrap();
    stream
}

#[test]
fn blocking_form_needs_no_runtime() {
    let _shared = PROCESS.read();
    let broker = blocking::TestBroker::start();
    let mut client = blocking_client(&broker, persistent(V3_1_1, "pump"));
    broker.retain("settings", "60").unwrap();
    broker.publish(Message::new("orders", "start")).unwrap();
    assert_eq!(broker.wait_for_message("#").count(2).block().unwrap().topic, "orders");
    assert!(broker.wait_for_message("other").timeout(Duration::from_millis(1)).block().is_err());

    broker.inject(Fault::cut()).unwrap();
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    broker.go_down(State::Kept);
    assert_refuses_connections(broker.address());
    broker.come_back().unwrap();
    broker.restart(State::Kept).unwrap();
    blocking_client(&broker, persistent(V3_1_1, "pump"));
    assert!(broker.wait_for_connection("pump").count(2).block().unwrap().session_present);

    broker.reset().unwrap();
    assert_eq!(broker.history(), "");
    let outliving = broker.wait_for_any_connection();
    broker.shutdown();
    assert_mentions(&outliving.block().unwrap_err().to_string(), &["the broker stopped"]);
}

#[test]
#[cfg(target_os = "linux")]
fn blocking_form_leaves_no_thread_or_descriptor() {
    let _alone = PROCESS.write();
    let threads = || {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let names = tasks.flat_map(|task| std::fs::read_to_string(task.path().join("comm")));
        names.filter(|name| name == "caddis-testkit\n").count()
    };
    // The first runtime of a process opens descriptors that Tokio keeps.
    drop(blocking::TestBroker::start());
    let descriptors = open_descriptors();
    let broker = TestBroker::builder().start_blocking().unwrap();
    let _client = blocking_client(&broker, Connect::new(V3_1_1, "pump"));
    broker.inject(Fault::silence()).unwrap();
    assert!(threads() > 0);
    let address = broker.address();

    drop(broker);

    assert_refuses_connections(address);
    assert_eq!(open_descriptors(), descriptors + 1);
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(eventually("its thread has left /proc", || threads() == 0));
}
