//! The HTTP API on the admin address.

mod document;
mod error;
mod extract;
mod guard;
mod message;
mod routes;

use std::sync::Arc;
use std::time::Duration;

use axum::http::{Method, StatusCode, Uri};
use axum::{Extension, Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;

use crate::auth::Secret;
use crate::broker::Control;
use crate::config::Admin;
pub use error::{ApiError, ErrorBody};
pub use extract::{JsonBody, Query};
use guard::Guard;
pub use message::MessageBody;

/// For the head of a request, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_SIZE: usize = 64 * 1024;

/// Routes, with the OpenAPI description that their handlers generate.
#[doc(hidden)]
pub type Routes = utoipa_axum::router::OpenApiRouter;

pub(crate) struct Api(Router);

impl Api {
    pub(crate) fn new(
        control: Control,
        settings: &Admin,
        token: Option<Secret>,
        extra: Option<Routes>,
    ) -> Self {
        let all = routes::all(control, token.is_some()).merge(extra.unwrap_or_default());
        let (router, mut document) = all.split_for_parts();
        document::open_extended_schemas(&mut document);
        let guard = Arc::new(Guard::new(token, &settings.allowed_hosts));
        let router = router
            .fallback(async |uri: Uri| {
                let words =
                    format!("there is no route {:?}; /api/v1/openapi.json lists them", uri.path());
                ApiError::new(StatusCode::NOT_FOUND, words)
            })
            .method_not_allowed_fallback(async |method: Method| {
                ApiError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    format!("this route does not take {method}"),
                )
            })
            .layer(Extension(Arc::new(document)))
            .layer(middleware::from_fn_with_state(guard, guard::check));
        Self(router)
    }

    pub(crate) fn serve(&self, stream: TcpStream) -> impl Future<Output = ()> + Send + use<> {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.0.clone()));
        async {
            if let Err(error) = connection.await {
                tracing::debug!("an admin connection ended: {error}");
            }
        }
    }
}
