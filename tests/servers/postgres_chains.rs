//! Random chains of certificates and random settings, beside the real psql.

use fastrand::Rng;
use memo_runtime::store;

use memo_test_support::postgres::Postgres;

const CHAINS: u64 = 150;
/// Seeds of the long run with a key that may not sign, and an issuer that is named by a long serial number.
const RARE: [u64; 2] = [320, 392];

/// `certify NAME KEY SUBJECT EXTENSIONS OPTIONS..` makes a certificate of version 1 if it has no
/// extensions, with OpenSSL before 3.2. The options say who signs it.
const RECIPES: &str = r#"
    umask 077
    certify() {
        name=$1 key=$2 subject=$3 extensions=$4; shift 4
        printf "$extensions" > extensions
        openssl req -new -key $key.key -subj "$subject" |
            openssl x509 -req ${extensions:+-extfile extensions} -out $name.crt "$@"
    }
"#;

const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";

const ODD_AUTHORITIES: &[&str] = &[
    "",
    "basicConstraints=CA:FALSE",
    "basicConstraints=CA:TRUE,pathlen:0",
    "basicConstraints=CA:TRUE,pathlen:1",
    "keyUsage=keyCertSign",
    "subjectAltName=DNS:other.test",
];

const CONSTRAINTS: &[&str] = &[
    "nameConstraints=critical,permitted;DNS:other.test",
    "nameConstraints=permitted;DNS:test",
    "nameConstraints=permitted;DNS:.test",
    "nameConstraints=permitted;DNS:db.test",
    "nameConstraints=excluded;DNS:db.test",
    "nameConstraints=excluded;DNS:other.test",
    "nameConstraints=permitted;IP:10.0.0.0/255.0.0.0",
    "nameConstraints=permitted;IP:127.0.0.0/255.0.0.0",
    "nameConstraints=permitted;email:other.test",
];

/// For any certificate.
const EXTRAS: &[&str] = &[
    "keyUsage=critical,keyCertSign,cRLSign",
    "keyUsage=digitalSignature",
    "keyUsage=digitalSignature,keyCertSign",
    "keyUsage=nonRepudiation",
    "extendedKeyUsage=serverAuth",
    "extendedKeyUsage=clientAuth",
    "extendedKeyUsage=clientAuth,serverAuth",
    "extendedKeyUsage=anyExtendedKeyUsage",
    "nsCertType=client",
    "nsCertType=server",
    "1.2.3.4=ASN1:NULL",
    "1.2.3.4=critical,ASN1:NULL",
    r"subjectKeyIdentifier=none\nauthorityKeyIdentifier=none",
    "sbgp-ipAddrBlock=IPv4:10.0.0.0/8",
];

const SERVER_NAMES: &[&str] = &[
    "",
    "basicConstraints=CA:FALSE",
    "basicConstraints=CA:TRUE",
    "subjectAltName=DNS:db.test",
    "subjectAltName=DNS:DB.test,IP:127.0.0.1",
    r"subjectAltName=DNS:db.test\nbasicConstraints=CA:TRUE",
    "subjectAltName=DNS:*.test",
    "subjectAltName=DNS:other.test",
    "subjectAltName=IP:127.0.0.1",
];

const SERVER_SUBJECTS: &[&str] = &[
    "/CN=db.test",
    "/CN=db.test",
    "/CN=db.test/emailAddress=admin@db.test",
    "/CN=other.test/CN=db.test",
    "/CN=*.test",
    "/CN=127.0.0.1",
    "/CN=server",
    "/CN=0",
];

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

/// One of the choices once in so many times, and otherwise nothing.
fn seldom<'a>(rng: &mut Rng, times: u8, choices: &[&'a str]) -> Option<&'a str> {
    (rng.u8(..times) == 0).then(|| pick(rng, choices))
}

/// A script that writes `server.pem`, `server.key` and the client's `roots`. Certificate 0 signs
/// itself, each signs the next, and the last is the server's.
fn chain(rng: &mut Rng) -> String {
    let last = [0, 1, 1, 1, 2, 2, 2, 3][rng.usize(..8)];
    let keys: Vec<_> = (0..=last)
        .map(|at| format!("{}{at}", seldom(rng, 5, &["rsa", "ed"]).unwrap_or("ec")))
        .collect();
    let mut script = String::new();
    for (at, key) in keys.iter().enumerate() {
        let (subject, kind) = match at == last {
            true => (pick(rng, SERVER_SUBJECTS).to_owned(), pick(rng, SERVER_NAMES)),
            false => (format!("/CN={at}"), seldom(rng, 5, ODD_AUTHORITIES).unwrap_or(AUTHORITY)),
        };
        let constraint = seldom(rng, 4, CONSTRAINTS).filter(|_| at != last);
        let extra = seldom(rng, 4, EXTRAS).filter(|extra| !kind.starts_with(&extra[..8]));
        let extensions: Vec<_> = [kind].into_iter().chain(constraint).chain(extra).collect();
        let signer = match at.checked_sub(1) {
            Some(issuer) => format!("-CA {issuer}.crt -CAkey {}.key", keys[issuer]),
            None => format!("-signkey {key}.key"),
        };
        let long_serial = format!("-set_serial 0x{}", "7f".repeat(24));
        let oddity = seldom(rng, 12, &["-days -1", &long_serial]).unwrap_or_default().to_owned();
        let extensions = extensions.join(r"\n");
        script += &format!("certify {at} {key} '{subject}' '{extensions}' {signer} {oddity}\n");
    }
    // The root's name, with another key or another certificate.
    let twin = if rng.bool() { "spare" } else { &keys[0] };
    let days = pick(rng, &["9", "-1"]);
    script += &format!("certify twin {twin} /CN=0 {AUTHORITY} -signkey {twin}.key -days {days}\n");

    let mut some = |usual: &dyn Fn(usize) -> bool, among: usize| {
        let chosen = (0..among).rev().filter(|&at| usual(at) != (rng.u8(..7) == 0));
        chosen.map(|at| format!("{at}.crt ")).collect::<String>()
    };
    let (sent, trusted) = (some(&|at| at > 0, last), some(&|at| at == 0, last + 1));
    let twin = seldom(rng, 5, &["twin.crt"]).unwrap_or_default();
    let trusted =
        if rng.bool() { format!("{twin} {trusted}") } else { format!("{trusted} {twin}") };
    script += &format!("cat {last}.crt {sent} > server.pem; cp {}.key server.key\n", keys[last]);
    script + &format!("cat stranger.pem {trusted} > roots")
}

