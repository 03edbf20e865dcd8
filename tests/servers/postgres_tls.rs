//! TLS to Postgres, beside the real psql. The certificates are OpenSSL's, as users' are.

use memo_runtime::store;

use memo_test_support::postgres::Postgres;

/// `issue NAME ISSUER COMMON_NAME [EXTENSIONS [DAYS]]` makes a certificate of version 1 if it has no
/// extensions, with OpenSSL before 3.2. `authority NAME COMMON_NAME` makes one that signs itself.
const RECIPES: &str = r#"
    umask 077
    key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $1.key; }
    authority() { key $1; openssl req -new -x509 -key $1.key -subj "/CN=$2" -out $1.crt; }
    issue() {
        [ -e $1.key ] || key $1
        printf "${4:-}" > extensions
        openssl req -new -key $1.key -subj "/CN=$3" |
            openssl x509 -req -CA $2.crt -CAkey $2.key -days ${5:-9} ${4:+-extfile extensions} -out $1.crt
        [ $2 = root ] || cat $2.crt >> $1.crt
    }
    authority root root
"#;

async fn verdicts(postgres: &Postgres, url: &str) -> (bool, bool) {
    let ours = async { store::open(url)?.ping().await }.await;
    (ours.is_ok(), postgres.psql(url, "SELECT 1") == "1")
}

#[tokio::test]
async fn each_sslmode_takes_the_certificates_that_psql_takes() {
    let postgres = Postgres::start();
    postgres.shell(&format!(
        r"{RECIPES}
        openssl genpkey -algorithm RSA -out rsa.key
        issue rsa root db.test
        issue plain root db.test
        issue common root db.test basicConstraints=CA:FALSE
        issue named root other subjectAltName=DNS:db.test
        issue wildcard root other 'subjectAltName=DNS:*.test'
        issue elsewhere root db.test subjectAltName=DNS:other.test
        issue misnamed root other.test
        issue expired root db.test '' -1
        issue client root db.test 'basicConstraints=CA:TRUE\nextendedKeyUsage=clientAuth'
        issue middle root middle basicConstraints=CA:TRUE,pathlen:0
        issue chained middle db.test
        issue lower middle lower basicConstraints=CA:TRUE
        issue too_deep lower db.test
        issue under_leaf misnamed db.test
        issue under_server elsewhere db.test
        issue narrow root narrow 'basicConstraints=CA:TRUE\nnameConstraints=permitted;DNS:other.test'
        issue outside narrow db.test
        authority impostor root
        issue forged impostor db.test
        authority own db.test
        authority foreign db.test
        issue mute root mute 'basicConstraints=CA:TRUE\nkeyUsage=digitalSignature'
        issue under_mute mute db.test subjectAltName=DNS:db.test
        key former
        openssl req -new -key former.key -subj /CN=former | openssl x509 -req -signkey former.key -days -1 -out former.crt
        issue under_former former db.test subjectAltName=DNS:db.test
        cat root.crt former.crt own.crt > roots.crt"
    ));
    let roots = format!("sslrootcert={}", postgres.path("roots.crt").display());
    let modes = [
        "sslmode=require".to_owned(),
        format!("sslmode=require&{roots}"),
        format!("sslmode=verify-ca&{roots}"),
        format!("sslmode=verify-full&{roots}"),
        format!("sslmode=verify-full&{roots}&ssl_max_protocol_version=TLSv1.2"),
    ];
    let by_modes_passed: [(usize, &[&str]); 3] = [
        (5, &["rsa", "plain", "common", "named", "wildcard", "chained", "own"]),
        (3, &["elsewhere", "misnamed"]),
        (
            1,
            &[
                "expired",
                "client",
                "too_deep",
                "under_leaf",
                "under_server",
                "outside",
                "under_mute",
                "under_former",
                "forged",
                "foreign",
            ],
        ),
    ];
    for (passed, names) in by_modes_passed {
        for name in names {
            postgres.set(&[
                &format!("ssl_cert_file = '../{name}.crt'"),
                &format!("ssl_key_file = '../{name}.key'"),
            ]);
            for (at, mode) in modes.iter().enumerate() {
                let url = postgres.url(&format!("{mode}&host=db.test&hostaddr=127.0.0.1"));
                assert_eq!(
                    verdicts(&postgres, &url).await,
                    (at < passed, at < passed),
                    "{name}: {mode}"
                );
            }
        }
    }
}

