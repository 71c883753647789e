//! A TCP proxy in front of the API, which records what passes and can break its connections.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

type Record = Arc<Mutex<String>>;

pub struct Tap {
    pub address: SocketAddr,
    pub requests: Record,
    pub replies: Record,
    clients: Arc<Mutex<Vec<TcpStream>>>,
}

impl Tap {
    pub fn before(api: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self {
            address: listener.local_addr().unwrap(),
            requests: Record::default(),
            replies: Record::default(),
            clients: Arc::default(),
        };
        let (requests, replies) = (tap.requests.clone(), tap.replies.clone());
        let clients = tap.clients.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(api).unwrap();
                clients.lock().unwrap().push(client.try_clone().unwrap());
                copy(&client, &server, requests.clone());
                copy(&server, &client, replies.clone());
            }
        });
        tap
    }

    pub fn break_connections(&self) {
        for client in self.clients.lock().unwrap().drain(..) {
            // It fails for one that has ended already.
            let _ = client.shutdown(Shutdown::Both);
        }
    }
}

fn copy(from: &TcpStream, to: &TcpStream, record: Record) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            // Held over the write, so that whatever is seen in the record has been passed on.
            let mut record = record.lock().unwrap();
            *record += &String::from_utf8_lossy(&buffer[..length]);
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
