//! Shares a table among routers, so that none can use up what the others need.
//!
//! As in a switch with a shared buffer, a router may take one more entry only while it holds less
//! than seven times what is free. One router alone gets 7/8 of the table, and the next 7/8 of the
//! rest. Nothing that a router holds is ever taken from it.

use std::net::IpAddr;

use foldhash::HashMap;

const HELD_PER_FREE: usize = 7;

/// Whose joins an entry is there for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Account {
    /// By the address of its session.
    pub router: IpAddr,
    /// One any-source join takes an entry for every source prefix, so those are counted apart.
    pub any_source: bool,
}

#[derive(Default)]
pub struct Shares(HashMap<Account, usize>);

impl Shares {
    fn held(&self, account: Account) -> usize {
        self.0.get(&account).copied().unwrap_or(0)
    }

    /// Of the accounts that want an entry, the one to charge.
    pub fn least_charged(&self, accounts: impl Iterator<Item = Account>) -> Option<Account> {
        accounts.min_by_key(|&account| self.held(account))
    }

    pub fn admits(&self, account: Account, free: usize) -> bool {
        self.held(account) < HELD_PER_FREE * free
    }

    pub fn charge(&mut self, account: Account) {
        *self.0.entry(account).or_default() += 1;
    }

    pub fn release(&mut self, account: Account) {
        match self.0.get_mut(&account) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(self.0.remove(&account)),
        }
    }
}
