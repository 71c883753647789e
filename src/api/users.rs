//! `/v1/users` and `/v1/groups/{group}/affiliations`.

use axum::Json;
use axum::extract::{FromRequestParts, RawQuery, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Body, SMALL_BODY_BYTES, UserId, definition, path_parameter};
use super::groups::{DefinedIn, page};
use super::{NodeState, Problem};
use crate::config::{Alias, Fault, GroupId, MemberId, User};
use crate::control::Node;
use crate::control::users::{Account, UserEdit, hash_token};

/// Lets people and secret scanners tell what a token is, and keeps it from starting with a dash.
const TOKEN_PREFIX: &str = "mcu_";

pub(super) fn routes() -> OpenApiRouter<std::sync::Arc<Node>> {
    OpenApiRouter::new()
        .routes(routes!(list_users))
        .routes(routes!(get_user, put_user, delete_user))
        .routes(routes!(issue_token, withdraw_token))
        .routes(routes!(activate_alias, deactivate_alias))
        .routes(routes!(affiliate, deaffiliate))
}

impl<S: Sync> FromRequestParts<S> for Alias {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(path_parameter(parts, "alias")?)
    }
}

/// A user's profile, or the defaults, and what goes with it.
#[derive(Serialize, ToSchema)]
struct UserView {
    #[serde(flatten)]
    profile: User,
    /// Absent if the user has no profile.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, inline)]
    defined_in: Option<DefinedIn>,
    #[schema(read_only)]
    active_aliases: Vec<Alias>,
    #[schema(read_only)]
    has_token: bool,
}

const REPORTED_KEYS: [&str; 3] = ["defined_in", "active_aliases", "has_token"];

impl UserView {
    fn of((id, account): (&MemberId, &Account)) -> Self {
        Self {
            profile: account.profile_or_defaults(id),
            defined_in: account.profile.as_ref().map(|(_, origin)| origin.into()),
            active_aliases: account.active_aliases.clone(),
            has_token: account.token.is_some(),
        }
    }

    fn find(node: &Node, id: &MemberId) -> Result<Json<Self>, Problem> {
        Ok(Json(Self::of((id, &node.registry().account(id)?))))
    }
}

#[derive(Serialize, ToSchema)]
struct UserList {
    users: Vec<UserView>,
    /// The `after` of the next page, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<MemberId>,
}

#[derive(Serialize, ToSchema)]
struct IssuedToken {
    /// Shown this once. The relay keeps only its hash.
    token: String,
}

/// List the users who have a profile or a token, in the order of their identifiers
#[utoipa::path(get, path = "/v1/users", tag = "users",
    params(
        ("limit" = Option<usize>, Query, minimum = 1, description = "The most users to return; by default all"),
        ("after" = Option<String>, Query, description = "Start after this identifier"),
    ),
    responses((status = OK, description = "The users", body = UserList)))]
async fn list_users(
    State(node): NodeState,
    RawQuery(query): RawQuery,
) -> Result<Json<UserList>, Problem> {
    let (after, limit) = page(&query.unwrap_or_default())?;
    let registry = node.registry();
    let mut rest = registry.users.after(after.as_deref());
    let users: Vec<_> = rest.by_ref().take(limit).map(UserView::of).collect();
    let last = rest.next().and(users.last());
    let next = last.map(|last| last.profile.id.clone());
    Ok(Json(UserList { users, next }))
}

/// Show a user
///
/// A member of a group who has no profile is shown with the defaults.
#[utoipa::path(get, path = "/v1/users/{user}", tag = "users",
    responses((status = OK, description = "The user", body = UserView)))]
async fn get_user(State(node): NodeState, UserId(id): UserId) -> Result<Json<UserView>, Problem> {
    UserView::find(&node, &id)
}

/// Create or replace a user's profile
///
/// Keys that are left out take their defaults. The token stays, and so do the active aliases that
/// are still listed.
#[utoipa::path(put, path = "/v1/users/{user}", tag = "users",
    request_body = Option<User>,
    responses(
        (status = OK, description = "Updated", body = UserView),
        (status = CREATED, description = "Created", body = UserView),
        (status = CONFLICT, description = "The config file defines the user, or there are too many"),
    ))]
