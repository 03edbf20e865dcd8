//! The operations of all the calls that wait for one connection at the same moment.

use std::collections::HashSet;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::commands::needs_script;
use crate::store::{Action, Expected, Op, Purpose};

#[derive(Default)]
pub(super) struct Batch {
    pub(super) ops: Vec<Op>,
    /// The places of operations whose script must be sent whole, in order.
    pub(super) whole_scripts: Vec<usize>,
    /// The places of the operations that calls can share.
    shared: HashTable<usize>,
    hasher: RandomState,
}

impl Batch {
    /// Adds one call's operations, and returns their places.
    pub(super) fn add(&mut self, ops: &[Op]) -> Vec<usize> {
        let places: Vec<_> = ops.iter().map(|op| self.place(op)).collect();
        self.whole_scripts.extend(overtakable(ops).into_iter().rev().map(|at| places[at]));
        places
    }

    fn place(&mut self, op: &Op) -> usize {
        let new = self.ops.len();
        if is_shareable(op) {
            let (ops, hasher) = (&mut self.ops, &self.hasher);
            let is_same =
                |&at: &usize| ops[at].key == op.key && condition(&ops[at]) == condition(op);
            let hash_at = |&at: &usize| hasher.hash_one(&ops[at].key);
            match self.shared.entry(hasher.hash_one(&op.key), is_same, hash_at) {
                Entry::Occupied(entry) => {
                    keep_longer(&mut ops[*entry.get()], op);
                    return *entry.get();
                }
                Entry::Vacant(entry) => drop(entry.insert(new)),
            }
        }
        self.ops.push(op.clone());
        new
    }
}

fn is_shareable(op: &Op) -> bool {
    op.purpose == Purpose::Lookup || op.purpose == Purpose::Token && condition(op).is_some()
}

/// The token that an operation keeps.
fn condition(op: &Op) -> Option<&[u8]> {
    match &op.action {
        Action::Extend { expected: Expected::Head(token), .. } => Some(token),
        _ => None,
    }
}

fn keep_longer(shared: &mut Op, other: &Op) {
    if let (Action::Extend { ttl, .. }, Action::Extend { ttl: other, .. }) =
        (&mut shared.action, &other.action)
    {
        *ttl = ttl.zip(*other).map(|(ttl, other)| ttl.max(other));
    }
}

/// The places, last first, of the scripts that a plain command of their group follows. If the
/// server lacked such a script, that command would run ahead of it.
fn overtakable(ops: &[Op]) -> Vec<usize> {
    let scripts_from = ops.iter().position(needs_script).unwrap_or(ops.len());
    let (mut later, mut places) = (HashSet::new(), Vec::new());
    for (at, op) in ops.iter().enumerate().skip(scripts_from).rev() {
        if !needs_script(op) {
            later.insert(op.group());
        } else if !later.is_empty() && later.contains(op.group()) {
            places.push(at);
        }
    }
    places
}
