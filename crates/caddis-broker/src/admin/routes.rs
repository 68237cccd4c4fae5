//! The routes that every broker has.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use caddis_codec::ReasonCode;
use futures_util::StreamExt;
use serde::Serialize;
use tokio_util::io::ReaderStream;
use utoipa::ToSchema;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Components, Info, OpenApi, Paths};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{BodyLimit, DEFAULT_BODY_LIMIT};
use super::{
    Admin, ApiError, ErrorBody, JsonBody, MessageBody, Routes, bans, clients, drain, events,
    explain, metrics, payloads, retained, samples, subscriptions, topics,
};
use crate::router::is_report;

// Cold, so that it is compiled for size. It builds the whole OpenAPI document.
#[cold]
pub(super) fn all(admin: Admin, has_token: bool) -> Routes {
    let mut document = OpenApi::new(Info::new("Caddis", env!("CARGO_PKG_VERSION")), Paths::new());
    if has_token {
        let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        document
            .components
            .get_or_insert_with(Components::new)
            .add_security_scheme("token", scheme);
        document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    }
    // Base64 makes the largest message a third larger.
    let largest_message = BodyLimit(admin.control.max_packet_size() / 3 * 4 + DEFAULT_BODY_LIMIT);
    let routes = OpenApiRouter::with_openapi(document)
        .routes(routes!(publish))
        .layer(Extension(largest_message))
        .routes(routes!(health))
        .routes(routes!(liveness))
        .routes(routes!(reload))
        .routes(routes!(samples::list_samples))
        .routes(routes!(payloads::retained_payload))
        .routes(routes!(payloads::watched_payload))
        .routes(routes!(metrics::metrics))
        .routes(routes!(metrics::overview))
        .routes(routes!(clients::list_clients))
        .routes(routes!(clients::read_client, clients::delete_session))
        .routes(routes!(clients::disconnect_client))
        .routes(routes!(subscriptions::list_subscriptions))
        .routes(routes!(bans::list_bans, bans::add_ban))
        .routes(routes!(bans::lift_ban))
        .routes(routes!(drain::start_drain, drain::end_drain))
        .routes(routes!(retained::list_retained, retained::delete_retained))
        .routes(routes!(explain::explain))
        .routes(routes!(events::stream_events))
        .routes(routes!(topics::stream_topics))
        .routes(routes!(openapi));
    #[cfg(feature = "cluster")]
    let routes = if admin.control.is_node() {
        routes.routes(routes!(super::cluster::read_cluster))
    } else {
        routes
    };
    if admin.control.has_storage() { routes.routes(routes!(backup)) } else { routes }
        .with_state(admin)
}

#[derive(Serialize, ToSchema)]
struct Health {
    /// Always `ok`.
    status: &'static str,
}

/// Whether the broker is serving. It needs no token.
#[utoipa::path(get, path = "/healthz", tag = "broker", security(()), responses(
    (status = 200, description = "It is serving.", body = Health),
    (status = 503, description = "It is not, it cannot save, or it refuses new sessions.", body = ErrorBody),
))]
async fn health(State(Admin { control, .. }): State<Admin>) -> Result<Json<Health>, ApiError> {
    if let Some(failure) = control.storage_failure().or_else(|| control.cluster_trouble()) {
        Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, failure))
    } else if let Some(trouble) = control.shared().services.router.trouble() {
        Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, trouble))
    } else if control.shared().services.access.redirect.read().server.is_some() {
        Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the broker is sending its clients to another server",
        ))
    } else if control.is_serving() {
        Ok(Json(Health { status: "ok" }))
    } else {
        Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the broker is not taking connections"))
    }
}

/// Whether the process works, also while it drains or cannot save. It needs no token.
#[utoipa::path(get, path = "/livez", tag = "broker", security(()), responses(
    (status = 200, description = "A restart would not help.", body = Health),
))]
async fn liveness() -> Json<Health> {
    Json(Health { status: "ok" })
}

#[derive(Serialize, ToSchema)]
struct Reloaded {
    /// The settings that have changed, and are not in force until a restart.
    needs_restart: Vec<String>,
}

