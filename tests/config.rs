//! The config file, JSON definitions and `mcrelay check`, as an operator meets them.

use std::{fmt::Write, fs, net::SocketAddr, path::Path, process::Command};

use mcrelay::config::{Config, ConfigError, GroupSettings, Listen, Member, Role, from_json};
use tempfile::tempdir;

const MANUAL: &str = include_str!("../docs/configuration.md");

/// Four lines: the member's further keys start on line 5.
const MEMBER: &str = "[[group]]\nid = 'g'\n[[group.member]]\nid = 'm'\n";

fn manual_example() -> &'static str {
    let (_, rest) = MANUAL.split_once("```toml\n").unwrap();
    rest.split_once("```").unwrap().0
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn lines(error: &ConfigError) -> Vec<usize> {
    error.faults().filter_map(|(line, _)| line).collect()
}

/// The text has exactly one fault, on `line`, whose message contains `words`.
#[track_caller]
fn refused(text: &str, line: usize, words: &str) {
    let error = Config::parse(text).expect_err(text);
    assert_eq!(lines(&error), [line], "{text}\n{error}");
    assert!(error.to_string().contains(words), "{text}\n{error}");
}

/// A member with `keys`, from line 5, on a relay whose video is on `listen`.
fn member_on(listen: &str, keys: &str) -> String {
    format!("{MEMBER}{keys}\n[listen]\nvideo = {listen}\n")
}

fn load_bytes(bytes: &[u8]) -> Result<Config, ConfigError> {
    let directory = tempdir().unwrap();
    let path = directory.path().join("relay.toml");
    fs::write(&path, bytes).unwrap();
    Config::load(path)
}

/// The text in every encoding and line ending that must read alike.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let mut forms = Vec::new();
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            forms.push(text.into_bytes());
        }
    }
    forms
}

#[test]
fn empty_file_listens_on_loopback() {
    let config = Config::parse("").unwrap();
    assert_eq!(config.listen.video, [address("127.0.0.1:5004")]);
    assert_eq!(config.listen.audio, [address("127.0.0.1:5006")]);
    assert_eq!(config.listen.api, address("127.0.0.1:8470"));
    assert!(config.groups.is_empty() && config.token.is_none());
    let free_ports = Config::parse("listen.video = '127.0.0.1:0'").unwrap();
    assert_eq!(free_ports.listen.audio, [address("127.0.0.1:0")]);
}

#[test]
fn worker_keys_reach_the_workers() {
    let core = Config::default().workers.cores[0];
    let text = format!(
        "[workers]\ncores = [{core}, {core}]\nengine = 'io_uring'\nbatch_window_us = 7\n\
         segmentation = false\nzero_copy = true\nmax_packet_bytes = 9_000\npacket_buffers = 0x40\n\
         receive_buffer_bytes = 5000\nsend_buffer_bytes = 6000"
    );
    let settings = Config::parse(&text).unwrap().media_settings();
    assert_eq!(settings.cores, [core, core]);
    assert_eq!(settings.engine, mcrelay::media::EngineChoice::IoUring);
    assert_eq!(settings.batch_window.as_micros(), 7);
    assert_eq!((settings.segmentation, settings.zero_copy), (false, true));
    assert_eq!(
        (settings.max_packet_bytes, settings.packet_buffers),
        (9000, 64)
    );
    assert_eq!(
        (settings.receive_buffer_bytes, settings.send_buffer_bytes),
        (5000, 6000)
    );
}

#[test]
fn the_off_network_example_is_valid() {
    let config = Config::parse(include_str!("../examples/off-network.toml")).unwrap();
    assert!(config.groups[0].direct.is_some());
}

#[test]
fn the_cluster_example_is_valid() {
    let config = Config::parse(include_str!("../examples/cluster.toml")).unwrap();
    assert_eq!(config.cluster.unwrap().listen, address("127.0.0.1:5010"));
}

