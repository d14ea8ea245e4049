//! A content provider on loopback, which records what it is asked.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

use crate::process::PATIENCE;

#[derive(Default)]
struct State {
    /// By path. A body that starts with `http` is where the path redirects to.
    bodies: HashMap<String, String>,
    /// Each request's path, and the status that it got.
    log: Vec<(String, u16)>,
    held: bool,
}

#[derive(Clone)]
pub struct Provider {
    pub address: String,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Provider {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let provider = Self {
            address: listener.local_addr().unwrap().to_string(),
            state: Arc::default(),
        };
        let own = provider.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let own = own.clone();
                std::thread::spawn(move || own.converse(&stream));
            }
        });
        provider
    }

    /// The section of a topology that lets it be contacted.
    pub fn allowed(&self) -> String {
        format!("outbound: {{allow: ['{}']}}\n", self.address)
    }

    /// Serves `body` from now on, and gives its URL.
    pub fn serve(&self, path: &str, body: &str) -> String {
        self.state
            .0
            .lock()
            .unwrap()
            .bodies
            .insert(path.into(), body.into());
        self.url(path)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn statuses(&self, path: &str) -> Vec<u16> {
        let state = self.state.0.lock().unwrap();
        state
            .log
            .iter()
            .filter(|(asked, _)| asked == path)
            .map(|(_, status)| *status)
            .collect()
    }

    /// While held, requests are logged and not answered.
    pub fn hold(&self, held: bool) {
        self.state.0.lock().unwrap().held = held;
        self.state.1.notify_all();
    }

    fn converse(&self, mut stream: &TcpStream) -> Option<()> {
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        loop {
            let head: Vec<String> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
            let path = head.first()?.split(' ').nth(1)?.to_owned();
            let mut state = self.state.0.lock().unwrap();
            let body = state.bodies.get(&path).cloned().unwrap_or_default();
            let tag = format!("\"{}\"", blake3::hash(body.as_bytes()));
            let (status, header, body) = match body {
                _ if body.is_empty() => (500, "retry-after: 1".to_owned(), body),
                _ if body.starts_with("http") => (302, format!("location: {body}"), String::new()),
                _ if head.contains(&format!("if-none-match: {tag}")) => {
                    (304, format!("etag: {tag}"), String::new())
                }
                _ => (200, format!("etag: {tag}"), body),
            };
            state.log.push((path, status));
            drop(
                self.state
                    .1
                    .wait_timeout_while(state, PATIENCE, |state| state.held),
            );
            let answer = format!(
                "HTTP/1.1 {status} -\r\n{header}\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(answer.as_bytes()).ok()?;
        }
    }
}
