//! A log or checkpoint that is not as it was written.

use super::engine::Connection;
use super::*;
use crate::cluster::log::{Cache, Fault, Follower};
use crate::message::Budget;

/// A cluster that has trimmed its log, with its nodes stopped.
async fn trimmed() -> Cluster {
    let mut cluster = Cluster::new(1, CLUSTER);
    while cluster.servers.lock().entries.first_key_value().is_none_or(|(first, _)| *first == 1) {
        sleep(Duration::from_secs(1)).await;
    }
    sleep(Duration::from_secs(1)).await;
    cluster.nodes.clear();
    cluster
}

async fn read_into(cluster: &Cluster, cache: &mut Cache<Disks>) -> Result<(), Fault> {
    let engine = Connection { servers: cluster.servers.clone(), instance: 0 };
    Follower::new(&engine, cache).await?.catch_up(&|_, _| {}, &|_, _| {}).await
}

async fn empty_cache() -> Cache<Disks> {
    Cache::open(Disks::empty(), Budget::new(1 << 20)).await.unwrap()
}

async fn complaint(cluster: &Cluster, cache: &mut Cache<Disks>) -> String {
    match read_into(cluster, cache).await {
        Err(Fault::Broken(words)) => words,
        other => panic!("{other:?}"),
    }
}

#[test]
fn hole_or_wrong_bytes_stop_the_follower_at_the_entry_before() {
    run(async {
        let (cluster, mut cache) = (trimmed().await, empty_cache().await);
        let at = *cluster.servers.lock().entries.keys().nth_back(1).unwrap();
        let entry = cluster.servers.lock().entries.remove(&at).unwrap();
        assert_eq!(
            complaint(&cluster, &mut cache).await,
            format!("entry {at} of the cluster's log is missing")
        );
        cluster.servers.lock().entries.insert(at, entry.slice(1..));
        assert_eq!(
            complaint(&cluster, &mut cache).await,
            format!("entry {at} of the cluster's log is damaged")
        );
        assert_eq!(cache.position().await.unwrap().sequence, at - 1);

        cluster.servers.lock().entries.insert(at, entry);
        read_into(&cluster, &mut cache).await.unwrap();
        assert_eq!(cache.position().await.unwrap().sequence, at + 1);
    });
}

#[test]
fn damaged_checkpoint_gives_way_to_the_older_and_with_both_damaged_nothing_is_loaded() {
    run(async {
        let cluster = trimmed().await;
        let is_first_piece = |key: &&(String, String)| key.1 == "0";
        let pieces: Vec<_> =
            cluster.servers.lock().pieces.keys().filter(is_first_piece).cloned().collect();
        let [older, newer] = pieces.try_into().unwrap();
        cluster.servers.lock().pieces.insert(newer, "rubbish".into());
        read_into(&cluster, &mut empty_cache().await).await.unwrap();

        cluster.servers.lock().pieces.remove(&older);
        let mut cache = empty_cache().await;
        assert!(complaint(&cluster, &mut cache).await.contains("is damaged or missing"));
        assert_eq!(cache.position().await.unwrap().sequence, 0);
    });
}

#[test]
fn cache_is_left_alone_by_the_log_of_another_cluster_however_long_that_is() {
    run(async {
        let mut cache = empty_cache().await;
        read_into(&trimmed().await, &mut cache).await.unwrap();
        let (other, before) = (Cluster::new(2, CLUSTER), cache.position().await.unwrap());
        while other
            .servers
            .lock()
            .entries
            .keys()
            .next()
            .is_none_or(|first| *first <= before.sequence + 20)
        {
            assert!(complaint(&other, &mut cache).await.contains("replaced"));
            assert_eq!(cache.position().await.unwrap(), before);
            sleep(Duration::from_secs(1)).await;
        }
    });
}
