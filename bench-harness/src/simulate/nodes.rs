//! Sets of nodes, each node known by its index.

use std::ops::{BitAnd, Not};

pub(super) const MAX_NODES: usize = u128::BITS as usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Nodes(u128);

impl Nodes {
    pub fn set(&mut self, node: usize, member: bool) {
        self.0 = self.0 & !(1 << node) | u128::from(member) << node;
    }

    pub fn with(self, node: usize) -> Self {
        Self(self.0 | 1 << node)
    }

    pub fn has(self, node: usize) -> bool {
        self.0 & 1 << node != 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Takes out the lowest.
    pub fn pop(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let node = self.0.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(node)
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || self.pop())
    }

    /// Whether more than `limit` of these are all in range of each other.
    pub fn crowd(mut self, limit: usize, links: &[Nodes]) -> bool {
        while self.len() > limit
            && let Some(node) = self.pop()
        {
            if limit == 0 || (self & links[node]).crowd(limit - 1, links) {
                return true;
            }
        }
        false
    }
}

impl BitAnd for Nodes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Nodes {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl FromIterator<usize> for Nodes {
    fn from_iter<I: IntoIterator<Item = usize>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::default(), Self::with)
    }
}
