//! `/openapi.json`. Each handler describes what is its own; what all share is added here.

use axum::Extension;
use axum::http::header;
use axum::response::IntoResponse;
use bytes::Bytes;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::auth::OPEN_PATHS;
use super::problem::{self, Problem};

#[derive(OpenApi)]
#[openapi(
    components(schemas(Problem)),
    tags(
        (name = "groups", description = "Who hears whom, and under which rules"),
        (name = "members", description = "The participants of a group and their addresses"),
        (name = "transmissions", description = "Permission to transmit"),
        (name = "adaptation", description = "Changing the codec, resolution, frame rate and bit rate"),
        (name = "users", description = "Profiles, tokens, functional aliases and affiliation"),
        (name = "data", description = "Short messages, files and deferred delivery"),
        (name = "private calls", description = "Calls between two users"),
        (name = "off-network", description = "Calls and alerts on a local link, without a server"),
        (name = "relay", description = "The relay itself"),
    )
)]
struct Outline;

/// The finished description, as JSON.
#[derive(Clone)]
pub(super) struct Description(Bytes);

pub(super) fn outline() -> utoipa::openapi::OpenApi {
    let mut outline = Outline::openapi();
    outline.info.contact = None;
    outline
}

pub(super) fn finish(description: utoipa::openapi::OpenApi) -> Description {
    let mut document = json!(description);
    document["components"]["securitySchemes"]["bearer"] = json!({
        "type": "http",
        "scheme": "bearer",
        "description": "The content of `token_file`, or a user's token. A relay on loopback may run without `token_file`.",
    });
    for (path, item) in entries(&mut document["paths"]) {
        for (method, operation) in entries(item) {
            complete(path, method, operation);
        }
    }
    // Replies extend these, and `allOf` cannot extend a closed schema.
    for name in ["GroupSettings", "Member", "User"] {
        document["components"]["schemas"][name]["additionalProperties"] = true.into();
    }
    Description(document.to_string().into())
}

/// Adds the path's parameters, the security and the errors that follow from an operation's kind.
fn complete(path: &str, method: &str, operation: &mut Value) {
    let parameter = |name, schema: Value| {
        path.contains(&format!("{{{name}}}")).then(|| {
            json!({
                "name": name,
                "in": "path",
                "required": true,
                "description": format!("The {name}'s identifier, percent-encoded"),
                "schema": schema,
            })
        })
    };
    let parameters = [
        parameter("group", reference("GroupId")),
        parameter("call", reference("GroupId")),
        parameter("update", json!({ "type": "integer", "format": "int64" })),
        parameter("user", reference("MemberId")),
        parameter("alias", reference("Alias")),
        parameter("node", reference("NodeName")),
        parameter("id", json!({ "type": "string" })),
        parameter("member", reference("MemberId")),
        parameter("transmitter", reference("MemberId")),
    ];
    let mut parameters: Vec<_> = parameters.into_iter().flatten().collect();
    let has_identifiers = !parameters.is_empty();
    if has_identifiers {
        let own = operation["parameters"].as_array().into_iter().flatten();
        parameters.extend(own.filter(|own| own["in"] != "path").cloned());
        operation["parameters"] = parameters.into();
    }
    let is_guarded = !OPEN_PATHS.contains(&path);
    operation["security"] = if is_guarded {
        json!([{ "bearer": [] }])
    } else {
        json!([])
    };

    let has_body = matches!(method, "put" | "post");
    let may_create = has_body && (path.ends_with("{group}") || path.ends_with("{user}"));
    let is_user_edit = method != "get" && operation["tags"][0] == "users";
    let shared = [
        (
            "400",
            "A parameter or the body is wrong",
            operation.get("parameters").is_some(),
        ),
        ("401", "The bearer token is missing or wrong", is_guarded),
        (
            "403",
            "A user's token does not reach this, or the host or origin is foreign",
            true,
        ),
        (
            "404",
            "No such group, member or user",
            has_identifiers && !may_create,
        ),
        ("408", "The body took too long to arrive", has_body),
        ("413", "The body is too large", has_body),
        (
            "429",
            "Too many requests or wrong tokens; see Retry-After",
            true,
        ),
        ("503", "The store's disk fails or is stuck", is_user_edit),
        ("507", "The store's disk is full", is_user_edit),
    ];
    let responses = &mut operation["responses"];
    for (status, description, applies) in shared {
        if applies && responses.get(status).is_none() {
            responses[status] = json!({ "description": description });
        }
    }
    for (status, response) in entries(responses) {
        if !status.starts_with('2') && response.get("content").is_none() {
            response["content"] =
                json!({ problem::MEDIA_TYPE: { "schema": reference("Problem") } });
        }
    }
}

fn entries(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

fn reference(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

/// Describe this API
#[utoipa::path(get, path = "/openapi.json", tag = "relay",
    responses((status = OK, description = "An OpenAPI 3.1 document", body = Object)))]
pub(super) async fn get_openapi(
    Extension(description): Extension<Description>,
) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], description.0)
}
