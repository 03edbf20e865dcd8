//! What each route does.

use std::collections::BTreeMap;

use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequest, Query, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{Html, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Map, Value, json};

use crate::context::registry::AnyCache;
use crate::engine::inspect::{BadKey, Sighting};
use crate::engine::state::Engine;
use crate::ops::admin::refusal::Refusal;
use crate::ops::admin::{Access, Admin, page, stats};

type Answer = Result<Json<Value>, Refusal>;
type Parameters = Result<Query<BTreeMap<String, String>>, QueryRejection>;

fn router() -> Router<Admin> {
    Router::new()
        .route("/", get(async |State(admin): State<Admin>| Html(page::render(&admin.survey()))))
        .route(
            "/stats",
            get(async |State(admin): State<Admin>| Json(stats::of_all(&admin.survey()))),
        )
        .route("/hot-keys", get(hot_keys))
        .route("/entry", get(entry))
        .route("/invalidate", post(invalidate))
        .route_layer(middleware::map_response(harden))
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A request's parameters. One that is misspelt is refused, as leaving out `key` invalidates more.
struct Fields(BTreeMap<String, String>);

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

    fn of_query(query: Parameters, known: &[&str]) -> Result<Self, Refusal> {
        Self::new(query.map_err(|_| Refusal::bad_request("the query cannot be read"))?.0, known)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn need(&self, name: &str) -> Result<&str, Refusal> {
        self.get(name).ok_or_else(|| Refusal::bad_request(format!("`{name}` is missing")))
    }
}

fn engine(cache: &AnyCache) -> &Engine {
    cache.cache.as_any().downcast_ref().expect("every cache is an engine")
}

impl Admin {
    /// The routes, for an application with any state.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        router().with_state(self)
    }

    fn survey(&self) -> stats::Survey {
        self.context.caches.by_name().into_iter().map(|cache| (cache.stats(), cache)).collect()
    }

    fn allow(&self, request: &Parts, access: Access) -> Result<(), Refusal> {
        let message = match &self.authorizer {
            Some(allows) if allows(request, access) => return Ok(()),
            Some(_) => "the application's authorizer refused this request",
            None => "this changes or reveals data, and the application has given no authorizer",
        };
        Err(Refusal(StatusCode::FORBIDDEN, message.to_owned()))
    }

    fn find(&self, fields: &Fields) -> Result<Vec<AnyCache>, Refusal> {
        let (name, namespace) = (fields.need("cache")?, fields.get("namespace"));
        let mut caches = self.context.caches.by_name();
        caches.retain(|cache| {
            cache.name() == name && namespace.is_none_or(|wanted| cache.namespace() == wanted)
        });
        if caches.is_empty() {
            let message = "there is no such cache: `/stats` has the names, and a function is there once it or its handle has been called";
            return Err(Refusal(StatusCode::NOT_FOUND, message.to_owned()));
        }
        Ok(caches)
    }
}

async fn hot_keys(State(admin): State<Admin>, query: Parameters, request: Parts) -> Answer {
    admin.allow(&request, Access::Keys)?;
    let list = |cache: AnyCache| {
        let hot = engine(&cache).shown_hot_keys()?.into_iter();
        let hot: Vec<_> = hot
            .map(|hot| json!({ "key": hot.key, "calls": hot.calls, "overcount": hot.overcount }))
            .collect();
        Some(json!({ "name": cache.name(), "namespace": cache.namespace(), "hot_keys": hot }))
    };
    let caches = admin.find(&Fields::of_query(query, &["cache", "namespace"])?)?;
    let caches: Vec<_> = caches.into_iter().filter_map(list).collect();
    if caches.is_empty() {
        return Err(Refusal(
            StatusCode::NOT_IMPLEMENTED,
            "this cache does not have the option `hot_keys`".to_owned(),
        ));
    }
    Ok(Json(json!({ "caches": caches })))
}

