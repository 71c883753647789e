//! The configuration file, definitions in JSON, the store's records, request headers, the
//! handover's messages, and the small text parsers.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Parser, Target, run_one_of, seeds_of, texts};
use crate::api::fuzzing as api;
use crate::cli::client::commands::Command;
use crate::cli::ctl::definition::assignment;
use crate::cli::demo::readings::Counters;
use crate::cli::http::{Endpoint, next_event};
use crate::config::{self, Config, ControlKey, GroupSettings, Member, MemberId, User, encoding};
use crate::control::events::EventId;
use crate::data::ItemId;
use crate::handover::fuzzing as handover;
use crate::policy::Source;
use crate::store::fuzzing as store;

pub const CONFIG: Target = Target {
    run: |input| run_one_of(PARSERS, input),
    seeds: || seeds_of(PARSERS),
};

const PARSERS: &[Parser] = &[
    Parser {
        run: file,
        seeds: file_seeds,
    },
    Parser {
        run: definition::<GroupSettings>,
        seeds: || texts(&[GROUP]),
    },
    Parser {
        run: definition::<Member>,
        seeds: || texts(&[MEMBER]),
    },
    Parser {
        run: definition::<User>,
        seeds: || texts(&["{}"]),
    },
    Parser {
        run: word,
        seeds: || texts(WORDS),
    },
    Parser {
        run: events,
        seeds: || texts(&["id: 1-2\nevent: x\ndata: {\"a\":1}\n\n: alive\n\n"]),
    },
    Parser {
        run: metrics,
        seeds: || texts(&[METRICS]),
    },
    Parser {
        run: store::journal,
        seeds: store::journal_seeds,
    },
    Parser {
        run: store::record,
        seeds: store::record_seeds,
    },
    Parser {
        run: api::request,
        seeds: api::request_seeds,
    },
    Parser {
        run: handover::messages,
        seeds: handover::seeds,
    },
];

const GROUP: &str =
    r#"{"max_transmitters":2,"dscp":34,"ladder":[{"kbps":900},{"kbps":300,"frame_rate":7.5}]}"#;
const MEMBER: &str = r#"{"video":"192.0.2.1:6000","source":"[2001:db8::1]","ssrc":7,"role":"send_only",
    "control":"192.0.2.1:6004","parameter_sets":["Z0IAHg=="],"priority":3}"#;
const WORDS: &[&str] = &[
    "sip:a@example.org",
    "[::ffff:192.0.2.1]:5004",
    "http://localhost:8470/",
    "00000000000000ab-7",
    "00000000000000ab",
    "update H264 15fps",
    "receive a",
    "ssrc=0x10",
    "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA==",
];
const METRICS: &str = "mcrelay_packets_received_total 1\nmcrelay_packets_relayed_total 1\n\
    mcrelay_packets_dropped_total{reason=\"not_granted\"} 0\nmcrelay_packets_sent_total 1\n\
    mcrelay_sends_total 1\nmcrelay_segmented_sends_total 0\nmcrelay_residence_seconds_sum 0.1\n\
    mcrelay_residence_seconds_count 1\nmcrelay_residence_seconds_bucket{le=\"0.5\"} 1\n";

fn file_seeds() -> Vec<Vec<u8>> {
    let examples = [
        include_str!("../../examples/relay.toml"),
        include_str!("../../examples/clients.toml"),
        include_str!("../../examples/off-network.toml"),
    ];
    // Changes to comments would waste the fuzzer's time.
    let bare = |example: &str| -> Vec<u8> {
        let lines = example
            .lines()
            .map(|line| line.split('#').next().unwrap().trim());
        lines
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\n"])
            .collect::<String>()
            .into()
    };
    let mut seeds = Vec::from(examples.map(bare));
    let inline =
        "\u{feff}group = [{ id = 'é', member = [{ id = \"a\", video = \"[::1]:6000\" }] }]\r\n";
    seeds.extend(texts(&[
        inline,
        "[[user]]\nid = 'a'\n[workers]\ncores = [0]\n[data]\n[control]\n",
"[api]\nallowed_hosts = ['a.example']\nallowed_origins = ['https://a.example:8443']\n[log]\n",
    ]));
    seeds.push(inline.encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds
}

fn file(bytes: &[u8]) {
    let Ok(text) = encoding::decode(bytes.into(), config::MAX_FILE_BYTES) else {
        return;
    };
    // Such keys would have the fuzzer open files of its choice.
    if text.contains("_file") || text.contains("tls_") {
        return;
    }
    match Config::parse(&text) {
        Ok(config) => drop(config.media_settings()),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}

/// What the API accepts, the store must be able to read back.
fn definition<T: DeserializeOwned + Serialize>(body: &[u8]) {
    match config::from_json::<T>("a", body) {
        Ok(read) => {
            let stored = serde_json::to_string(&read).unwrap();
            let again: T = serde_json::from_str(&stored).expect(&stored);
            assert_eq!(serde_json::to_string(&again).unwrap(), stored);
        }
        Err(faults) => assert!(!faults.is_empty(), "refused without a cause"),
    }
}

fn word(text: &[u8]) {
    fn reads_back<T: FromStr + Display + PartialEq + Debug>(text: &str) {
        if let Ok(read) = text.parse::<T>() {
            assert_eq!(read.to_string().parse().ok(), Some(read));
        }
    }
    let text = &*String::from_utf8_lossy(text);
    reads_back::<MemberId>(text);
    reads_back::<Source>(text);
    reads_back::<EventId>(text);
    reads_back::<ItemId>(text);
    if let Some(key) = ControlKey::from_base64(text) {
        assert_eq!(ControlKey::from_base64(&key.reveal()), Some(key));
    }
    Command::parse(text);
    // HTTPS would load the system's certificates each time.
    let _ = Endpoint::new(&text.replace("https", "http"), None);
    // With an @, the value is read from a file.
    let _ = assignment(&text.replace('@', ""));
}

fn events(mut stream: &[u8]) {
    while next_event(&mut stream, &mut None).is_some() {}
}

fn metrics(text: &[u8]) {
    if let Ok(Counters { residence, .. }) = Counters::parse(&String::from_utf8_lossy(text)) {
        let _ = (residence.mean(), residence.bound(0.99));
    }
}
