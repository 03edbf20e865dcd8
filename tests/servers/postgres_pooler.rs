//! Postgres behind PgBouncer, whose sessions the application shares.

use memo_runtime::store::{self, SharedStore, conformance};

use crate::caches::*;
use crate::postgres::pool;
use crate::process::Fleet;
use memo_test_support::open;
use memo_test_support::postgres::{Bouncer, Postgres};

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms_in_transaction_mode_and_has_a_bus_in_session_mode() {
    let postgres = Postgres::start();
    let bouncer = Bouncer::start(&postgres, "transaction", "default_pool_size = 2");
    assert_eq!(conformance::check(&open(&bouncer.url)).await, Ok(vec!["bus"]));
    let bouncer = Bouncer::start(&postgres, "session", "");
    let [a, b] = [(); 2].map(|()| rows(&open(&bouncer.url), "1h"));
    assert_hears(&a, &b, 1).await;
}

#[tokio::test]
async fn nothing_stays_in_the_sessions() {
    let postgres = Postgres::start();
    postgres.set(&["default_transaction_isolation = serializable"]);
    for (sessions, takes_turns) in [(1, 0), (3, 0), (3, 1)] {
        let settings =
            format!("default_pool_size = {sessions}\nserver_round_robin = {takes_turns}");
        let bouncer = Bouncer::start(&postgres, "transaction", &settings);
        let application = pool(&bouncer.url, sessions);
        // Each client holds a session of its own until all have answered.
        let states = async || {
            let (mut clients, mut states) = (Vec::new(), Vec::new());
            for _ in 0..sessions {
                let client = application.get().await.unwrap();
                let state = "SELECT concat_ws(' ', current_setting('statement_timeout'), current_setting('transaction_isolation'),
                    current_setting('synchronous_commit'), current_setting('idle_in_transaction_session_timeout'),
                    (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_listening_channels()))";
                client.batch_execute("BEGIN").await.unwrap();
                states.push(client.query_typed_one(state, &[]).await.unwrap().get::<_, String>(0));
                clients.push(client);
            }
            for client in clients {
                client.batch_execute("COMMIT").await.unwrap();
            }
            states
        };
        let untouched = vec!["0 serializable on 0 0 0"; sessions];
        assert_eq!(states().await, untouched);
        let lent = SharedStore::new(store::Postgres::from_pool(application.clone()));
        for store in [open(&bouncer.url), lent] {
            let rows = rows(&store, "1h");
            assert_eq!(row(&rows, 1, "value").await, "value");
            rows.invalidate(&1).await.unwrap();
            assert_eq!(charge(&charges(&store), 1, 7).await, Ok(7));
            assert_eq!(
                store.lock("job").try_acquire().await.unwrap().unwrap().release().await,
                Ok(true)
            );
            store.flush().await.unwrap();
            assert_eq!(
                (states().await, rows.stats().store_errors),
                (untouched.iter().map(|&state| state.into()).collect(), 0)
            );
        }
    }
}

#[tokio::test]
async fn a_deaf_bus_counts_as_none_and_one_warning_names_the_cure() {
    let postgres = Postgres::start();
    let bouncer = Bouncer::start(&postgres, "transaction", "");
    let fleet = Fleet::new(&bouncer.url);
    let member = fleet.start();
    assert_eq!(
        ["call a 1 0", "call b 1 0", "copies"].map(|command| member.ask(command)),
        ["a=1", "b=1", "2"]
    );
    assert_eq!((fleet.warnings("WARN"), fleet.warnings("`with_bus`")), (1, 1));

    let cured = open(&bouncer.url).with_bus(&open(&postgres.url("")));
    assert_hears(&rows(&cured, "1h"), &rows(&open(&bouncer.url), "1h"), 1).await;
}
