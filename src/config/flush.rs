//! What `bierd --flush` needs of a config. Removing the package flushes, so a fault elsewhere in the
//! file must not stop it.

use std::path::{Path, PathBuf};

use super::agent::Router;
use super::error::ConfigError;
use super::file::{LARGEST_CONFIG, read_bounded};
use super::load::load_agent;

pub fn state_and_pin_dirs(file: &Path) -> Result<(PathBuf, PathBuf), ConfigError> {
    let refusal = match load_agent(file) {
        Ok(config) => return Ok((config.router.state_dir, config.router.pin_dir)),
        Err(refusal) => refusal,
    };
    let bytes = read_bounded(file, LARGEST_CONFIG).map_err(|_| refusal.clone())?;
    // Without its zeros, a file in UTF-16 cannot pass for one that has neither key.
    let text = String::from_utf8_lossy(&bytes).replace('\0', "");
    let directory = |key, default| Some(file.parent()?.join(router_path(&text, key, default)?));
    let state_dir = directory("state-dir", Router::default_state_dir());
    let pin_dir = directory("pin-dir", Router::default_pin_dir());
    state_dir.zip(pin_dir).ok_or(refusal)
}

/// Parses each line that mentions `key` by itself, under its table's header. The default is no
/// stand-in for a key that is misspelt, misplaced or unreadable, which gives `None`.
fn router_path(text: &str, key: &str, default: PathBuf) -> Option<PathBuf> {
    let (mut header, mut fallback) = ("", Some(default));
    for line in text.lines() {
        let (code, _comment) = line.split_once('#').unwrap_or((line, ""));
        if code.trim_start().starts_with('[') {
            header = line;
        } else if code.to_lowercase().replace('_', "-").contains(key) {
            let table: toml::Table = format!("{header}\n{line}").parse().unwrap_or_default();
            match table.get("router").and_then(|it| it.get(key)?.as_str()) {
                None | Some("") => fallback = None,
                Some(path) => return Some(path.into()),
            }
        }
    }
    fallback
}
