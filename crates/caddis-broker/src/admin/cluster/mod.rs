//! The API on a cluster's node, which passes most requests on to the owner.

mod fan_out;
mod merge;
pub(super) mod restrictions;
mod streams;

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, Version, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use caddis_codec::wire::Quoted;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::{Admin, ApiError};
use crate::cluster::{Node, Status};

/// These are about the node that is asked.
const OWN_ROUTES: [&str; 3] = ["/api/v1/cluster", "/api/v1/reload", "/api/v1/openapi.json"];

/// The nodes, the owner and the engine. It answers while the cluster has no owner too.
#[utoipa::path(get, path = "/api/v1/cluster", tag = "broker", responses((status = 200, description = "As this node sees them.", body = Status)))]
pub(super) async fn read_cluster(State(admin): State<Admin>) -> Result<Json<Status>, ApiError> {
    let status = admin.control.0.cluster.as_deref().map(Node::status);
    status.map(Json).ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "this is a single broker"))
}

/// Only the owner gives its broker's metrics, so that a sum over the nodes counts them once.
pub(super) async fn forward(
    State(node): State<Arc<Node>>,
    request: Request,
    next: Next,
) -> Response {
    let path = request.uri().path();
    let is_partitioned = node.partitions().len() > 1;
    if path == "/metrics" && is_partitioned {
        let (head, body) = request.into_parts();
        return match fan_out::own_metrics(&node, &head).await {
            Some(metrics) => metrics,
            None => next.run(Request::from_parts(head, body)).await,
        };
    }
    let is_owners = (path.starts_with("/api/v1/") && !OWN_ROUTES.contains(&path))
        || (path == "/metrics" && node.owns(0));
    if !is_owners {
        return next.run(request).await;
    } else if is_partitioned && path == "/api/v1/backup" {
        let words = "a cluster with several partitions has no single store to copy; use caddis cluster export";
        return ApiError::new(StatusCode::CONFLICT, words).into_response();
    } else if is_partitioned && path != "/api/v1/publish" && !path.starts_with("/api/v1/retained") {
        return fan_out::ask_all(&node, request).await.into_response();
    }
    // Every partition has the retained messages. To keep to one keeps the order of requests.
    let (head, body) = request.into_parts();
    let ask = |body| {
        ask_owner(&node, node.served().next().unwrap_or(0), Request::from_parts(head.clone(), body))
    };
    let mut answer = ask(body).await;
    if answer.is_err() && is_partitioned && head.method == Method::GET {
        answer = ask(Body::empty()).await;
    }
    answer.unwrap_or_else(|why| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, why).into_response())
}

async fn ask_owner(node: &Node, partition: u16, mut request: Request) -> Result<Response, String> {
    let is_read = request.method() == Method::GET;
    let silence = || {
        let doubt = if is_read { "" } else { ", and may or may not have done what was asked" };
        format!("the owner did not answer{doubt}")
    };
    let lost = |_| silence();
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(node.open_api(partition).await?)).await.map_err(lost)?;
    tokio::spawn(connection);
    *request.version_mut() = Version::HTTP_11;
    for name in [header::AUTHORIZATION, header::CONNECTION, header::EXPECT] {
        request.headers_mut().remove(name);
    }
    let mut response = tokio::select! {
        biased;
        response = sender.send_request(request) => response.map_err(lost)?,
        // A read does not wait for the link's end, since other partitions can say something meanwhile.
        () = node.until_unserved(partition), if is_read && node.partitions().len() > 1 => {
            return Err(silence());
        }
    };
    for name in [header::CONNECTION, header::TRANSFER_ENCODING] {
        response.headers_mut().remove(name);
    }
    Ok(response.map(Body::new))
}

/// After this node's own reload. Gives the changes that take a restart on any node.
pub(super) async fn reload_others(
    node: &Node,
    mut needs_restart: Vec<String>,
) -> Result<Vec<String>, String> {
    let mut failures = Vec::new();
    for (name, outcome) in node.reload_others().await {
        match outcome {
            Ok(more) => needs_restart.extend(more),
            Err(words) => failures.push(format!("on the node {}: {words}", Quoted(&name))),
        }
    }
    needs_restart.sort_unstable();
    needs_restart.dedup();
    if failures.is_empty() {
        Ok(needs_restart)
    } else {
        Err(format!("some nodes have reloaded, but {}", failures.join("; ")))
    }
}
