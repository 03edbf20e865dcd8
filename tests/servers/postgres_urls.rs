//! Postgres URLs, beside the real psql.

use memo_runtime::store;

use crate::process::Fleet;
use memo_test_support::postgres::Postgres;
use memo_test_support::{free_port, open};

#[tokio::test]
async fn what_psql_takes_is_taken_and_what_it_refuses_fails() {
    let postgres = Postgres::start();
    let (port, dead, socket) =
        (postgres.port, free_port(), postgres.folder.path().display().to_string());
    postgres.ask("CREATE ROLE odd SUPERUSER LOGIN PASSWORD 'a?b#c:d'");
    postgres.shell(&format!("umask 077; printf '%s\\n' '# none' 'other:*:*:*:no' '*:{port}:postgres:odd:a?b#c\\:d' > passwords"));
    let parameters = [
        "application_name=a%20b&fallback_application_name=c",
        "channel_binding=disable",
        "channel_binding=require",
        "client_encoding=LATIN1",
        "connect_timeout=10",
        "connect_timeout=soon",
        "gssencmode=disable&krbsrvname=x&gsslib=gssapi",
        "gssencmode=prefer",
        "keepalives=0",
        "keepalives=1&keepalives_idle=5&keepalives_interval=5&keepalives_count=3&tcp_user_timeout=9000",
        "options=-c%20search_path%3Dpublic",
        "replication=false",
        "requiressl=1",
        "ssl=true",
        "sslcompression=0&sslsni=0&sslpassword=unused",
        "sslmode=verify-full&sslmode=require",
        "sslmode=require&sslcert=/no/such/file&sslkey=/no/such/file",
        "sslmode=disable&sslrootcert=/no/such/file",
        "sslmode=require&ssl_max_protocol_version=TLSv1.2",
        "sslmode=require&ssl_min_protocol_version=TLSv1.3",
        "ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.2",
        "target_session_attrs=any",
        "target_session_attrs=primary",
        "target_session_attrs=read-write",
        "target_session_attrs=prefer-standby",
        "target_session_attrs=standby",
        "target_session_attrs=read-only",
        "target_session_attrs=best",
    ];
    let urls = [
        format!("postgresql://odd:a?b#c:d@127.0.0.1:{port}/postgres"),
        format!("postgres://odd@127.0.0.1:{port}/postgres?passfile={socket}/passwords"),
        format!("postgres://memo@127.0.0.1:{port}/postgres?passfile={socket}/passwords"),
        format!(
            "postgres://?host=127.0.0.1&port={port}&user=memo&password=se/same&dbname=postgres"
        ),
        format!(
            "postgres://memo:se%2Fsame@/postgres?hostaddr=127.0.0.1&port={port}&sslmode=require"
        ),
        format!("postgres://memo:se%2Fsame@unknown.invalid:{port}/postgres?hostaddr=127.0.0.1"),
        format!("postgres://memo:se%2Fsame@127.0.0.1:{dead},127.0.0.1:{port}/postgres"),
        format!(
            "postgres://memo:se%2Fsame@/postgres?host=127.0.0.1&port={dead}&host=127.0.0.1&port={port}"
        ),
        format!("postgres://memo:se%2Fsame@127.0.0.1:{dead}/wrong?port={port}&dbname=postgres"),
        format!(
            "postgres://memo:se%2Fsame@{}:{port}/postgres?sslmode=require",
            socket.replace('/', "%2F")
        ),
        format!("postgres://memo:se%2Fsame@/postgres?host={socket}&port={port}"),
    ];
    let mut taken = 0;
    for url in parameters.map(|parameters| postgres.url(parameters)).into_iter().chain(urls) {
        let ours = async { store::open(&url)?.ping().await }.await;
        assert_eq!(ours.is_ok(), postgres.psql(&url, "SELECT 1") == "1", "{url}: {ours:?}");
        taken += usize::from(ours.is_ok());
    }
    assert_eq!(taken, 32);
    let first_of_two =
        postgres.url(&format!("host=127.0.0.1&port={port}&host=127.0.0.1&port={dead}"));
    assert_eq!(open(&first_of_two).ping().await, Ok(()));

    for added in
        ["pgbouncer=true&connection_limit=1&schema=public", "sslmode=require&supa=base-pooler.x"]
    {
        assert_eq!(open(&postgres.url(added)).ping().await, Ok(()));
    }
    for url in [format!("\"{}\"", postgres.url("")), postgres.url("").replace("%2F", "/")] {
        assert_eq!(open(&url).ping().await, Ok(()));
    }
}

