//! TLS to Redis.

use memo_runtime::store::conformance;

use crate::caches::*;
use memo_test_support::redis::{LOGIN, Redis};
use memo_test_support::{eventually, free_port, open, write_certificate, write_certificate_for};

#[tokio::test]
async fn tls_checks_the_server_and_presents_a_client_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap().to_owned();
    for name in ["server", "client"] {
        write_certificate(folder.path(), name);
    }
    let port = free_port();
    let config = format!(
        "tls-port {port}\ntls-cert-file server.pem\ntls-key-file server.key\ntls-ca-cert-file client.pem"
    );
    let _redis = Redis::start_in(folder, &config, false);
    let url = |ca| {
        format!(
            "rediss://{LOGIN}127.0.0.1:{port}?ca_file={path}/{ca}.pem&cert_file={path}/client.pem&key_file={path}/client.key"
        )
    };
    assert_eq!(conformance::check(&open(&url("server"))).await, Ok(vec![]));
    let error = open(&url("client")).ping().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
}

#[tokio::test]
async fn a_self_signed_certificate_is_taken_only_on_request() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    write_certificate(folder.path(), "server");
    let config = format!(
        "tls-port {port}\ntls-cert-file server.pem\ntls-key-file server.key\ntls-auth-clients no"
    );
    let _redis = Redis::start_in(folder, &config, false);
    let ping =
        async |end: &str| open(&format!("rediss://{LOGIN}127.0.0.1:{port}{end}")).ping().await;
    for end in ["?insecure=true", "/#insecure", "?ssl_cert_reqs=none"] {
        assert_eq!(ping(end).await, Ok(()));
    }
    for end in ["", "?insecure=false", "?ssl_cert_reqs=CERT_REQUIRED"] {
        assert!(ping(end).await.unwrap_err().to_string().contains("`insecure=true`"));
    }
}

/// A server whose certificate has this name, its port for TLS, and the URL's parameter for it.
fn named(name: &str, config: &str) -> (Redis, u16, String) {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    write_certificate_for(folder.path(), "server", name);
    let trust = format!("ca_file={}/server.pem", folder.path().display());
    (Redis::start_in(folder, &format!("{}\n{config}", tls_config(port, ".")), false), port, trust)
}

fn tls_config(port: u16, folder: &str) -> String {
    format!(
        "tls-port {port}\ntls-cert-file {folder}/server.pem\ntls-key-file {folder}/server.key\n\
         tls-ca-cert-file {folder}/server.pem\ntls-auth-clients no"
    )
}

#[tokio::test]
async fn a_node_that_announces_its_address_may_have_the_name_of_the_url_and_no_other() {
    let config = format!(
        "cluster-enabled yes\ncluster-port {}\ncluster-announce-ip 127.0.0.1\ntls-cluster yes",
        free_port()
    );
    let (node, port, trust) = named("localhost", &config);
    node.ask("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("the cluster forms", || node.ask("CLUSTER INFO").contains("cluster_state:ok"));
    let store = || open(&format!("rediss+cluster://{LOGIN}localhost:{port}?{trust}"));
    let (first, listening) = (store(), rows(&store(), "1h"));
    assert_eq!(conformance::check(&first).await, Ok(vec![]));
    assert_hears(&listening, &rows(&store(), "0s"), 1).await;
    node.ask("CLIENT KILL TYPE pubsub");
    until("its copies go", async || listening.is_empty()).await;
    assert_hears(&listening, &rows(&store(), "0s"), 2).await;

    // The authority is trusted, and the name is neither the URL's nor the address.
    let (other, other_port, _) = named("other.test", "");
    let [own, others] =
        [&node, &other].map(|it| std::fs::read(it.folder.path().join("server.pem")));
    std::fs::write(node.folder.path().join("both.pem"), [own.unwrap(), others.unwrap()].concat())
        .unwrap();
    node.ask(&format!("CONFIG SET cluster-announce-tls-port {other_port}"));
    eventually("it is announced", || node.ask("CLUSTER SHARDS").contains(&other_port.to_string()));
    let url =
        format!("rediss+cluster://{LOGIN}localhost:{port}?{}", trust.replace("server", "both"));
    let error = open(&url).get("key").await.unwrap_err();
    assert!(error.to_string().contains("not valid for name"), "{error}");
}

#[tokio::test]
async fn a_master_that_sentinel_names_by_its_address_may_have_the_name_of_the_url() {
    let ((master, master_port, trust), port) = (named("localhost", ""), free_port());
    let tls = tls_config(port, master.folder.path().to_str().unwrap());
    let config =
        format!("{tls}\ntls-replication yes\nsentinel monitor main 127.0.0.1 {master_port} 1");
    let _sentinel = Redis::start_in(tempfile::tempdir().unwrap(), &config, true);
    let store = || open(&format!("rediss+sentinel://{LOGIN}localhost:{port}/main?{trust}"));
    assert_hears(&rows(&store(), "1h"), &rows(&store(), "0s"), 1).await;
}
