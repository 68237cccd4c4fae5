//! The generated authority: its own certificate, and those that it gives to clients.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use caddis_broker::internal::{ApiError, ErrorBody, JsonBody};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::stage::Stage;

/// The certificate of the generated authority, in PEM.
///
/// It has signed the certificate of each TLS listener that was given none.
#[utoipa::path(get, path = "/api/v1/test/ca", tag = "test", responses(
    (status = 200, description = "The certificate.", body = String, content_type = "text/plain"),
    (status = 409, description = "No listener needed one.", body = ErrorBody),
))]
pub(super) async fn read_ca(State(stage): State<Stage>) -> Result<String, ApiError> {
    stage.rig.ca_pem().map(str::to_owned).ok_or_else(no_authority)
}

fn no_authority() -> ApiError {
    let words = "no authority was generated; listen on mqtts:// or wss:// with no cert";
    ApiError::new(StatusCode::CONFLICT, words)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CertificateRequest {
    /// Its common name, which is the client's user.
    name: String,
}

#[derive(Serialize, ToSchema)]
pub(super) struct IssuedCertificate {
    cert_pem: String,
    key_pem: String,
}

/// Have the generated authority issue a certificate for a client.
#[utoipa::path(post, path = "/api/v1/test/certificates", tag = "test", request_body = CertificateRequest, responses(
    (status = 200, description = "The certificate and its key.", body = IssuedCertificate),
    (status = 400, description = "A field is wrong.", body = ErrorBody),
    (status = 409, description = "There is no such authority.", body = ErrorBody),
))]
pub(super) async fn issue_certificate(
    State(_stage): State<Stage>,
    JsonBody(request): JsonBody<CertificateRequest>,
) -> Result<Json<IssuedCertificate>, ApiError> {
    if !(1..=1024).contains(&request.name.len()) {
        return Err(ApiError::field("name", "must have from 1 to 1,024 bytes"));
    }
    #[cfg(feature = "tls")]
    if let Some(authority) = &_stage.rig.authority {
        let issued = authority.client_certificate(&request.name);
        return Ok(Json(IssuedCertificate { cert_pem: issued.cert_pem, key_pem: issued.key_pem }));
    }
    Err(no_authority())
}
