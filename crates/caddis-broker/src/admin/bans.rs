//! Keeping clients out for a time.

use std::net::IpAddr;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use caddis_codec::wire::Quoted;
use serde::{Deserialize, Serialize};
use tracing::info;
use utoipa::ToSchema;

use super::{Admin, ApiError, ErrorBody, JsonBody};
use crate::auth::{Ban, Banned, MAX_BANS};
use crate::message::Time;

/// It names one of `client_id`, `user` and `address`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BanRequest {
    client_id: Option<String>,
    user: Option<String>,
    /// An IPv6 address stands for its /64.
    #[schema(value_type = Option<String>)]
    address: Option<IpAddr>,
    #[schema(minimum = 1)]
    seconds: u32,
}

#[derive(Default, Serialize, ToSchema)]
#[schema(as = Ban)]
pub(super) struct BanBody {
    id: u64,
    client_id: Option<String>,
    user: Option<String>,
    address: Option<String>,
    expires_in_seconds: u32,
}

#[derive(Serialize, ToSchema)]
pub(super) struct BanList {
    bans: Vec<BanBody>,
}

fn show((banned, ban): (Banned, Ban), now: Time) -> BanBody {
    let body = BanBody {
        id: ban.id,
        expires_in_seconds: now.seconds_until(ban.until),
        ..BanBody::default()
    };
    match banned {
        Banned::ClientId(id) => BanBody { client_id: Some(id), ..body },
        Banned::User(name) => BanBody { user: Some(name), ..body },
        Banned::Address(address) => BanBody { address: Some(address.to_string()), ..body },
    }
}

/// List the bans in force.
#[utoipa::path(get, path = "/api/v1/bans", tag = "clients", responses((status = 200, description = "The bans.", body = BanList)))]
pub(super) async fn list_bans(State(admin): State<Admin>) -> Json<BanList> {
    let now = admin.now();
    Json(BanList {
        bans: admin.access().bans.list(now).into_iter().map(|ban| show(ban, now)).collect(),
    })
}

/// Keep a client id, user or address out for a time.
///
/// Those who are connected get DISCONNECT 0x98, and then CONNACK 0x8A. A restart lifts every ban.
#[utoipa::path(post, path = "/api/v1/bans", tag = "clients", request_body = BanRequest, responses(
    (status = 201, description = "It is in force.", body = BanBody),
    (status = "4XX", description = "A field is wrong, or there are too many bans.", body = ErrorBody),
))]
pub(super) async fn add_ban(
    State(admin): State<Admin>,
    JsonBody(request): JsonBody<BanRequest>,
) -> Result<(StatusCode, Json<BanBody>), ApiError> {
    let (field, name, banned) = match (request.client_id, request.user, request.address) {
        (Some(id), None, None) => ("client_id", id.clone(), Banned::ClientId(admin.whole_id(id))),
        (None, Some(name), None) => ("user", name.clone(), Banned::User(name)),
        (None, None, Some(address)) => ("address", address.to_string(), Banned::Address(address)),
        _ => return Err(ApiError::field("body", "must have one of client_id, user and address")),
    };
    if !(1..=usize::from(u16::MAX)).contains(&name.len()) {
        return Err(ApiError::field(field, "must have from 1 to 65,535 bytes"));
    } else if request.seconds == 0 {
        return Err(ApiError::field("seconds", "must be at least 1"));
    }
    let now = admin.now();
    let added = admin.access().bans.add(
        (banned, Duration::from_secs(request.seconds.into())),
        admin.router().peers.is_some(),
        now,
    );
    let added = added.ok_or_else(|| {
        ApiError::new(StatusCode::TOO_MANY_REQUESTS, format!("there are {MAX_BANS} bans already"))
    })?;
    info!("an administrator banned the {field} {} for {} s", Quoted(&name), request.seconds);
    admin.control.shared().review();
    Ok((StatusCode::CREATED, Json(show(added, now))))
}

/// Lift a ban.
#[utoipa::path(delete, path = "/api/v1/bans/{id}", tag = "clients", params(("id" = u64, Path)), responses(
    (status = 204, description = "It is lifted."),
    (status = 404, description = "There is no such ban.", body = ErrorBody),
))]
pub(super) async fn lift_ban(
    State(admin): State<Admin>,
    id: Result<Path<u64>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    match id {
        Ok(Path(id)) if admin.access().bans.lift(Some(id)) => {
            info!("an administrator lifted ban {id}");
            Ok(StatusCode::NO_CONTENT)
        }
        _ => Err(ApiError::new(StatusCode::NOT_FOUND, "there is no such ban").about("id")),
    }
}
