//! The service as real processes, over HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use memo_test_support::redis::Redis;
use memo_test_support::{Running, eventually};
use serde_json::Value;

struct Service {
    process: Running,
    address: String,
}

impl Service {
    fn start(folder: &Path, arguments: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_service"));
        command.args(["--listen", "127.0.0.1:0"]).args(arguments).env_remove("ADMIN_TOKEN");
        let mut process =
            Running(command.current_dir(folder).stdout(Stdio::piped()).spawn().unwrap());
        let line =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { process, address: line.strip_prefix("listening on http://").unwrap().to_owned() }
    }

    fn send(&self, request: &str, body: &str) -> (u16, String) {
        let response = self.respond(request, body);
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn respond(&self, request: &str, body: &str) -> String {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let headers = "Authorization: Bearer sesame\r\nContent-Type: application/json";
        write!(
            stream,
            "{request} HTTP/1.0\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.send(&format!("GET {path}"), "").1).unwrap()
    }

    /// One sample of a Prometheus scrape.
    fn metric(&self, series: &str) -> Option<f64> {
        let scrape = self.send("GET /metrics", "").1;
        scrape.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    fn queries(&self) -> f64 {
        self.metric("service_database_queries_total").unwrap_or(0.0)
    }
}

#[test]
fn it_runs_with_no_set_up_and_a_scrape_shows_the_cache_at_work() {
    let folder = tempfile::tempdir().unwrap();
    let mut service = Service::start(folder.path(), &[]);
    for _ in 0..5 {
        assert_eq!(service.get("/products/7")["name"], "Product 7");
        assert_eq!(service.send("GET /products/0", "").0, 404);
    }
    assert_eq!(service.queries(), 2.0);
    for (name, expected) in [
        ("memo_hits_total", 8.0),
        ("memo_negative_hits_total", 4.0),
        ("memo_misses_total", 2.0),
        ("memo_entries", 2.0),
        ("memo_breaker_open", 0.0),
        ("memo_load_duration_seconds_count", 2.0),
    ] {
        assert_eq!(
            service.metric(&format!(r#"{name}{{cache="product",namespace=""}}"#)),
            Some(expected),
            "{name}"
        );
    }
    assert!(service.send("GET /admin", "").1.contains("80.0%"));
    assert_eq!(service.send("POST /admin/invalidate", r#"{"cache": "product"}"#).0, 403);
    service.process.signal("TERM");
    assert!(service.process.0.wait().unwrap().success());

    let uncached = Service::start(folder.path(), &["--no-cache"]);
    assert_eq!(uncached.get("/products/7"), uncached.get("/products/7"));
    assert_eq!(uncached.queries(), 2.0);
}

#[test]
fn two_copies_share_loads_and_invalidations() {
    let (folder, redis) = (tempfile::tempdir().unwrap(), Redis::start(""));
    let [a, b] = [(); 2].map(|()| {
        Service::start(folder.path(), &["--store", &redis.url(), "--admin-token", "sesame"])
    });
    let top = a.get("/categories/7/top");
    let id = &top[0]["id"];
    let product = format!("/products/{id}");
    assert_eq!((a.get(&product), b.get(&product)), (top[0].clone(), top[0].clone()));
    assert_eq!((b.get("/categories/7/top"), b.queries()), (top.clone(), 0.0));

    assert_eq!(a.send(&format!("PUT {product}/price"), r#"{"cents": 1}"#).0, 204);
    assert_eq!(a.get(&product)["cents"], 1);
    eventually("the other copy hears", || {
        b.get(&product)["cents"] == 1 && b.get("/categories/7/top")[0]["cents"] == 1
    });

    let entry = format!("/admin/entry?cache=product&key={id}&value=true");
    assert_eq!(b.get(&entry)["caches"][0]["value"]["cents"], 1);
    assert_eq!(
        a.send("POST /admin/invalidate", &format!(r#"{{"cache": "product", "key": {id}}}"#)).0,
        200
    );
    eventually("the other copy has dropped it", || b.get(&entry)["caches"][0]["found"] == false);
}

#[test]
fn a_page_follows_its_product_and_every_product_of_its_list() {
    let (folder, redis) = (tempfile::tempdir().unwrap(), Redis::start(""));
    let [a, b] = [(); 2].map(|()| Service::start(folder.path(), &["--store", &redis.url()]));
    for (service, header) in [(&a, "x-cache: MISS"), (&b, "x-cache: HIT")] {
        let response = service.respond("GET /products/7/page", "");
        assert!(
            response.contains(header) && response.contains("cache-control: max-age=10"),
            "{response}"
        );
    }
    let page = |service: &Service| service.get("/products/7/page");
    let listed = page(&a)["top"][9]["id"].to_string();
    for (id, cents, place) in [("7", 1, "/product/cents"), (&listed, 2, "/top/9/cents")] {
        let (status, _) =
            a.send(&format!("PUT /products/{id}/price"), &format!(r#"{{"cents": {cents}}}"#));
        assert_eq!((status, page(&a).pointer(place)), (204, Some(&cents.into())));
        eventually("the other copy hears", || page(&b).pointer(place) == Some(&cents.into()));
    }
}