#[test]
fn faults_under_cluster_are_named() {
    refused("[cluster]\netcd = ['http://e:1']", 1, "node: is missing");
    refused("[cluster]\nnode = 'a'", 1, "must list 1 to 16");
    for (urls, words) in [
        ("'e:1'", "a URL with a port"),
        ("'http://e'", "a URL with a port"),
        ("'http://e:1/v3'", "a URL with a port"),
        ("'http://u:p@e:1'", "has credentials"),
        ("'http://e:1', 'https://f:1'", "mixes"),
    ] {
        refused(&format!("[cluster]\nnode = 'a'\netcd = [{urls}]"), 3, words);
    }
    let table = "[cluster]\nnode = 'a'\netcd = ['http://[::1]:1/']\n";
    for (key, words) in [
        ("lease_s = 1", "from 2 to 60"),
        ("cut_off = 'held'", "did you mean \"hold\""),
        ("prefix = ''", "visible ASCII"),
        ("secret_file = '/dev/null'", "32 to 4096 bytes"),
        ("secret_file = '/dev/zero'", "32 to 4096 bytes"),
        ("listen = '127.0.0.1:8470'", "the API's address"),
        ("advertise = '0.0.0.0'", "one host"),
        ("etcd_user = 'u'", "needs `etcd_password_file`"),
        ("etcd_ca_file = 'ca'", "no effect on plain HTTP"),
    ] {
        refused(&format!("{table}{key}"), 4, words);
    }
    let wildcard = format!("{table}[listen]\nvideo = '0.0.0.0:5004'");
    refused(&wildcard, 1, "advertise: is missing");
}

#[test]
fn manual_lists_every_key() {
    for (header, before) in [
        ("[listen]", ""),
        ("[api]", ""),
        ("[workers]", ""),
        ("[control]", ""),
        ("[store]", ""),
        ("[data]", ""),
        ("[log]", ""),
        ("[cluster]", ""),
        ("[[group]]", ""),
        ("[[user]]", ""),
        ("[[group.member]]", "[[group]]\nid = 'g'\n"),
        ("[group.direct]", "[[group]]\nid = 'g'\n"),
    ] {
        let error = Config::parse(&format!("{before}{header}\nzzzzzzzz = 1")).unwrap_err();
        let keys = error
            .faults()
            .find_map(|(_, fault)| fault.fix.split_once("the keys here are "));
        let (_, section) = MANUAL.split_once(&format!("## `{header}`")).unwrap();
        let section = section.split("\n## ").next().unwrap();
        for key in keys
            .unwrap()
            .1
            .split(", ")
            .filter(|key| !["member", "direct"].contains(key))
        {
            assert!(
                section.contains(&format!("\n| `{key}` |")),
                "{header} {key}"
            );
        }
    }
}

#[test]
fn control_port_follows_video_and_is_the_relays_own() {
    let control = |text: &str| Config::parse(text).unwrap().listen.control;
    assert_eq!(control(""), [address("127.0.0.1:5008")]);
    assert_eq!(control("listen.video = '[::1]:0'"), [address("[::1]:0")]);
    // It takes no port above its own.
    assert_eq!(control("listen.control = '127.0.0.1:5003'")[0].port(), 5003);
    refused("[listen]\ncontrol = '0.0.0.0:5007'", 2, "overlaps");
    refused("[listen]\naudio = '127.0.0.1:5008'", 1, "port + 4");
    refused(
        &format!("{MEMBER}video = '127.0.0.1:5008'"),
        5,
        "relay's own",
    );
}

#[test]
fn store_lies_beside_the_file_unless_it_is_turned_off() {
    let config = load_bytes(b"").unwrap();
    assert_eq!(
        config.store,
        Some(config.path.unwrap().with_file_name("state"))
    );
    assert_eq!(load_bytes(b"store.persist = false").unwrap().store, None);
    assert!(load_bytes(b"store.path = 'relay.toml'").is_err());
    refused("[store]\npath = ''", 2, "is empty");
}

