//! From a session's queue and its replays of retained messages to whoever consumes them.

use std::task::Waker;

use caddis_codec::{PacketType, QoS, ReasonCode};

use super::{Encoder, Output, RetainedSource, State};
use crate::events::{Denial, DropCause};
use crate::message::{Delivery, DeliveryOptions, GroupId, Incoming};
use crate::queue::{Acked, Entry, Forecast, Taken};
use crate::transaction::{CommitToken, Context, Hold, Transaction};

/// Messages looked at in one go, which bounds how long the session's lock is held.
const STEPS_AT_ONCE: usize = 2048;

/// Whoever takes a session's messages at the moment.
pub(crate) struct Consumer {
    /// There for an MQTT connection, into whose output publishers write. Any other consumer takes
    /// its entries itself.
    encoder: Option<Encoder>,
    window: u16,
    waker: Waker,
    /// Whether it is already due to look for messages.
    is_woken: bool,
    /// Nothing more may leave for it until this is committed.
    waits_for: CommitToken,
    for_groups: Option<Box<ForGroups>>,
}

/// What a consumer has for its shared groups. They cannot be locked while its session is.
#[derive(Default)]
pub(crate) struct ForGroups {
    /// Those that passed it over, and want to know when it has caught up.
    pub(crate) waiting: Vec<GroupId>,
    /// Their messages that it has lost the right to read.
    pub(crate) withdrawn: Vec<(Delivery, Denial)>,
}

impl Consumer {
    /// `window` is the most unacknowledged messages that it takes.
    pub(crate) fn new(encoder: Option<Encoder>, window: u16, waker: Waker) -> Self {
        Self {
            encoder,
            window,
            waker,
            is_woken: true,
            waits_for: CommitToken::NONE,
            for_groups: None,
        }
    }
}

impl State {
    /// Gives the packet ids whose PUBREL is due again. An MQTT connection has been given those.
    pub(crate) fn attach(&mut self, consumer: Consumer) -> Vec<u16> {
        debug_assert!(self.consumer.is_none(), "a session has two consumers");
        let released = self.queue.attach(consumer.window);
        self.consumer = Some(Box::new(consumer));
        // Flow control never delays a PUBREL [MQTT-3.3.4-10].
        released.iter().for_each(|id| self.put_ack(PacketType::PubRel, *id, ReasonCode::SUCCESS));
        released
    }

    /// Takes the consumer away, and gives what it had yet to write.
    pub(crate) fn detach(&mut self) -> Output {
        let output = self.take_output();
        self.consumer = None;
        self.queue.detach();
        output
    }

    pub(crate) fn has_consumer(&self) -> bool {
        self.consumer.is_some()
    }

    pub(crate) fn wake(&self) {
        if let Some(consumer) = &self.consumer {
            consumer.waker.wake_by_ref();
        }
    }

    #[inline]
    pub(crate) fn wake_if_idle(&mut self) {
        if let Some(consumer) = &mut self.consumer
            && !std::mem::replace(&mut consumer.is_woken, true)
        {
            consumer.waker.wake_by_ref();
        }
    }

    /// The consumer has looked, so the next message must wake it.
    pub(crate) fn rest(&mut self) {
        if let Some(consumer) = &mut self.consumer {
            consumer.is_woken = false;
        }
    }

    /// Nothing more leaves for the consumer until `token` is committed.
    #[inline]
    pub(crate) fn wait_for(&mut self, token: CommitToken) {
        if let Some(consumer) = &mut self.consumer {
            consumer.waits_for.raise(token);
        }
    }

    pub(crate) fn waits_for(&self) -> CommitToken {
        self.consumer.as_ref().map_or(CommitToken::NONE, |consumer| consumer.waits_for)
    }

    #[inline]
    pub(crate) fn wait_for_queue(&mut self) {
        self.wait_for(self.queue.last_commit());
    }

    /// Whoever offers a message asks this first. What has waited is asked about again when its turn comes.
    #[inline]
    pub(crate) fn check_read(&self, topic: &str) -> Result<(), Denial> {
        self.rights.as_ref().map_or(Ok(()), |rights| rights.check_read(topic))
    }

