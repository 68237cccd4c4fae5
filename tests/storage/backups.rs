//! Copies of the store from a running broker.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use super::*;

const BACKUP: &str = "/api/v1/backup";

#[test]
fn backup_under_load_has_all_that_was_acknowledged_before_it() {
    const STEP: usize = 50;
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 0);
    let acknowledged = &AtomicUsize::new(0);

    let backups = thread::scope(|scope| {
        let (progress, steps) = mpsc::channel();
        let mut shop = broker.client(V5, "shop");
        scope.spawn(move || {
            for first in (0..).step_by(STEP) {
                shop.publish_all((first..first + STEP).map(order));
                acknowledged.store(first + STEP, Ordering::SeqCst);
                if progress.send(()).is_err() {
                    break;
                }
            }
        });
        [(); 3].map(|()| {
            steps.iter().take(4).for_each(drop);
            (acknowledged.load(Ordering::SeqCst), broker.api().download(BACKUP))
        })
    });

    for (at_least, backup) in backups {
        let copy = DataDir::holding(&backup);
        let restored = copy.start();
        restored.client(V5, "shop").publish(message("orders", "end").qos(QOS_1));
        let mut archive = resume(&restored, "archive");
        let orders = std::iter::repeat_with(|| archive.receive());
        let numbers: Vec<_> =
            orders.take_while(|each| each.text() != "end").map(|each| each.number()).collect();
        assert!(numbers.iter().copied().eq(0..numbers.len().max(at_least)), "{numbers:?}");
    }
    expect_orders(&broker, acknowledged.load(Ordering::SeqCst));
    let mut names: Vec<_> =
        fs::read_dir(data.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["caddis.redb", "lock"]);
}

#[test]
fn backup_needs_the_token() {
    let file = ConfigFile::new("admin.token_file = 'token'");
    file.beside("token", "open-sesame-open-sesame\n");
    let data = DataDir::new();
    let broker = Broker::spawn(data.command().arg("--config").arg(file.path()));

    broker.api().get(BACKUP).expect(401);
    broker.api().header("Authorization", "Bearer open-sesame-open-sesame").download(BACKUP);
}

#[test]
fn backup_of_a_broker_without_storage_is_an_error() {
    let response = Broker::for_tests().api().get(BACKUP);
    assert!(response.status >= 400 && response.body["error"].is_string(), "{response:?}");
}
