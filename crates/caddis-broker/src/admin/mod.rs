//! The HTTP API on the admin address.

mod bans;
mod bridges;
mod certificates;
mod clients;
#[cfg(feature = "cluster")]
mod cluster;
mod dashboard;
mod document;
mod drain;
mod error;
mod events;
mod explain;
mod extract;
mod guard;
mod history;
mod listing;
mod long_names;
mod losses;
mod message;
mod metrics;
mod monitor;
mod notice;
mod payloads;
mod process;
mod retained;
mod routes;
mod samples;
mod slow_readers;
mod stream;
mod subscriptions;
mod topics;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::{Method, StatusCode, Uri, header};
use axum::routing::get;
use axum::{Extension, Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;

use crate::auth::{Access, Secret};
use crate::connection::{Shared, TaskGuard};
use crate::handle::Control;
use crate::message::Time;
use crate::transport::Stream;
#[cfg(feature = "cluster")]
pub(crate) use cluster::restrictions::copy_restrictions;
pub use error::{ApiError, ErrorBody};
pub use extract::{JsonBody, Query};
use guard::Guard;
use listing::{Search, checked_filter, page_size};
pub use message::MessageBody;
pub(crate) use monitor::Monitor;
pub(crate) use samples::spawn_sampler;
use slow_readers::{MAX_UNREAD, WriteTimeout, count_long_answers};

/// For the head of a request, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_SIZE: usize = 64 * 1024;

/// Routes, with the OpenAPI description that their handlers generate.
#[doc(hidden)]
pub type Routes = utoipa_axum::router::OpenApiRouter;

/// What every route has to work with.
#[derive(Clone)]
struct Admin {
    control: Control,
    monitor: Arc<Monitor>,
    bookmarks: Arc<long_names::Bookmarks>,
    /// For work that goes through all sessions or messages.
    turns: Arc<Semaphore>,
    /// A backup takes up the disk until it has been read, so there is one at a time.
    backup_turn: Arc<Semaphore>,
    started_at: SystemTime,
}

impl Admin {
    fn router(&self) -> &crate::router::Router {
        &self.control.shared().services.router
    }

    fn access(&self) -> &Access {
        &self.control.shared().services.access
    }

    fn now(&self) -> Time {
        self.control.shared().clock.now()
    }

    /// Runs `work` where it cannot hold up a client.
    async fn off_the_workers<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let (admin, turn) = (self.clone(), self.turns.clone().acquire_owned().await);
        let done = tokio::task::spawn_blocking(move || (work(&admin), drop(turn)).0).await;
        done.map_err(|_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the broker is stopping"))
    }
}

pub(crate) struct Api(Router);

impl Api {
    pub(crate) fn new(
        control: Control,
        monitor: Arc<Monitor>,
        token: Option<Secret>,
        extra: Option<Routes>,
    ) -> Self {
        let hosts = &control.shared().services.router.cx.config.admin.allowed_hosts;
        let guard = Arc::new(Guard::new(token, hosts));
        let router = Self::routes(control.clone(), monitor, token.is_some(), extra);
        #[cfg(feature = "cluster")]
        let router = match control.0.cluster.clone() {
            Some(node) => router.layer(middleware::from_fn_with_state(node, cluster::forward)),
            None => router,
        };
        Self(router.layer(middleware::from_fn_with_state(guard, guard::check)))
    }

    /// The owner's, for requests that a node has let in.
    #[cfg(feature = "cluster")]
    pub(crate) fn for_nodes(control: Control, monitor: Arc<Monitor>) -> Self {
        use cluster::restrictions::{ROUTE, Restrictions};
        let shared = control.0.shared.clone();
        let restrictions = get(async move || axum::Json(Restrictions::of(&shared)));
        Self(Self::routes(control, monitor, false, None).route(ROUTE, restrictions))
    }

    fn routes(
        control: Control,
        monitor: Arc<Monitor>,
        has_token: bool,
        extra: Option<Routes>,
    ) -> Router {
        let admin = Admin {
            control,
            monitor,
            bookmarks: Arc::default(),
            turns: Arc::new(Semaphore::new(2)),
            backup_turn: Arc::new(Semaphore::new(1)),
            started_at: SystemTime::now(),
        };
        let all = routes::all(admin, has_token).merge(extra.unwrap_or_default());
        let (mut router, mut document) = all.split_for_parts();
        for &(path, content_type, text) in dashboard::FILES {
            router = router
                .route(path, get(async move || ([(header::CONTENT_TYPE, content_type)], text)));
        }
        document::open_extended_schemas(&mut document);
        router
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
            .layer(middleware::from_fn_with_state(
                Arc::new(Semaphore::new(MAX_UNREAD)),
                count_long_answers,
            ))
    }

    /// Serves one connection, until `shared` shuts down at the latest.
    pub(crate) fn spawn(&self, stream: Box<dyn Stream>, shared: &Arc<Shared>) {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE)
            .serve_connection(
                TokioIo::new(WriteTimeout::new(stream)),
                TowerToHyperService::new(self.0.clone()),
            );
        let serving = async {
            if let Err(error) = connection.await {
                tracing::debug!("an admin connection ended: {error}");
            }
        };
        let guard = TaskGuard::new(shared);
        tokio::spawn(async move { guard.until_shutdown(serving).await });
    }
}
