//! `GET /metrics`, in Prometheus's text format 0.0.4.

use std::fmt::Write;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use socket2::Socket;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::inbox::{Inbox, Question};
use super::server::{Clients, Server};
use crate::api::Sample;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST: u64 = 8192;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct MetricsServer {
    address: SocketAddr,
    socket: Socket,
    _server: Server,
}

impl MetricsServer {
    pub fn open(address: SocketAddr, inbox: Inbox) -> anyhow::Result<Self> {
        let listener = std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address}"))?;
        listener.set_nonblocking(true)?;
        let socket = listener.try_clone()?.into();
        let listener = TcpListener::from_std(listener)?;
        let server = Server::spawn(async move {
            let mut clients = Clients::at_most(MAX_CLIENTS);
            loop {
                let client = listener.accept().await.map(|(stream, _)| {
                    let exchange = timeout(CLIENT_TIMEOUT, serve(stream, inbox.clone()));
                    async { exchange.await? }
                });
                clients.serve(client).await;
            }
        });
        Ok(Self {
            address,
            socket,
            _server: server,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for MetricsServer {
    fn drop(&mut self) {
        // This frees the port at once, whereas the task closes its socket some time later.
        let _ = self.socket.shutdown(Shutdown::Read);
    }
}

async fn serve(mut stream: TcpStream, inbox: Inbox) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while let Some(header) = lines.next_line().await? {
        if header.is_empty() {
            break;
        }
    }
    let mut words = request.split([' ', '?']);
    let (status, body) = match (words.next(), words.next()) {
        (Some("GET"), Some("/metrics")) => match inbox.ask(Question::Scrape).await {
            Some(samples) => ("200 OK", exposition(samples)),
            None => ("503 Service Unavailable", "stopping\n".into()),
        },
        (Some("GET"), _) => ("404 Not Found", "try /metrics\n".into()),
        _ => ("400 Bad Request", "only GET is served\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await
}

fn exposition(mut samples: Vec<Sample>) -> String {
    samples.sort_by_key(|sample| sample.name);
    let mut text = String::new();
    let mut described = None;
    for sample in &samples {
        let (suffix, kind) = if sample.counter {
            ("_total", "counter")
        } else {
            ("", "gauge")
        };
        let name = format!("{}{suffix}", sample.name);
        if described.replace(sample.name) != Some(sample.name) {
            let _ = writeln!(text, "# HELP {name} {}\n# TYPE {name} {kind}", sample.help);
        }
        let _ = writeln!(text, "{name}{} {}", label_set(&sample.labels), sample.value);
    }
    text
}

fn label_set(labels: &[(&str, String)]) -> String {
    if labels.is_empty() {
        return String::new();
    }
    let labels: Vec<_> = labels.iter().map(label).collect();
    format!("{{{}}}", labels.join(","))
}

fn label((key, value): &(&str, String)) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{key}=\"{}\"", value.replace('\n', r"\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_described_once_and_label_values_stay_text() {
        let drops = |value| Sample::counter("drops", "Drops.", value);
        let samples = vec![
            drops(1).label("port", "a\"} 9\n\\").label("cause", "ttl"),
            Sample::gauge("up", "Up.", 1),
            drops(2).label("port", "b"),
        ];
        let expected = r#"# HELP drops_total Drops.
# TYPE drops_total counter
drops_total{port="a\"} 9\n\\",cause="ttl"} 1
drops_total{port="b"} 2
# HELP up Up.
# TYPE up gauge
up 1
"#;
        assert_eq!(exposition(samples), expected);
    }
}