    /// Whether a message would reach the consumer without waiting behind others.
    #[inline(always)]
    pub(crate) fn keeps_up(&mut self, qos: QoS, cx: &Context) -> bool {
        let Some(consumer) = self.consumer.as_mut().filter(|_| self.replays.is_empty()) else {
            return false;
        };
        match &mut consumer.encoder {
            Some(encoder) => {
                self.queue.is_idle()
                    && self.queue.has_window(qos, cx)
                    && encoder.output.has_room(cx)
            }
            None => {
                let stats = self.queue.stats();
                stats.queued + stats.inflight < usize::from(consumer.window)
            }
        }
    }

    /// Writes the message to the client's output if it can, and queues it otherwise.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) {
        if self.encoder().is_some() && self.keeps_up(options.qos, tx.cx) {
            let packet_id = self.queue.pass_through(incoming, options, tx);
            // A QoS 2 id must outlast a crash. At QoS 1 it is enough that the publisher's PUBACK waits.
            if options.qos == QoS::ExactlyOnce {
                self.wait_for_queue();
            }
            self.encode(incoming, options, (packet_id, false), tx);
        } else {
            self.queue.push(incoming, options, tx);
        }
        self.wake_if_idle();
    }

    /// Asks all that `offer` would, and stops short of taking the message.
    pub(crate) fn forecast(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) -> Forecast {
        let mut trial =
            self.encoder().map(|encoder| Encoder::new(encoder.limits, Output::default()));
        let put =
            |trial: &mut Encoder| trial.put_publish(incoming, options, (1, false), tx.cx, tx.now);
        if trial.as_mut().map(put).is_some_and(|outcome| outcome.is_err()) {
            Forecast::Dropped(DropCause::TooLarge)
        } else if self.keeps_up(options.qos, tx.cx) {
            Forecast::Sent
        } else {
            self.queue.forecast(incoming.message.size() + options.size(), options.qos, tx)
        }
    }

    /// Hands out the next message: first resends, then replays and the backlog in their order.
    pub(crate) fn take(
        &mut self,
        retained: &impl RetainedSource,
        tx: &mut Transaction<'_>,
    ) -> Taken {
        if self.replays.front().is_some_and(|replay| self.queue.has_reached(replay.place)) {
            return self.take_retained(retained, tx);
        }
        let entry = match self.queue.take(tx) {
            Taken::Entry(entry) => entry,
            other => return other,
        };
        let Entry { delivery, packet_id, is_resend } = &entry;
        if *packet_id != 0 && !is_resend {
            self.wait_for_queue();
        }
        if let Some(cause) = tx.cx.refused_saved_text(&delivery.message) {
            self.queue.discard(*packet_id, tx);
            self.queue.report_drop(delivery.message.topic(), cause, tx);
            return Taken::Skipped;
        }
        let Err(denial) = self.check_read(delivery.message.topic()) else {
            return Taken::Entry(entry);
        };

        self.queue.discard(*packet_id, tx);
        // If the client may have it at QoS 2, no other member may [MQTT-4.8.2-5].
        let may_have_it = *is_resend && delivery.options.qos == QoS::ExactlyOnce;
        match self.consumer.as_mut().filter(|_| delivery.options.group.is_some() && !may_have_it) {
            Some(consumer) => {
                consumer
                    .for_groups
                    .get_or_insert_default()
                    .withdrawn
                    .push((entry.delivery, denial));
            }
            None => {
                self.queue.report_drop(delivery.message.topic(), DropCause::Withdrawn(denial), tx)
            }
        }
        Taken::Skipped
    }

    /// Must follow a run of calls to `take`.
    pub(crate) fn finish_taking(&mut self, tx: &mut Transaction<'_>) {
        self.save_replay_progress(tx);
        self.queue.release_waiters(tx.cx);
        self.queue.read_ahead(tx);
    }

    /// Takes a PUBACK, PUBREC or PUBCOMP. An MQTT connection is given the PUBREL that is due.
    #[inline]
    pub(crate) fn acknowledge(
        &mut self,
        kind: PacketType,
        id: u16,
        reason: ReasonCode,
        tx: &mut Transaction<'_>,
    ) -> Acked {
        let acked = self.queue.acknowledge(kind, id, reason, tx);
        if kind == PacketType::PubRec {
            self.wait_for_queue();
            match acked {
                Acked::Received | Acked::ReceivedAgain => {
                    self.put_ack(PacketType::PubRel, id, ReasonCode::SUCCESS);
                }
                Acked::Unknown if !reason.is_failure() => {
                    self.put_ack(PacketType::PubRel, id, ReasonCode::PACKET_IDENTIFIER_NOT_FOUND);
                }
                _ => {}
            }
        }
        self.queue.release_waiters(tx.cx);
        acked
    }

    /// Keeps a publisher waiting for its queue, or with `group_pace` for a group that it holds up.
    pub(crate) fn keep_waiting(
        &mut self,
        hold: Hold,
        group_pace: Option<usize>,
        tx: &Transaction<'_>,
    ) {
        if self.queue.keep_waiting(hold, group_pace, tx) {
            self.wake(); // Its consumer has a stall timer to set.
        }
    }

    /// The group has passed it over, and is told when it has caught up.
    pub(crate) fn owe_group(&mut self, group: GroupId) {
        if let Some(consumer) = &mut self.consumer {
            let waiting = &mut consumer.for_groups.get_or_insert_default().waiting;
            waiting.extend((!waiting.contains(&group)).then_some(group));
        }
    }

    /// What its groups must be told now.
    #[inline]
    pub(crate) fn take_for_groups(&mut self, cx: &Context) -> Option<ForGroups> {
        self.consumer.as_ref()?.for_groups.as_ref()?;
        let has_caught_up = self.keeps_up(QoS::AtLeastOnce, cx);
        let slot = &mut self.consumer.as_mut()?.for_groups;
        if has_caught_up {
            return slot.take().map(|all| *all);
        }
        let withdrawn = std::mem::take(&mut slot.as_mut()?.withdrawn);
        Some(ForGroups { waiting: Vec::new(), withdrawn })
    }
}

