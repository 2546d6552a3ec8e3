//! The `bimetric` program: a thin layer over the library, with one file for each subcommand.
//!
//! It is no part of the library. `src/main.rs` and the Python package each compile it.

mod arguments;
mod attach;
mod build;
mod demo;
mod dialogue;
mod eval;
mod import;
mod info;
mod judging;
mod output;
mod reading;
mod scorer;
mod search;
mod session;
mod system;
mod truth;
mod update;
mod verify;

use std::ffi::OsString;
use std::io::{ErrorKind, Write};

use clap::{CommandFactory, Parser};

const DONE: u8 = 0;
const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// Nearest-neighbour search from SSD: index with a cheap embedding model, answer with a costly one.
#[derive(Parser)]
#[command(name = "bimetric", version, max_term_width = 110, after_help = "Example:\n  bimetric demo")]
enum Command {
    /// Build and search a small sample of WordNet, and show what each metric finds
    #[command(after_help = "Example:\n  bimetric demo --budget 50")]
    Demo(demo::Arguments),
    /// Build an index from proxy vectors
    #[command(after_help = "Example:\n  bimetric build --proxy small.npy --ids ids.txt --metric cosine --out index")]
    Build(build::Arguments),
    /// Store an expensive model's vectors beside an index
    #[command(after_help = "Example:\n  bimetric attach index --vectors large.npy --name large")]
    Attach(attach::Arguments),
    /// Remove an attached model
    #[command(after_help = "Example:\n  bimetric detach index --name large")]
    Detach(attach::Detach),
    /// Add rows to an index, or replace some, in one commit. A directory that holds no index gets one
    #[command(
        after_help = "Example:\n  bimetric insert index --proxy new.npy --ids new.txt --model large=new-large.npy"
    )]
    Insert(update::Insert),
    /// Delete rows from an index, in one commit
    #[command(after_help = "Example:\n  bimetric delete index --ids gone.txt")]
    Delete(update::Delete),
    /// Merge an index into one segment, and give back the space of its deleted rows
    #[command(after_help = "Example:\n  bimetric compact index --memory 2G")]
    Compact(update::Compact),
    /// Copy one whole version of an index, while others write to it: as a backup, or to or from a bucket
    #[command(after_help = "Example:\n  bimetric copy index backup\n  bimetric copy index s3://bucket/index")]
    Copy(update::Copy),
    /// Answer queries, under the proxy or under an expensive metric
    #[command(
        after_help = "Example:\n  bimetric search index --queries q-small.npy --expensive-queries q-large.npy --budget 400"
    )]
    Search(Box<search::Arguments>),
    /// Measure recall, NDCG, calls, reads and latency over a range of settings
    #[command(
        after_help = "Example:\n  bimetric eval index --queries q-small.npy --expensive-queries q-large.npy --truth truth.bin --plot recall.svg"
    )]
    Eval(Box<eval::Arguments>),
    /// Find exact neighbours, as ground truth for eval
    #[command(
        after_help = "Example:\n  bimetric truth --base large.npy --queries q-large.npy --metric cosine --out truth.bin"
    )]
    Truth(truth::Arguments),
    /// Show an index's sizes, parameters and models
    #[command(after_help = "Example:\n  bimetric info index --json")]
    Info(info::Arguments),
    /// Check every checksum of an index, and the invariants of its graph
    #[command(after_help = "Example:\n  bimetric verify index")]
    Verify(verify::Arguments),
    /// Convert a DiskANN index without building its graph again
    #[command(after_help = "Example:\n  bimetric import ann_disk.index --dtype u8 --out index")]
    Import(import::Arguments),
    /// Step 1 of a build: check the input, and print the plan as JSON
    #[command(after_help = "Example:\n  bimetric plan --proxy parts/ --memory 32G --out /shared/index")]
    Plan(build::Settings),
    /// Step 2 of a build: deal the rows out to the shards
    #[command(after_help = "Example:\n  bimetric assign /shared/index --proxy parts/")]
    Assign(build::Assign),
    /// Step 3 of a build: build one shard
    #[command(after_help = "Example:\n  bimetric build-shard /shared/index --shard 0")]
    BuildShard(build::Shard),
    /// Step 4 of a build: merge the shards into the index
    #[command(after_help = "Example:\n  bimetric merge /shared/index")]
    Merge(build::Step),
    /// Print a script that completes commands in a shell
    #[command(
        after_help = "Example:\n  bimetric completions bash > ~/.local/share/bash-completion/completions/bimetric"
    )]
    Completions { shell: clap_complete::Shell },
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(arguments) => arguments.run(),
        Command::Build(arguments) => arguments.run(),
        Command::Attach(arguments) => arguments.run(),
        Command::Detach(arguments) => arguments.run(),
        Command::Insert(arguments) => arguments.run(),
        Command::Delete(arguments) => arguments.run(),
        Command::Compact(arguments) => arguments.run(),
        Command::Copy(arguments) => arguments.run(),
        Command::Search(arguments) => arguments.run(),
        Command::Eval(arguments) => arguments.run(),
        Command::Truth(arguments) => arguments.run(),
        Command::Info(arguments) => arguments.run(),
        Command::Verify(arguments) => arguments.run(),
        Command::Import(arguments) => arguments.run(),
        Command::Plan(settings) => settings.plan(),
        Command::Assign(arguments) => arguments.run(),
        Command::BuildShard(arguments) => arguments.run(),
        Command::Merge(step) => step.merge(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "bimetric", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

/// Takes the program's name and its arguments, and gives its exit status.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let Err(error) = run(Command::parse_from(arguments)) else { return DONE };
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return DONE;
    }
    output::tell(format_args!("error: {error:#}"));
    match error.downcast_ref() {
        Some(bimetric::Error::Setting(_)) => WRONG_USAGE,
        _ => FAILED,
    }
}