#[test]
fn transmission_control_keys_have_their_rules() {
    let member = format!("{MEMBER}video = '127.0.0.1:6000'\n");
    for (line, words) in [
        ("control = '127.0.0.1:5008'", "relay's own"),
        ("control = '[::1]:6004'", "no IPv6 address for control"),
        ("control_ssrc = 1", "without `control`"),
        ("control_mki = 1", "without `control_key`"),
        ("max_streams = 0", "from 1 to 255"),
    ] {
        refused(&format!("{member}{line}"), 6, words);
    }
    let other = |id| format!("[[group.member]]\nid = '{id}'\nvideo = '127.0.0.{id}:6000'\n");
    let control = "control = '127.0.0.1:6004'\n";
    refused(
        &format!("{member}{control}{}{control}", other(2)),
        10,
        "already receives",
    );
    let group = "[[group]]\nid = 'g'\n";
    let three = [1, 2, 3].map(other).concat();
    refused(&format!("{group}private = true\n{three}"), 3, "two members");
    refused(&format!("{group}initiator = 'm'"), 3, "without `private`");
    refused(&format!("{group}revoke_grace_ms = 10001"), 3, "0 to 10000");
    refused("[control]\nvideo_ssrc_field = 14", 2, "23 to 24");
}

#[test]
fn control_key_is_never_shown() {
    let key = "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcQ==";
    let member = format!("{MEMBER}video = '127.0.0.1:6000'\ncontrol = '127.0.0.1:6004'\n");
    let config = Config::parse(&format!("{member}control_key = '{key}'")).unwrap();
    let defined = &config.groups[0].members[0];
    assert_eq!(defined.control_key.as_ref().unwrap().reveal(), key);
    let mut shown = format!("{config:?}{}", serde_json::to_string(defined).unwrap());
    for wrong in [
        format!("'{}'", &key[..24]),
        format!("['{key}']"),
        key.into(),
    ] {
        let error = Config::parse(&format!("{member}control_key = {wrong}")).unwrap_err();
        assert_eq!(lines(&error), [7]);
        shown += &error.to_string();
    }
    assert!(
        !shown.contains("c2VjcmV0") && !shown.contains("115, 101"),
        "{shown}"
    );
}

#[test]
fn slips_get_the_right_name() {
    refused(
        "[workers]\nbatch_window = 1",
        2,
        "did you mean `batch_window_us`?",
    );
    refused("[workers]\nZeroCopy = true", 2, "did you mean `zero_copy`?");
    refused(
        "[workers]\nengine = 'io-uring'",
        2,
        r#"did you mean "io_uring"?"#,
    );
    refused(
        "[workers]\nengine = 'dpdk'",
        2,
        r#""auto" or "io_uring" or "sockets""#,
    );
    refused("\n[worker]\nengine = 'auto'", 2, "did you mean `workers`?");
    refused("[[groups]]\nid = 'g'", 1, "did you mean `group`?");
    refused(
        "[[group]]\nid = 'g'\n[[group.members]]",
        3,
        "did you mean `member`?",
    );
    refused("[[group]]\nid = 'g'\n[[member]]", 3, "[[group.member]]");
    refused(
        &format!("{MEMBER}vidoe = '127.0.0.1:6000'"),
        5,
        "did you mean `video`?",
    );
    refused("[listen]\ntoken_file = 't'", 2, "move it to [api]");
    refused(
        "[listen]\ntokenfile = 't'",
        2,
        "did you mean `token_file`, in [api]?",
    );
    refused("engine = 'auto'", 1, "move it to [workers]");
    refused("api = '127.0.0.1:1'", 1, "goes under [listen]");
    let late = format!("{MEMBER}video = '127.0.0.1:6000'\nmax_transmitters = 2");
    refused(&late, 6, "above its members");
}

