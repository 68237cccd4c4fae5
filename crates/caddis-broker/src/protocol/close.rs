//! The one way that a connection ends.

use caddis_codec::{ConnAck, Disconnect, Packet, PacketType, Property, ReasonCode};

use super::{Client, Common, Phase, frames};
use crate::events::{CloseCause, DropCause, Event};
use crate::message::Time;
use crate::session::Output;

impl Client {
    /// The input has ended, in the middle of a packet or not.
    pub(crate) fn hang_up(&mut self, mid_packet: bool, now: Time) {
        let cause = match self.common.heard_at.get() {
            None => CloseCause::Silent,
            Some(_) if mid_packet => CloseCause::HangupMidPacket,
            Some(_) => CloseCause::Hangup,
        };
        self.close(cause, now);
    }

    /// Reports the messages in the input of a client that was closed while it had to wait.
    pub(crate) fn abandon(&self, input: &[u8]) {
        let (common, version) = (&self.common, self.common.version());
        let publishes =
            frames(input, version).filter(|frame| frame.header.packet_type == PacketType::Publish);
        for publish in publishes.filter_map(|frame| frame.publish(version).ok()) {
            common.router().cx.report_drop(
                common.client_id(),
                publish.topic,
                DropCause::NeverAccepted,
            );
        }
    }

    /// Reports the cause, lets go of the session, and leaves the last packets to be taken.
    pub(crate) fn close(&mut self, cause: CloseCause, now: Time) {
        let common = &mut self.common;
        let active = match std::mem::replace(&mut self.phase, Phase::Closed) {
            Phase::Closed => return,
            Phase::Active(active) => Some(active),
            Phase::AwaitingConnect | Phase::Admitting(_) => None,
        };
        let accepted = active.is_some();
        common.place = None;
        if let (CloseCause::BadLogin(_) | CloseCause::AuthFailed(_), Some(ip)) =
            (&cause, common.ip())
        {
            common.services.access.failures.count(ip, common.claim, now);
        }
        common.report(&Event::Closed {
            client_id: common.client_id.as_deref(),
            peer: common.peer,
            accepted,
            cause: &cause,
        });

        let mut output = match active {
            Some(active) => {
                let router = common.router();

                let mut output =
                    router.release(&active.session, active.departure, &mut router.cx.begin(now));
                output.waits_for.add(active.waits_for, active.flights);
                common.report(&Event::Released);
                if router.has_stepped_down() {
                    output.discard();
                }
                output
            }
            None => common.take_output(),
        };
        if let Some(reason) = cause.reason_code() {
            common.put_disconnect(&cause, reason, accepted, &mut output);
        }
        common.output.set(Some(Box::new(output)));
    }
}

impl Common {
    fn put_disconnect(
        &self,
        cause: &CloseCause,
        reason: ReasonCode,
        accepted: bool,
        output: &mut Output,
    ) {
        let is_malformed = matches!(cause, CloseCause::BadPacket(_));
        let is_told = match self.version {
            _ if self.is_v5() => true,
            // Before 5.0 there is no DISCONNECT from the server, and no CONNACK for a malformed CONNECT.
            Some(_) => {
                !accepted && !is_malformed && !matches!(cause, CloseCause::ConnectTimeout(_))
            }
            None => reason == ReasonCode::UNSUPPORTED_PROTOCOL_VERSION,
        };
        if !is_told {
            return;
        }
        let words = cause.reason_string();
        let mut properties = Vec::new();
        if let CloseCause::Redirected { server, .. } = cause {
            properties.push(Property::ServerReference(server));
        }
        properties.push(Property::ReasonString(&words));
        // If even the bare packet is too large for the client, the close alone must tell it.
        let _ = self.put_fitting(&properties, 0, output, |properties| {
            if accepted {
                let reason = match reason {
                    ReasonCode::BANNED => ReasonCode::ADMINISTRATIVE_ACTION,
                    _ if reason.is_allowed_in(PacketType::Disconnect) => reason,
                    _ => ReasonCode::UNSPECIFIED_ERROR,
                };
                return Packet::Disconnect(Disconnect { reason, properties });
            }
            let reason = match reason {
                ReasonCode::SERVER_SHUTTING_DOWN => ReasonCode::SERVER_UNAVAILABLE,
                _ if reason.is_allowed_in(PacketType::ConnAck) => reason,
                _ => ReasonCode::PROTOCOL_ERROR,
            };
            Packet::ConnAck(ConnAck { session_present: false, reason, properties })
        });
    }
}
