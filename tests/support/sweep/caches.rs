//! The sweep of a cache's operations.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memo_runtime::{Cache, Error, invalidate_tag};
use tokio::sync::oneshot;

use super::{Network, OUTAGE, Process, Sweep};

/// A key and a version, so that another key's value shows.
type Row = (u64, u64);
type Rows = Cache<u64, Row>;

const KEY: u64 = 1;
const OLD: Row = (KEY, 1);
const NEW: Row = (KEY, 2);
/// No load gives this.
const SET: Row = (KEY, 70);
const HOUR: Duration = Duration::from_secs(3_600);

/// What the store has for the key when the operation begins.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Start {
    Empty,
    Stored,
    /// An entry whose tag has been invalidated.
    Outdated,
    /// The lease of a load that has read the old version, and ends after the operation.
    Loading,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Change {
    Set,
    SetWithTtl,
    Invalidate,
    InvalidateAll,
    InvalidateTag,
    StoreInvalidateTag,
    StoreInvalidateCache,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Read {
    Call,
    Batch,
    Get,
}

/// One cache as the actor has it, and twice as the witness does. The origin has the new version of each row.
struct Views {
    actor: Rows,
    /// It shows what the store holds.
    strict: Rows,
    /// Only the bus takes its copies away.
    copying: Rows,
    tag: String,
    loads: AtomicU64,
}

impl Views {
    async fn new<N: Network>(sweep: &mut Sweep<N>, start: Start) -> Self {
        let (name, actor_keeps_copies) = (sweep.name(), sweep.rng.bool());
        let rows = |process: &Process, keeps_copies: bool| {
            let tag = name.clone();
            let builder = Cache::builder().name(&name).ttl("1000h");
            let builder = builder.local_ttl(if keeps_copies { "1000h" } else { "0s" });
            let builder = builder.tags(move |key| [format!("{tag}:{key}")]);
            process.build(|store| builder.store(store).build().unwrap())
        };
        let views = Self {
            actor: rows(&sweep.actor, actor_keeps_copies),
            strict: rows(&sweep.witness, false),
            copying: rows(&sweep.witness, true),
            tag: format!("{name}:{KEY}"),
            loads: AtomicU64::new(0),
        };
        // The actor's bus starts now, so that its requests are not among the operation's.
        views.actor.get_or_load(&0, || async { (0, 1) }).await;
        if matches!(start, Start::Stored | Start::Outdated) {
            let has_copy = async || {
                assert_eq!(views.copying.get_or_load(&KEY, || async { OLD }).await, OLD);
                !views.copying.is_empty()
            };
            sweep.until("the witness keeps a copy", has_copy).await;
        }
        if start == Start::Outdated {
            let Process { scope, store } = &sweep.witness;
            scope.run(store.invalidate_tag(&views.tag)).await.unwrap();
        }
        views
    }

    async fn load(&self, key: u64) -> Row {
        self.loads.fetch_add(1, SeqCst);
        tokio::task::yield_now().await;
        (key, NEW.1)
    }

    /// A call that no lease of an ended load may hold up.
    async fn call<N: Network>(&self, sweep: &Sweep<N>, rows: &Rows, key: u64) -> Row {
        let mut call = pin!(rows.get_or_load(&key, || self.load(key)));
        loop {
            match tokio::time::timeout(Duration::from_millis(250), &mut call).await {
                Ok(row) => return row,
                // Under a test's clock a lease never ends, but its holder gives way.
                Err(_) if N::REORDERS => sweep.advance(HOUR),
                Err(_) => {}
            }
        }
    }

    /// Checks that all come to agree on one of these rows, and that the key is cached again.
    async fn assert_recovers<N: Network>(&self, sweep: &Sweep<N>, allowed: &[Row]) {
        let case = &sweep.case;
        assert_eq!(self.actor.stats().unreplayed_invalidations, 0, "{case}");
        assert_eq!(self.actor.stats().loads_in_flight, 0, "{case}");
        let row = self.call(sweep, &self.strict, KEY).await;
        assert!(allowed.contains(&row), "{row:?}: {case}");
        let agrees = async || {
            let row = self.call(sweep, &self.strict, KEY).await;
            self.call(sweep, &self.copying, KEY).await == row
        };
        sweep.until("the witness hears", agrees).await;
        // A load is not stored while a late notice of its tag is being delivered.
        let is_shared = async || {
            let row = self.call(sweep, &self.actor, KEY).await;
            assert!(allowed.contains(&row), "{row:?}: {case}");
            self.call(sweep, &self.strict, KEY).await;
            self.strict.get(&KEY).await.is_some()
        };
        sweep.until("it is in the store again", is_shared).await;
    }
}

/// All of them where cases are cheap, and otherwise the first and one more.
fn starts<N: Network>(sweep: &mut Sweep<N>, all: &[Start]) -> Vec<Start> {
    if N::REORDERS { vec![all[0], all[sweep.rng.usize(1..all.len())]] } else { all.to_vec() }
}

/// Calls, batches and `get`.
pub async fn reads<N: Network>(sweep: &mut Sweep<N>) {
    for read in [Read::Call, Read::Batch, Read::Get] {
        for start in starts(sweep, &[Start::Empty, Start::Stored, Start::Outdated]) {
            let case = async |sweep: &mut Sweep<N>| try_read(sweep, read, start).await;
            sweep.each_mishap(&format!("{read:?} from {start:?}"), case).await;
        }
    }
}

async fn try_read<N: Network>(sweep: &mut Sweep<N>, read: Read, start: Start) {
    let views = Views::new(sweep, start).await;
    let load_many = async |keys: Vec<u64>| {
        let mut rows = BTreeMap::new();
        for key in keys {
            rows.insert(key, views.load(key).await);
        }
        rows
    };
    let reading = async {
        match read {
            Read::Call => Some(views.actor.get_or_load(&KEY, || views.load(KEY)).await),
            Read::Get => views.actor.get(&KEY).await,
            Read::Batch => {
                let rows = views.actor.get_or_load_many([KEY, 2], load_many).await;
                assert_eq!(rows[&2], (2, NEW.1));
                Some(rows[&KEY])
            }
        }
    };
    let answer = sweep.suffer(reading).await;
    let stored = (start == Start::Stored).then_some(OLD);
    let missed = (read != Read::Get).then_some(NEW);
    if let Some(answer) = answer {
        let is_right = answer == stored.or(missed) || sweep.may_have_failed() && answer == missed;
        assert!(is_right, "{answer:?}: {}", sweep.case);
    }
    assert!(views.loads.load(SeqCst) <= 2, "a body ran twice: {}", sweep.case);
    sweep.drain().await;
    assert_eq!(views.call(sweep, &views.strict, 2).await, (2, NEW.1), "{}", sweep.case);
    views.assert_recovers(sweep, &[stored.unwrap_or(NEW), NEW]).await;
}

/// Forced refreshes.
pub async fn refreshes<N: Network>(sweep: &mut Sweep<N>) {
    for start in starts(sweep, &[Start::Stored, Start::Empty, Start::Outdated]) {
        let case = async |sweep: &mut Sweep<N>| {
            let views = Views::new(sweep, start).await;
            let answer = sweep.suffer(views.actor.refresh(&KEY, || views.load(KEY))).await;
            assert!(answer.is_none_or(|row| row == NEW), "{answer:?}: {}", sweep.case);
            sweep.drain().await;
            let may_stay = start == Start::Stored && answer.is_none();
            views.assert_recovers(sweep, if may_stay { &[OLD, NEW] } else { &[NEW] }).await;
        };
        sweep.each_mishap(&format!("a refresh from {start:?}"), case).await;
    }
}

/// The invalidations, `set` and `set_with_ttl`.
pub async fn changes<N: Network>(sweep: &mut Sweep<N>) {
    for change in [
        Change::Set,
        Change::SetWithTtl,
        Change::Invalidate,
        Change::InvalidateAll,
        Change::InvalidateTag,
        Change::StoreInvalidateTag,
        Change::StoreInvalidateCache,
    ] {
        for start in starts(sweep, &[Start::Stored, Start::Loading]) {
            let case = async |sweep: &mut Sweep<N>| try_change(sweep, change, start).await;
            let what = format!("{change:?} from {start:?}");
            sweep.each_mishap(&what, case).await;
            sweep.each_of(&OUTAGE, &what, case).await;
        }
    }
}

async fn try_change<N: Network>(sweep: &mut Sweep<N>, change: Change, start: Start) {
    let views = Views::new(sweep, start).await;
    let ((began, has_begun), (release, released)) = (oneshot::channel(), oneshot::channel::<()>());
    let copying = views.copying.clone();
    let earlier_call = tokio::spawn(async move {
        let load = || async {
            began.send(()).unwrap();
            released.await.unwrap_err();
            OLD
        };
        copying.get_or_load(&KEY, load).await
    });
    assert_eq!(has_begun.await.is_ok(), start == Start::Loading, "{}", sweep.case);
    if start == Start::Stored {
        assert_eq!(views.call(sweep, &views.actor, KEY).await, OLD);
    }

    let (rows, store, name) = (&views.actor, sweep.actor.store.clone(), sweep.name());
    let changing = async {
        match change {
            Change::Set => rows.set(&KEY, SET).await,
            Change::SetWithTtl => rows.set_with_ttl(&KEY, SET, HOUR).await,
            Change::Invalidate => rows.invalidate(&KEY).await,
            Change::InvalidateAll => rows.invalidate_all().await,
            Change::InvalidateTag => invalidate_tag(&views.tag).await,
            Change::StoreInvalidateTag => store.invalidate_tag(&views.tag).await,
            Change::StoreInvalidateCache => store.invalidate_cache(&name, "").await,
        }
    };
    let result: Option<Result<(), Error>> = sweep.suffer(changing).await;
    let (case, has_succeeded) = (sweep.case.clone(), result == Some(Ok(())));
    assert!(has_succeeded || sweep.may_have_failed(), "{result:?}: {case}");
    drop(release);
    assert_eq!(earlier_call.await.unwrap(), OLD);

    let written = matches!(change, Change::Set | Change::SetWithTtl).then_some(SET);
    if has_succeeded {
        assert_eq!(views.strict.get(&KEY).await, written, "{case}");
    }
    assert_ne!(rows.get(&KEY).await, Some(OLD), "{case}");
    // A call does some of what is owed, so it must not always come.
    if sweep.rng.bool() {
        assert_ne!(views.call(sweep, rows, KEY).await, OLD, "{case}");
    }
    sweep.drain().await;
    views.assert_recovers(sweep, &[written.unwrap_or(NEW), NEW]).await;
    if change == Change::SetWithTtl {
        sweep.advance(HOUR);
        for rows in [&views.actor, &views.strict, &views.copying] {
            assert_ne!(rows.get(&KEY).await, Some(SET), "it is too old: {case}");
        }
    }
}
