//! An off-network device: a relay with a camera and a viewer on its own loopback.

use std::cell::RefCell;
use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::common::{Api, Endpoint, Engine, Reader, Relay, Reply, Setup, Stream, wait_until};
use crate::link::{Host, Link, MULTICAST};

pub const GROUP: &str = "engine-7";
/// Each namespace has its own ports, so all nodes use the same.
pub const CAMERA: &str = "127.0.0.1:6000";
pub const VIEWER: &str = "127.0.0.1:6010";

/// What differs between nodes: each of the last three is TOML for that table.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub engine: Engine,
    pub group: &'a str,
    pub direct: &'a str,
    pub camera: &'a str,
    pub more_members: &'a str,
}

pub const PLAIN: Plan = Plan {
    engine: Engine::Auto,
    group: GROUP,
    direct: "",
    camera: "",
    more_members: "",
};

pub struct Node {
    pub user: String,
    pub relay: Relay,
    pub host: Host,
    group: String,
}

impl Node {
    pub fn start(host: Host, user: &str, plan: Plan) -> Self {
        let Plan {
            engine,
            group,
            direct,
            camera,
            more_members,
        } = plan;
        let ip = host.ip;
        let tables = format!(
            "[[group]]\nid = '{group}'\n\
             [group.direct]\nmulticast = '{MULTICAST}'\ninterface = '{ip}'\nuser = '{user}'\n{direct}\n\
             [[group.member]]\nid = 'camera'\nvideo = '{CAMERA}'\nrole = 'send_only'\n{camera}\n\
             [[group.member]]\nid = 'viewer'\nvideo = '{VIEWER}'\nrole = 'receive_only'\n\
             {more_members}"
        );
        host.namespace.enter();
        let setup = Setup::new(engine).listen("video = '0.0.0.0:5004'");
        Self {
            user: user.into(),
            relay: setup.tables(&tables).start(),
            host,
            group: group.into(),
        }
    }

    /// The relay, with this thread moved to where its API is.
    pub fn visit(&self) -> &Relay {
        self.host.namespace.enter();
        &self.relay
    }

    fn api(&self) -> &Api {
        &self.visit().api
    }

    /// `path` is below the group's.
    pub fn put(&self, path: &str, body: Value) -> Reply {
        let path = format!("/v1/groups/{}/{path}", self.group);
        self.api().put(&path, body)
    }

    pub fn delete(&self, path: &str) -> Reply {
        let path = format!("/v1/groups/{}/{path}", self.group);
        self.api().delete(&path)
    }

    pub fn get(&self, path: &str) -> Value {
        let path = format!("/v1/groups/{}/{path}", self.group);
        self.api().get(&path).expect(200).json()
    }

    pub fn status(&self) -> Value {
        self.get("direct")
    }

    pub fn events(&self) -> Reader {
        Reader::open(self.visit(), "", "")
    }

    /// Asks for the member, whose request is granted or waits.
    #[track_caller]
    pub fn ask(&self, member: &str) {
        (self.put(&format!("transmissions/{member}"), json!({}))).expect_success();
    }

    pub fn transmits(&self, member: &str) -> bool {
        names(&self.get("transmissions")["transmitters"], "member") == [member]
    }

    #[track_caller]
    pub fn await_grant(&self, member: &str) {
        let what = format!("a grant for {member} at {}", self.user);
        wait_until(&what, || self.transmits(member));
    }

    #[track_caller]
    pub fn take_floor(&self, member: &str) {
        self.ask(member);
        self.await_grant(member);
    }

    #[track_caller]
    pub fn release(&self, member: &str) {
        self.delete(&format!("transmissions/{member}")).expect(204);
    }

    /// The other users whose streams it admits, sorted.
    pub fn admitted(&self) -> Vec<String> {
        names(&self.get("transmissions")["off_network"], "user")
    }

    #[track_caller]
    pub fn await_admitting(&self, users: &[&str]) {
        let what = format!("{} to admit {users:?}", self.user);
        wait_until(&what, || self.admitted() == users);
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.visit().metrics().total(name)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let relay = self.visit();
        let path = format!("/v1/groups/{}/direct", self.group);
        if std::thread::panicking()
            && let Ok(reply) = relay.api.try_send("GET", &path, None)
        {
            eprintln!("{} stood at {}", self.user, reply.text);
        }
    }
}

fn names(list: &Value, key: &str) -> Vec<String> {
    let items = list.as_array().into_iter().flatten();
    let mut names: Vec<_> = (items.map(|item| item[key].as_str().unwrap().to_owned())).collect();
    names.sort();
    names
}

/// A node whose members are the test's own sockets.
pub struct Handset {
    pub node: Node,
    pub viewer: Endpoint,
    camera: Endpoint,
    stream: RefCell<Stream>,
}

impl std::ops::Deref for Handset {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Handset {
    pub fn start(link: &Link, user: &str, plan: Plan) -> Self {
        let node = Node::start(link.host(), user, plan);
        let bind = |address| Endpoint::from_socket(UdpSocket::bind(address).unwrap());
        Self {
            viewer: bind(VIEWER),
            camera: bind(CAMERA),
            stream: Stream::new(node.host.ip.to_bits()).into(),
            node,
        }
    }

    /// Sends one frame from the camera.
    pub fn film(&self) -> Vec<Vec<u8>> {
        let frame = self.stream.borrow_mut().frame(4);
        let relay = SocketAddr::from(([127, 0, 0, 1], self.relay.video.port()));
        self.camera.send_all(&frame, relay);
        frame
    }

    /// Films until each viewer has had a whole frame, byte for byte and each packet once.
    /// Returns all else that they got meanwhile, from other cameras.
    #[track_caller]
    pub fn reaches(&self, viewers: &[&Endpoint]) -> Vec<Vec<u8>> {
        let mut sent = Vec::new();
        let mut got = vec![Vec::new(); viewers.len()];
        wait_until(&format!("the video of {}", self.user), || {
            sent.push(self.film());
            sleep(Duration::from_millis(30));
            for (got, viewer) in got.iter_mut().zip(viewers) {
                got.extend(viewer.drain());
            }
            got.iter().all(|got| {
                let has =
                    |frame: &Vec<Vec<u8>>| got.iter().filter(|got| frame.contains(got)).eq(frame);
                sent.iter().any(has)
            })
        });
        let ssrc = self.stream.borrow().ssrc.to_be_bytes();
        let packets = got.into_iter().flatten();
        packets.filter(|packet| packet[8..12] != ssrc).collect()
    }
}