async fn entry(State(admin): State<Admin>, query: Parameters, request: Parts) -> Answer {
    let fields = Fields::of_query(query, &["cache", "namespace", "key", "value"])?;
    let with_value = match fields.get("value").map(str::to_ascii_lowercase).as_deref() {
        None | Some("false" | "0") => false,
        Some("true" | "1" | "") => true,
        Some(_) => return Err(Refusal::bad_request("`value` is `true` or `false`")),
    };
    admin.allow(&request, if with_value { Access::Values } else { Access::Keys })?;
    let (caches, key, mut answers) = (admin.find(&fields)?, fields.need("key")?, Vec::new());
    for (cache, sighting) in with_key(&caches, |cache| {
        Ok(engine(cache).look_up(engine(cache).read_target(key)?, with_value))
    })? {
        let Sighting { digest, found } = sighting.await?;
        let mut answer = json!({ "name": cache.name(), "namespace": cache.namespace(), "digest": digest.to_string(), "found": found.is_some() });
        if let Some(found) = found {
            answer["tier"] = if found.in_store { "store" } else { "memory" }.into();
            answer["outcome"] = found.outcome.into();
            answer["stale"] = found.is_stale.into();
            answer["verified"] = found.is_verified.into();
            answer["expires_in_seconds"] = found.expires_in.map(|left| left.as_secs_f64()).into();
            found.value.into_iter().for_each(|value| answer["value"] = value);
        }
        answers.push(answer);
    }
    Ok(Json(json!({ "caches": answers })))
}

/// Tries a key on each of the caches, which share a name but may differ in their key types. It
/// fails if the key fits none of them, or if one of them cannot parse keys at all.
fn with_key<'a, T>(
    caches: &'a [AnyCache],
    act: impl Fn(&'a AnyCache) -> Result<T, BadKey>,
) -> Result<Vec<(&'a AnyCache, T)>, Refusal> {
    let (mut taken, mut mismatch) = (Vec::new(), None);
    for cache in caches {
        match act(cache) {
            Ok(action) => taken.push((cache, action)),
            Err(bad @ BadKey::Mismatch(_)) => mismatch = Some(bad),
            Err(bad) => return Err(bad.into()),
        }
    }
    mismatch.filter(|_| taken.is_empty()).map_or(Ok(taken), |bad| Err(bad.into()))
}

/// It takes only `application/json`, which a form on another site cannot send.
async fn invalidate(State(admin): State<Admin>, request: Request) -> Answer {
    let (parts, body) = request.into_parts();
    admin.allow(&parts, Access::Invalidate)?;
    if parts.uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(Refusal::bad_request("this route takes its parameters in the body"));
    }
    let body =
        Json::<Map<String, Value>>::from_request(Request::from_parts(parts, body), &()).await;
    let Json(body) = body.map_err(|rejection| {
        Refusal(
            rejection.status(),
            "the body must be a JSON object, sent as `application/json`".to_owned(),
        )
    })?;
    let text = |(name, value): (String, Value)| match value {
        _ if name == "key" => Ok((name, value.to_string())),
        Value::String(text) => Ok((name, text)),
        _ => Err(Refusal::bad_request("`cache`, `namespace` and `tag` are strings")),
    };
    let fields = Fields::new(
        body.into_iter().map(text).collect::<Result<_, _>>()?,
        &["cache", "namespace", "key", "tag"],
    )?;
    if let Some(tag) = fields.get("tag") {
        if fields.0.len() > 1 {
            return Err(Refusal::bad_request("`tag` stands alone: it reaches every cache"));
        }
        crate::api::invalidate::invalidate_tag_in(&admin.context, tag).await?;
        return Ok(Json(json!({ "invalidated": "tag" })));
    }
    let caches = admin.find(&fields)?;
    let (what, changes): (_, Vec<_>) = match fields.get("key") {
        Some(key) => {
            let changes = with_key(&caches, |cache| {
                Ok(engine(cache).invalidate(engine(cache).read_target(key)?))
            })?;
            ("key", changes.into_iter().map(|(_, change)| change.boxed()).collect())
        }
        None => ("cache", caches.iter().map(|cache| cache.cache.invalidate_all()).collect()),
    };
    let done = join_all(changes).await.into_iter().collect::<Result<Vec<()>, _>>()?;
    Ok(Json(json!({ "invalidated": what, "caches": done.len() })))
}