fn settings(rng: &mut Rng, roots: &str) -> [String; 3] {
    let place = |rng: &mut Rng| {
        let host = pick(rng, &["db.test", "db.test", "db.test", "a.db.test", "127.0.0.1", ""]);
        let version = seldom(rng, 4, &["&ssl_max_protocol_version=TLSv1.2"]).unwrap_or_default();
        format!("host={host}&hostaddr=127.0.0.1{version}")
    };
    [
        format!("sslmode=verify-full&sslrootcert={roots}&{}", place(rng)),
        format!(
            "sslmode={}&sslrootcert={roots}&host=db.test&hostaddr=127.0.0.1",
            pick(rng, &["verify-ca", "require", "prefer"])
        ),
        format!(
            "sslmode={}&{}",
            pick(rng, &["require", "prefer"]),
            place(rng).replace("host=&", "")
        ),
    ]
}

/// `None` for a refusal, and otherwise whether the connection is encrypted.
type Verdict = Option<bool>;

async fn verdicts(postgres: &Postgres, parameters: &str) -> (Verdict, Verdict, String) {
    let url = postgres.url(parameters);
    let encrypted = postgres.psql(&url, "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
    let theirs = (!encrypted.is_empty()).then(|| encrypted == "t");
    let ours = "application_name=ours SSL enabled";
    let before = postgres.logged(ours);
    let answer = async { store::open(&format!("{url}&application_name=ours"))?.ping().await }.await;
    (answer.is_ok().then(|| postgres.logged(ours) > before), theirs, format!("{answer:?}"))
}

/// What docs/postgres.md lists as refused, although libpq may take it.
fn has_listed_difference(chain: &str) -> bool {
    chain.contains("sbgp-")
        || chain.contains("permitted;email") && chain.contains("emailAddress")
        || chain.contains(";DNS:") && (chain.contains("*.test") || chain.contains("CN=127."))
}

async fn compare(seeds: impl Iterator<Item = u64>) {
    let postgres = Postgres::start();
    postgres.shell(
        "umask 077; rm -f server.pem
        for name in ec0 ec1 ec2 ec3 spare; do openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $name.key; done
        for at in 0 1 2 3; do openssl genpkey -algorithm RSA -out rsa$at.key; openssl genpkey -algorithm ED25519 -out ed$at.key; done",
    );
    let (mut checked, mut differences) = ([0; 2], Vec::new());
    for seed in seeds {
        let mut rng = Rng::with_seed(seed);
        let chain = chain(&mut rng);
        postgres.shell(&format!("{RECIPES}\n{chain}"));
        postgres.set(&[]);
        for parameters in settings(&mut rng, postgres.path("roots").to_str().unwrap()) {
            let (ours, theirs, answer) = verdicts(&postgres, &parameters).await;
            // Rather than go on in plain text, the store may refuse.
            let may_refuse = has_listed_difference(&chain) || theirs == Some(false);
            if ours != theirs && !(ours.is_none() && may_refuse) {
                differences.push(format!(
                    "seed {seed}: ours {ours:?}, psql's {theirs:?}, {answer}\n{parameters}\n{chain}\n"
                ));
            }
            if parameters.contains("sslrootcert") {
                checked[usize::from(ours == Some(true))] += 1;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    let [refused, taken] = checked;
    println!("with a root, {taken} were taken and {refused} refused");
    assert!(taken * 5 > refused && refused * 5 > taken, "{taken} taken, {refused} refused");
}

#[tokio::test]
async fn the_store_answers_as_psql_does() {
    compare((0..CHAINS).chain(RARE)).await;
}

#[tokio::test]
#[ignore = "takes minutes: scripts/test --test servers -- postgres_chains --ignored --nocapture"]
async fn the_store_answers_as_psql_does_in_a_long_run() {
    compare(CHAINS..10 * CHAINS).await;
}
