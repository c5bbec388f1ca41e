//! Headless Chromium in a node, driven over WebDriver.

use std::process::Command;

use serde_json::{Value, json};

use super::http::Client;
use crate::support::{Node, Process, output, wait_for};

const DRIVER_PORT: u16 = 9515;
/// WebDriver's codes for keys.
pub const ENTER: &str = "\u{e007}";
pub const ARROWS: [&str; 4] = ["\u{e012}", "\u{e013}", "\u{e014}", "\u{e015}"];

/// It lasts until its lab ends.
pub struct Browser {
    session: Client,
    _driver: Process,
}

impl Browser {
    pub fn open(node: &Node, url: &str) -> Self {
        let (binary, home) = (
            output(Command::new("sh").args(["-c", "command -v chromium"])),
            node.file("browser"),
        );
        std::fs::create_dir(&home).unwrap();
        let driver = node.spawn(&format!(
            "env HOME={home:?} TMPDIR={home:?} chromedriver --port={DRIVER_PORT}"
        ));
        driver.wait_for_output("started successfully");
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--window-size=1400,900",
        ];
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({ "goog:chromeOptions": { "binary": binary.trim(), "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let mut session = Client::at(node, DRIVER_PORT);
        let created = session
            .post(
                "/session",
                &json!({ "capabilities": { "alwaysMatch": options } }),
            )
            .json(200);
        session.base += &format!(
            "/session/{}",
            created["value"]["sessionId"].as_str().unwrap()
        );
        let browser = Self {
            session,
            _driver: driver,
        };
        browser.command("/url", json!({ "url": url }));
        browser
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        self.session.post(path, &body).json(200)["value"].take()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.command(
            "/execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// An attribute, or with `None` the text, of each element that the selector finds.
    pub fn all(&self, selector: &str, attribute: Option<&str>) -> Vec<String> {
        let read = attribute.map_or("it.textContent".into(), |name| {
            format!("it.getAttribute({name:?})")
        });
        serde_json::from_value(self.evaluate(&format!(
            "[...document.querySelectorAll({selector:?})].map(it => {read})"
        )))
        .unwrap()
    }

    #[track_caller]
    pub fn wait_text(&self, selector: &str, text: &str) {
        wait_for(
            &format!("{text:?} in {selector}"),
            || self.all(selector, None),
            |all| all.iter().any(|it| it.contains(text)),
        );
    }

    /// With the mouse. The page may replace the element between the search and the click.
    #[track_caller]
    pub fn click(&self, selector: &str) {
        let attempt = || {
            let found = self.session.post(
                "/element",
                &json!({ "using": "css selector", "value": selector }),
            );
            let id = found.body.parse::<Value>().ok().and_then(|it| {
                Some(
                    it["value"]
                        .as_object()?
                        .values()
                        .next()?
                        .as_str()?
                        .to_string(),
                )
            });
            self.session.post(
                &format!("/element/{}/click", id.unwrap_or_default().replace(' ', "")),
                &json!({}),
            )
        };
        wait_for(&format!("a click on {selector}"), attempt, |reply| {
            reply.status == 200
        });
    }

    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
        self.command("/actions", json!({ "actions": [{ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) }] }));
    }

    /// Into the folder that `BIERD_SCREENSHOTS` names, if it names one.
    pub fn screenshot(&self, name: &str) {
        if let Some(folder) = std::env::var_os("BIERD_SCREENSHOTS") {
            let text = std::path::Path::new(&folder).join(name);
            std::fs::write(
                &text,
                self.session.get("/screenshot").json(200)["value"]
                    .as_str()
                    .unwrap(),
            )
            .unwrap();
            output(
                Command::new("sh")
                    .args(["-ec", "base64 -d \"$0\" >\"$0.png\"; rm \"$0\""])
                    .arg(text),
            );
        }
    }

    #[track_caller]
    pub fn expect_empty_log(&self) {
        assert_eq!(
            self.command("/se/log", json!({ "type": "browser" })),
            json!([])
        );
    }
}
