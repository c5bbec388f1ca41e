//! An HTTP client in a node, by way of curl.

use serde_json::Value;

use crate::support::{Node, outcome};

#[derive(Clone)]
pub struct Client {
    node: Node,
    pub base: String,
    pub options: Vec<String>,
}

#[derive(Debug)]
pub struct Reply {
    /// 0 if there was none.
    pub status: u16,
    pub body: String,
}

impl Client {
    pub fn at(node: &Node, port: u16) -> Self {
        Self {
            node: node.clone(),
            base: format!("http://127.0.0.1:{port}"),
            options: Vec::new(),
        }
    }

    pub fn with(&self, options: &[&str]) -> Self {
        let mut client = self.clone();
        client
            .options
            .extend(options.iter().map(|option| option.to_string()));
        client
    }

    pub fn get(&self, path: &str) -> Reply {
        let mut curl = self.node.command("curl");
        curl.args([
            "-q",
            "-sS",
            "--noproxy",
            "*",
            "--globoff",
            "--max-time",
            "100",
            "-w",
            "\n%{http_code}",
        ]);
        match outcome(curl.args(&self.options).arg(format!("{}{path}", self.base))) {
            Ok(text) => {
                let (body, status) = text.rsplit_once('\n').unwrap();
                Reply {
                    status: status.parse().unwrap(),
                    body: body.into(),
                }
            }
            Err(body) => Reply { status: 0, body },
        }
    }

    pub fn post(&self, path: &str, body: &Value) -> Reply {
        self.with(&["--json", &body.to_string()]).get(path)
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.with(&["-X", "DELETE"]).get(path)
    }
}

impl Reply {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body.parse().expect("JSON")
    }

    #[track_caller]
    pub fn refuses(&self, status: u16, cause: &str) {
        let error = self.json(status)["error"].clone();
        assert!(error.as_str().unwrap().contains(cause), "{error}");
    }
}
