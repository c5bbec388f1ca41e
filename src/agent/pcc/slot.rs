//! The small numbers by which the LSPs refer to PCEs.

use crate::config::agent::AgentConfig;

/// A PCE's number, which a reload does not change.
pub type Slot = u8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slots(u16);

const _: () = assert!(AgentConfig::MAX_PCES <= u16::BITS as usize);

impl Slots {
    pub fn contains(self, slot: Slot) -> bool {
        self.0 >> slot & 1 == 1
    }

    pub fn set(&mut self, slot: Slot, member: bool) {
        self.0 = self.0 & !(1 << slot) | u16::from(member) << slot;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        (0..u16::BITS as Slot).filter(move |&slot| self.contains(slot))
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(slots.into_iter().fold(0, |bits, slot| bits | 1 << slot))
    }
}
