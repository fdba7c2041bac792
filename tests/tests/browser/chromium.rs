//! Drives headless Chromium through chromedriver, in the network namespace of the page's server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use culvert_tests::{Lab, Namespace, Process, wait_for, wait_until};
use data_encoding::BASE64;
use serde_json::{Value, json};

use crate::ui::{Ui, exchange};

const DRIVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9515);
/// The tests run as root, where Chromium does not start with its own sandbox.
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-sandbox \
    --disable-background-networking --disable-component-update --disable-sync";

/// WebDriver's codes for keys.
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const END: &str = "\u{e010}";
pub const UP: &str = "\u{e013}";

/// The browser ends with the lab.
pub struct Chromium {
    network: Namespace,
    session: String,
    _driver: Process,
}

impl Chromium {
    /// Starts a browser that can reach only `ui`, and opens no page yet.
    pub fn start(lab: &Lab, ui: &Ui) -> Result<Self> {
        let mut command = lab.command(&ui.network, "chromedriver")?;
        command.env("HOME", lab.dir()).env("TMPDIR", lab.dir());
        let mut driver = Process::spawn(command.arg(format!("--port={}", DRIVER.port())))?;
        wait_until("chromedriver", || {
            driver.ensure_running().and(ui.network.listens_on(DRIVER.port()))
        })?;
        let mut browser =
            Self { network: ui.network.clone(), session: String::new(), _driver: driver };
        let profile = format!("--user-data-dir={}", lab.dir().join("profile").display());
        let flags: Vec<_> = FLAGS.split_whitespace().chain([&*profile]).collect();
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}))?;
        browser.session = format!("/{}", session["sessionId"].as_str().context("no session")?);
        browser.resize(1280, 860)?;
        Ok(browser)
    }

    fn post(&self, path: &str, body: Value) -> Result<Value> {
        let (session, body) = (&self.session, body.to_string());
        let head = format!("POST /session{session}{path} HTTP/1.1\r\nHost: {DRIVER}");
        let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        Ok(exchange(&self.network, DRIVER, &request)?.json()?["value"].take())
    }

    fn devtools(&self, command: &str, parameters: Value) -> Result<Value> {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    pub fn open(&self, url: &str) -> Result<()> {
        self.post("/url", json!({"url": url})).map(drop)
    }

    pub fn reload(&self) -> Result<()> {
        self.post("/refresh", json!({})).map(drop)
    }

    pub fn resize(&self, width: u32, height: u32) -> Result<()> {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size).map(drop)
    }

    pub fn prefer_dark(&self) -> Result<()> {
        let features = json!([{"name": "prefers-color-scheme", "value": "dark"}]);
        self.devtools("Emulation.setEmulatedMedia", json!({"features": features})).map(drop)
    }

    /// The value of a JavaScript expression. A promise is awaited.
    pub fn eval(&self, expression: &str) -> Result<Value> {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text of each element that matches a CSS selector.
    pub fn texts(&self, selector: &str) -> Result<Vec<String>> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        Ok(serde_json::from_value(self.eval(&format!("{all}.map((e) => e.innerText)"))?)?)
    }

    /// Waits until an element that matches `selector` shows all of `parts`, and returns its index.
    pub fn wait_for(&self, selector: &str, parts: &[&str]) -> Result<usize> {
        let shows_all = |text: &String| parts.iter().all(|part| text.contains(part));
        wait_for(&format!("{parts:?} in {selector}"), || {
            Ok(self.texts(selector)?.iter().position(shows_all))
        })
        .with_context(|| format!("the page shows {:?}", self.texts("body")))
    }

    /// Clicks with the pointer on the element that matches `selector` and shows `text`.
    pub fn click(&self, selector: &str, text: &str) -> Result<()> {
        let index = self.wait_for(selector, &[text])?;
        let found =
            self.eval(&format!("document.querySelectorAll({})[{index}]", json!(selector)))?;
        let id = found.as_object().and_then(|reference| reference.values().next()?.as_str());
        self.post(&format!("/element/{}/click", id.context("it is gone")?), json!({})).map(drop)
    }

    /// Presses each key in turn, wherever the focus is.
    pub fn press(&self, keys: &str) -> Result<()> {
        let stroke = |key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        let actions: Vec<_> = keys.chars().flat_map(stroke).collect();
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": actions});
        self.post("/actions", json!({"actions": [keyboard]})).map(drop)
    }

    pub fn clipboard(&self) -> Result<Value> {
        self.post(
            "/permissions",
            json!({"descriptor": {"name": "clipboard-read"}, "state": "granted"}),
        )?;
        self.eval("navigator.clipboard.readText()")
    }

    /// Fails if the page has thrown an error, or the browser has refused it something.
    pub fn expect_no_errors(&self) -> Result<()> {
        let log = self.post("/se/log", json!({"type": "browser"}))?;
        ensure!(log == json!([]), "the browser logged {log:#}");
        Ok(())
    }

    pub fn screenshot(&self, name: &str) -> Result<()> {
        let Some(dir) = env::var_os("CULVERT_SCREENSHOTS") else { return Ok(()) };
        let shot = self.devtools("Page.captureScreenshot", json!({}))?;
        let png = BASE64.decode(shot["data"].as_str().context("no picture")?.as_bytes())?;
        Ok(fs::write(Path::new(&dir).join(name).with_extension("png"), png)?)
    }
}
