//! The operations of all the requests that wait for one connection at the same moment.

use std::collections::{HashMap, HashSet};

use foldhash::fast::RandomState;

use crate::store::backends::redis::commands::needs_script;
use crate::store::op::{Op, Purpose};

#[derive(Default)]
pub(super) struct Batch<'a> {
    /// The operations to send. A lookup that several requests share appears once.
    pub(super) ops: Vec<&'a Op>,
    /// For each operation of each request, its place in `ops`.
    pub(super) places: Vec<usize>,
    /// The places of operations whose script must be sent whole, in order.
    pub(super) whole_scripts: Vec<usize>,
}

impl<'a> Batch<'a> {
    pub(super) fn of(requests: &[&'a [Op]]) -> Self {
        let count = requests.iter().map(|ops| ops.len()).sum();
        let mut batch = Self {
            ops: Vec::with_capacity(count),
            places: Vec::with_capacity(count),
            ..Self::default()
        };
        let mut lookups = HashMap::<&str, usize, RandomState>::default();
        for &ops in requests {
            let first = batch.places.len();
            for op in ops {
                let new = batch.ops.len();
                // One request has each generation once already.
                let is_shared = op.purpose == Purpose::Lookup && requests.len() > 1;
                let place = if is_shared { *lookups.entry(&op.key).or_insert(new) } else { new };
                batch.ops.extend((place == new).then_some(op));
                batch.places.push(place);
            }
            batch
                .whole_scripts
                .extend(overtakable(ops).into_iter().rev().map(|at| batch.places[first + at]));
        }
        batch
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
