//! The bus on Postgres: its channels, and when it leaves the server alone.

use std::time::Duration;

use deadpool_postgres::tokio_postgres::{self, AsyncMessage, NoTls};

use crate::caches::*;
use memo_test_support::open;
use memo_test_support::postgres::Postgres;

#[tokio::test]
async fn two_spellings_of_a_table_share_a_bus_and_another_table_does_not() {
    let postgres = Postgres::start();
    postgres.ask("CREATE SCHEMA other");
    let [bare, full, other] = ["", "table=public.memo_store", "table=other.memo_store"]
        .map(|table| rows(&open(&postgres.url(table)), "1h"));
    assert_hears(&bare, &full, 1).await;
    assert_hears(&full, &bare, 2).await;

    row(&bare, 3, "kept").await;
    other.invalidate_all().await.unwrap();
    assert_hears(&bare, &full, 4).await;
    let before = bare.stats().store_hits;
    assert_eq!((row(&bare, 3, "lost").await, bare.stats().store_hits), ("kept".into(), before));
}

/// A process of the first release has one channel, named for the table as its URL spells it.
#[tokio::test]
async fn a_process_with_either_channel_is_heard_and_hears() {
    let postgres = Postgres::start();
    for channel in include_str!("../golden/postgres-channels-1.txt").lines() {
        for table in ["", "table=public.memo_store"] {
            let rows = rows(&open(&postgres.url(table)), "1h");
            row(&rows, 1, "value").await;
            assert_eq!(rows.len(), 1);
            let everything = include_str!("../golden/bus-1.txt").lines().last().unwrap();
            postgres.ask(&format!("NOTIFY {channel}, '{everything}'"));
            until("it is heard", async || rows.is_empty()).await;

            let (client, mut connection) =
                tokio_postgres::connect(&postgres.url(""), NoTls).await.unwrap();
            let heard = tokio::spawn(std::future::poll_fn(move |cx| connection.poll_message(cx)));
            client.batch_execute(&format!("LISTEN {channel}")).await.unwrap();
            rows.invalidate(&1).await.unwrap();
            let heard =
                tokio::time::timeout(Duration::from_secs(60), heard).await.unwrap().unwrap();
            assert!(matches!(heard, Some(Ok(AsyncMessage::Notification(_)))));
        }
    }
}

#[tokio::test]
async fn without_local_copies_the_server_is_left_to_sleep() {
    let postgres = Postgres::start();
    postgres.add_role("app", "");
    let store = open(&postgres.url_as("app", ""));
    row(&rows(&store, "100ms"), 1, "value").await;
    let last_query =
        || postgres.ask("SELECT max(query_start) FROM pg_stat_activity WHERE usename = 'app'");
    // Each wait is longer than a heartbeat, or than a pause between logins.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let before = last_query();
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!(last_query(), before);
    postgres
        .ask("SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename = 'app'");
    tokio::time::sleep(Duration::from_millis(1_500)).await;
    assert_eq!(postgres.sessions_of("app"), 0);

    assert_hears(&rows(&store, "1h"), &rows(&open(&postgres.url("")), "1h"), 2).await;
}

#[tokio::test]
async fn with_local_copies_a_server_that_falls_silent_is_noticed() {
    let postgres = Postgres::start();
    let rows = rows(&open(&postgres.url("application_name=rows")), "1h");
    row(&rows, 1, "value").await;
    let listener = "SELECT pid FROM pg_stat_activity WHERE application_name = 'rows' AND query LIKE '%pg_backend_pid%'";
    let listener: u32 = postgres.ask(listener).parse().unwrap();
    assert_eq!(rows.len(), 1);
    memo_test_support::signal(listener, "STOP");
    until("its copies go", async || rows.is_empty()).await;
    memo_test_support::signal(listener, "CONT");
}
