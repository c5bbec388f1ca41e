//! `bierctl check`: faults that show only when a domain's config files are read together.

mod controllers;
mod identities;
mod links;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::json;

use super::{Output, render};
use crate::config::AnyConfig;
use crate::config::agent::{AgentConfig, SubDomain};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;

/// A file's name, and what it holds.
struct File<T> {
    name: String,
    config: T,
}

type Router = File<AgentConfig>;

impl Router {
    fn prefix(&self) -> IpAddr {
        self.config.router.bfr_prefix
    }

    fn sub_domain(&self, id: u8) -> Option<&SubDomain> {
        self.config.sub_domain(Some(id))
    }
}

/// A router's own name may be only the name of the machine that checks it, so its file names it.
impl<T> fmt::Display for File<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[derive(Default)]
struct Files {
    routers: Vec<Router>,
    controllers: Vec<File<PceConfig>>,
    topologies: Vec<File<Domain>>,
}

impl Files {
    fn add(&mut self, name: String, config: AnyConfig) {
        match config {
            AnyConfig::Agent(config) => self.routers.push(File {
                name,
                config: *config,
            }),
            AnyConfig::Domain(config) => self.topologies.push(File { name, config }),
            AnyConfig::Pce(config, domain) => {
                if let Some(topology) = &config.pce.topology {
                    self.add(topology.display().to_string(), AnyConfig::Domain(domain));
                }
                self.controllers.push(File {
                    name,
                    config: *config,
                });
            }
        }
    }

    fn router(&self, prefix: IpAddr) -> Option<&Router> {
        self.routers.iter().find(|router| router.prefix() == prefix)
    }

    /// Each router that is in this sub-domain.
    fn members(&self, id: u8) -> impl Iterator<Item = (&Router, &SubDomain)> {
        self.routers
            .iter()
            .filter_map(move |router| Some((router, router.sub_domain(id)?)))
    }

    fn examine(&self, findings: &mut Findings) {
        identities::check(self, findings);
        links::check(self, findings);
        controllers::check(self, findings);
    }
}

/// Errors lose or duplicate traffic. Warnings may be meant, or could not be checked.
#[derive(Debug, Default, Serialize)]
struct Findings {
    errors: Vec<String>,
    warnings: Vec<String>,
}

impl Findings {
    fn error(&mut self, finding: String) {
        self.add(true, finding);
    }

    fn warn(&mut self, finding: String) {
        self.add(false, finding);
    }

    fn add(&mut self, is_error: bool, finding: String) {
        let list = if is_error {
            &mut self.errors
        } else {
            &mut self.warnings
        };
        // A link is met again for each of its sets.
        if !list.iter().rev().take(1024).any(|known| *known == finding) {
            list.push(finding);
        }
    }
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
        files.examine(&mut findings);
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

/// A value as it is written in a config file.
fn written(value: impl Serialize) -> String {
    match json!(value) {
        serde_json::Value::Null => "none".into(),
        value => value.to_string(),
    }
}

/// Each pair once.
fn pairs<T>(items: &[T]) -> impl Iterator<Item = (&T, &T)> {
    let later = move |(index, first)| items[index + 1..].iter().map(move |second| (first, second));
    items.iter().enumerate().flat_map(later)
}
