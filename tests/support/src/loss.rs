//! Which of the coming requests are lost.

use std::ops::Range;
use std::sync::Mutex;

#[derive(Default)]
pub struct Loss(Mutex<Plan>);

#[derive(Default)]
struct Plan {
    lost: Range<usize>,
    only_replies: bool,
    requests: usize,
}

impl Loss {
    /// Loses these requests, counted from the next one, or only their replies.
    pub fn plan(&self, lost: Range<usize>, only_replies: bool) {
        *self.0.lock().unwrap() = Plan { lost, only_replies, requests: 0 };
    }

    /// Takes that back, and tells whether any was lost.
    pub fn mend(&self) -> bool {
        let Plan { lost, requests, .. } = std::mem::take(&mut *self.0.lock().unwrap());
        !lost.is_empty() && requests > lost.start
    }

    /// Counts a request. If it is lost, tells whether that is only its reply.
    pub fn strikes(&self) -> Option<bool> {
        let mut plan = self.0.lock().unwrap();
        plan.requests += 1;
        plan.lost.contains(&(plan.requests - 1)).then_some(plan.only_replies)
    }
}
