//! A scorer, an embedder or a ranker in a child process that speaks JSON Lines. `docs/scorers.md` gives the protocol.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bimetric::limits::MAX_LINE_BYTES;
use serde_json::Value;

/// How long a scorer gets to end by itself once its input is closed.
const GRACE: Duration = Duration::from_secs(2);

/// A reply of vectors may be so many times as long as any other line.
const LONGER_FOR_VECTORS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Scorer,
    Embedder,
    Ranker,
}

#[derive(Default, serde::Deserialize)]
struct Reply {
    distances: Option<Vec<Option<f32>>>,
    scores: Option<Vec<Option<f32>>>,
    vectors: Option<Vec<Vec<Option<f32>>>>,
    order: Option<Vec<Value>>,
    error: Option<String>,
}

pub struct ChildScorer {
    pub role: Role,
    command: String,
    child: Child,
    requests: Option<Sender<String>>,
    replies: Receiver<Vec<u8>>,
    timeout: Duration,
}

impl ChildScorer {
    pub fn start(role: Role, command: &str, timeout: Duration) -> Result<Self> {
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut process = Command::new(shell);
        #[cfg(target_os = "linux")]
        std::os::unix::process::CommandExt::process_group(&mut process, 0);
        let spawned = process.args([flag, command]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.with_context(|| format!("cannot start `{command}`"))?;
        let (mut input, output) = child.stdin.take().zip(child.stdout.take()).context("the scorer has no pipes")?;

        let longest = MAX_LINE_BYTES * if role == Role::Embedder { LONGER_FOR_VECTORS } else { 1 };
        // Each pipe gets a thread, so that a scorer which stops reading or writing cannot block the time-out.
        let ((requests, unsent), (received, replies)) = (channel::<String>(), std::sync::mpsc::sync_channel(1));
        std::thread::spawn(move || unsent.iter().try_for_each(|line| input.write_all(line.as_bytes())));
        std::thread::spawn(move || {
            let mut output = BufReader::new(output);
            loop {
                let mut line = Vec::new();
                let count = output.by_ref().take(longest as u64).read_until(b'\n', &mut line).unwrap_or(0);
                if count == 0 || !line.trim_ascii().is_empty() && received.send(line).is_err() {
                    return;
                }
            }
        });
        Ok(Self { role, command: command.to_owned(), child, requests: Some(requests), replies, timeout })
    }

    /// Distances, with scores negated. The library checks their count and that they are finite.
    pub fn score(&mut self, request: &Value) -> Result<Vec<f32>> {
        self.ask(request, r#"{"distances":[…]} or {"scores":[…]}"#, |reply| match (reply.distances, reply.scores) {
            (Some(distances), None) => Some(numbers(distances, 1.0)),
            (None, Some(scores)) => Some(numbers(scores, -1.0)),
            _ => None,
        })
    }

    pub fn embed(&mut self, request: &Value) -> Result<Vec<Vec<f32>>> {
        let vectors = self.ask(request, r#"{"vectors":[[…],…]}"#, |reply| reply.vectors)?;
        Ok(vectors.into_iter().map(|vector| numbers(vector, 1.0)).collect())
    }

    /// Ids, as it wrote them.
    pub fn rank(&mut self, request: &Value) -> Result<Vec<Value>> {
        self.ask(request, r#"{"order":[…]}"#, |reply| reply.order)
    }

    /// `pick` takes what is wanted from a reply, which should have this `form`.
    fn ask<T>(&mut self, request: &Value, form: &str, pick: impl FnOnce(Reply) -> Option<T>) -> Result<T> {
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
        let line = String::from_utf8_lossy(&line);
        let reply = parse_reply(&line);
        if let Some(message) = reply.error {
            bail!("`{}` says: {message}", self.command);
        }
        let start = || line.trim().chars().take(80).collect::<String>();
        pick(reply).ok_or_else(|| anyhow!("`{}` replied {:?}; it must write one line of {form}", self.command, start()))
    }

    fn wait_briefly(&mut self) -> Option<std::process::ExitStatus> {
        let started = Instant::now();
        while started.elapsed() < GRACE && matches!(self.child.try_wait(), Ok(None)) {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.child.try_wait().ok()?
    }
}

/// It has no field if the line is no reply.
fn parse_reply(line: &str) -> Reply {
    // Python writes these, though JSON has no such numbers. As nulls they reach the check that names the row.
    let lenient =
        || ["-Infinity", "Infinity", "NaN"].iter().fold(line.to_owned(), |line, word| line.replace(word, "null"));
    serde_json::from_str(line).or_else(|_| serde_json::from_str(&lenient())).unwrap_or_default()
}

fn numbers(values: Vec<Option<f32>>, sign: f32) -> Vec<f32> {
    values.into_iter().map(|value| value.map_or(f32::NAN, |value| sign * value)).collect()
}

impl Drop for ChildScorer {
    fn drop(&mut self) {
        self.requests = None;
        if self.wait_briefly().is_none() {
            crate::cli::system::kill_group(&mut self.child);
        }
    }
}
