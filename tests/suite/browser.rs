//! Drives headless Chromium over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --remote-debugging-pipe";

pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    events: Vec<Value>,
}

/// What happened while a page loaded.
#[derive(Debug)]
pub struct Visit {
    /// Console messages and exceptions.
    pub complaints: Vec<Value>,
    /// What it asked for, but for itself and inline data.
    pub requests: Vec<String>,
}

impl Browser {
    /// Starts `$CHROMIUM`, else `chromium`, with a window `width` pixels wide.
    pub fn start(profile: &Path, width: u32) -> Self {
        // Chromium reads descriptor 3 and writes to 4. As root it starts only without its sandbox.
        let script = format!(
            r#"[ "$(id -u)" = 0 ] && set -- "$@" --no-sandbox; exec "${{CHROMIUM:-chromium}}" {FLAGS} "$@" 3<&0 4>&1 1>&2"#
        );
        let mut command = Command::new("sh");
        command.args(["-c", &script, "sh", &format!("--user-data-dir={}", profile.display())]);
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, replies, session: None, events: Vec::new() };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached =
            browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Page", "Log", "Runtime", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        let screen = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser
    }

    pub fn visit(&mut self, page: &Path) -> Visit {
        let url = format!("file://{}", page.display());
        self.events.clear();
        self.call("Page.navigate", json!({"url": url}));
        self.evaluate("new Promise(done => document.readyState == 'complete' ? done() : addEventListener('load', () => done()))");
        let complaints = ["Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown"];
        let requests = self.events.iter().filter_map(|event| event["params"]["request"]["url"].as_str());
        Visit {
            complaints: self
                .events
                .iter()
                .filter(|event| complaints.iter().any(|name| event["method"] == *name))
                .cloned()
                .collect(),
            requests: requests
                .filter(|asked| *asked != url && !asked.starts_with("data:"))
                .map(String::from)
                .collect(),
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request = json!({"expression": expression, "awaitPromise": true, "returnByValue": true});
        self.call("Runtime.evaluate", request)["result"]["value"].take()
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_mut().unwrap(), "{request}\0").expect("Chromium is installed");
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium did not answer. Install it, or name it in $CHROMIUM.");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            assert_ne!(message["method"], "Page.javascriptDialogOpening", "the page ran a script");
            if message["id"] == 1 {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe, at which Chromium exits.
        let _ = self.process.wait();
    }
}
