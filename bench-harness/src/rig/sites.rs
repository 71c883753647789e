//! Three sites, each a network namespace, with a veth pair between every two of them. nftables
//! counts what arrives over each link, and cuts links without a word to either end.

use std::collections::HashMap;
use std::fmt::{self, Write};
use std::net::Ipv4Addr;
use std::ops::Sub;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::link::wait_until_up;
use super::tool::run;
use super::{Namespace, require_network_tools};

pub(crate) const VIDEO_PORT: u16 = 5004;
pub(crate) const LINK_PORT: u16 = 5010;
pub(crate) const ETCD_CLIENT_PORT: u16 = 2379;
pub(crate) const ETCD_PEER_PORT: u16 = 2380;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Site {
    A,
    B,
    C,
}

impl Site {
    pub const ALL: [Self; 3] = [Self::A, Self::B, Self::C];

    pub fn others(self) -> [Self; 2] {
        [1, 2].map(|step| Self::ALL[(self as usize + step) % Self::ALL.len()])
    }

    pub fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|site| site.to_string() == name);
        found.with_context(|| format!("{name:?} is not the name of a site"))
    }

    /// Every address of the site's /24 can be bound there.
    pub fn host(self, number: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, 78, self as u8, number)
    }

    /// The address of its relay and of its etcd member.
    pub fn server(self) -> Ipv4Addr {
        self.host(1)
    }

    pub fn of_server(ip: Ipv4Addr) -> Option<Self> {
        Self::ALL.into_iter().find(|site| site.server() == ip)
    }

    fn network(self) -> String {
        format!("{}/24", self.host(0))
    }

    /// Of its end of both links.
    fn mac(self) -> String {
        format!("02:00:00:00:01:0{}", self as u8)
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_char(char::from(b'a' + *self as u8))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cut {
    /// Both of its links.
    Alone(Site),
    /// The link between the two. Nothing is routed through the third.
    Pair(Site, Site),
    /// Its relay reaches no etcd member, not even the one at its own site.
    FromEtcd(Site),
}

impl Cut {
    /// What every site drops.
    fn matches(self) -> [String; 2] {
        [("saddr", "daddr", "dport"), ("daddr", "saddr", "sport")].map(|(near, far, port)| {
            match self {
                Self::Alone(site) => format!("ip {near} {0} ip {far} != {0}", site.network()),
                Self::Pair(a, b) => format!("ip {near} {} ip {far} {}", a.network(), b.network()),
                Self::FromEtcd(site) => {
                    format!("ip {near} {} tcp {port} {ETCD_CLIENT_PORT}", site.network())
                }
            }
        })
    }
}

/// The kinds of traffic that are counted apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Class {
    /// UDP from relay to relay.
    Trunk,
    /// All other UDP.
    Members,
    /// TCP between relays.
    Link,
    /// Between a relay and an etcd member.
    EtcdClient,
    EtcdPeer,
}

impl Class {
    const ALL: [Self; 5] = [
        Self::Trunk,
        Self::Members,
        Self::Link,
        Self::EtcdClient,
        Self::EtcdPeer,
    ];

    /// A packet belongs to the first class that it matches.
    fn matches(self, from: Site, to: Site) -> Vec<String> {
        let servers = format!("ip saddr {} ip daddr {}", from.server(), to.server());
        let tcp = |port| ["sport", "dport"].map(|end| format!("{servers} tcp {end} {port}"));
        match self {
            Self::Trunk => vec![format!("{servers} ip protocol udp")],
            Self::Members => vec![format!("ip saddr {} ip protocol udp", from.network())],
            Self::Link => tcp(LINK_PORT).into(),
            Self::EtcdClient => tcp(ETCD_CLIENT_PORT).into(),
            Self::EtcdPeer => tcp(ETCD_PEER_PORT).into(),
        }
    }