#[test]
fn wrong_shapes_and_syntax_have_a_line_and_a_fix() {
    refused("\n[group]\nid = 'g'", 2, "[[group]] line");
    refused("\n[[group.member]]\nid = 'm'", 2, "[[group]] line");
    refused(
        "[[group]]\nid = 'g'\n[group.member]",
        3,
        "[[group.member]] line",
    );
    refused("\n[[listen]]", 2, "write [listen]");
    refused("\n\n[[group]]\ndscp = 1", 3, "add `id`");
    refused(MEMBER, 3, "add `video`");
    refused("[listen]\nvideo = 127.0.0.1:5004", 2, "in quotes");
    refused("[[group]]\nid = “g”", 2, "typographic");
    refused("[[group]]\nid\u{a0}= 'g'", 2, "no-break space");
    refused("[[group]]\nid = 'g'\nid = 'h'", 3, "keep one");
    refused(
        "[listen]\n[[group]]\nid = 'g'\n[listen]",
        4,
        "each table once",
    );
    refused("[api]\ntoken_file = \"C:\\relay\\key\"", 2, "backslash");
    refused("[[group]]\nid = 'g'\n[[group]\nid = 'h'", 3, "header alone");
    refused("group = [{id = 'g'}]\n[[group]]\nid = 'h'", 1, "both");
}

