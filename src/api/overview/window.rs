//! Which part of a long list is asked for.

use utoipa::IntoParams;

use crate::api::extract::parameters;
use crate::config::Fault;
use crate::control::Group;

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 200;

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Window {
    /// Text in the identifier, in either case. A group is also found by the exact start of a
    /// member's identifier.
    #[param(required = false)]
    search: String,
    #[param(ignore)]
    folded: String,
    /// How many matches to pass over.
    #[param(required = false)]
    offset: usize,
    /// The most to return.
    #[param(required = false, default = 50, maximum = 200)]
    limit: usize,
}

impl Window {
    pub fn read(query: Option<String>) -> Result<Self, Fault> {
        let (mut search, mut offset, mut limit) = (String::new(), 0, DEFAULT_LIMIT);
        for (key, value) in parameters(&query.unwrap_or_default())? {
            let count = |most: usize| {
                let fix = format!("write a whole number from 0 to {most}");
                let count = value.parse().ok().filter(|count| *count <= most);
                count.ok_or_else(|| Fault::new(&key, "is not a count in range", fix))
            };
            match key.as_str() {
                "offset" => offset = count(1_000_000)?,
                "limit" => limit = count(MAX_LIMIT)?,
                "search" => search = value,
                _ => {
                    let fix = "use `search`, `offset` and `limit`";
                    return Err(Fault::new(&key, "unknown parameter", fix));
                }
            }
        }
        Ok(Self {
            folded: search.to_lowercase(),
            search,
            offset,
            limit,
        })
    }

    pub fn finds(&self, id: &str) -> bool {
        self.search.is_empty() || id.to_lowercase().contains(&self.folded)
    }

    /// Members are sorted, so this costs little even in the largest group.
    pub fn finds_member_of(&self, group: &Group) -> bool {
        let (members, start) = (group.members(), self.search.as_str());
        let first = members.get(members.partition_point(|member| member.id.as_str() < start));
        first.is_some_and(|member| member.id.as_str().starts_with(start))
    }

    pub fn end(&self) -> usize {
        self.offset + self.limit
    }

    pub fn of<T>(&self, matches: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        matches.skip(self.offset).take(self.limit)
    }
}
