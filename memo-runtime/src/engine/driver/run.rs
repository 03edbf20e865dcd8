//! The claims of one run of a body, and whose they are.

use crate::engine::load::claim::Claim;
use crate::flight::gathering::{Gathering, Left};
use crate::types::erased::Erased;

pub(super) enum Owner {
    /// The key with this number, of the call that has the claim.
    Caller(usize),
    /// With `gather`: another call's, by its key in the map that the body returns.
    Other(Erased),
}

impl Owner {
    pub(super) fn number(&self) -> Option<usize> {
        if let Self::Caller(number) = *self { Some(number) } else { None }
    }
}

pub(super) struct Member<'a> {
    pub(super) owner: Owner,
    pub(super) claim: Claim<'a>,
}

impl Member<'_> {
    pub(super) fn of(left: Left) -> Self {
        *left.downcast::<Member<'static>>().expect("only members are left with a batch leader")
    }
}

/// The caller's own claims come first.
#[derive(Default)]
pub(super) struct Run<'a> {
    pub(super) numbers: Vec<usize>,
    pub(super) other_ids: Vec<Erased>,
    pub(super) claims: Vec<Claim<'a>>,
    /// For a refresh whose task is to wait for more keys.
    pub(super) gathering: Option<Box<Gathering>>,
}

impl<'a> Run<'a> {
    pub(super) fn add(&mut self, Member { owner, claim }: Member<'a>) {
        match owner {
            Owner::Caller(number) => self.numbers.push(number),
            Owner::Other(id) => self.other_ids.push(id),
        }
        self.claims.push(claim);
    }
}

impl<'a> FromIterator<Member<'a>> for Run<'a> {
    fn from_iter<I: IntoIterator<Item = Member<'a>>>(members: I) -> Self {
        let (members, mut run) = (members.into_iter(), Self::default());
        run.claims.reserve(members.size_hint().0);
        members.for_each(|member| run.add(member));
        run
    }
}
