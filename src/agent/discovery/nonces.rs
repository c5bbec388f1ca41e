//! Numbers that nobody on a link can foretell, from the seed that the daemon drew.

use ring::digest::{SHA256, digest};

pub struct Nonces {
    seed: u64,
    drawn: u64,
}

impl Nonces {
    pub fn new(seed: u64) -> Self {
        Self { seed, drawn: 0 }
    }

    pub fn draw(&mut self) -> u64 {
        self.drawn += 1;
        let hash = digest(
            &SHA256,
            [self.seed, self.drawn].map(u64::to_be_bytes).as_flattened(),
        );
        let first = hash.as_ref().iter().take(8);
        first.fold(0, |number, &byte| number << 8 | u64::from(byte))
    }
}
