//! The metrics of each `once` function.

use std::collections::HashMap;

use metrics::{Label, Unit, counter, describe_counter};

use crate::context::Context;
use crate::context::once_tally::{AnyOnce, OnceStats};

pub(super) fn describe() {
    for (figure, help, _) in OnceStats::default().figures() {
        describe_counter!(counter_name(figure), Unit::Count, help);
    }
}

fn counter_name(figure: &str) -> String {
    format!("memo_once_{figure}_total")
}

/// What the recorder was last told of each function, by the function's id.
#[derive(Default)]
pub(super) struct SentOfOnce(HashMap<u64, OnceStats>);

impl SentOfOnce {
    pub(super) fn publish(&mut self, context: &Context) {
        let mut before = std::mem::take(&mut self.0);
        for once in AnyOnce::all_of(&context.once_functions) {
            let (stats, sent) = (once.stats(), before.remove(&once.id()).unwrap_or_default());
            let labels = [
                Label::new("function", once.name().to_owned()),
                Label::new("namespace", once.namespace().to_owned()),
            ];
            for ((figure, _, count), (.., sent)) in stats.figures().into_iter().zip(sent.figures())
            {
                counter!(counter_name(figure), labels.iter()).increment(count - sent);
            }
            self.0.insert(once.id(), stats);
        }
    }
}
