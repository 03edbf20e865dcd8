//! A pool of connections that each carry one request at a time.
//!
//! Unlike a general pool, it makes do with the connections that it has when the server refuses
//! more: calls wait for those, and fail only if there are none.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::rt::sync::lock_std;
use crate::store::backends::logins::{LoginError, Logins};
use crate::types::error::Error;

/// How long a place is left unused after it could not get a connection.
const PARKED: Duration = Duration::from_millis(50);

const IS_HELD: &str = "it is held until this is dropped";

/// Where a pool's connections come from.
pub(super) trait Source: Sync {
    type Connection: Send;

    fn logins(&self) -> &Logins;

    fn connect(&self) -> impl Future<Output = Result<Self::Connection, LoginError>> + Send;

    fn is_closed(connection: &Self::Connection) -> bool;

    /// For a source that is a pool itself: how many connections it has, and how many are idle.
    fn own_connections(&self) -> (usize, usize) {
        (0, 0)
    }
}

pub(super) struct Pool<C> {
    places: Arc<Semaphore>,
    /// One login at a time, so that a refusal is known before the next is tried.
    logging_in: tokio::sync::Mutex<()>,
    state: Mutex<State<C>>,
    /// Each call that waits for a place holds a clone.
    waiting: Arc<()>,
}

struct State<C> {
    idle: Vec<C>,
    /// Those that are out, and will come back or be closed soon.
    busy: usize,
    /// How often all connections have been retired. One from before that does not come back.
    disconnects: u64,
}

impl<C: Send> Pool<C> {
    pub(super) fn new(size: usize) -> Arc<Self> {
        Arc::new(Self {
            places: Arc::new(Semaphore::new(size.min(Semaphore::MAX_PERMITS))),
            logging_in: tokio::sync::Mutex::default(),
            state: Mutex::new(State { idle: Vec::new(), busy: 0, disconnects: 0 }),
            waiting: Arc::default(),
        })
    }

    /// Waits for a connection. `held` is how many the caller has already, and so cannot wait for.
    pub(super) async fn get<S: Source<Connection = C>>(
        self: &Arc<Self>,
        source: &S,
        held: usize,
    ) -> Result<Pooled<C>, Error> {
        loop {
            let waiting = Arc::clone(&self.waiting);
            let place = Arc::clone(&self.places).acquire_owned().await.expect("it is never closed");
            drop(waiting);
            let error = match self.connection(source).await {
                Ok(mut pooled) => {
                    pooled.place = Some(place);
                    return Ok(pooled);
                }
                Err(LoginError::Refused(error)) => error,
                Err(LoginError::Unreachable(error)) => return Err(error),
            };
            if self.open() <= held && source.own_connections().0 == 0 {
                return Err(error);
            }
            tokio::spawn(async move { (tokio::time::sleep(PARKED).await, drop(place)) });
        }
    }

    async fn connection<S: Source<Connection = C>>(
        self: &Arc<Self>,
        source: &S,
    ) -> Result<Pooled<C>, LoginError> {
        if let Some(pooled) = self.reuse::<S>() {
            return Ok(pooled);
        }
        if source.own_connections().1 > 0 {
            return Ok(self.lend(source.connect().await?, &mut lock_std(&self.state), false));
        }
        let _turn = self.logging_in.lock().await;
        if let Some(pooled) = self.reuse::<S>() {
            return Ok(pooled);
        }
        let connection = source.logins().attempt(source.connect()).await?;
        Ok(self.lend(connection, &mut lock_std(&self.state), false))
    }

    fn reuse<S: Source<Connection = C>>(self: &Arc<Self>) -> Option<Pooled<C>> {
        let mut state = lock_std(&self.state);
        state.idle.retain(|connection| !S::is_closed(connection));
        state.idle.pop().map(|connection| self.lend(connection, &mut state, true))
    }

    fn lend(self: &Arc<Self>, connection: C, state: &mut State<C>, was_idle: bool) -> Pooled<C> {
        state.busy += 1;
        Pooled {
            connection: Some(connection),
            pool: Arc::clone(self),
            disconnects: state.disconnects,
            is_reusable: false,
            was_idle,
            place: None,
        }
    }

    fn open(&self) -> usize {
        let state = lock_std(&self.state);
        state.idle.len() + state.busy
    }

    /// Closes the idle connections now, and the others as they come back.
    pub(super) fn retire_all(&self) {
        let mut state = lock_std(&self.state);
        state.disconnects += 1;
        state.idle.clear();
    }

    /// Whether some call is waiting for a connection to come back.
    #[cfg(feature = "postgres")]
    pub(super) fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.waiting) > 1
    }

    /// How many times all the connections have been retired.
    #[cfg(feature = "postgres")]
    pub(super) fn disconnects(&self) -> u64 {
        lock_std(&self.state).disconnects
    }
}

/// A connection that is out of its pool.
pub(super) struct Pooled<C> {
    connection: Option<C>,
    pool: Arc<Pool<C>>,
    disconnects: u64,
    /// Whether it goes back when this is dropped. It starts out `false`, as a request that is cut
    /// short may leave its reply behind.
    pub(super) is_reusable: bool,
    /// Whether it has been lying in the pool, where it may have died unnoticed.
    #[cfg_attr(not(feature = "memcached"), expect(dead_code, reason = "Postgres notices"))]
    pub(super) was_idle: bool,
    place: Option<OwnedSemaphorePermit>,
}

#[cfg(feature = "postgres")]
impl<C> Pooled<C> {
    /// Stops counting it against the pool's size.
    pub(super) fn give_up_place(&mut self) {
        self.place = None;
    }

    /// Takes the connection for good. It counts against the pool's size while the permit is kept.
    pub(super) fn detach(mut self) -> (C, Option<OwnedSemaphorePermit>) {
        (self.connection.take().expect(IS_HELD), self.place.take())
    }
}

impl<C> Deref for Pooled<C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.connection.as_ref().expect(IS_HELD)
    }
}

impl<C> DerefMut for Pooled<C> {
    fn deref_mut(&mut self) -> &mut C {
        self.connection.as_mut().expect(IS_HELD)
    }
}

impl<C> Drop for Pooled<C> {
    fn drop(&mut self) {
        let mut state = lock_std(&self.pool.state);
        state.busy -= 1;
        if self.is_reusable && self.disconnects == state.disconnects {
            state.idle.extend(self.connection.take());
        }
    }
}
