//! Headless Chromium, driven through the WebDriver protocol.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use memo_test_support::{Running, eventually, free_port};
use serde_json::{Value, json};

pub struct Browser {
    port: u16,
    session: String,
    _driver: Running,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let chromium = std::env::split_paths(&folders)
            .map(|folder| folder.join("chromium"))
            .find(|path| path.is_file())
            .expect("there is no `chromium` on the PATH: install `chromium` and `chromium-driver`, or run scripts/test, which does");
        let (port, profile) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new("chromedriver");
        let driver = Running::start(
            command.arg(format!("--port={port}")).stdout(Stdio::null()),
            "chromium-driver",
        );
        eventually("chromedriver listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());

        let folder = format!("--user-data-dir={}", profile.path().display());
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            &folder,
        ];
        // As root, Chromium does not start with its sandbox.
        if Command::new("id").arg("-u").output().unwrap().stdout == b"0\n" {
            flags.push("--no-sandbox");
        }
        let wanted = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "binary": chromium, "args": flags },
            "goog:loggingPrefs": { "browser": "ALL" },
        } } });
        let answer = request(port, "POST", "/session", &wanted).unwrap();
        let session = answer["sessionId"].as_str().unwrap_or_else(|| panic!("{answer}")).to_owned();
        let browser = Self { port, session, _driver: driver, _profile: profile };
        browser.resize(1_280, 900);
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let answer =
            request(self.port, "POST", &format!("/session/{}/{path}", self.session), &body)
                .unwrap();
        assert!(answer.get("error").is_none(), "{path} {body}: {}", answer["message"]);
        answer
    }

    pub fn open(&self, url: &str) {
        self.post("url", json!({ "url": url }));
    }

    pub fn resize(&self, width: u32, height: u32) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.post(
            "goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": size }),
        );
    }

    /// The value of a JavaScript expression, or of its promise.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// The visible text of the first match, with single spaces. It is empty without a match.
    pub fn text(&self, selector: &str) -> String {
        let text = self.value(&format!("document.querySelector({selector:?})?.innerText ?? ''"));
        text.as_str().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// Waits until the first match shows these words. The limit only turns a hang into a failure.
    #[track_caller]
    pub fn sees(&self, selector: &str, words: &str) {
        let start = Instant::now();
        while let text = self.text(selector)
            && !text.contains(words)
        {
            assert!(start.elapsed().as_secs() < 30, "{selector} shows {text:?}, not {words:?}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// The path of the first match.
    #[track_caller]
    fn element(&self, selector: &str) -> String {
        let found = self.post("element", json!({ "using": "css selector", "value": selector }));
        format!("element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        let element = self.element(selector);
        self.post(&format!("{element}/clear"), json!({}));
        self.post(&format!("{element}/value"), json!({ "text": text }));
    }

    /// Answers the question that the page has asked.
    #[track_caller]
    pub fn confirm(&self, yes: bool) {
        self.post(if yes { "alert/accept" } else { "alert/dismiss" }, json!({}));
    }

    pub fn enter_frame(&self) {
        self.post("frame", json!({ "id": 0 }));
    }

    /// What the console got, such as exceptions and breaches of the page's policy. A request that
    /// was refused is none of those.
    pub fn complaints(&self) -> Vec<Value> {
        let log: Vec<Value> =
            serde_json::from_value(self.post("se/log", json!({ "type": "browser" }))).unwrap();
        log.into_iter().filter(|line| line["source"] != "network").collect()
    }
}

impl Drop for Browser {
    /// Ending only the driver would leave the browser running.
    fn drop(&mut self) {
        let _ = request(self.port, "DELETE", &format!("/session/{}", self.session), &json!({}));
    }
}

fn request(port: u16, method: &str, path: &str, body: &Value) -> io::Result<Value> {
    let (mut stream, body) = (TcpStream::connect(("127.0.0.1", port))?, body.to_string());
    stream.set_read_timeout(Some(Duration::from_secs(120)))?;
    let head = format!(
        "{method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    stream.write_all((head + &body).as_bytes())?;
    let (mut reader, mut length) = (BufReader::new(stream), 0);
    for line in reader.by_ref().lines() {
        match line?.to_ascii_lowercase().split_once(':') {
            Some(("content-length", value)) => length = value.trim().parse().unwrap(),
            None if length > 0 => break,
            _ => {}
        }
    }
    Ok(serde_json::from_reader::<_, Value>(reader.take(length))?["value"].take())
}
