//! The certificate that TLS clients must trust.

use axum::extract::State;
use axum::http::StatusCode;
use caddis_broker::internal::{ApiError, ErrorBody};

use crate::stage::Stage;

/// The certificate of the generated authority, in PEM.
///
/// It has signed the certificate of each TLS listener that was given none.
#[utoipa::path(get, path = "/api/v1/test/ca", tag = "test", responses(
    (status = 200, description = "The certificate.", body = String, content_type = "text/plain"),
    (status = 409, description = "No listener needed one.", body = ErrorBody),
))]
pub(super) async fn read_ca(State(stage): State<Stage>) -> Result<String, ApiError> {
    let words = "no authority was generated; listen on mqtts:// or wss:// with no cert";
    stage.rig.ca_pem().map(str::to_owned).ok_or_else(|| ApiError::new(StatusCode::CONFLICT, words))
}