/// Read the users, rules, certificates, bridges and log level again, as SIGHUP does.
///
/// In a cluster, every node does.
#[utoipa::path(post, path = "/api/v1/reload", tag = "broker", responses(
    (status = 200, description = "They are in force.", body = Reloaded),
    (status = 409, description = "This is a test broker, or part of another program.", body = ErrorBody),
    (status = 422, description = "The settings are wrong, and nothing has changed.", body = ErrorBody),
))]
async fn reload(State(Admin { control, .. }): State<Admin>) -> Result<Json<Reloaded>, ApiError> {
    let words = "this broker does not reload: it is a test broker, is part of another program, or is stopping";
    let outcome =
        control.request_reload().await.ok_or_else(|| ApiError::new(StatusCode::CONFLICT, words))?;
    #[cfg(feature = "cluster")]
    let outcome = match (&control.0.cluster, outcome) {
        (Some(node), Ok(own)) => super::cluster::reload_others(node, own).await,
        (_, outcome) => outcome,
    };
    let needs_restart =
        outcome.map_err(|words| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, words))?;
    Ok(Json(Reloaded { needs_restart }))
}

/// A copy of the store, taken while the broker runs.
///
/// To restore it, put it in the data directory as `caddis.redb` while no broker is using that.
#[utoipa::path(get, path = "/api/v1/backup", tag = "broker", responses(
    (status = 200, description = "The store as of its last commit.", content_type = "application/octet-stream"),
    (status = 503, description = "The copy could not be made.", body = ErrorBody),
))]
async fn backup(
    State(Admin { control, backup_turn, .. }): State<Admin>,
) -> Result<impl IntoResponse, ApiError> {
    let failed = |error: std::io::Error| {
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, format!("cannot make a backup: {error}"))
    };
    // The reader of the last one may be done a moment before this side is.
    let turn = tokio::time::timeout(Duration::from_secs(1), backup_turn.acquire_owned()).await;
    let turn = turn.map_err(|_| failed(std::io::Error::other("another is being made or read")))?;
    let file = control.backup().await.map_err(failed)?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, file.metadata().map_err(failed)?.len().to_string()),
    ];
    let chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 256 * 1024);
    Ok((headers, Body::from_stream(chunks.inspect(move |_| _ = &turn))))
}

/// This document.
#[utoipa::path(get, path = "/api/v1/openapi.json", tag = "broker", responses(
    (status = 200, description = "The routes on offer.", content_type = "application/json"),
))]
async fn openapi(Extension(document): Extension<Arc<OpenApi>>) -> Json<OpenApi> {
    Json(OpenApi::clone(&document))
}

/// Publish a message.
///
/// The answer comes when a client would get its acknowledgement, which is after any wait for a full
/// queue. With `retain` it seeds a retained message.
#[utoipa::path(post, path = "/api/v1/publish", tag = "messages", request_body = MessageBody, responses(
    (status = 204, description = "It is published."),
    (status = "4XX", description = "It is malformed, too large or refused.", body = ErrorBody),
))]
async fn publish(
    State(Admin { control, .. }): State<Admin>,
    JsonBody(body): JsonBody<MessageBody>,
) -> Result<StatusCode, ApiError> {
    let (message, settings) =
        (body.into_message()?, &control.shared().services.router.cx.config.mqtt);
    if is_report(&message.topic) && !settings.sys_interval.is_zero() {
        return Err(ApiError::field(
            "topic",
            "belongs to the broker's reports (mqtt.sys_interval)",
        ));
    }
    control.publish(message).await.map_err(|error| match error.reason_code() {
        ReasonCode::QOS_NOT_SUPPORTED => ApiError::field("qos", error),
        ReasonCode::RETAIN_NOT_SUPPORTED => ApiError::field("retain", error),
        ReasonCode::PACKET_TOO_LARGE => {
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, error).about("payload")
        }
        ReasonCode::QUOTA_EXCEEDED => ApiError::new(StatusCode::TOO_MANY_REQUESTS, error),
        ReasonCode::SERVER_SHUTTING_DOWN => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, error),
        _ => ApiError::field("topic", error),
    })?;
    Ok(StatusCode::NO_CONTENT)
}
