//! Headless Chromium, by WebDriver.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use perf::rig::die_with_parent;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::watch::eventually;

const DRIVER_PORT: u16 = 9515;
pub const ENTER: &str = "\u{e007}";

/// It must be made and used on one thread, inside a test's namespace.
pub struct Browser {
    driver: Child,
    session: String,
    _home: TempDir,
}

fn ask(method: &str, path: &str, body: &Value) -> Option<Value> {
    let (mut stream, body) =
        (TcpStream::connect(("127.0.0.1", DRIVER_PORT)).ok()?, body.to_string());
    stream.set_read_timeout(Some(Duration::from_secs(120))).ok()?;
    let head =
        format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
    let mut reader = BufReader::new(stream);
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let len = head
        .iter()
        .find_map(|it| it.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok())?;
    Some(serde_json::from_reader::<_, Value>(reader.take(len)).ok()?["value"].take())
}

impl Browser {
    pub fn start() -> Self {
        let (home, mut command) = (tempfile::tempdir().unwrap(), Command::new("chromedriver"));
        command.arg(format!("--port={DRIVER_PORT}")).stdout(Stdio::null());
        die_with_parent(command.env("HOME", home.path()).env("TMPDIR", home.path()));
        let driver = command.spawn().expect("chromedriver is installed");
        let mut browser = Self { driver, session: String::new(), _home: home };
        // Chromium's sandbox refuses root. On a pipe, it ends when its driver does.
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--remote-debugging-pipe",
        ];
        let wanted = json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "ALL" } });
        let request = json!({ "capabilities": { "alwaysMatch": wanted } });
        let session = eventually("the driver", || ask("POST", "/session", &request));
        browser.session = format!(
            "/session/{}",
            session["sessionId"].as_str().unwrap_or_else(|| panic!("{session}"))
        );
        browser.resize(1280);
        browser
    }

    #[track_caller]
    fn order(&self, command: &str, body: &Value) -> Value {
        let answer = ask("POST", &format!("{}/{command}", self.session), body).unwrap();
        assert!(answer.get("error").is_none(), "{command} {body}: {answer}");
        answer
    }

    pub fn open(&self, url: &str) {
        self.order("url", &json!({ "url": url }));
    }

    pub fn resize(&self, width: u32) {
        let params =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.order(
            "goog/cdp/execute",
            &json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": params }),
        );
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.order("execute/sync", &json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Types at whatever has the focus.
    pub fn press(&self, keys: &str) {
        let stroke =
            |key: char| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let actions: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.order(
            "actions",
            &json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }),
        );
    }

    /// What can be seen of the first element that `selector` finds.
    pub fn text(&self, selector: &str) -> String {
        let text = self
            .evaluate(&format!("document.querySelector('{selector}:not([hidden])')?.innerText"));
        text.as_str().unwrap_or_default().to_owned()
    }

    pub fn wait_for(&self, selector: &str, text: &str) {
        eventually(&format!("{text:?} in {selector}"), || {
            self.text(selector).contains(text).then_some(())
        });
    }

    /// Waits for a link or a button with this text, and clicks it.
    pub fn click(&self, text: &str) {
        let find = format!(
            "[...document.querySelectorAll('a, button')].find((it) => it.innerText.startsWith({}))",
            json!(text)
        );
        let click = format!("[{find}].some((it) => it && !it.click())");
        eventually(text, || self.evaluate(&click).as_bool().filter(|&clicked| clicked));
    }

    /// What the console has complained of since the last call.
    pub fn complaints(&self) -> Vec<String> {
        let log = self.order("se/log", &json!({ "type": "browser" }));
        let serious = log
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["level"] == "SEVERE" || it["level"] == "WARNING");
        serious.map(|entry| entry["message"].to_string()).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        ask("DELETE", &self.session, &json!({}));
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}
