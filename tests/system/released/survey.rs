//! Asks a lab's daemons for everything that they can say, and keeps the answers.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::schema::Schema;
use crate::support::{Node, PATIENCE, Process};

const AGENT_TABLES: &str = "pce bift paths groups sources interfaces counters bgp config";
const PCE_TABLES: &str = "pce paths groups sources bgp topology config";
/// A flow that arrives, one in a VPN, and one that nobody sends or wants.
const FLOWS: [&str; 3] = [
    "10.1.0.10 232.1.1.1",
    "10.5.0.10 232.1.1.1 --rd 65000:1",
    "10.9.9.9 232.9.9.9",
];

#[derive(Default)]
pub struct Survey {
    /// By program and command.
    replies: BTreeMap<String, Vec<Value>>,
    metrics: Schema,
    monitors: Vec<(&'static str, Process)>,
}

impl Survey {
    pub fn monitor(&mut self, node: &Node) {
        let monitor = node.spawn("bierctl --json monitor");
        monitor.wait_for_output("monitoring");
        self.monitors.push((program_of(node), monitor));
    }

    pub fn ask(&mut self, node: &Node) {
        let program = program_of(node);
        let mut keep = |topic: &str, reply: Value| {
            let replies = self.replies.entry(format!("{program} {topic} "));
            replies.or_default().push(reply);
        };
        keep("status", node.ctl("status"));
        let tables = match program {
            "bierd" => AGENT_TABLES,
            _ => PCE_TABLES,
        };
        for table in tables.split(' ') {
            let command = format!("show {table}");
            keep(&command, node.ctl(&command));
        }
        // Each takes a second or two.
        std::thread::scope(|scope| {
            for asked in FLOWS.map(|flow| scope.spawn(move || node.ctl(&format!("why {flow}")))) {
                keep("why", asked.join().unwrap());
            }
        });
        self.metrics.add_metrics(program, &scrape(node));
    }

    pub fn schema(&self) -> Schema {
        let mut topics = self.replies.clone();
        for (program, monitor) in &self.monitors {
            // The last line may be half written, or be the complaint that the daemon has gone.
            let output = monitor.output();
            for event in output.lines().filter_map(|line| line.parse::<Value>().ok()) {
                let text = event["event"].as_str().expect("an event's text");
                let (fixed_part, _cause) = text.split_once(": ").unwrap_or((text, ""));
                let topic = format!("{program} monitor {fixed_part:?} ");
                topics.entry(topic).or_default().push(event);
            }
        }
        let mut schema = self.metrics.clone();
        for (topic, values) in &topics {
            schema.add_json(&format!("{topic}$"), &Vec::from_iter(values));
        }
        schema
    }
}

fn program_of(node: &Node) -> &'static str {
    if node.config_file().ends_with("bierd.toml") {
        "bierd"
    } else {
        "bier-pce"
    }
}

fn scrape(node: &Node) -> String {
    let mut stream = node.enter(|| TcpStream::connect("127.0.0.1:9189")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n";
    stream.write_all(request).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}
