//! The program, as a user runs it.

mod contract;
#[cfg(target_os = "linux")]
mod hostile_system;
mod matching;
#[cfg(unix)]
mod scorer;
#[path = "../support/mod.rs"]
mod support;
mod texts;
mod updates;

use std::process::Command;

use serde_json::Value;
use support::*;

/// A directory with two models' vectors and queries, and an index of them.
struct Project {
    directory: tempfile::TempDir,
    pair: Pair,
}

impl Project {
    fn new(rows: usize) -> Self {
        let project = Self { directory: scratch(), pair: Pair::synthetic(rows, 6) };
        let Pair { proxy, expensive, proxy_queries, expensive_queries } = &project.pair;
        for (name, set) in
            [("p.fbin", proxy), ("e.fbin", expensive), ("qp.fbin", proxy_queries), ("qe.fbin", expensive_queries)]
        {
            project.write(name, set.fbin());
        }
        project.output("build --proxy p.fbin --out index");
        project.output("attach index --vectors e.fbin");
        project
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.directory.path().join(name), contents).unwrap();
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bimetric"));
        command.args(line.split_whitespace()).current_dir(&self.directory);
        command
    }

    #[track_caller]
    fn output(&self, line: &str) -> String {
        run(&mut self.command(line), 0).0
    }

    /// Standard error.
    #[track_caller]
    fn messages(&self, line: &str) -> String {
        run(&mut self.command(line), 0).1
    }

    #[track_caller]
    fn jsonl(&self, line: &str) -> Vec<Value> {
        parse_lines(&self.output(&format!("{line} --format jsonl")))
    }

    #[track_caller]
    fn fails(&self, line: &str, status: i32, parts: &[&str]) {
        let (out, message) = run(&mut self.command(line), status);
        assert_eq!(out, "");
        assert_mentions(message, parts);
    }
}

/// Standard output and standard error.
#[track_caller]
fn run(command: &mut Command, status: i32) -> (String, String) {
    let output = command.output().unwrap();
    let (out, message) = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
    assert_eq!(output.status.code(), Some(status), "{command:?}: {message}");
    (out, message)
}

fn parse_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
