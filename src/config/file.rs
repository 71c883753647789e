//! Reads a whole configuration, table by table, and gives each fault its line.

use std::{cell::OnceCell, collections::HashMap, path::Path};

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::direct::{Direct, MAX_DIRECT_GROUPS};
use super::{
    Config, ConfigError, Fault, Group, GroupId, GroupSettings, Listen, Member, WorkerSettings,
    api::ApiTable,
    cluster::ClusterTable,
    fault::MAX_FAULTS,
    listen::ListenTable,
    node::StoreTable,
    pieces::{self, Piece},
    rules::{self, MAX_GROUPS},
    suggest, syntax, token, tree,
};

/// Bounds the parser's memory. The largest group fits with 1,600 bytes a member.
const MAX_PIECE_BYTES: usize = 16 << 20;
const TOP_LEVEL: [&str; 10] = [
    "listen", "api", "workers", "control", "store", "data", "log", "cluster", "group", "user",
];

pub(super) fn read(document: &str, path: Option<&Path>) -> Result<Config, ConfigError> {
    let mut reader = Reader {
        document,
        ..Reader::default()
    };
    let mut config = Config {
        path: path.map(Path::to_owned),
        ..Config::default()
    };
    let (rest, groups) = pieces::split(document, MAX_GROUPS);
    reader.parse(&rest, |reader, root| {
        reader.node(root, &mut config);
        config.users = reader.users(root);
        // Groups written as one inline array stay with the rest.
        let inline = reader.list(root, "group", "[[group]]");
        if !inline.is_empty() && !groups.is_empty() {
            let fix = "write every group as a [[group]] table";
            reader.report(
                root,
                [Fault::new(
                    "group",
                    "groups are given both here and as [[group]] tables",
                    fix,
                )],
            );
        }
        config
            .groups
            .extend(inline.into_iter().filter_map(|table| reader.group(table)));
    });
    for piece in &groups {
        reader.parse(piece, |reader, root| {
            for table in reader.list(root, "group", "[[group]]") {
                config.groups.extend(reader.group(table));
            }
        });
    }
    if reader.faults.is_empty() {
        config.lines = reader.lines;
        Ok(config)
    } else {
        Err(ConfigError::new(path, reader.faults))
    }
}

/// A table and its place in the document.
#[derive(Clone, Copy)]
struct Table<'a> {
    piece: &'a Piece,
    start: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    /// The document offset of `key`, or of the table's header if it has no such key.
    fn offset(&self, key: &str) -> usize {
        let found = self.entries.get_key_value(key);
        self.piece
            .origin(found.map_or(self.start, |(key, _)| key.span().start))
    }

    fn child(&self, value: &'a Spanned<DeValue<'a>>) -> Option<Self> {
        let entries = value.get_ref().as_table()?;
        Some(Self {
            start: value.span().start,
            entries,
            ..*self
        })
    }
}

#[derive(Default)]
struct Reader<'d> {
    document: &'d str,
    /// The offsets of the newlines, found when they are first needed.
    newlines: OnceCell<Vec<u32>>,
    faults: Vec<(Option<usize>, Fault)>,
    /// `None` if `[listen]` is at fault, so that members are not blamed for it.
    listen: Option<Listen>,
    /// `None` unless `[workers]` is there and readable.
    cache_bytes: Option<usize>,
    /// Where each id first stood.
    group_ids: HashMap<GroupId, usize>,
    groups: usize,
    members: usize,
    multicasts: Vec<std::net::IpAddr>,
    over_limit: bool,
    lines: super::Lines,
}

