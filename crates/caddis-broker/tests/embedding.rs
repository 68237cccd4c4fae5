//! An embedder's own code, when it is slow or panics, and workers that race.
#![cfg(feature = "storage")]
#![allow(clippy::unwrap_used)]

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use caddis_broker::{AuthFuture, AuthMethod, AuthRequest, AuthStep, Broker, Config, Message, QoS};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::{Event, Metadata, Subscriber, span};

const PATIENCE: Duration = Duration::from_secs(30);

fn config(data: Option<&TempDir>) -> Config {
    let mut config = Config::default();
    config.listeners = vec!["mqtt://127.0.0.1:0".parse().unwrap()];
    config.storage.dir = data.map(|data| data.path().to_owned());
    config
}

fn retained(payload: impl ToString) -> Message {
    Message::new("state", payload.to_string()).with_qos(QoS::AtLeastOnce).with_retain(true)
}

/// Blocks its thread until the test ends.
struct Trap {
    entered: mpsc::Sender<()>,
    released: Mutex<mpsc::Receiver<()>>,
}

impl Trap {
    /// With it come its signal, and what releases it when dropped.
    fn new() -> (Self, mpsc::Receiver<()>, mpsc::Sender<()>) {
        let ((entered, has_entered), (release, released)) = (mpsc::channel(), mpsc::channel());
        (Self { entered, released: released.into() }, has_entered, release)
    }

    fn spring(&self) {
        let _ = self.entered.send(());
        let _ = self.released.lock().unwrap().recv();
    }
}

impl AuthMethod for Trap {
    fn name(&self) -> &str {
        "trap"
    }

    fn start(&self, _: AuthRequest) -> AuthFuture {
        self.spring();
        Box::pin(async { AuthStep::refuse("too late") })
    }
}

/// A logger that runs a function for each line with these words.
struct Logger<F>(&'static str, F);

impl<F: Fn() + Send + Sync + 'static> Subscriber for Logger<F> {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            line += &format!("{value:?}");
        });
        if line.contains(self.0) {
            (self.1)();
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn commits_go_on_while_an_auth_method_blocks() {
    let (data, (trap, has_entered, release)) = (TempDir::new().unwrap(), Trap::new());
    let broker = Broker::builder(config(Some(&data))).auth_method(trap).start().await.unwrap();
    let mut client = TcpStream::connect(broker.addresses()[0]).await.unwrap();
    client.write_all(b"\x10\x15\0\x04MQTT\x05\x02\0\0\x07\x15\0\x04trap\0\x01a").await.unwrap();
    has_entered.recv_timeout(PATIENCE).unwrap();

    let published = timeout(PATIENCE, broker.publish(retained("on"))).await;

    drop(release);
    assert_eq!(published, Ok(Ok(())));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn commits_go_on_while_the_logger_blocks_on_a_drop() {
    let (data, (trap, has_entered, release)) = (TempDir::new().unwrap(), Trap::new());
    let mut config = config(Some(&data));
    config.queue.max_memory = 1;
    let broker = Arc::new(Broker::start(config).await.unwrap());
    let _unread = broker.subscribe("flood").await.unwrap();
    let (flooder, runtime) = (broker.clone(), tokio::runtime::Handle::current());
    std::thread::spawn(move || {
        tracing::subscriber::with_default(Logger("dropped", move || trap.spring()), || {
            [(); 2].map(|()| runtime.block_on(flooder.publish(Message::new("flood", "x"))))
        })
    });
    has_entered.recv_timeout(PATIENCE).unwrap();

    let published = timeout(PATIENCE, broker.publish(retained("on"))).await;

    drop(release);
    assert_eq!(published, Ok(Ok(())));
}

#[tokio::test]
async fn panic_on_the_committing_thread_stops_the_broker_with_an_error() {
    tracing::subscriber::set_global_default(Logger("keeps trying", || panic!("a bad logger")))
        .unwrap();
    let data = TempDir::new().unwrap();
    let broker = Broker::start(config(Some(&data))).await.unwrap();
    std::fs::remove_file(data.path().join("caddis.redb")).unwrap();

    let published = timeout(PATIENCE, broker.publish(retained("on"))).await.unwrap();

    assert!(published.is_err() && !broker.control().is_serving());
    assert!(broker.control().storage_failure().unwrap().contains("panicked"));
    assert!(TcpStream::connect(broker.addresses()[0]).await.is_err());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn subscribers_last_message_is_the_retained_one_when_publishers_race() {
    let broker = Arc::new(Broker::start(config(None)).await.unwrap());
    let mut subscribers = Vec::new();
    for _ in 0..50 {
        subscribers.push(broker.subscribe("state").await.unwrap());
    }
    let publishers = [0, 1, 2].map(|publisher| {
        let broker = broker.clone();
        tokio::spawn(async move {
            for number in 0..300 {
                broker.publish(retained(publisher * 1000 + number)).await.unwrap();
            }
        })
    });
    for publisher in publishers {
        publisher.await.unwrap();
    }

    // Each sees the same order, which ends with what is retained.
    let mut orders = Vec::new();
    for subscriber in &mut subscribers {
        let mut order = Vec::new();
        while order.len() < 900 {
            order.push(subscriber.recv().await.unwrap().payload);
        }
        orders.push(order);
    }
    let kept = broker.subscribe("state").await.unwrap().recv().await.unwrap().payload;
    assert!(orders.iter().all(|order| *order == orders[0] && order[899] == kept));
}