#[tokio::test]
async fn allow_and_prefer_try_the_other_way_and_a_client_certificate_logs_in() {
    let postgres = Postgres::start();
    postgres.shell(&format!(
        r"{RECIPES}
        issue holder root holder
        openssl pkey -in holder.key -outform DER -out holder.der
        openssl pkey -in holder.key -aes256 -passout pass:sesame -out holder.locked
        printf '%s\n' 'local all all trust' 'hostssl all holder all cert' 'hostssl all secure all scram-sha-256' \
            'hostnossl all plain all scram-sha-256' > data/pg_hba.conf"
    ));
    postgres.ask("CREATE TABLE memo_store (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz)");
    ["holder", "secure", "plain"].iter().for_each(|role| postgres.add_role(role, "SUPERUSER"));
    postgres.set(&["ssl_ca_file = '../root.crt'"]);
    let identity = |key| {
        format!(
            "sslcert={}&sslkey={}",
            postgres.path("holder.crt").display(),
            postgres.path(key).display()
        )
    };
    for (role, parameters, connects) in [
        ("secure", "sslmode=disable", false),
        ("secure", "sslmode=allow", true),
        ("secure", "sslmode=require&channel_binding=require", true),
        ("plain", "sslmode=prefer", true),
        ("plain", "sslmode=require", false),
        ("plain", "channel_binding=require", false),
        ("holder", "", false),
        ("holder", &identity("holder.key"), true),
        ("holder", &identity("holder.der"), true),
        ("holder", &identity("root.key"), false),
    ] {
        let url = postgres.url_as(role, parameters);
        assert_eq!(verdicts(&postgres, &url).await, (connects, connects), "{url}");
    }
    let locked = postgres.url_as("holder", &(identity("holder.locked") + "&sslpassword=sesame"));
    assert!(store::open(&locked).unwrap_err().to_string().contains("`sslpassword`"));
    let error = store::open(&postgres.url_as("holder", "")).unwrap().ping().await.unwrap_err();
    assert!(error.to_string().contains("client certificate"), "{error}");
}

#[tokio::test]
async fn prefer_goes_on_in_plain_text_only_where_psql_does() {
    let postgres = Postgres::start();
    let encrypts = |url: &str| {
        postgres.psql(url, "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()") == "t"
    };
    let ping = async |url: &str| store::open(url).unwrap().ping().await;
    let untrusted =
        postgres.url(&format!("sslrootcert={}", postgres.path("stranger.pem").display()));
    assert_eq!((encrypts(&untrusted), ping(&untrusted).await), (false, Ok(())));
    postgres.set(&["ssl_min_protocol_version = 'TLSv1.3'"]);
    let older = postgres.url("ssl_max_protocol_version=TLSv1.2");
    assert_eq!((encrypts(&older), ping(&older).await), (false, Ok(())));
    // With another server, libpq might agree on a version that rustls lacks.
    let oldest = format!("{older}&ssl_min_protocol_version=TLSv1");
    assert!(ping(&oldest).await.unwrap_err().to_string().contains("`sslmode=prefer`"));

    // rustls takes neither this name nor this key.
    let odd_name = postgres.url("host=db.1&hostaddr=127.0.0.1");
    assert!(encrypts(&odd_name));
    assert!(ping(&odd_name).await.unwrap_err().to_string().contains("`sslmode=prefer`"));
    postgres.shell(
        "rm -f server.pem; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes -subj /CN=db -keyout server.key -out server.pem",
    );
    postgres.set(&[]);
    assert!(encrypts(&postgres.url("")));
    assert!(ping(&postgres.url("")).await.unwrap_err().to_string().contains("`sslmode=prefer`"));
}

#[tokio::test]
async fn prefer_stays_out_of_plain_text_where_only_psql_finds_a_chain() {
    let postgres = Postgres::start();
    postgres.shell(&format!(
        r"{RECIPES}
        issue db root db.test
        openssl req -new -x509 -key root.key -subj /CN=ROOT -out respelled.crt
        openssl x509 -in root.crt -addtrust serverAuth | cat stranger.pem - > trusted.crt
        issue middle root middle basicConstraints=CA:TRUE
        issue holder middle memo
        openssl x509 -in holder.crt -out alone.crt
        cat root.crt middle.crt > both.crt"
    ));
    postgres.set(&[
        "ssl_cert_file = '../db.crt'",
        "ssl_key_file = '../db.key'",
        "ssl_ca_file = '../root.crt'",
    ]);
    let file = |name| postgres.path(name).display().to_string();
    let mut plain = Vec::new();
    for parameters in [
        format!("sslrootcert={}", file("respelled.crt")),
        format!("sslrootcert={}", file("trusted.crt")),
        format!(
            "sslrootcert={}&sslcert={}&sslkey={}",
            file("both.crt"),
            file("alone.crt"),
            file("holder.key")
        ),
    ] {
        let url = postgres.url(&parameters);
        assert_eq!(
            postgres.psql(&url, "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"),
            "t",
            "{url}"
        );
        let store = store::open(&format!("{url}&application_name=ours")).unwrap();
        let result = store.ping().await;
        let unencrypted = postgres.ask(
            "SELECT count(pg_terminate_backend(pid, 9000)) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'ours' AND NOT ssl",
        );
        plain.extend((unencrypted != "0").then_some((parameters, result)));
    }
    assert_eq!(plain, []);
}
