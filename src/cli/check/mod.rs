//! `bierctl check`: faults that show only when a domain's config files are read together.

mod controllers;
mod discovery;
mod files;
mod findings;
mod identities;
mod links;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use self::files::Files;
use self::findings::Findings;
use super::output::Output;
use super::render;
use crate::config::AnyConfig;

fn examine(files: &Files, findings: &mut Findings) {
    identities::check(files, findings);
    links::check(files, findings);
    discovery::check(files, findings);
    controllers::check(files, findings);
}

pub fn run(paths: &[PathBuf], output: Output) -> Result<()> {
    let mut findings = Findings::default();
    let mut files = Files::default();
    let mut seen = Vec::new();
    for path in paths {
        let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
        if seen.contains(&identity) {
            continue;
        }
        seen.push(identity);
        match AnyConfig::load(path) {
            Ok(config) => files.add(path.display().to_string(), config),
            Err(error) => findings.error(error.to_string()),
        }
    }
    // Without the router of a broken file, its neighbours would seem wrong too.
    if findings.errors.is_empty() {
        examine(&files, &mut findings);
    }
    output.print(&json!(findings), |_| {
        let errors = findings.errors.iter().map(|finding| ("error", finding));
        let warnings = findings.warnings.iter().map(|finding| ("warning", finding));
        let lines = errors
            .chain(warnings)
            .map(|(kind, finding)| format!("{kind}: {}\n", render::escape(finding)));
        let verdict = findings
            .errors
            .is_empty()
            .then(|| format!("No errors in {}.\n", counted(seen.len(), "file")));
        lines.chain(verdict).collect()
    })?;
    ensure!(
        findings.errors.is_empty(),
        "found {}",
        counted(findings.errors.len(), "error")
    );
    Ok(())
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
