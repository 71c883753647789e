//! A TCP proxy that can fall silent, as a broken path does.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Default)]
struct Rules {
    is_cut: bool,
    cut_sources: HashSet<IpAddr>,
    is_dropped: bool,
}

pub struct Proxy {
    pub address: SocketAddr,
    rules: Arc<Mutex<Rules>>,
}

impl Proxy {
    pub fn start(address: SocketAddr, target: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let rules = Arc::<Mutex<Rules>>::default();
        let shared = rules.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                if shared.lock().unwrap().is_dropped {
                    return;
                }
                let (Ok(source), Ok(far)) = (near.peer_addr(), TcpStream::connect(target)) else {
                    continue;
                };
                let (near, far) = (Arc::new(near), Arc::new(far));
                for (from, to) in [(near.clone(), far.clone()), (far, near)] {
                    let rules = shared.clone();
                    thread::spawn(move || pump(&from, &to, source.ip(), &rules));
                }
            }
        });
        Self { address, rules }
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.rules.lock().unwrap().is_cut = is_cut;
    }

    pub fn set_cut_from(&self, source: IpAddr, is_cut: bool) {
        let sources = &mut self.rules.lock().unwrap().cut_sources;
        match is_cut {
            true => sources.insert(source),
            false => sources.remove(&source),
        };
    }
}

/// A connection that has lost anything stays silent for good, and does not even close.
fn pump(mut from: &TcpStream, mut to: &TcpStream, source: IpAddr, rules: &Mutex<Rules>) {
    let _ = to.set_nodelay(true);
    let (mut buffer, mut is_broken) = (vec![0; 64 << 10], false);
    loop {
        let count = from.read(&mut buffer).unwrap_or(0);
        let rules = rules.lock().unwrap();
        is_broken |= rules.is_cut || rules.cut_sources.contains(&source);
        drop(rules);
        if count == 0 || (!is_broken && to.write_all(&buffer[..count]).is_err()) {
            break;
        }
    }
    if !is_broken {
        let _ = to.shutdown(Shutdown::Both);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.rules.lock().unwrap().is_dropped = true;
        // This wakes the thread that listens.
        let _ = TcpStream::connect(self.address);
    }
}
