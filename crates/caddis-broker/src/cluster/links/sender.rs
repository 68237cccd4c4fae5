//! The end of a link that takes from the queue. Only what is committed leaves.

use std::task::Waker;

use bytes::BytesMut;
use caddis_codec::QoS;

use super::frame::{self, Answer};
use super::{Buffers, End, Ended};
use crate::events::DropCause;
use crate::message::{Delivery, Time};
use crate::router::{Audience, Peers, Router};
use crate::store::{Decoder, Encoder};
use crate::transaction::{CommitWait, Condition};

/// The receiver holds this much, so that it can always read on to the next filter.
const WINDOW: usize = 512 * 1024;
const FRAME_SIZE: usize = 128 * 1024;
const ANNOUNCEMENTS_PER_FRAME: usize = 1024;

#[derive(Default)]
pub(crate) struct Sender {
    to: u16,
    /// What has been sent, in the terms of an answer.
    sent: Answer,
    has_sent_interests: bool,
    answered_bytes: u64,
    watermark: u64,
    figures: u64,
    commit_wait: CommitWait,
}

impl Sender {
    pub(crate) fn new(to: u16) -> Self {
        Self { to, ..Self::default() }
    }

    fn put_interests(&mut self, peers: &Peers, output: &mut BytesMut) {
        let after =
            std::mem::replace(&mut self.has_sent_interests, true).then_some(self.sent.serial);
        let (all, serial, is_whole) = peers.announcements_after(after);
        let frames = all.len().div_ceil(ANNOUNCEMENTS_PER_FRAME).max(is_whole.into());
        let mut chunks = all.chunks(ANNOUNCEMENTS_PER_FRAME);
        for index in 0..frames {
            let (is_last, mut body) = (index + 1 == frames, Encoder::default());
            let flags = (u8::from(index == 0) * frame::FIRST) | (u8::from(is_last) * frame::LAST);
            body.number(if is_whole { flags } else { 0 }).number(if is_last { serial } else { 0 });
            chunks
                .next()
                .into_iter()
                .flatten()
                .for_each(|it| frame::put_announcement(it, &mut body));
            frame::put(frame::INTERESTS, &body, output);
        }
        self.sent.serial = serial;
    }
}

fn put_entry((number, delivery): &(u64, Delivery), router: &Router, out: &mut Encoder) {
    let Delivery { message, options } = delivery;
    let group = options.group.map(|id| router.group_filter(id));
    let audience = match &group {
        None if options.retain => Audience::RetainedOnly,
        None => Audience::Subscribers,
        Some(Some(filter)) => Audience::Group(
            filter,
            options.identifiers.as_slice().iter().fold(0, |set, at| set | 1 << (at % 64)),
        ),
        Some(None) => {
            return router.cx.report_drop("$share", message.topic(), DropCause::GroupEnded);
        }
    };
    // The receiver's mark counts saved entries only, since the numbers of others may be used again.
    out.number(if options.qos == QoS::AtMostOnce { 0 } else { number + 1 });
    frame::put_audience(audience, out);
    out.stored(message);
}

impl End for Sender {
    fn step(
        &mut self,
        router: &Router,
        buffers: &mut Buffers,
        waker: &Waker,
        now: Time,
    ) -> Result<(), Ended> {
        let peers = router.peers.as_deref().ok_or(Ended::Unreadable)?;
        while let Some((kind, body)) = frame::next(&mut buffers.input) {
            let answer = Answer::decode(Decoder(&body))?;
            if kind != frame::ANSWER || answer.end > self.sent.end || answer.bytes > self.sent.bytes
            {
                return Err(Ended::Unreadable);
            }
            self.answered_bytes = answer.bytes;
            let mut tx = router.cx.begin(now);
            peers.outbox(self.to).queue.confirm(answer.end, &mut tx);
            peers.note_saved_by(self.to, answer.serial);
        }
        loop {
            let room = WINDOW.saturating_sub((self.sent.bytes - self.answered_bytes) as usize);
            let mut tx = router.cx.begin(now);
            let next =
                peers.outbox(self.to).take((self.sent.end, room.min(FRAME_SIZE)), waker, &mut tx);
            drop(tx);
            if next.end > self.sent.end || next.watermark > self.watermark {
                let mut body = Encoder::default();
                body.number(self.sent.end).number(next.end).number(next.watermark).time(Some(now));
                body.number(router.cx.envelopes.calendar_at(now));
                next.entries.iter().for_each(|entry| put_entry(entry, router, &mut body));
                frame::put(frame::ENTRIES, &body, &mut buffers.output);
                (self.sent.end, self.watermark) = (next.end, next.watermark.max(self.watermark));
                self.sent.bytes += body.0.len() as u64;
                continue;
            }
            let (journal, condition) = (router.cx.journal.as_ref(), Condition::new(next.waits_for));
            let is_awaited = next.waits_for != Default::default();
            if self.commit_wait.poll(journal, &condition, waker, now).is_pending() || !is_awaited {
                break;
            }
        }
        // After `take`, from when on any change wakes this.
        if buffers.output.len() <= 2 * WINDOW {
            self.put_interests(peers, &mut buffers.output);
            let (round, figures) = &*peers.figures.lock();
            if std::mem::replace(&mut self.figures, *round) != *round {
                let mut body = Encoder::default();
                body.list(figures, |out, figure| _ = out.number(*figure));
                frame::put(frame::FIGURES, &body, &mut buffers.output);
            }
        }
        Ok(())
    }
}
