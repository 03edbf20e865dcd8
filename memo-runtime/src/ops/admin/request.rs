//! Reads the parameters of a request, from its query or its body.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequest, Query, Request};
use axum::http::request::Parts;
use serde_json::{Map, Value};

use crate::ops::admin::refusal::Refusal;

pub(super) type Parameters = Result<Query<BTreeMap<String, String>>, QueryRejection>;

/// A request's parameters. One that is misspelt is refused, as leaving out `key` invalidates more.
pub(super) struct Fields(BTreeMap<String, String>);

impl Fields {
    fn new(fields: BTreeMap<String, String>, known: &[&str]) -> Result<Self, Refusal> {
        if fields.keys().all(|name| known.contains(&name.as_str())) {
            return Ok(Self(fields));
        }
        Err(Refusal::bad_request(format!(
            "an unknown parameter: this route takes `{}`",
            known.join("`, `")
        )))
    }

    pub(super) fn of_query(query: Parameters, known: &[&str]) -> Result<Self, Refusal> {
        Self::new(query.map_err(|_| Refusal::bad_request("the query cannot be read"))?.0, known)
    }

    /// `key` is any JSON, and is kept as its text. The other fields are strings.
    pub(super) fn of_body(body: Map<String, Value>, known: &[&str]) -> Result<Self, Refusal> {
        let not_text = known
            .iter()
            .find(|&&name| name != "key" && body.get(name).is_some_and(|value| !value.is_string()));
        if let Some(name) = not_text {
            return Err(Refusal::bad_request(format!("`{name}` must be a string")));
        }
        let text = |(name, value): (String, Value)| match value {
            Value::String(text) if name != "key" => (name, text),
            value => (name, value.to_string()),
        };
        Self::new(body.into_iter().map(text).collect(), known)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn need(&self, name: &str) -> Result<&str, Refusal> {
        self.get(name).ok_or_else(|| Refusal::bad_request(format!("`{name}` is missing")))
    }
}

/// The body of a change. It must be `application/json`, which a form on another site cannot send.
pub(super) async fn json_body(parts: Parts, body: Body) -> Result<Map<String, Value>, Refusal> {
    if parts.uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(Refusal::bad_request("this route takes its parameters in the body"));
    }
    let body = Json::from_request(Request::from_parts(parts, body), &()).await;
    body.map(|Json(body)| body).map_err(|rejection| {
        let message = "the body must be a JSON object, sent as `application/json`";
        Refusal(rejection.status(), message.to_owned())
    })
}
