//! An expensive metric in a child process that speaks JSON Lines. `docs/scorers.md` gives the protocol.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bimetric::limits::MAX_LINE_BYTES;

/// How long a scorer gets to end by itself once its input is closed.
const GRACE: Duration = Duration::from_secs(2);

#[derive(serde::Deserialize)]
struct Reply {
    distances: Option<Vec<Option<f32>>>,
    scores: Option<Vec<Option<f32>>>,
    error: Option<String>,
}

pub struct ChildScorer {
    command: String,
    child: Child,
    requests: Option<Sender<String>>,
    replies: Receiver<Vec<u8>>,
    timeout: Duration,
}

impl ChildScorer {
    pub fn start(command: &str, timeout: Duration) -> Result<Self> {
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut process = Command::new(shell);
        #[cfg(target_os = "linux")]
        std::os::unix::process::CommandExt::process_group(&mut process, 0);
        let spawned = process.args([flag, command]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.with_context(|| format!("cannot start the scorer `{command}`"))?;
        let (mut input, output) = child.stdin.take().zip(child.stdout.take()).context("the scorer has no pipes")?;

        // Each pipe gets a thread, so that a scorer which stops reading or writing cannot block the time-out.
        let ((requests, unsent), (received, replies)) = (channel::<String>(), std::sync::mpsc::sync_channel(1));
        std::thread::spawn(move || unsent.iter().try_for_each(|line| input.write_all(line.as_bytes())));
        std::thread::spawn(move || {
            let mut output = BufReader::new(output);
            loop {
                let mut line = Vec::new();
                let count = output.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line).unwrap_or(0);
                if count == 0 || !line.trim_ascii().is_empty() && received.send(line).is_err() {
                    return;
                }
            }
        });
        Ok(Self { command: command.to_owned(), child, requests: Some(requests), replies, timeout })
    }

    /// Distances, with scores negated. The library checks their count and that they are finite.
    pub fn ask(&mut self, request: &serde_json::Value) -> Result<Vec<f32>> {
        if self.replies.try_recv().is_ok() {
            bail!("`{}` wrote a line that nothing asked for; it must log to standard error", self.command);
        }
        // If the scorer has gone, the missing reply says so.
        let _ = self.requests.as_ref().map(|requests| requests.send(format!("{request}\n")));
        let line = match self.replies.recv_timeout(self.timeout) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => {
                bail!(
                    "`{}` gave no reply in {:?}; make it flush each line, or raise --scorer-timeout",
                    self.command,
                    self.timeout
                )
            }
            Err(RecvTimeoutError::Disconnected) => {
                let status =
                    self.wait_briefly().map_or("closed its output".to_owned(), |status| format!("ended with {status}"));
                bail!("`{}` {status} before it replied; see what it printed", self.command)
            }
        };
        parse_reply(&String::from_utf8_lossy(&line)).map_err(|cause| anyhow!("`{}` {cause}", self.command))
    }

    fn wait_briefly(&mut self) -> Option<std::process::ExitStatus> {
        let started = Instant::now();
        while started.elapsed() < GRACE && matches!(self.child.try_wait(), Ok(None)) {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.child.try_wait().ok()?
    }
}

fn parse_reply(line: &str) -> Result<Vec<f32>> {
    // Python writes these, though JSON has no such numbers. As nulls they reach the check that names the row.
    let lenient =
        || ["-Infinity", "Infinity", "NaN"].iter().fold(line.to_owned(), |line, word| line.replace(word, "null"));
    let values =
        |values: Vec<Option<f32>>, sign: f32| values.iter().map(|value| value.map_or(f32::NAN, |v| sign * v)).collect();
    match serde_json::from_str(line).or_else(|_| serde_json::from_str(&lenient())) {
        Ok(Reply { error: Some(message), .. }) => bail!("says: {message}"),
        Ok(Reply { distances: Some(distances), scores: None, .. }) => Ok(values(distances, 1.0)),
        Ok(Reply { scores: Some(scores), distances: None, .. }) => Ok(values(scores, -1.0)),
        _ => {
            let start: String = line.trim().chars().take(80).collect();
            bail!(r#"replied {start:?}; it must write one line of {{"distances":[…]}} or {{"scores":[…]}}"#)
        }
    }
}

impl Drop for ChildScorer {
    fn drop(&mut self) {
        self.requests = None;
        if self.wait_briefly().is_none() {
            crate::system::kill_group(&mut self.child);
        }
    }
}