impl Reader<'_> {
    fn line(&self, offset: usize) -> usize {
        let newlines = self.newlines.get_or_init(|| {
            self.document
                .match_indices('\n')
                .map(|(at, _)| at as u32)
                .collect()
        });
        newlines.partition_point(|&newline| (newline as usize) < offset) + 1
    }

    fn stopped(&self) -> bool {
        self.over_limit || self.faults.len() >= MAX_FAULTS
    }

    fn report_at(&mut self, offset: usize, fault: Fault) {
        self.faults.push((Some(self.line(offset)), fault));
    }

    fn report(&mut self, table: Table<'_>, faults: impl IntoIterator<Item = Fault>) {
        for fault in faults.into_iter().take(MAX_FAULTS) {
            self.report_at(table.offset(&fault.field), fault);
        }
    }

    /// Hands the piece's root table to `then`, or reports why it cannot be parsed.
    fn parse(&mut self, piece: &Piece, then: impl FnOnce(&mut Self, Table<'_>)) {
        if self.stopped() {
            return;
        }
        let text = piece.text(self.document);
        if text.len() > MAX_PIECE_BYTES {
            let cause = format!(
                "one group, or the text outside the groups, is over {MAX_PIECE_BYTES} bytes"
            );
            let fix =
                "start each group with its own [[group]] line, and check for an unclosed bracket";
            return self.report_at(piece.origin(0), Fault::new("", cause, fix));
        }
        match DeTable::parse(&text) {
            Ok(root) => then(
                self,
                Table {
                    piece,
                    start: 0,
                    entries: root.get_ref(),
                },
            ),
            Err(error) => {
                let offset = error.span().map_or(0, |span| span.start);
                self.report_at(piece.origin(offset), syntax::fault(&error, &text, offset));
            }
        }
    }

    /// The tables of the array under `key`, whose header is written `header`.
    fn list<'a>(&mut self, parent: Table<'a>, key: &str, header: &str) -> Vec<Table<'a>> {
        let Some(value) = parent.entries.get(key) else {
            return Vec::new();
        };
        let items = value.get_ref().as_array();
        let tables = items.and_then(|items| items.iter().map(|item| parent.child(item)).collect());
        tables.unwrap_or_else(|| {
            let fix = format!("start each {key} with a {header} line, in double brackets, above its keys and tables");
            self.report(parent, [Fault::new(key, "must be a list of tables", fix)]);
            Vec::new()
        })
    }

    fn keys<T: DeserializeOwned>(&mut self, table: Table<'_>, subtables: &[&str]) -> Option<T> {
        let mut faults = Vec::new();
        let value = tree::read(
            syntax::to_tree(table.entries, subtables),
            subtables,
            &mut faults,
        );
        self.report(table, faults);
        value
    }

    /// Reads the optional table `[name]` and passes it through `check`. Gives `None` if anything
    /// in it is at fault.
    fn section<T: DeserializeOwned + Default, U>(
        &mut self,
        root: Table<'_>,
        name: &str,
        check: impl FnOnce(T, &mut Vec<Fault>) -> U,
    ) -> Option<U> {
        let before = self.faults.len();
        let (table, written) = match root.entries.get(name).map(|value| root.child(value)) {
            None => (root, T::default()),
            Some(Some(table)) => (table, self.keys(table, &[])?),
            Some(None) => {
                let mut fix = format!("write [{name}] on a line of its own, with its keys below");
                if tree::keys_of::<ListenTable>().contains(&name) {
                    fix.push_str("; the address goes under [listen]");
                }
                self.report(root, [Fault::new(name, "must be one table", fix)]);
                return None;
            }
        };
        let mut faults = Vec::new();
        let checked = check(written, &mut faults);
        self.report(table, faults);
        (self.faults.len() == before).then_some(checked)
    }

    /// Everything outside the groups.
    fn node(&mut self, root: Table<'_>, config: &mut Config) {
        let keys = root.entries.keys().map(|key| key.get_ref().as_ref());
        let unknown = keys.filter(|key| !TOP_LEVEL.contains(key));
        self.report(
            root,
            unknown.map(|key| suggest::unknown_key(key, &TOP_LEVEL)),
        );

        let mut api = config.listen.api;
        self.listen = self.section(root, "listen", |table: ListenTable, faults| {
            let listen = table.resolve(faults);
            api = listen.api;
            listen
        });
        config.listen = self.listen.clone().unwrap_or_default();

        let directory = config
            .path
            .as_deref()
            .and_then(Path::parent)
            .unwrap_or(Path::new(""));
        let token = self.section(root, "api", |table: ApiTable, faults| {
            let (token, settings) = table.resolve(directory, faults);
            config.api = settings;
            token
        });
        if let Some(None) = token {
            let listen = root
                .entries
                .get("listen")
                .and_then(|value| root.child(value));
            self.report(listen.unwrap_or(root), token::check_open_api(api).err());
        }
        config.token = token.flatten();

        let mut cache_bytes = None;
        self.section(root, "workers", |workers: WorkerSettings, faults| {
            cache_bytes = Some(workers.cache_bytes);
            workers.check(faults);
            config.workers = workers;
        });
        self.cache_bytes = cache_bytes;
        self.section(root, "control", |control, _| config.control = control);
        self.section(root, "data", |data, _| config.data = data);
        self.section(root, "log", |log, _| config.log = log);
        self.section(root, "store", |table: StoreTable, faults| {
            match table.resolve(directory) {
                Ok(store) => config.store = store,
                Err(fault) => faults.push(fault),
            }
        });
        if root.entries.contains_key("cluster") {
            self.section(root, "cluster", |table: ClusterTable, faults| {
                config.cluster = table.resolve(directory, &config.listen, faults);
            });
        }
    }

    fn duplicate_id(&mut self, table: Table<'_>, what: &str, id: &str, first: usize) {
        let cause = format!(
            "{what} {id:?} is already defined on line {}",
            self.line(first)
        );
        self.report(
            table,
            [Fault::new(
                "id",
                cause,
                format!("give each {what} its own id"),
            )],
        );
    }

    fn users(&mut self, root: Table<'_>) -> Vec<super::User> {
        let tables = self.list(root, "user", "[[user]]");
        self.report(root, super::check_user_count(tables.len()).err());
        let (mut users, mut ids) = (Vec::new(), HashMap::new());
        for table in tables {
            if self.stopped() {
                break;
            }
            let Some(user) = self.keys::<super::User>(table, &[]) else {
                continue;
            };
            self.report(table, user.check().err());
            let here = table.offset("id");
            let first = *ids.entry(user.id.clone()).or_insert(here);
            if first != here {
                self.duplicate_id(table, "user", user.id.as_str(), first);
            }
            self.lines.users.push(self.line(here));
            users.push(user);
        }
        users
    }

    fn group(&mut self, table: Table<'_>) -> Option<Group> {
        if self.stopped() {
            return None;
        }
        let member_tables = self.list(table, "member", "[[group.member]]");
        self.groups += 1;
        self.members += member_tables.len();
        let counts = rules::check_group_count(self.groups)
            .and_then(|()| rules::check_member_count(member_tables.len(), self.members));
        if let Err(fault) = counts {
            self.report(table, [fault]);
            self.over_limit = true;
            return None;
        }

        let settings = self.keys::<GroupSettings>(table, &["member", "direct"]);
        if let Some(GroupSettings { id, .. }) = &settings {
            let here = table.offset("id");
            let first = *self.group_ids.entry(id.clone()).or_insert(here);
            if first != here {
                self.duplicate_id(table, "group", id.as_str(), first);
            }
        }
        if let Some(settings) = &settings {
            self.report(table, settings.check_size(member_tables.len()).err());
            self.report(table, settings.feedback_faults());
            self.report(table, settings.home.as_ref().map(|_| only_shared("home")));
        }
        let limit = settings.as_ref().map_or(1, |group| group.max_transmitters);
        let direct = self.direct(table, limit);
        let members = self.members(settings.as_ref(), &member_tables);
        self.lines.groups.push(self.line(table.offset("id")));
        Some(Group {
            settings: settings?,
            members,
            direct,
        })
    }

    fn direct(&mut self, group: Table<'_>, max_transmitters: usize) -> Option<Box<Direct>> {
        let Some(table) = group.child(group.entries.get("direct")?) else {
            let fix = "write [group.direct] on a line of its own, with its keys below";
            self.report(group, [Fault::new("direct", "must be one table", fix)]);
            return None;
        };
        let direct = self.keys::<Direct>(table, &[])?;
        self.report(table, direct.faults());
        self.report(table, direct.seconds_faults(max_transmitters));
        if self.multicasts.contains(&direct.multicast) {
            let cause = format!("{} is another group's too", direct.multicast);
            self.report(
                table,
                [Fault::new("multicast", cause, "give each group its own")],
            );
        } else if self.multicasts.len() == MAX_DIRECT_GROUPS {
            let cause = format!("a node can be in {MAX_DIRECT_GROUPS} off-network groups at most");
            self.report(table, [Fault::new("multicast", cause, "remove some")]);
        } else {
            self.multicasts.push(direct.multicast);
        }
        Some(Box::new(direct))
    }

    fn members(&mut self, group: Option<&GroupSettings>, tables: &[Table<'_>]) -> Vec<Member> {
        let mut members: Vec<Member> = Vec::with_capacity(tables.len());
        let mut ids = HashMap::with_capacity(tables.len());
        // `Member::clash` for each member would be quadratic.
        let mut receivers = HashMap::with_capacity(tables.len());
        let mut keys = HashMap::new();
        for &table in tables {
            if self.stopped() {
                break;
            }
            let Some(member) = self.keys::<Member>(table, &[]) else {
                continue;
            };
            self.report(table, member.faults_on(self.listen.as_ref()));
            self.report(table, member.node.as_ref().map(|_| only_shared("node")));
            let here = table.offset("id");
            let first = *ids.entry(member.id.clone()).or_insert(here);
            if first != here {
                self.duplicate_id(table, "member", member.id.as_str(), first);
            }
            for (field, address) in member.destinations() {
                let first = *receivers.entry(address).or_insert(members.len());
                if let Some(other) = members.get(first) {
                    self.report(table, [rules::shared_address(field, address, &other.id)]);
                }
            }
            if let Some(key) = &member.control_key {
                let first = *keys.entry(key.clone()).or_insert(members.len());
                let other = members.get(first);
                self.report(table, other.map(|other| rules::shared_key(&other.id)));
            }
            let own_ssrc = group.and_then(|group| super::check_control_ssrc(&group.id, &member));
            self.report(table, own_ssrc);
            let cache_bytes = self.cache_bytes.unwrap_or(usize::MAX);
            self.report(
                table,
                group.and_then(|group| member.video_fault(group, cache_bytes)),
            );
            members.push(member);
        }
        members
    }
}

fn only_shared(key: &str) -> Fault {
    let fix = format!("remove `{key}`, or make the group through the API of a cluster's node");
    Fault::new(key, "a group of the config file stays on this node", fix)
}
