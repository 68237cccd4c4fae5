//! Who would get a message, and why the others would not.

use axum::Json;
use axum::extract::State;
use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, Version, topic, wire};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::long_names::clip;
use super::losses::RecentLoss;
use super::message::qos_of;
use super::{Admin, ApiError, ErrorBody, Query};
use crate::events::{DropCause, Peer, Refusal};
use crate::message::{Identity, MessageRef};
use crate::protocol::check_client_message;
use crate::queue::Forecast;
use crate::router::{Fate, Receiver};

pub(super) const MAX_RECEIVERS: usize = 200;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Question {
    topic: String,
    /// The client id that publishes. Without it the broker does, which no rule binds.
    publisher: Option<String>,
    /// The publisher's user. The default is that of its session or its last connection, or none.
    user: Option<String>,
    /// The client id to ask about. Without it, all whose filters match are listed.
    subscriber: Option<String>,
    /// The default is 1.
    qos: Option<u8>,
    #[serde(default)]
    retain: bool,
    /// Of the payload, in bytes. The default is 1.
    size: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    /// It would get the message at once.
    Sent,
    Queued,
    /// The publisher is slowed until there is room.
    Waits,
    /// It is queued, and older messages are dropped.
    Evicts,
    /// This subscriber's full queue has the publish refused for all.
    Refuses,
    /// It would get the message, but the publish is refused.
    PublishRefused,
    Offline,
    QueueFull,
    TooLarge,
    Denied,
    NoLocal,
    NoMatch,
    NoSession,
    OtherMember,
}

#[derive(Serialize, ToSchema)]
struct Recipient {
    /// For a shared group with no member to give the message to, its filter.
    client_id: String,
    /// The shared subscription, if it is one.
    group: Option<String>,
    filters: Vec<String>,
    qos: Option<u8>,
    /// Now or later. It is false for all if the publish is refused.
    gets_it: bool,
    outcome: Outcome,
    reason: String,
}

#[derive(Serialize, ToSchema)]
struct NearMiss {
    client_id: String,
    filter: String,
    reason: &'static str,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Explanation {
    topic: String,
    summary: String,
    /// Why the publish itself would be refused.
    refusal: Option<String>,
    /// Whether the topic has a retained message now.
    has_retained: bool,
    /// Up to 200, first those who would not get it.
    receivers: Vec<Recipient>,
    near_misses: Vec<NearMiss>,
    /// Up to 20 refusals and drops on this topic in the last hour, of any client, the latest first.
    recent: Vec<RecentLoss>,
    /// Whether the receivers or the near misses were cut short.
    truncated: bool,
}

fn outcome(fate: &Fate) -> Outcome {
    match fate {
        Fate::Offered(_, Forecast::Sent) => Outcome::Sent,
        Fate::Offered(_, Forecast::Queued { .. }) => Outcome::Queued,
        Fate::Offered(_, Forecast::Evicts(_)) => Outcome::Evicts,
        Fate::Offered(_, Forecast::PublisherWaits) => Outcome::Waits,
        Fate::Offered(_, Forecast::PublishRefused) => Outcome::Refuses,
        Fate::Offered(_, Forecast::Dropped(DropCause::Offline)) => Outcome::Offline,
        Fate::Offered(_, Forecast::Dropped(DropCause::TooLarge)) => Outcome::TooLarge,
        Fate::Offered(_, Forecast::Dropped(DropCause::SessionEnded)) | Fate::NoSession => {
            Outcome::NoSession
        }
        Fate::Offered(_, Forecast::Dropped(_)) => Outcome::QueueFull,
        Fate::Denied(_) => Outcome::Denied,
        Fate::NoLocal => Outcome::NoLocal,
        Fate::OtherMember => Outcome::OtherMember,
        Fate::NoMatch => Outcome::NoMatch,
    }
}

fn is_delivered(fate: &Fate) -> bool {
    matches!(outcome(fate), Outcome::Sent | Outcome::Queued | Outcome::Evicts | Outcome::Waits)
}

