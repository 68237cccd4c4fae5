//! Adding, listing and clearing faults.

use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use caddis_broker::internal::{ApiError, ErrorBody, JsonBody};
use caddis_codec::{PacketType, ReasonCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::terms::{Way, packet_type};
use crate::Fault;
use crate::fault::{Action, Armed};
use crate::stage::Stage;

/// - `refuse`: answers a CONNECT, SUBSCRIBE or PUBLISH with `code`.
/// - `drop`: loses the packet.
/// - `delay`: holds the packet back for `delay_ms`, and those behind it.
/// - `cut`: cuts the connection, in place of the packet if one is named.
/// - `cut_after`: lets the packet arrive, and cuts the connection before any answer.
/// - `silence`: loses every packet both ways, and leaves the connection open, until cleared.
/// - `disconnect`: sends DISCONNECT with `code`, and closes.
/// - `duplicate`: delivers a QoS 1 message twice.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Action)]
enum Verb {
    Refuse,
    Drop,
    Delay,
    Cut,
    CutAfter,
    Silence,
    Disconnect,
    Duplicate,
}

/// A 5.0 reason code, as a number or as text such as `"0x87"`. For CONNECT, 1 to 5 are the return codes of 3.1.1.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(untagged, expecting = "must be a number from 0 to 255, or text such as \"0x87\"")]
enum Code {
    Number(u8),
    Hex(String),
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Fault)]
pub(super) struct FaultBody {
    action: Verb,
    /// The type of packet that sets it off, such as `PUBACK`. Without that and without a topic, a
    /// cut, silence or disconnect fires as soon as the client is connected.
    packet: Option<String>,
    direction: Option<Way>,
    /// Only for this client.
    client_id: Option<String>,
    /// Only for packets about a topic that matches this filter, their acknowledgements included.
    topic: Option<String>,
    code: Option<Code>,
    /// For `delay`, in real time.
    delay_ms: Option<u64>,
    /// How many times it fires. The default is once.
    #[schema(minimum = 1)]
    times: Option<u64>,
    /// Fires every time, in place of `times`.
    #[serde(default)]
    until_cleared: bool,
}

impl FaultBody {
    fn into_fault(self) -> Result<Fault, ApiError> {
        let (takes_code, takes_delay) =
            (matches!(self.action, Verb::Refuse | Verb::Disconnect), self.action == Verb::Delay);
        for (field, is_taken, is_given) in [
            ("code", takes_code, self.code.is_some()),
            ("delay_ms", takes_delay, self.delay_ms.is_some()),
        ] {
            if is_taken != is_given {
                return Err(ApiError::field(
                    field,
                    if is_taken {
                        "is needed for this action"
                    } else {
                        "has no meaning for this action"
                    },
                ));
            }
        }
        if self.until_cleared && self.times.is_some() {
            return Err(ApiError::field("times", "cannot go with until_cleared"));
        }
        let packet_type = packet_type(self.packet.as_deref())?;
        let is_connect_refusal =
            self.action == Verb::Refuse && packet_type == Some(PacketType::Connect);
        let reason = self
            .code
            .map(|code| reason_of(&code, is_connect_refusal))
            .transpose()?
            .unwrap_or_default();
        let base = match self.action {
            Verb::Refuse => Fault::new(Action::Refuse(reason)),
            Verb::Drop => Fault::new(Action::Drop),
            Verb::Delay => {
                Fault::new(Action::Delay(Duration::from_millis(self.delay_ms.unwrap_or_default())))
            }
            Verb::Cut => Fault::cut(),
            Verb::CutAfter => Fault::new(Action::CutAfter),
            Verb::Silence => Fault::silence(),
            Verb::Disconnect => Fault::disconnect(reason),
            Verb::Duplicate => Fault::duplicate(),
        };
        Ok(Fault {
            action: base.action,
            packet_type: packet_type.or(base.packet_type),
            direction: self.direction.map(Way::into).or(base.direction),
            client_id: self.client_id,
            topic: self.topic,
            times: (!self.until_cleared).then(|| self.times.unwrap_or(1)),
        })
    }
}