#[test]
fn a_protection_that_cannot_be_given_is_refused_by_name() {
    for parameter in [
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "service=main",
        "service=",
        "sslmode=",
        "channel_binding=",
        "gssencmode=",
        "sslrootcert=system&sslmode=disable",
        "hostaddr=127.0.0.1&host=&sslmode=verify-full",
        "sslcertmode=require",
        "sslcrl=revoked.pem",
        "sslcrldir=revoked",
        "sslnegotiation=direct",
        "sslrootcert=/no/such/file",
        "ssl_max_protocol_version=TLSv1.1",
    ] {
        let error =
            store::open(&format!("postgres://u:sesame@h/db?{parameter}")).unwrap_err().to_string();
        assert!(
            error.contains(parameter.split('=').next().unwrap()) && !error.contains("sesame"),
            "{error}"
        );
    }
}

#[test]
fn the_environment_gives_secrets_and_protection_and_a_place_only_if_the_url_has_none() {
    let postgres = Postgres::start();
    let (port, home) = (postgres.port.to_string(), postgres.folder.path().to_str().unwrap());
    let ping = |url: &str, variables: &[_]| Fleet::new(url).start_with(variables).ask("ping");
    let (url, password) =
        (format!("postgres://memo@127.0.0.1:{port}/postgres"), ("PGPASSWORD", "se/same"));
    assert!(ping(&url, &[("HOME", home)]).contains("needs a password"));
    assert_eq!(ping(&url, &[password, ("PGDATABASE", "other"), ("PGOPTIONS", "--bad")]), "Ok(())");
    assert!(
        ping(&url, &[password, ("HOME", home), ("PGSSLMODE", "verify-full")])
            .contains("certificate")
    );
    let place = [
        password,
        ("PGHOST", home),
        ("PGPORT", &port),
        ("PGUSER", "memo"),
        ("PGDATABASE", "postgres"),
    ];
    assert_eq!(ping("postgres://", &place), "Ok(())");

    postgres.shell("umask 077; echo '*:*:*:memo:se/same' > .pgpass; mkdir .postgresql; cp stranger.pem .postgresql/root.crt");
    let url = url + "?sslmode=require";
    assert!(ping(&url, &[("HOME", home)]).contains("certificate"));
    postgres.shell("cp server.pem .postgresql/root.crt");
    assert_eq!(ping(&url, &[("HOME", home)]), "Ok(())");
}

#[test]
fn no_setting_that_asks_for_tls_leaves_the_store_in_plain_text() {
    let postgres = Postgres::start();
    postgres.set(&["ssl = off"]);
    let ping = |parameters: &str, variables: &[_]| {
        Fleet::new(&postgres.url(parameters)).start_with(variables).ask("ping")
    };
    assert_eq!(ping("", &[]), "Ok(())");
    assert_eq!(ping("sslmode=disable", &[("PGREQUIRESSL", "1")]), "Ok(())");
    for parameters in ["requiressl=%31", "requiressl=1x", "sslmode=require&requiressl=0"] {
        assert!(ping(parameters, &[]).contains("TLS"), "{parameters}");
    }
    for (variable, words) in [
        (("PGREQUIRESSL", "1"), "TLS"),
        (("PGSSLMODE", ""), "PGSSLMODE"),
        (("PGSERVICE", "app"), "PGSERVICE"),
        (("PGSSLNEGOTIATION", "direct"), "sslnegotiation"),
        (("PGSSLROOTCERT", "system"), "TLS"),
        (("PGSSLMAXPROTOCOLVERSION", "TLSv1.1"), "ssl_max_protocol_version"),
        (("PGCHANNELBINDING", "require"), "channel binding"),
        (("PGGSSENCMODE", "require"), "gssencmode"),
    ] {
        let answer = ping("", &[variable]);
        assert!(answer.contains(words), "{variable:?}: {answer}");
    }
}