fn reason(fate: &Fate) -> String {
    match fate {
        Fate::Offered(_, Forecast::Sent) => {
            "it is connected, and would get the message at once".to_owned()
        }
        Fate::Offered(_, Forecast::Queued { is_connected, behind }) => {
            let why =
                if *is_connected { "has not taken its earlier messages" } else { "is offline" };
            let place = if *behind == 0 { String::new() } else { format!(", behind {behind}") };
            format!("it {why}, so the message would wait in its queue{place}")
        }
        Fate::Offered(_, Forecast::Evicts(cause)) => {
            format!("its oldest messages would be dropped to make room: {cause}")
        }
        Fate::Offered(_, Forecast::PublisherWaits) => {
            "its queue is full or the disk is behind, so the publisher would wait until there is room"
                .to_owned()
        }
        Fate::Offered(_, Forecast::PublishRefused) => Refusal::QueueFull.to_string(),
        Fate::Offered(_, Forecast::Dropped(cause)) => format!("the message would be dropped: {cause}"),
        Fate::Denied(denial) => DropCause::Denied(denial.clone()).to_string(),
        Fate::NoLocal => "it is the publisher, and subscribed with No Local".to_owned(),
        Fate::OtherMember => {
            "it is in the shared group, but this message would not go to it now".to_owned()
        }
        Fate::NoMatch => "none of its filters matches the topic".to_owned(),
        Fate::NoSession => {
            "it has no session: it is not connected, and any that it had has ended".to_owned()
        }
    }
}

fn summary(question: &Question, refusal: Option<&str>, receivers: &[Receiver]) -> String {
    let served = receivers.iter().filter(|receiver| is_delivered(&receiver.fate)).count();
    match (refusal, &question.subscriber, receivers) {
        (Some(why), ..) => format!("The publish would be refused: {why}."),
        (_, Some(id), _) if served > 0 => format!("{} would get it.", Quoted(id)),
        (_, Some(id), [first, ..]) => {
            format!("{} would not get it: {}.", Quoted(id), reason(&first.fate))
        }
        (.., []) => "Nobody would get it: no filter matches the topic.".to_owned(),
        (.., [_]) if served == 1 => "The one subscriber would get it.".to_owned(),
        (.., [only]) => format!("The one subscriber would not get it: {}.", reason(&only.fate)),
        _ => {
            format!("{served} of {} matching subscribers and groups would get it.", receivers.len())
        }
    }
}

fn mention(recent: &[RecentLoss]) -> &'static str {
    match (recent.iter().any(|loss| !loss.is_drop()), recent.iter().any(RecentLoss::is_drop)) {
        (true, true) => " Lately, clients were refused and messages dropped on this topic.",
        (true, false) => " Lately, clients were refused on this topic.",
        (false, true) => " Lately, messages were dropped on this topic.",
        (false, false) => "",
    }
}

/// The checks that come before routing.
fn refusal(admin: &Admin, question: &Question, message: &MessageRef<'_>) -> Option<String> {
    let router = admin.router();
    let head = wire::PublishHead {
        topic: message.topic.as_bytes(),
        qos: message.qos,
        retain: false,
        dup: false,
        packet_id: 1,
        properties: [&[]; 2],
        payload_len: question.size.unwrap_or(1),
    };
    let most = router.cx.config.limits.max_packet_size;
    if head.payload_len > most || head.packet_len(Version::V3_1_1) > most {
        return Some(format!("the packet is larger than {most} bytes (limits.max_packet_size)"));
    }
    let is_client = question.publisher.is_some() || question.user.is_some();
    let id = question.publisher.as_deref().unwrap_or_default();
    let last = admin.monitor.history.lock().get(id).unwrap_or_default();
    let named = |name: Option<&str>| name.map(|name| Identity::Proven(name.into()));
    let identity = named(question.user.as_deref())
        .or_else(|| Some(router.session_facts(id, admin.now())?.identity))
        .or_else(|| named(last.user.as_deref()))
        .unwrap_or_default();
    let address =
        if let Some(Peer::Network(address)) = last.peer { Some(address.ip()) } else { None };
    if is_client
        && let Err(ban) = admin.access().bans.check(id, identity.name(), address, admin.now())
    {
        return Some(format!("the publisher cannot connect, since {ban}"));
    }
    let rights = is_client.then(|| router.rights_of(id, &identity)).flatten();
    let as_client =
        if is_client { check_client_message(message, false, |_| false) } else { Ok(()) };
    as_client
        .and_then(|()| router.check_publish(message, rights.as_ref()))
        .err()
        .map(|refusal| refusal.to_string())
}