    fn counter(self, from: Site) -> String {
        format!("{self:?}_from_{from}")
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Count {
    pub packets: u64,
    /// With the IP headers.
    pub bytes: u64,
}

/// Running totals: subtract two readings.
pub(crate) struct Traffic(HashMap<(Class, Site, Site), Count>);

impl Traffic {
    /// With `from` the same as `to`, it is what stayed inside the site.
    pub fn of(&self, class: Class, from: Site, to: Site) -> Count {
        self.0[&(class, from, to)]
    }

    /// Over all links and inside all sites.
    pub fn bytes(&self, class: Class) -> u64 {
        let counts = self.0.iter().filter(|(key, _)| key.0 == class);
        counts.map(|(_, count)| count.bytes).sum()
    }
}

impl Sub<&Self> for Traffic {
    type Output = Self;

    fn sub(mut self, earlier: &Self) -> Self {
        for (key, count) in &mut self.0 {
            count.packets -= earlier.0[key].packets;
            count.bytes -= earlier.0[key].bytes;
        }
        self
    }
}

/// Nothing of it outlives the process.
#[derive(Clone)]
pub(crate) struct Network([Namespace; 3]);

impl Network {
    pub fn build() -> Result<Self> {
        let create = Namespace::create;
        let network = Self([create()?, create()?, create()?]);
        require_network_tools("sites")?;
        network.connect().context("cannot build the sites rig")?;
        Ok(network)
    }

    pub fn at(&self, site: Site) -> &Namespace {
        &self.0[site as usize]
    }

    fn run(&self, site: Site, line: &str) -> Result<String> {
        self.at(site).within(|| run(line))
    }

    fn connect(&self) -> Result<()> {
        for site in Site::ALL {
            let [next, _] = site.others();
            let pair = format!(
                "ip link add to-{next} address {} type veth peer name to-{site} address {} netns {}",
                site.mac(),
                next.mac(),
                self.at(next).path()
            );
            self.run(site, &pair)?;
        }
        for site in Site::ALL {
            let own = site.server();
            let mut lines = vec![
                "ip link set lo up".to_owned(),
                format!("ip address add {own}/24 dev lo"),
                counting_rules(site),
            ];
            for other in site.others() {
                let (gateway, mac, network) = (other.server(), other.mac(), other.network());
                lines.extend([
                    // The kernel segments, so that packets are counted as a wire would carry them.
                    format!("ethtool -K to-{other} tx-udp-segmentation off tso off"),
                    format!("ip link set to-{other} up"),
                    format!("ip neighbour add {gateway} lladdr {mac} dev to-{other} nud permanent"),
                    format!("ip route add {network} via {gateway} dev to-{other} onlink src {own}"),
                ]);
            }
            (lines.iter()).try_for_each(|line| self.run(site, line).map(drop))?;
        }
        for site in Site::ALL {
            for other in site.others() {
                wait_until_up(self.at(site), &format!("to-{other}"))?;
            }
        }
        Ok(())
    }

    /// Replaces the cuts in force.
    pub fn cut(&self, cuts: &[Cut]) -> Result<()> {
        let mut line = "nft flush chain ip sites cuts".to_owned();
        for packets in cuts.iter().flat_map(|cut| cut.matches()) {
            write!(line, " ; add rule ip sites cuts {packets} drop")?;
        }
        (Site::ALL.into_iter()).try_for_each(|site| self.run(site, &line).map(drop))
    }

    pub fn traffic(&self) -> Result<Traffic> {
        let mut counts = HashMap::new();
        for to in Site::ALL {
            let listing = self.run(to, "nft list counters table ip sites")?;
            for (class, from) in counters() {
                let count = read_counter(&listing, &class.counter(from))
                    .with_context(|| format!("nft's counters are not all there: {listing}"))?;
                counts.insert((class, from, to), count);
            }
        }
        Ok(Traffic(counts))
    }
}

fn counters() -> impl Iterator<Item = (Class, Site)> {
    (Class::ALL.into_iter()).flat_map(|class| Site::ALL.map(|from| (class, from)))
}

fn counting_rules(site: Site) -> String {
    let mut commands = vec!["nft add table ip sites".to_owned()];
    for (chain, priority) in [("cuts", 0), ("counts", 1)] {
        commands.push(format!(
            "add chain ip sites {chain} {{ type filter hook prerouting priority {priority} ; }}"
        ));
    }
    for (class, from) in counters() {
        let name = class.counter(from);
        commands.push(format!("add counter ip sites {name}"));
        let rule =
            |packets| format!("add rule ip sites counts {packets} counter name {name} accept");
        commands.extend(class.matches(from, site).into_iter().map(rule));
    }
    commands.join(" ; ")
}

/// From `counter NAME { packets 1 bytes 28 }`.
fn read_counter(listing: &str, name: &str) -> Option<Count> {
    let mut words = listing.split_whitespace().skip_while(|&word| word != name);
    Some(Count {
        packets: words.nth(3)?.parse().ok()?,
        bytes: words.nth(1)?.parse().ok()?,
    })
}
