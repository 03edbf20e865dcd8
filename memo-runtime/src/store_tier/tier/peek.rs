//! Looking at an entry without taking its lease.

use bytes::Bytes;

use crate::store::op::{Op, Purpose};
use crate::store_tier::entries::envelope::{Header, Kind, is_outcome};
use crate::store_tier::entries::generations::{Generations, WantedGenerations};
use crate::store_tier::entries::links::{self, Listed};
use crate::store_tier::interface::{Address, Found};
use crate::store_tier::tier::StoreTier;
use crate::store_tier::tier::usable::listed;
use crate::types::erased::Erased;
use crate::types::error::Error;
use crate::types::freshness::Verdict;
use crate::types::link::Link;

impl StoreTier {
    pub(super) async fn peek(
        &self,
        address: &Address,
        as_fallback: bool,
    ) -> Result<Option<Found<Option<Erased>>>, Error> {
        let key = &*address.key;
        let Some((bytes, generations)) =
            self.get_with_generations(address, Op::get(key).copyable(is_outcome)).await?
        else {
            return Ok(None);
        };
        let links = self.verify_one(listed(key, &bytes, &generations)).await?;
        let moment = self.moment(0);
        let usable = match Header::open(key, &bytes) {
            Some((Header { kind: Kind::Lease, .. }, _)) => None,
            opened => self.usable(address, opened, generations.digest, moment, links.is_some()),
        };
        let links = Some(
            links::to_entry(&address.key, &bytes, &generations)
                .chain(links.into_iter().flatten())
                .collect(),
        );
        Ok(usable
            .filter(|usable| as_fallback || usable.verdict != Verdict::Fallback)
            .map(|usable| Found { links, ..usable.found }))
    }

    async fn verify_one(
        &self,
        listed: Option<Vec<Listed<'_>>>,
    ) -> Result<Option<Vec<Link>>, Error> {
        Ok(self.requests.verify(listed.as_slice()).await?.pop().flatten())
    }

    #[cfg(feature = "admin")]
    pub(super) async fn inspect(
        &self,
        address: &Address,
    ) -> Result<Option<crate::store_tier::interface::Glimpse>, Error> {
        let (key, moment) = (&*address.key, self.moment(0));
        let Some((bytes, generations)) = self.get_with_generations(address, Op::get(key)).await?
        else {
            return Ok(None);
        };
        let Some(opened @ (header, payload)) =
            Header::open(key, &bytes).filter(|_| is_outcome(&bytes))
        else {
            return Ok(None);
        };
        let links = self
            .verify_one(
                links::split(payload).filter(|_| header.is_linked).map(|(listed, _)| listed),
            )
            .await?;
        let usable =
            self.usable(address, Some(opened), header.generations, moment, links.is_some());
        Ok(usable.map(|usable| usable.found).map(|found| crate::store_tier::interface::Glimpse {
            value: found.value,
            expires: found.expires,
            is_verified: header.generations == generations.digest,
            links: links.unwrap_or_default(),
        }))
    }

    /// What `get` finds in an entry's key, and the entry's generations. `None` if any is missing.
    async fn get_with_generations(
        &self,
        address: &Address,
        get: Op,
    ) -> Result<Option<(Bytes, Generations)>, Error> {
        if self.requests.is_queued(address) {
            return Ok(None);
        }
        let mut wanted =
            WantedGenerations::for_entries(&self.requests.generation_key, [address].into_iter());
        let ops = [get].into_iter().chain(wanted.reads());
        let ops: Vec<_> = ops.map(|op| op.with_purpose(Purpose::Lookup)).collect();
        let mut replies = self.requests.execute(&ops).await?.into_iter();
        let bytes = replies.next().and_then(|reply| reply.into_value().ok()?);
        wanted.learn(&ops[1..], replies);
        Ok(bytes.zip(wanted.generations(0)))
    }
}
