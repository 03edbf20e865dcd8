//! What each route does.

use axum::extract::{RawQuery, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::context::registry::AnyCache;
use crate::engine::inspect::BadKey;
use crate::engine::invalidate::Target;
use crate::ops::admin::refusal::Refusal;
use crate::ops::admin::request::{Fields, Parameters, json_body};
use crate::ops::admin::survey::{Survey, engine};
use crate::ops::admin::{Access, Admin, cross_site, dependencies, page, stats};

type Answer = Result<Json<Value>, Refusal>;

fn router() -> Router<Admin> {
    Router::new()
        .route("/", get(show_page))
        .route(
            "/stats",
            get(async |State(admin): State<Admin>| {
                Json(stats::of_all(&Survey::of(&admin.context)))
            }),
        )
        .route("/hot-keys", get(hot_keys))
        .route("/entry", get(entry))
        .route("/invalidate", post(invalidate))
        .route("/capacity", post(set_capacity))
        .route("/bypass", post(set_bypass))
        .route_layer(middleware::map_response(harden))
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    // The page has a policy of its own.
    for (name, value) in headers {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

impl Admin {
    /// The routes, for an application with any state.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        router().with_state(self)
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

async fn show_page(
    State(admin): State<Admin>,
    RawQuery(query): RawQuery,
    request: Parts,
) -> Response {
    let accepted = request.headers.get(header::ACCEPT).and_then(|types| types.to_str().ok());
    let is_for_browser = accepted.is_some_and(|types| types.contains("text/html"));
    let (survey, has_controls) = (Survey::of(&admin.context), admin.authorizer.is_some());
    match query.as_deref() {
        Some("only=figures") => page::only_figures(&survey, has_controls),
        _ => page::whole(&survey, has_controls, is_for_browser),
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
    for (cache, target) in targets(&caches, key)? {
        let (digest, found) = engine(cache).look_up(target, with_value).await?;
        let mut answer = json!({ "name": cache.name(), "namespace": cache.namespace(), "digest": digest.to_string(), "found": found.is_some() });
        if let Some(found) = found {
            answer["tier"] = if found.in_store { "store" } else { "memory" }.into();
            answer["outcome"] = found.outcome.into();
            answer["stale"] = found.is_stale.into();
            answer["verified"] = found.is_verified.into();
            answer["expires_in_seconds"] = found.expires_in.map(|left| left.as_secs_f64()).into();
            found.value.into_iter().for_each(|value| answer["value"] = value);
            let followed = dependencies::among(&found.tags);
            if !followed.is_empty() {
                let with_keys = !with_value || admin.allow(&request, Access::Keys).is_ok();
                answer["depends_on"] = dependencies::listed(&admin.context, followed, with_keys);
            }
        }
        answers.push(answer);
    }
    Ok(Json(json!({ "caches": answers })))
}

/// Reads a key for each of the caches, which share a name but may differ in their key types. It
/// fails if the key fits none of them, or if one of them cannot parse keys at all.
fn targets<'a>(caches: &'a [AnyCache], key: &str) -> Result<Vec<(&'a AnyCache, Target)>, Refusal> {
    let (mut taken, mut mismatch) = (Vec::new(), None);
    for cache in caches {
        match engine(cache).read_target(key) {
            Ok(target) => taken.push((cache, target)),
            Err(bad @ BadKey::Mismatch(_)) => mismatch = Some(bad),
            Err(bad) => return Err(bad.into()),
        }
    }
    mismatch.filter(|_| taken.is_empty()).map_or(Ok(taken), |bad| Err(bad.into()))
}

async fn invalidate(State(admin): State<Admin>, request: Request) -> Answer {
    let (parts, body) = request.into_parts();
    admin.allow(&parts, Access::Invalidate)?;
    cross_site::refuse_other_sites(&parts)?;
    let known = ["cache", "namespace", "key", "key_text", "tag"];
    let fields = Fields::of_body(json_body(parts, body).await?, &known)?;
    if let Some(tag) = fields.get("tag") {
        if fields.len() > 1 {
            return Err(Refusal::bad_request("`tag` stands alone: it reaches every cache"));
        }
        crate::api::invalidate::invalidate_tag_in(&admin.context, tag).await?;
        return Ok(Json(json!({ "invalidated": "tag" })));
    }
    let key = match (fields.get("key"), fields.get("key_text")) {
        (Some(_), Some(_)) => {
            return Err(Refusal::bad_request("give `key` or `key_text`, not both"));
        }
        (key, text) => key.or(text),
    };
    let caches = admin.find(&fields)?;
    let (what, changes): (_, Vec<_>) = match key {
        Some(key) => {
            let targets = targets(&caches, key)?.into_iter();
            ("key", targets.map(|(cache, key)| engine(cache).invalidate(key).boxed()).collect())
        }
        None => ("cache", caches.iter().map(|cache| cache.cache.invalidate_all()).collect()),
    };
    let done = join_all(changes).await.into_iter().collect::<Result<Vec<()>, _>>()?;
    Ok(Json(json!({ "invalidated": what, "caches": done.len() })))
}

/// Checks a request to change one setting. Returns the caches that it names, and the new value.
async fn steering(
    admin: &Admin,
    request: Request,
    setting: &str,
) -> Result<(Vec<AnyCache>, Value), Refusal> {
    let (parts, body) = request.into_parts();
    admin.allow(&parts, Access::Steer)?;
    cross_site::refuse_other_origins(&parts)?;
    let mut body = json_body(parts, body).await?;
    let value = body.remove(setting);
    let fields = Fields::of_body(body, &["cache", "namespace", setting])?;
    let value = value.ok_or_else(|| Refusal::bad_request(format!("`{setting}` is missing")))?;
    Ok((admin.find(&fields)?, value))
}

async fn set_capacity(State(admin): State<Admin>, request: Request) -> Answer {
    let (caches, capacity) = steering(&admin, request, "capacity").await?;
    let capacity = match capacity {
        Value::String(text) => text,
        Value::Number(number) if number.is_u64() => number.to_string(),
        _ => {
            return Err(Refusal::bad_request(
                "`capacity` is a whole number above zero, or \"unbounded\"",
            ));
        }
    };
    // Every cache takes the same values, so a bad one stops at the first.
    for cache in &caches {
        cache.set_capacity(&capacity).map_err(|error| Refusal::bad_request(error.to_string()))?;
    }
    Ok(Json(json!({ "capacity": caches[0].capacity(), "caches": caches.len() })))
}

async fn set_bypass(State(admin): State<Admin>, request: Request) -> Answer {
    let (caches, bypass) = steering(&admin, request, "bypass").await?;
    let bypass =
        bypass.as_bool().ok_or_else(|| Refusal::bad_request("`bypass` is `true` or `false`"))?;
    caches.iter().for_each(|cache| cache.set_bypass(bypass));
    Ok(Json(json!({ "bypass": bypass, "caches": caches.len() })))
}