/// For an MQTT connection.
impl State {
    #[inline]
    fn encoder(&mut self) -> Option<&mut Encoder> {
        self.consumer.as_mut()?.encoder.as_mut()
    }

    /// Where the connection puts its replies, so that they keep their order among the messages.
    pub(crate) fn output(&mut self) -> Option<&mut Output> {
        self.encoder().map(|encoder| &mut encoder.output)
    }

    /// No acknowledgement of this form is larger than the CONNACK that the client has taken.
    #[inline]
    pub(crate) fn put_ack(&mut self, packet_type: PacketType, id: u16, reason: ReasonCode) {
        if let Some(encoder) = self.encoder() {
            encoder.put_ack(packet_type, id, reason);
        }
    }

    #[inline(always)]
    fn encode(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        (packet_id, is_resend): (u16, bool),
        tx: &mut Transaction<'_>,
    ) {
        let Some(encoder) = self.encoder() else { return };
        if encoder.put_publish(incoming, options, (packet_id, is_resend), tx.cx, tx.now).is_err() {
            self.queue.discard(packet_id, tx);
            self.queue.report_drop(incoming.message.topic, DropCause::TooLarge, tx); // MQTT-3.1.2-25
        }
    }

    /// Moves messages to the output while they may go. False if it stopped with more to look at.
    #[inline]
    pub(crate) fn fill_output(
        &mut self,
        retained: &impl RetainedSource,
        tx: &mut Transaction<'_>,
    ) -> bool {
        let mut steps = 0;
        while steps < STEPS_AT_ONCE
            && !(self.queue.is_idle() && self.replays.is_empty())
            && self.output().is_some_and(|output| output.has_room(tx.cx))
        {
            match self.take(retained, tx) {
                Taken::Entry(Entry {
                    delivery: Delivery { message, options },
                    packet_id,
                    is_resend,
                }) => {
                    self.encode(&mut message.incoming(), &options, (packet_id, is_resend), tx);
                }
                Taken::Skipped => {}
                Taken::Nothing => break,
            }
            steps += 1;
        }
        tx.work += steps;
        self.finish_taking(tx);
        steps < STEPS_AT_ONCE
    }

    /// Gives the connection its next write.
    pub(crate) fn take_output(&mut self) -> Output {
        let waits_for = self.waits_for();
        let mut output = self.output().map(Output::take).unwrap_or_default();
        output.waits_for.add(waits_for, None);
        output
    }
}
