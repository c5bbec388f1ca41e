//! First in, first out, with nothing in it twice: repeated changes coalesce, and none starves.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::HashSet;

pub struct Queue<T> {
    order: VecDeque<T>,
    members: HashSet<T>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            order: VecDeque::new(),
            members: HashSet::default(),
        }
    }
}

impl<T: Copy + Eq + Hash> Queue<T> {
    pub fn push(&mut self, item: T) {
        if self.members.insert(item) {
            self.order.push_back(item);
        }
    }

    pub fn pop(&mut self) -> Option<T> {
        std::iter::from_fn(|| self.order.pop_front()).find(|item| self.members.remove(item))
    }

    /// The item's place stays behind, for `pop` to pass over.
    pub fn remove(&mut self, item: &T) {
        self.members.remove(item);
    }

    pub fn contains(&self, item: &T) -> bool {
        self.members.contains(item)
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}

impl<T: Copy + Eq + Hash> Extend<T> for Queue<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        items.into_iter().for_each(|item| self.push(item));
    }
}
