//! Whether an entry from the store may be served, and for how long.

use bytes::Bytes;

use crate::store::op::{Expected, Op};
use crate::store_tier::entries::envelope::{Header, Kind, Note};
use crate::store_tier::entries::generations::Generations;
use crate::store_tier::entries::links::{self, Listed};
use crate::store_tier::interface::{Address, Found};
use crate::store_tier::requests::verify::keep;
use crate::store_tier::tier::age::Age;
use crate::store_tier::tier::{Moment, StoreTier, ttl_of};
use crate::types::erased::Erased;
use crate::types::freshness::Verdict;
use crate::types::link::Link;

/// An entry that is valid, decodes and may still be served.
pub(super) struct Usable {
    pub(super) header: Header,
    pub(super) verdict: Verdict,
    pub(super) found: Found<Option<Erased>>,
}

/// The links of an entry that has a list of them, and whose own generations stand.
pub(super) fn listed<'a>(
    key: &str,
    bytes: &'a [u8],
    generations: &Generations,
) -> Option<Vec<Listed<'a>>> {
    let (header, payload) = Header::open(key, bytes)?;
    (header.is_linked && header.generations == generations.digest)
        .then(|| Some(links::split(payload)?.0))?
}

impl StoreTier {
    pub(super) fn usable(
        &self,
        Address { key, proof, .. }: &Address,
        opened: Option<(Header, &[u8])>,
        generations: u128,
        moment: Moment,
        links_stand: bool,
    ) -> Option<Usable> {
        let undecodable = |reason: &dyn std::fmt::Display| {
            self.warn(&self.undecodable, "an entry in the store is taken for a miss", reason)
        };
        let Some((header, payload)) =
            opened.filter(|(header, _)| matches!(header.kind, Kind::Value | Kind::Absent))
        else {
            undecodable(&"it is damaged, or of another format");
            return None;
        };
        // An entry without a list may have been built from anything.
        let is_unverified = if self.rules.is_linked() { !links_stand } else { header.is_linked };
        if header.generations != generations
            || is_unverified
            || !proof.is_met_by(header.fingerprint)
        {
            return None;
        }
        let servable = |lifetime| {
            let age = self.rules.age(&header, lifetime, moment.date);
            if age.is_none() {
                undecodable(&"its date is in the future, so the clocks of the hosts differ");
            }
            age.filter(|age| age.verdict != Verdict::Dead)
        };
        let mut age = servable(self.rules.lifetime_of(&header))?;
        let (freshness, is_value) = (&self.rules.freshness, header.kind == Kind::Value);
        let payload = if header.is_linked { links::split(payload)?.1 } else { payload };
        if is_value && header.codec != self.coding.codec.id() {
            undecodable(&"it was written with another codec");
            return None;
        }
        let value = is_value
            .then(|| self.coding.codec.decode(payload, &self.requests.store.context(key)))
            .transpose();
        let value = value.inspect_err(|error| undecodable(error)).ok()?;
        if let Some(value) = &value
            && let Some(own) = self.rules.shorter_lifetime(&header, value.as_ref(), moment.date)
        {
            age = servable(own.min(age.lifetime))?;
        }
        let Age { lifetime, expires, verdict } = age;
        let found = Found {
            value,
            stale: moment.date >= expires,
            expires: moment.at(expires),
            links: None,
            dies: moment.at(expires.saturating_add(if is_value { freshness.grace() } else { 0 })),
            keep_until: moment.trusted_until.min(moment.at(self.plainly_fresh_until(
                is_value,
                expires,
                lifetime,
                moment.date,
            ))),
        };
        Some(Usable { header: Header { lifetime, ..header }, verdict, found })
    }

    /// Restarts a sliding lifetime, once a part of it has passed that is worth a write.
    pub(super) fn slide(
        &self,
        key: &str,
        bytes: &Bytes,
        header: Header,
        payload: &[u8],
        (generations, links): (&Generations, &[Link]),
        moment: Moment,
    ) -> Vec<Op> {
        let is_due = moment.date.saturating_sub(header.written) >= header.lifetime / 16;
        if !self.rules.freshness.sliding || header.kind != Kind::Value || !is_due {
            return Vec::new();
        }
        let ttl = ttl_of(header.lifetime.saturating_add(self.rules.freshness.grace()));
        let new = Header { written: moment.date, ..header }.with(Note::Slid).seal(key, payload);
        generations
            .keep(ttl)
            .chain(links.iter().map(|link| keep(link, ttl)))
            .chain([Op::swap_if(key, Expected::head_of(bytes), Some(new), ttl)])
            .collect()
    }
}
