//! What the test kit attaches to a broker: the recorder, the faults, and a tap on every connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use caddis_broker::config::Limits;
use caddis_broker::internal::{Event, Files, Gate, Harness, Observer, Peer, Request, Stream};
use caddis_codec::{PacketType, ReasonCode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::fault::Faults;
use crate::record::Recorder;
use crate::tap::{Ending, Line, Tap};
use crate::{Fault, FaultError, FaultHandle};

pub(crate) struct Rig {
    pub(crate) recorder: Recorder,
    pub(crate) faults: Faults,
    pub(crate) limits: Limits,
    #[cfg(feature = "tls")]
    pub(crate) authority: Option<crate::authority::Authority>,
    /// Lets one go down, come back or reset run at a time.
    pub(crate) scene_change: tokio::sync::Mutex<()>,
    /// The broker knows a connection by its address, which a newer one may reuse.
    lines: Mutex<BTreeMap<(Peer, u64), Arc<Line>>>,
    line_closed: Notify,
    last_line: AtomicU64,
    /// The lines up to this number are cut in one step, so that none hears the will of another.
    last_doomed: AtomicU64,
}

impl Rig {
    pub(crate) fn new(limits: Limits, recording_limit: usize) -> Self {
        Self {
            recorder: Recorder::new(recording_limit),
            faults: Faults::default(),
            limits,
            #[cfg(feature = "tls")]
            authority: None,
            scene_change: tokio::sync::Mutex::new(()),
            lines: Mutex::default(),
            line_closed: Notify::new(),
            last_line: AtomicU64::new(0),
            last_doomed: AtomicU64::new(0),
        }
    }

    pub(crate) fn ca_pem(&self) -> Option<&str> {
        #[cfg(feature = "tls")]
        if let Some(authority) = &self.authority {
            return Some(&authority.pem);
        }
        None
    }

    pub(crate) fn inject(self: &Arc<Self>, fault: Fault) -> Result<FaultHandle, FaultError> {
        let armed = self.faults.add(fault)?;
        self.lines().iter().for_each(|line| line.wake());
        Ok(FaultHandle::new(armed, self.clone()))
    }

    /// Removes one fault or all. False if there was none to remove.
    pub(crate) fn clear_faults(&self, id: Option<u64>) -> bool {
        self.faults.remove(id)
    }

    /// Cuts every connection at once, with whatever is on its way.
    pub(crate) fn cut_all(&self, why: &str) {
        let lines = self.lines();
        lines.iter().for_each(|line| line.end(Ending { reason: None, words: why.to_owned() }));
        let last = lines.iter().map(|line| line.number).max().unwrap_or_default();
        self.last_doomed.fetch_max(last, Ordering::SeqCst);
        lines.iter().for_each(|line| line.wake());
    }

    pub(crate) fn is_doomed(&self, line: &Line) -> bool {
        line.number <= self.last_doomed.load(Ordering::SeqCst)
    }

    pub(crate) async fn lines_closed(&self) {
        loop {
            let closed = self.line_closed.notified();
            if self.lines.lock().is_empty() {
                return;
            }
            closed.await;
        }
    }

    pub(crate) fn forget_line(&self, line: &Line) {
        self.lines.lock().remove(&(line.peer, line.number));
        self.line_closed.notify_waiters();
    }

    pub(crate) fn stop(&self) {
        self.clear_faults(None);
        self.recorder.stop();
    }

    fn lines(&self) -> Vec<Arc<Line>> {
        self.lines.lock().values().cloned().collect()
    }

    fn line_of(&self, peer: Peer) -> Option<Arc<Line>> {
        self.lines
            .lock()
            .range((peer, 0)..=(peer, u64::MAX))
            .next_back()
            .map(|(_, line)| line.clone())
    }
}

impl Observer for Rig {
    fn observe(&self, event: &Event<'_>) {
        let line = match event {
            Event::Connected { peer, .. } | Event::Closed { peer, .. } => self.line_of(*peer),
            _ => None,
        };
        if let (Event::Connected { client_id, .. }, Some(line)) = (event, &line)
            && line.rename(client_id)
        {
            self.recorder.rename_connection(line.number, client_id);
        }
        if let (Event::Closed { .. }, Some(line)) = (event, &line) {
            line.dismiss();
        }
        self.recorder.observe(event, line.and_then(|line| line.ending()));
    }

    fn wants_messages(&self) -> bool {
        true
    }
}

impl Gate for Rig {
    fn refuse_connect(&self, client_id: &str) -> Option<ReasonCode> {
        self.faults.refusal(PacketType::Connect, client_id, &[])
    }

    fn refuse(&self, client_id: &str, request: Request, topic: &str) -> Option<ReasonCode> {
        let packet_type = match request {
            Request::Publish => PacketType::Publish,
            Request::Subscribe => PacketType::Subscribe,
        };
        self.faults.refusal(packet_type, client_id, &[topic.to_owned()])
    }
}

impl Harness for Rig {
    fn interpose(self: Arc<Self>, stream: Box<dyn Stream>, peer: Peer) -> Box<dyn Stream> {
        let line = Arc::new(Line::new(self.last_line.fetch_add(1, Ordering::Relaxed) + 1, peer));
        self.lines.lock().insert((peer, line.number), line.clone());
        Box::new(Tap::new(stream, line, self))
    }

    fn files(&self) -> Files {
        #[cfg(feature = "tls")]
        if let Some(authority) = &self.authority {
            return authority.files.clone();
        }
        Files::new()
    }

    #[cfg(feature = "http")]
    fn routes(
        self: Arc<Self>,
        control: caddis_broker::internal::Control,
    ) -> caddis_broker::internal::Routes {
        crate::http::routes(crate::stage::Stage { control, rig: self })
    }
}