fn answer(admin: &Admin, question: &Question, message: MessageRef<'_>) -> Explanation {
    let (router, subscriber) = (admin.router(), question.subscriber.as_deref());
    let mut receivers =
        router.foresee(message, question.publisher.as_deref(), subscriber, admin.now());
    let blocker = receivers.iter().find(|receiver| outcome(&receiver.fate) == Outcome::Refuses);
    let blocked = || {
        blocker.map(|blocker| format!("{}, that of {}", Refusal::QueueFull, Quoted(&blocker.name)))
    };
    let refusal = refusal(admin, question, &message).or_else(blocked);
    receivers.retain(|receiver| subscriber.is_none_or(|id| *receiver.name == *id));
    receivers
        .sort_by(|a, b| (is_delivered(&a.fate), &a.name).cmp(&(is_delivered(&b.fate), &b.name)));

    let is_moot = |fate: &Fate| refusal.is_some() && is_delivered(fate);
    let show = |Receiver { name, group, fate }: &Receiver| Recipient {
        client_id: clip(name).into_owned(),
        group: group.as_deref().map(str::to_owned),
        filters: group.as_ref().map_or_else(
            || router.matching_filters(name, message.topic),
            |filter| vec![filter.to_string()],
        ),
        qos: if let Fate::Offered(qos, _) = fate { Some(*qos as u8) } else { None },
        gets_it: refusal.is_none() && is_delivered(fate),
        outcome: if is_moot(fate) { Outcome::PublishRefused } else { outcome(fate) },
        reason: if is_moot(fate) {
            "it would get it, but the publish is refused".to_owned()
        } else {
            reason(fate)
        },
    };
    let (near_misses, is_cut_short) = router.near_misses(message.topic, subscriber);
    let recent = admin.monitor.losses.on(message.topic);
    Explanation {
        topic: question.topic.clone(),
        summary: summary(question, refusal.as_deref(), &receivers) + mention(&recent),
        recent,
        has_retained: router.retained.get(message.topic).is_some(),
        truncated: is_cut_short || receivers.len() > MAX_RECEIVERS,
        receivers: receivers.iter().take(MAX_RECEIVERS).map(show).collect(),
        near_misses: near_misses
            .into_iter()
            .map(|(id, filter, reason)| NearMiss {
                client_id: clip(&id).into_owned(),
                filter,
                reason,
            })
            .collect(),
        refusal,
    }
}

/// Explain what would become of a message, without publishing it.
#[utoipa::path(get, path = "/api/v1/explain", tag = "messages", params(Question), responses(
    (status = 200, description = "The explanation.", body = Explanation),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn explain(
    State(admin): State<Admin>,
    Query(mut question): Query<Question>,
) -> Result<Json<Explanation>, ApiError> {
    topic::validate_name(&question.topic).map_err(|error| ApiError::field("topic", error))?;
    let qos = question
        .qos
        .map_or(Ok(admin.router().cx.config.mqtt.max_qos.min(QoS::AtLeastOnce)), qos_of)?;
    admin
        .off_the_workers(move |admin| {
            question.publisher = question.publisher.take().map(|id| admin.whole_id(id));
            question.subscriber = question.subscriber.take().map(|id| admin.whole_id(id));
            let payload = vec![0; question.size.unwrap_or(1).min(admin.control.max_packet_size())];
            let message = MessageRef {
                topic: &question.topic,
                properties: &[],
                payload: &payload,
                qos,
                retain: question.retain,
                expires_at: None,
            };
            Json(answer(admin, &question, message))
        })
        .await
}
