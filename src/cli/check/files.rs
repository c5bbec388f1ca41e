//! The files that are checked together, by kind.

use std::fmt;
use std::net::IpAddr;

use crate::config::AnyConfig;
use crate::config::agent::{AgentConfig, SubDomain};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;

/// A file's name, and what it holds.
pub struct File<T> {
    name: String,
    pub config: T,
}

pub type Router = File<AgentConfig>;

impl Router {
    pub fn prefix(&self) -> IpAddr {
        self.config.router.bfr_prefix
    }

    /// Whether all its bits come from a PCE, or from an earlier file.
    pub fn is_assigned(&self) -> bool {
        self.config.discovers() && self.config.sub_domains.is_empty()
    }

    pub fn sub_domain(&self, id: u8) -> Option<&SubDomain> {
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
pub struct Files {
    pub routers: Vec<Router>,
    pub controllers: Vec<File<PceConfig>>,
    pub topologies: Vec<File<Domain>>,
}

impl Files {
    pub fn add(&mut self, name: String, config: AnyConfig) {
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

    pub fn router(&self, prefix: IpAddr) -> Option<&Router> {
        self.routers.iter().find(|router| router.prefix() == prefix)
    }

    /// Each router that is in this sub-domain.
    pub fn members(&self, id: u8) -> impl Iterator<Item = (&Router, &SubDomain)> {
        self.routers
            .iter()
            .filter_map(move |router| Some((router, router.sub_domain(id)?)))
    }
}
