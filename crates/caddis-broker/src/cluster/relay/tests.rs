//! Two ends of a link on a network that loses, delays and doubles frames.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, sleep, timeout};

use super::{Header, Link, RelayStream};
use crate::connection::cause_of;
use crate::events::CloseCause;

struct Pair {
    near: Arc<Link>,
    opened: UnboundedReceiver<(RelayStream, Bytes)>,
    percent_lost: Arc<AtomicU8>,
}

impl Pair {
    fn new(percent_lost: u8) -> Self {
        let [near, far] = [(); 2].map(|()| Link::new(Header::new(1, 1, 1), 32 * 1024));
        let ((accept, opened), percent_lost) =
            (unbounded_channel(), Arc::new(AtomicU8::new(percent_lost)));
        for (from, to) in [(near.clone(), far.clone()), (far, near.clone())] {
            let (accept, lost, random) =
                (accept.clone(), percent_lost.clone(), Mutex::new(fastrand::Rng::with_seed(1)));
            let send = move |frame: Bytes| {
                let is_unlucky = || random.lock().u8(..100) < lost.load(Relaxed);
                let copies = if is_unlucky() { 0 } else { 1 + u8::from(is_unlucky()) };
                for delay in (0..copies).map(|_| if is_unlucky() { 700 } else { 1 }) {
                    let (to, accept, mut frame) = (to.clone(), accept.clone(), frame.clone());
                    tokio::spawn(async move {
                        sleep(Duration::from_millis(delay)).await;
                        let header = Header::decode(&mut frame).unwrap();
                        to.receive(header, &frame).into_iter().for_each(|it| _ = accept.send(it));
                    });
                }
                std::future::ready(())
            };
            tokio::spawn(async move { from.run(send, || true).await });
        }
        Self { near, opened, percent_lost }
    }

    async fn open(&mut self) -> (RelayStream, RelayStream) {
        let near = self.near.open(b"hello").unwrap();
        let (far, greeting) = self.opened.recv().await.unwrap();
        assert_eq!(greeting, "hello");
        (near, far)
    }
}

async fn carry(mut from: RelayStream, mut to: RelayStream, size: usize) {
    let (mut sent, mut received) = (vec![0; size], Vec::new());
    fastrand::Rng::with_seed(size as u64).fill(&mut sent);
    let bytes = sent.clone();
    tokio::spawn(async move { from.write_all(&bytes).await.unwrap() });
    to.read_to_end(&mut received).await.unwrap();
    assert!(received == sent);
}

#[tokio::test(start_paused = true)]
async fn bytes_arrive_whole_and_in_order_however_frames_fare() {
    let (mut pair, mut flows) = (Pair::new(5), tokio::task::JoinSet::new());
    for size in 0..40 {
        let (near, far) = pair.open().await;
        let (from, to) = if size % 2 == 0 { (near, far) } else { (far, near) };
        flows.spawn(carry(from, to, size * size * 499));
    }
    flows.join_all().await;
    assert!(pair.near.take_resends() > 0);
}

#[tokio::test(start_paused = true)]
async fn stream_that_is_not_read_holds_little_and_stops_no_other() {
    let mut pair = Pair::new(0);
    let ((mut stuck, _unread), (near, far)) = (pair.open().await, pair.open().await);
    let mut taken = 0;
    while let Ok(written) = timeout(Duration::from_secs(1), stuck.write(&[0; 1000])).await {
        taken += written.unwrap();
    }
    assert_eq!(taken, 8 * 1024);
    carry(near, far, 8 << 20).await;
}

#[tokio::test(start_paused = true)]
async fn short_outage_only_delays_and_a_long_one_ends_every_stream() {
    let mut pair = Pair::new(0);
    let (mut near, mut far) = pair.open().await;
    pair.percent_lost.store(100, Relaxed);
    near.write_u8(7).await.unwrap();
    sleep(Duration::from_secs(6)).await;
    assert!(!pair.near.is_up());
    pair.percent_lost.store(0, Relaxed);
    assert_eq!(far.read_u8().await.unwrap(), 7);

    pair.percent_lost.store(100, Relaxed);
    let cut_at = Instant::now();
    assert!(matches!(cause_of(far.read_u8().await.unwrap_err()), CloseCause::RelayLost));
    assert!(near.read_u8().await.is_err() && near.write_u8(8).await.is_err());
    assert!(cut_at.elapsed() < Duration::from_secs(9));
}

#[tokio::test(start_paused = true)]
async fn cause_follows_the_last_bytes() {
    let mut pair = Pair::new(0);
    let (mut near, mut far) = pair.open().await;
    near.write_u8(7).await.unwrap();
    near.finish(Some(&CloseCause::Withdrawn("it is revoked".to_owned())));
    assert_eq!(far.read_u8().await.unwrap(), 7);
    assert!(cause_of(far.read_u8().await.unwrap_err()).to_string().ends_with("it is revoked"));
}

#[tokio::test(start_paused = true)]
async fn frame_that_makes_no_sense_ends_its_link() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let mut frame = [&Header::new(1, 1, 1).reset()[..], &[0xFF; 24]].concat();
        // It is the first frame, and no reset.
        (frame[1], frame[33]) = (0, 1);
        random.fill(&mut frame[34..42]);
        frame[42] = random.u8(..12);
        let (link, mut frame) = (Link::new(Header::new(1, 1, 1), 1024), Bytes::from(frame));
        link.receive(Header::decode(&mut frame).unwrap(), &frame);
        assert!(link.is_closed());
    }
}
