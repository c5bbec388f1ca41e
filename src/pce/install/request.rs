//! An update that waits for its answer.

use std::net::IpAddr;

use crate::bier::Tree;

/// The answers to FIs that one flow waits for: one for each set.
const MOST_AWAITED: usize = 256;

pub struct Request {
    pub srp_id: u32,
    pub aim: Aim,
    /// The FIs before it that are unanswered. Each changes one set, so a later one does not
    /// supersede it.
    pub earlier: Vec<u32>,
    /// Why one of those was refused.
    pub refusal: Option<String>,
}

#[derive(PartialEq)]
pub enum Aim {
    Create(Option<Tree>),
    /// With what the LSP should have afterwards.
    Update {
        tree: Option<Tree>,
        leaves: Vec<IpAddr>,
    },
    Adopt,
    Delete,
    /// An update on a registration.
    Inform,
}

impl Request {
    pub fn new(srp_id: u32, aim: Aim) -> Self {
        Self {
            srp_id,
            aim,
            earlier: Vec::new(),
            refusal: None,
        }
    }

    /// Takes the place of the request before it.
    pub fn after(mut self, last: Option<Request>) -> Self {
        if let Some(mut last) = last {
            last.earlier
                .extend((last.aim == Aim::Inform).then_some(last.srp_id));
            last.earlier.append(&mut self.earlier);
            let excess = last.earlier.len().saturating_sub(MOST_AWAITED);
            last.earlier.drain(..excess);
            (self.earlier, self.refusal) = (last.earlier, last.refusal);
        }
        self
    }

    pub fn srp_ids(&self) -> impl Iterator<Item = u32> {
        self.earlier.iter().copied().chain([self.srp_id])
    }

    /// Whether an LSP that is reported so in the answer is what was asked for.
    pub fn is_met(&self, reported: Option<&Tree>, delegated: bool) -> bool {
        match &self.aim {
            Aim::Create(tree) => tree.as_ref() == reported && delegated,
            Aim::Update { tree, .. } => tree.as_ref() == reported,
            Aim::Adopt => delegated,
            Aim::Delete => false,
            Aim::Inform => true,
        }
    }

    /// Nothing more can be sent until the answer tells whether there is an LSP of ours.
    pub fn blocks(&self) -> bool {
        !matches!(self.aim, Aim::Update { .. } | Aim::Inform)
    }
}