#[test]
fn wrong_values_say_what_to_write() {
    let group = |key: &str, words| refused(&format!("[[group]]\nid = 'g'\n{key}"), 3, words);
    for value in ["0", "65", "-1", "1.5", "inf", "99999999999999999999", "[1]"] {
        group(&format!("max_transmitters = {value}"), "from 1 to 64");
    }
    group("dscp = 64", "from 0 to 63");
    group("dscp = '34'", "without quotes");
    group("queueing = 'yes'", "true or false");
    group("media = 1", r#""clear" or "protected""#);
    refused("[workers]\nbatch_window_us = 100001", 2, "from 0 to 100000");
    refused("[workers]\ncores = 2", 2, "square brackets");
    refused("[listen]\nvideo = 'localhost:5004'", 2, "not looked up");
    refused("[listen]\nvideo = ['127.0.0.1']", 2, "and a port");
    refused("[[group]]\nid = 7", 2, "in quotes");
    refused("[[group]]\nid = ''", 2, "not blank");
    refused("[[group]]\nid = '..'", 2, "path");
    refused("[[group]]\nid = \"a\\u001b[2J\"", 2, r"a\u{1b}[2J");
    refused(
        &format!("[[group]]\nid = '{}'", "x".repeat(256)),
        2,
        "255 bytes",
    );
    Config::parse(&format!(
        "[[group]]\nid = '{}'\nmax_transmitters = 64",
        "x".repeat(255)
    ))
    .unwrap();
}

#[test]
fn workers_must_be_able_to_run() {
    let usable = Config::default().workers.cores;
    let foreign = (0..).find(|core| !usable.contains(core)).unwrap();
    refused(
        &format!("[workers]\ncores = [{foreign}]"),
        2,
        "may not run on",
    );
    refused("[workers]\ncores = []", 2, "1 to 1024 cores");
    refused(
        "[workers]\nengine = 'sockets'\nzero_copy = true",
        3,
        "no zero-copy",
    );
}

#[test]
fn listeners_may_not_overlap() {
    let listen = |keys: &str, line, words| refused(&format!("[listen]\n{keys}"), line, words);
    listen("audio = '127.0.0.1:5005'", 2, "overlaps 127.0.0.1:5004");
    listen("audio = '127.0.0.1:5003'", 2, "RTCP");
    listen("video = ['0.0.0.0:5004', '[::]:5004']", 2, "[::] both");
    listen(
        "video = ['127.0.0.1:5004', '127.0.0.1:6004']",
        2,
        "two ports on one address",
    );
    listen("video = '127.0.0.1:65535'", 2, "no port above");
    listen("video = '127.0.0.1:65534'", 1, "port + 2");
    listen("video = '239.1.1.1:5004'", 2, "multicast");
    listen("video = []", 2, "1 to 8");
    Config::parse("[listen]\nvideo = ['0.0.0.0:5004', '[::1]:5004']").unwrap();
}

#[test]
fn members_need_a_usable_address() {
    for (keys, line, words) in [
        ("video = '0.0.0.0:6000'", 5, "wildcard"),
        ("video = '239.1.1.1:6000'", 5, "multicast"),
        ("video = '[::ffff:239.1.1.1]:6000'", 5, "multicast"),
        ("video = '255.255.255.255:6000'", 5, "broadcast"),
        ("video = '127.0.0.1:0'", 5, "port 0"),
        ("video = '127.0.0.1:65535'", 5, "RTCP"),
        ("video = '[fe80::1]:6000'", 5, "interface"),
        ("video = '[::1]:6000'", 5, "add an IPv6 address to `video`"),
        (
            "video = '127.0.0.1:6000'\naudio = '[::1]:6002'",
            6,
            "to `audio`",
        ),
        (
            "video = '127.0.0.1:6000'\nsource = '0.0.0.0'",
            6,
            "wildcard",
        ),
        (
            "video = '127.0.0.1:6000'\nsource = '127.0.0.1:0'",
            6,
            "port 0",
        ),
        (
            "video = '127.0.0.1:6000'\nvia = '127.0.0.2'",
            6,
            "does not listen",
        ),
        ("video = '127.0.0.1:6000'\nvia = '::1'", 6, "IPv4"),
        (
            "video = '127.0.0.1:6000'\nrole = 'receive_only'\ngranted = true",
            7,
            "cannot transmit",
        ),
    ] {
        refused(&format!("{MEMBER}{keys}"), line, words);
    }
    Config::parse(&member_on(
        "'[::]:5004'",
        "video = '127.0.0.1:6000'\nvia = '127.0.0.2'",
    ))
    .unwrap();
    let foreign = member_on(
        "'0.0.0.0:5004'",
        "video = '127.0.0.1:6000'\nvia = '203.0.113.9'",
    );
    refused(&foreign, 6, "does not listen");
}

#[test]
fn a_member_cannot_be_the_relay() {
    for (listen, ip) in [
        ("'127.0.0.1:5004'", "127.0.0.1"),
        ("'127.0.0.1:5004'", "[::ffff:127.0.0.1]"),
        ("'0.0.0.0:5004'", "127.0.0.9"),
        ("'[::]:5004'", "127.0.0.1"),
    ] {
        for port in 5003..=5007 {
            refused(
                &member_on(listen, &format!("video = '{ip}:{port}'")),
                5,
                "relay's own",
            );
        }
        for keys in [
            format!("video = '{ip}:5002'"),
            format!("video = '{ip}:5009'"),
            format!("video = '{ip}:5003'\nrtcp_mux = true"),
            "video = '203.0.113.9:5004'".into(),
        ] {
            Config::parse(&member_on(listen, &keys)).unwrap();
        }
    }
    Config::parse(&format!("{MEMBER}video = '127.0.0.2:5004'")).unwrap();
}

#[test]
fn ports_picked_at_start_are_checked_once_known() {
    let config = Config::parse(&member_on("'127.0.0.1:0'", "video = '127.0.0.1:5004'")).unwrap();
    let faults = config.groups[0].members[0].faults(&Listen::default());
    assert!(faults[0].cause.contains("relay's own"), "{faults:?}");
}

#[test]
fn ids_and_receiving_addresses_are_unique() {
    let first = format!("{MEMBER}video = '127.0.0.1:6000'\n");
    let second = |keys: &str| format!("{first}[[group.member]]\n{keys}");
    refused(&format!("{first}{first}"), 7, "already defined on line 2");
    refused(
        &second("id = 'm'\nvideo = '127.0.0.1:6002'"),
        7,
        "already defined on line 4",
    );
    refused(
        &second("id = 'n'\nvideo = '[::ffff:127.0.0.1]:6000'"),
        8,
        r#"member "m""#,
    );
    refused(
        &second("id = 'n'\nvideo = '127.0.0.1:6002'\naudio = '127.0.0.1:6000'"),
        9,
        "already receives",
    );
    Config::parse(&second(
        "id = 'n'\nvideo = '127.0.0.1:6000'\nrole = 'send_only'",
    ))
    .unwrap();
    Config::parse(&format!("{first}{}", first.replace("'g'", "'h'"))).unwrap();

    let member = |id| from_json::<Member>(id, br#"{"video": "127.0.0.1:6000"}"#).unwrap();
    assert_eq!(member("n").clash([&member("m")]).unwrap().field, "video");
    assert_eq!(member("m").clash([&member("m")]), None);
}

#[test]
fn all_faults_come_at_once_in_file_order() {
    let text = "[[group]]\nid = 'g'\nqueuing = true\ndscp = 99\n\
                [workers]\nengine = 'x'\n\
                [[group.member]]\nid = 'm'\nvideo = '127.0.0.1:0'\npriority = 256\n\
                [[group]]\nid = oops\n\
                [[group]]\nid = 'g'";
    assert_eq!(
        lines(&Config::parse(text).unwrap_err()),
        [3, 4, 6, 9, 10, 12, 14]
    );

    let error = Config::parse(&"[[group]]\n".repeat(5000)).unwrap_err();
    assert_eq!(error.faults().count(), 100);
    assert!(error.to_string().ends_with("stopped after 100 faults"));
}

#[test]
fn every_toml_spelling_of_a_group_reads_alike() {
    let plain = Config::parse(&format!("{MEMBER}video = '127.0.0.1:6000'")).unwrap();
    for text in [
        "group = [\n{id = 'g', member = [{id = 'm', video = '127.0.0.1:6000'}]}\n]",
        "  [[ \"gr\\u006fup\" ]] # [[group]]\nid = 'g'\nmember = [\n{id = 'm', video = '127.0.0.1:6000'},\n]",
        "[[group]]\nid = '''\ng'''\n[listen]\n[['group' . member]]\nid = 'm'\nvideo = '[::ffff:127.0.0.1]:6000'",
    ] {
        assert_eq!(Config::parse(text).unwrap().groups, plain.groups, "{text}");
    }
    let quoted = Config::parse("[[group]]\nid = '''\n[[group]]'''").unwrap();
    assert_eq!(quoted.groups[0].settings.id.as_str(), "[[group]]");
}

#[test]
fn damaged_files_never_panic_and_always_get_a_line() {
    let mut random = fastrand::Rng::with_seed(2);
    let debris = [
        '[', ']', '{', '"', '\'', '\n', '=', '.', '#', 'é', '\\', ' ', '0',
    ];
    for _ in 0..3000 {
        let mut text: Vec<char> = manual_example().chars().collect();
        for _ in 0..3 {
            let at = random.usize(..text.len() - 4);
            text.splice(at..at + random.usize(..4), random.choice(debris));
        }
        let text: String = text.into_iter().collect();
        let is_toml = text.parse::<toml::Table>().is_ok();
        match Config::parse(&text) {
            Ok(_) => assert!(is_toml, "{text}"),
            Err(error) => {
                assert_eq!(lines(&error).len(), error.faults().count(), "{text}");
                assert_eq!(
                    error.to_string().contains("not valid TOML"),
                    !is_toml,
                    "{text}\n{error}"
                );
            }
        }
    }
}

#[test]
fn encodings_and_line_endings_read_like_a_clean_file() {
    let text = manual_example().replace("engine-7", "Löschzug 🚒");
    let clean = Config::parse(&text).unwrap();
    assert_eq!(clean.groups[0].members[1].role, Role::ReceiveOnly);
    for bytes in saved_forms(&text) {
        assert_eq!(load_bytes(&bytes).unwrap().groups, clean.groups);
    }
    for bytes in saved_forms("# é\n\n[nonsense]\n") {
        assert_eq!(lines(&load_bytes(&bytes).unwrap_err()), [3]);
    }
}

#[test]
fn other_encodings_are_refused_at_their_line() {
    let cases: [(&[u8], usize); 5] = [
        (b"[[group]]\r\nid = 'L\xf6schzug'", 2),
        (b"\xff\xfe\0\0#\0\0\0", 1),
        (b"#\0\n\0\0\xd8#\0", 2),
        (b"#\0\n\0#", 2),
        (b"# a\n#\0 \0", 2),
    ];
    for (bytes, line) in cases {
        let error = load_bytes(bytes).unwrap_err();
        assert_eq!(lines(&error), [line], "{error}");
        assert!(error.to_string().contains("save the file as UTF-8"));
    }
}

#[test]
fn the_token_is_required_off_loopback_and_never_shown() {
    refused("[listen]\napi = '0.0.0.0:8470'", 2, "token_file");
    refused("[api]\ntoken_file = 'no-such-file'", 2, "no-such-file");
    Config::parse("[listen]\napi = '[::ffff:127.0.0.1]:8470'").unwrap();

    let directory = tempdir().unwrap();
    let path = directory.path().join("relay.toml");
    fs::write(
        &path,
        "[listen]\napi = '0.0.0.0:8470'\n[api]\ntoken_file = 'token'",
    )
    .unwrap();
    let with_token = |bytes: &[u8]| {
        fs::write(directory.path().join("token"), bytes).unwrap();
        Config::load(&path)
    };
    for bytes in saved_forms("s3cret\n") {
        let config = with_token(&bytes).unwrap();
        assert!(!format!("{config:?}").contains("s3cret"));
        let token = config.token.unwrap();
        assert!(token.matches("s3cret") && !token.matches("s3cre") && !token.matches(""));
    }
    for text in [
        "",
        " \r\n",
        "\u{feff}",
        "s3cret\nmore",
        "s3creté",
        &"s3cret".repeat(700),
    ] {
        let error = with_token(text.as_bytes()).unwrap_err();
        assert_eq!(lines(&error), [4]);
        assert!(!format!("{error} {error:?}").contains("s3cret"));
    }
}

#[test]
fn sizes_and_counts_have_limits() {
    let mut group = String::from("[[group]]\nid = 'g'\n");
    for n in 0..10_000 {
        writeln!(
            group,
            "[[group.member]]\nid = 'm{n}'\nvideo = '127.0.0.1:{}'",
            10_000 + n
        )
        .unwrap();
    }
    assert_eq!(
        Config::parse(&group).unwrap().groups[0].members.len(),
        10_000
    );
    refused(
        &format!("{group}[[group.member]]"),
        1,
        "more than 10000 members",
    );

    let groups: String = (0..100_050)
        .map(|n| format!("[[group]]\nid='{n}'\n"))
        .collect();
    refused(&groups, 200_001, "more than 100000 groups");
    assert!(mcrelay::config::check_member_count(1, 1_000_000).is_ok());
    assert!(mcrelay::config::check_member_count(1, 1_000_001).is_err());

    refused(
        &format!("#{}", "x".repeat(16 << 20)),
        1,
        "over 16777216 bytes",
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((256 << 20) + 1).unwrap();
    assert!(
        Config::load(file.path())
            .unwrap_err()
            .to_string()
            .contains("larger than")
    );
}

#[test]
fn json_bodies_take_the_keys_of_the_file() {
    let keys = "video = '127.0.0.1:6000'\naudio = '127.0.0.1:6002'\nsource = '127.0.0.2'\n\
                audio_source = '127.0.0.2:9'\nssrc = 0xffffffff\naudio_ssrc = 2\nvia = '127.0.0.1'\n\
                rtcp_mux = true\nrole = 'send_only'\npriority = 5\nmay_preempt = true\ngranted = true";
    let group = Config::parse(&format!("{MEMBER}{keys}"))
        .unwrap()
        .groups
        .remove(0);
    let body = serde_json::to_vec(&group.members[0]).unwrap();
    assert_eq!(from_json::<Member>("m", &body).unwrap(), group.members[0]);
    assert_eq!(
        serde_json::from_slice::<Member>(&body).unwrap(),
        group.members[0]
    );
    assert_eq!(
        from_json::<GroupSettings>("g", b"").unwrap(),
        group.settings
    );

    let fields = |id, body: &str| {
        let faults = from_json::<Member>(id, body.as_bytes()).unwrap_err();
        faults
            .into_iter()
            .map(|fault| fault.field)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        fields("m", r#"{"id": "n", "rol": "both", "ssrc": -1}"#),
        ["id", "rol", "ssrc", "video"]
    );
    assert_eq!(
        fields("\n", r#"{"video": "127.0.0.1:6000", "audio": null}"#),
        ["id"]
    );
    assert_eq!(fields("m", "[]"), [""]);
    assert_eq!(fields("m", "{"), [""]);
}

fn check(path: &Path) -> (Option<i32>, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcrelay"));
    let output = command
        .args(["check", "--config"])
        .arg(path)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[test]
fn check_prints_a_summary_or_the_faults() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("relay.toml");
    let (code, _, errors) = check(&path);
    assert_eq!(code, Some(1));
    assert!(
        errors.contains("relay.toml: cannot read the file"),
        "{errors}"
    );

    fs::write(&path, manual_example()).unwrap();
    let (code, summary, errors) = check(&path);
    assert_eq!((code, summary.lines().count(), &*errors), (Some(0), 1, ""));
    assert!(summary.contains("ok: 1 group, 2 members"), "{summary}");

    let text = "[[group]]\nid = 'g'\nmax_transmiters = 2\n\n[[group.member]]\nid = 'm'\nvideo = '127.0.0.1:5005'";
    fs::write(&path, text).unwrap();
    let (code, summary, errors) = check(&path);
    assert_eq!((code, &*summary), (Some(1), ""));
    let errors = errors.replace(path.to_str().unwrap(), "relay.toml");
    assert_eq!(errors.lines().count(), 4);
    assert!(
        MANUAL.contains(&errors),
        "the manual shows other output than:\n{errors}"
    );
}

#[test]
#[ignore = "needs a network namespace and iproute2"]
fn every_local_address_is_the_relays_own_under_a_wildcard() {
    let own = ["10.9.0.1", "10.9.0.3", "[fd00::1]", "[fe80::1%1]", "[::1]"];
    let foreign = ["10.9.0.2", "[fd00::2]", "[fe80::2%1]"];
    let mut text = String::from("listen.video = '[::]:5004'\n[[group]]\nid = 'g'\nmember = [\n");
    for ip in own.iter().chain(&foreign) {
        writeln!(text, "{{id = '{ip}', video = '{ip}:5004'}},").unwrap();
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text + "]").unwrap();
    let script = r#"ip link set lo up
        for address in 10.9.0.1 10.9.0.3; do ip address add $address/32 dev lo; done
        for address in fd00::1 fe80::1; do ip address add $address/128 dev lo nodad; done
        for family in ipv4 ipv6; do echo $2 > /proc/sys/net/$family/ip_nonlocal_bind; done
        exec "$0" check --config "$1""#;
    // With `ip_nonlocal_bind`, the foreign addresses can be bound too.
    for nonlocal_bind in ["0", "1"] {
        let output = Command::new("unshare")
            .args(["-Urn", "sh", "-ec", script, env!("CARGO_BIN_EXE_mcrelay")])
            .args([file.path(), Path::new(nonlocal_bind)])
            .output()
            .unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        let is_refused = |ip: &&str| errors.contains(&format!("{ip}:5004 is the relay's own"));
        assert!(
            own.iter().all(is_refused) && !foreign.iter().any(is_refused),
            "{errors}"
        );
    }
}

#[test]
fn keys_that_would_repeat_a_nonce_are_refused() {
    let member = |id: u16| {
        format!(
            "[[group.member]]\nid = '{id}'\nvideo = '127.0.0.1:60{id}0'\n\
             control = '127.0.0.1:60{id}4'\ncontrol_key = '{}'\n",
            "A".repeat(38)
        )
    };
    let group = format!("[[group]]\nid = 'foobar'\n{}", member(1));
    refused(
        &format!("{group}control_ssrc = 0xbf9cf968"),
        8,
        "relay_ssrc",
    );
    refused(&format!("{group}{}", member(2)), 12, "the same key");
    Config::parse(&format!("{group}[[group]]\nid = 'b'\n{}", member(1))).unwrap();
}
