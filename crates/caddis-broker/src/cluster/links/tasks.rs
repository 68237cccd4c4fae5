//! Running the ends of links on streams, within a node or between two.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::io::{poll_read_buf, poll_write_buf};
use tracing::{debug, warn};

use super::{Buffers, End, Ended, Receiver, Sender};
use crate::cluster::{Core, Node};
use crate::connection::{Shared, TaskGuard};
use crate::transport::Stream;

const REOPEN_PAUSE: Duration = Duration::from_millis(50);
const READ_SIZE: usize = 16 * 1024;
const KEPT_BUFFER: usize = 1024 * 1024;

/// Ready with nothing when the stream has ended.
fn poll_end(
    (end, buffers): (&mut dyn End, &mut Buffers),
    stream: &mut Box<dyn Stream>,
    shared: &Shared,
    cx: &mut Context<'_>,
) -> Poll<Option<Ended>> {
    loop {
        buffers.input.reserve(READ_SIZE);
        match poll_read_buf(Pin::new(&mut *stream), cx, &mut buffers.input) {
            Poll::Ready(Ok(1..)) => {}
            Poll::Ready(_) => return Poll::Ready(None),
            Poll::Pending => break,
        }
    }
    if let Err(ended) = end.step(&shared.services.router, buffers, cx.waker(), shared.clock.now()) {
        return Poll::Ready(Some(ended));
    }
    let was_long = buffers.output.len() > KEPT_BUFFER / 2;
    while !buffers.output.is_empty() {
        match poll_write_buf(Pin::new(&mut *stream), cx, &mut buffers.output) {
            Poll::Ready(Ok(1..)) => {}
            Poll::Ready(_) => return Poll::Ready(None),
            Poll::Pending => return Poll::Pending,
        }
    }
    if was_long {
        // The end may have held something back.
        cx.waker().wake_by_ref();
    }
    for buffer in [&mut buffers.input, &mut buffers.output] {
        if buffer.is_empty() && buffer.try_reclaim(KEPT_BUFFER) {
            *buffer = Default::default();
        }
    }
    Poll::Pending
}

async fn run(end: &mut (dyn End + Send), mut stream: Box<dyn Stream>, shared: &Shared) {
    let mut buffers = Buffers::default();
    match poll_fn(|cx| poll_end((end, &mut buffers), &mut stream, shared, cx)).await {
        None | Some(Ended::Replaced) => {}
        Some(fault) => warn!("a link between partitions is opened again, since {fault}"),
    }
}

/// Keeps a link open to each other partition, for as long as this node is the owner.
pub(in crate::cluster) fn spawn_senders(node: &Arc<Node>, core: &Core) {
    let (shared, epoch) = (&core.shared, core.epoch);
    let Some(peers) = &shared.services.router.peers else { return };
    for to in peers.others() {
        let (node, guard, from) = (node.clone(), TaskGuard::new(shared), peers.own.number);
        tokio::spawn(async move {
            let sending = async {
                loop {
                    if let Some((stream, _counted)) = node.open_link(to, (from, epoch)).await {
                        run(&mut Sender::new(to), stream, guard.shared()).await;
                        debug!("the link from partition {from} to {to} has ended");
                    }
                    sleep(REOPEN_PAUSE).await;
                }
            };
            guard.until_shutdown(sending).await;
        });
    }
}

pub(in crate::cluster) fn spawn_receiver(
    core: &Core,
    stream: Box<dyn Stream>,
    (from, epoch): (u16, u64),
) {
    let Some(mut receiver) = Receiver::new(&core.shared.services.router, from, epoch) else {
        return;
    };
    let guard = TaskGuard::new(&core.shared);
    tokio::spawn(
        async move { guard.until_shutdown(run(&mut receiver, stream, guard.shared())).await },
    );
}