async fn put_user(
    State(node): NodeState,
    UserId(id): UserId,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<(StatusCode, Json<UserView>), Problem> {
    let profile: User = definition(id.as_str(), body.object(id.as_str())?, &REPORTED_KEYS)?;
    profile.check()?;
    let edit = UserEdit::PutProfile(profile);
    let defined = node.edit_user(id.clone(), edit).await?;
    Ok((defined.into(), UserView::find(&node, &id)?))
}

async fn edit(node: NodeState, id: UserId, edit: UserEdit) -> Result<StatusCode, Problem> {
    node.edit_user(id.0, edit).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a user's profile, token and active aliases
///
/// It stays a member of its groups, with the default profile.
#[utoipa::path(delete, path = "/v1/users/{user}", tag = "users",
    responses(
        (status = NO_CONTENT, description = "Removed"),
        (status = CONFLICT, description = "The config file defines the user"),
    ))]
async fn delete_user(node: NodeState, id: UserId) -> Result<StatusCode, Problem> {
    edit(node, id, UserEdit::Remove).await
}

/// Give a user a new token
///
/// It lets the user act only as itself. The previous one is withdrawn.
#[utoipa::path(post, path = "/v1/users/{user}/token", tag = "users",
    responses(
        (status = CREATED, description = "The token", body = IssuedToken),
        (status = CONFLICT, description = "There are too many users"),
    ))]
async fn issue_token(node: NodeState, id: UserId) -> Result<impl IntoResponse, Problem> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| {
        let cause = format!("the system gives no random numbers: {error}");
        let fault = Fault::new("relay", cause, "allow the relay the getrandom system call");
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault)
    })?;
    let token = format!("{TOKEN_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(secret));
    let hash = hash_token(token.as_bytes());
    edit(node, id, UserEdit::SetToken(Some(hash))).await?;
    let headers = [(header::CACHE_CONTROL, "no-store")];
    Ok((StatusCode::CREATED, headers, Json(IssuedToken { token })))
}

/// Withdraw a user's token
///
/// The requests and streams that are open under it end.
#[utoipa::path(delete, path = "/v1/users/{user}/token", tag = "users",
    responses((status = NO_CONTENT, description = "The user has no token now")))]
async fn withdraw_token(node: NodeState, id: UserId) -> Result<StatusCode, Problem> {
    edit(node, id, UserEdit::SetToken(None)).await
}

/// Activate a functional alias
#[utoipa::path(put, path = "/v1/users/{user}/aliases/{alias}", tag = "users",
    responses(
        (status = NO_CONTENT, description = "The alias is active"),
        (status = FORBIDDEN, description = "The user's profile does not list the alias"),
    ))]
async fn activate_alias(node: NodeState, id: UserId, alias: Alias) -> Result<StatusCode, Problem> {
    edit(node, id, UserEdit::Activate(alias)).await
}

/// Deactivate a functional alias
#[utoipa::path(delete, path = "/v1/users/{user}/aliases/{alias}", tag = "users",
    responses((status = NO_CONTENT, description = "The alias is not active")))]
async fn deactivate_alias(
    node: NodeState,
    id: UserId,
    alias: Alias,
) -> Result<StatusCode, Problem> {
    edit(node, id, UserEdit::Deactivate(alias)).await
}

/// Affiliate a member to its group's data
///
/// This works in groups of the config file too.
#[utoipa::path(put, path = "/v1/groups/{group}/affiliations/{member}", tag = "users",
    responses((status = NO_CONTENT, description = "The member is affiliated")))]
async fn affiliate(
    node: NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<StatusCode, Problem> {
    node.affiliate(group, member, true).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// End a member's affiliation
///
/// It stays a member, and its video is not affected.
#[utoipa::path(delete, path = "/v1/groups/{group}/affiliations/{member}", tag = "users",
    responses((status = NO_CONTENT, description = "The member is not affiliated")))]
async fn deaffiliate(
    node: NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<StatusCode, Problem> {
    node.affiliate(group, member, false).await?;
    Ok(StatusCode::NO_CONTENT)
}