fn reason_of(code: &Code, is_connect_refusal: bool) -> Result<ReasonCode, ApiError> {
    let number = match code {
        Code::Number(number) => Some(*number),
        Code::Hex(text) => text
            .to_lowercase()
            .strip_prefix("0x")
            .and_then(|digits| u8::from_str_radix(digits, 16).ok()),
    };
    let older =
        number.filter(|_| is_connect_refusal).and_then(ReasonCode::from_connect_return_code);
    older.or_else(|| number.and_then(ReasonCode::from_u8)).ok_or_else(|| {
        ApiError::field("code", "must be an MQTT reason code, such as 135 or \"0x87\"")
    })
}

#[derive(Serialize, ToSchema)]
pub(super) struct ArmedFault {
    /// By which it can be cleared.
    id: u64,
    /// How many times it has fired.
    fired: u64,
    #[serde(flatten)]
    fault: FaultBody,
}

impl From<&Armed> for ArmedFault {
    fn from(armed: &Armed) -> Self {
        let fault = armed.fault.clone();
        let (action, reason, delay) = match fault.action {
            Action::Refuse(reason) => (Verb::Refuse, Some(reason), None),
            Action::Drop => (Verb::Drop, None, None),
            Action::Delay(delay) => (Verb::Delay, None, Some(delay)),
            Action::Cut => (Verb::Cut, None, None),
            Action::CutAfter => (Verb::CutAfter, None, None),
            Action::Silence => (Verb::Silence, None, None),
            Action::Disconnect(reason) => (Verb::Disconnect, Some(reason), None),
            Action::Duplicate => (Verb::Duplicate, None, None),
        };
        let fault = FaultBody {
            action,
            packet: fault.packet_type.map(|packet_type| packet_type.to_string()),
            direction: fault.direction.map(Way::from),
            client_id: fault.client_id,
            topic: fault.topic,
            code: reason.map(|reason| Code::Number(reason.as_u8())),
            delay_ms: delay.map(|delay| delay.as_millis() as u64),
            times: fault.times,
            until_cleared: fault.times.is_none(),
        };
        Self { id: armed.id, fired: armed.fired(), fault }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct FaultList {
    /// Oldest first. Of those that fit a packet, the oldest fires.
    faults: Vec<ArmedFault>,
}

/// The faults that are in place, spent ones too.
#[utoipa::path(get, path = "/api/v1/test/faults", tag = "test", responses(
    (status = 200, description = "The faults.", body = FaultList),
))]
pub(super) async fn list_faults(State(stage): State<Stage>) -> Json<FaultList> {
    Json(FaultList {
        faults: stage.rig.faults.list().iter().map(|armed| ArmedFault::from(&**armed)).collect(),
    })
}

/// Inject a fault.
#[utoipa::path(post, path = "/api/v1/test/faults", tag = "test", request_body = FaultBody, responses(
    (status = 201, description = "It is in place.", body = ArmedFault),
    (status = 400, description = "A field is wrong, or the fault could never fire.", body = ErrorBody),
))]
pub(super) async fn add_fault(
    State(stage): State<Stage>,
    JsonBody(body): JsonBody<FaultBody>,
) -> Result<(StatusCode, Json<ArmedFault>), ApiError> {
    let handle = stage
        .rig
        .inject(body.into_fault()?)
        .map_err(|error| ApiError::field(error.field, error.words))?;
    Ok((StatusCode::CREATED, Json(ArmedFault::from(&*handle.armed))))
}

/// Remove every fault, and end every silence.
#[utoipa::path(delete, path = "/api/v1/test/faults", tag = "test", responses(
    (status = 204, description = "They are gone."),
))]
pub(super) async fn clear_faults(State(stage): State<Stage>) -> StatusCode {
    stage.rig.clear_faults(None);
    StatusCode::NO_CONTENT
}

/// Remove one fault.
#[utoipa::path(delete, path = "/api/v1/test/faults/{id}", tag = "test", params(("id" = u64, Path)), responses(
    (status = 204, description = "It is gone."),
    (status = 404, description = "There is no such fault.", body = ErrorBody),
))]
pub(super) async fn clear_fault(
    State(stage): State<Stage>,
    id: Result<Path<u64>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    if id.is_ok_and(|Path(id)| stage.rig.clear_faults(Some(id))) {
        Ok(StatusCode::NO_CONTENT)
    } else {
        Err(ApiError::new(StatusCode::NOT_FOUND, "no fault has this id").about("id"))
    }
}
