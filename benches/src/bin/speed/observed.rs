//! What it costs a hit to be counted or reported.

use memo_benches::{header, zipf};
use memo_runtime::{cached, observe};

use crate::calls::{Timer, Timing, compare, fill, time};
use crate::contenders::roomy::Memo;
use crate::contenders::{Contender, DbError, load};

struct WithHotKeys;

impl Contender for WithHotKeys {
    async fn get(key: u64) -> u64 {
        #[cached(
            ttl = "5m",
            revalidate_window = "30s",
            negative_ttl = "15s",
            capacity = 12_000,
            hot_keys
        )]
        async fn counted(id: u64) -> Result<Option<u64>, DbError> {
            Ok(Some(load(id)))
        }
        counted(key).await.ok().flatten().unwrap_or(0)
    }
}

struct Idle {
    wants_hits: bool,
}

impl observe::Observer for Idle {
    fn on_event(&self, _: &observe::Event<'_>) {}

    fn wants_hits(&self) -> bool {
        self.wants_hits
    }
}

fn observed<const HITS: bool>(lists: &[Vec<u64>]) -> Timing {
    let installed = observe::add(Idle { wants_hits: HITS });
    let timing = time::<Memo>(lists);
    installed.remove();
    timing
}

pub fn report() {
    header(
        "ns per hit (times the first)",
        &["nothing on", "an observer, as the exporters are", "one that wants hits", "`hot_keys`"],
    );
    let timers: [Timer; 4] =
        [time::<Memo>, observed::<false>, observed::<true>, time::<WithHotKeys>];
    fill(timers, 0..10_000);
    let keys = zipf(10_000, 0.99, 300_000, 0);
    compare("Zipf, 1 thread", 15, timers, || vec![keys.clone()]);
}
