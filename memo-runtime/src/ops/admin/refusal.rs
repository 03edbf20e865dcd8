//! Why a request was not carried out, as JSON. No message quotes a key.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::engine::inspect::BadKey;
use crate::types::error::Error;

pub(super) struct Refusal(pub(super) StatusCode, pub(super) String);

impl Refusal {
    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, message.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

impl From<BadKey> for Refusal {
    fn from(bad: BadKey) -> Self {
        match bad {
            BadKey::Unreadable(key) => Self(
                StatusCode::NOT_IMPLEMENTED,
                format!(
                    "this cache's key, `{key}`, cannot be read from text: derive `Deserialize`, and give a hand-built cache `inspectable`; a key with a float may hold only standard types"
                ),
            ),
            BadKey::Mismatch(key) => Self::bad_request(format!(
                "`key` is not a `{key}` in JSON; several arguments are an array"
            )),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(StatusCode::BAD_GATEWAY, format!("the store failed: {error}"))
    }
}
