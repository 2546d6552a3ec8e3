//! A system that refuses calls or kills the program. Filters and limits apply to this test's own children.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

use crate::support::*;
use crate::{Project, run};

fn refusing(mut command: Command, call: i64, rules: Vec<SeccompRule>, error: i32) -> Command {
    let refusal = SeccompAction::Errno(error as u32);
    let filter = SeccompFilter::new(
        [(call, rules)].into(),
        SeccompAction::Allow,
        refusal,
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    // SAFETY: applying a compiled filter makes two system calls and takes no lock.
    unsafe {
        command.pre_exec(move || seccompiler::apply_filter(&program).map_err(|_| std::io::ErrorKind::Other.into()))
    };
    command
}

#[test]
fn readers_of_an_updated_index_open_no_file_for_writing() {
    let project = Project::new(300);
    project.output("insert index --proxy qp.fbin --model default=qe.fbin");
    let with_flag = |flag: i32| {
        let is_set = SeccompCmpOp::MaskedEq(flag as u64);
        SeccompRule::new(vec![SeccompCondition::new(2, SeccompCmpArgLen::Dword, is_set, flag as u64).unwrap()]).unwrap()
    };
    let read_only = |line: &str, status| {
        let rules = [libc::O_WRONLY, libc::O_RDWR, libc::O_CREAT].map(with_flag).to_vec();
        run(&mut refusing(project.command(line), libc::SYS_openat, rules, libc::EROFS), status)
    };
    for line in ["search index --queries qp.fbin --expensive-queries qe.fbin", "info index", "verify index"] {
        assert_eq!(read_only(line, 0).0, project.output(line));
    }
    assert_mentions(read_only("compact index", 1).1, &["index", "check the permissions"]);
}

#[test]
fn refused_io_uring_or_direct_reads_fall_back_with_the_same_results() {
    let project = Project::new(800);
    let search = "search index --queries qp.fbin --expensive-queries qe.fbin --budget 60 --format jsonl";
    let expected = project.output(search);
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter] {
        let refused =
            |line: &str, status| run(&mut refusing(project.command(line), call, Vec::new(), libc::EPERM), status);
        assert_eq!(refused(search, 0).0, expected);
        assert_mentions(refused("info index --json", 0).0, &[r#""io": "pread""#]);
        assert_mentions(refused(&format!("{search} --io uring"), 1).1, &["io_uring fails", "pread"]);
    }
    let direct = libc::O_DIRECT as u64;
    let refused = |line: &str| {
        let flagged =
            SeccompCondition::new(2, SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(direct), direct).unwrap();
        run(
            &mut refusing(
                project.command(line),
                libc::SYS_openat,
                vec![SeccompRule::new(vec![flagged]).unwrap()],
                libc::EINVAL,
            ),
            0,
        )
        .0
    };
    assert_eq!(refused(search), expected);
    assert_mentions(refused("info index --json"), &[r#""direct_reads": false"#]);
}

#[test]
fn a_full_disk_or_a_failed_sync_leaves_the_index_as_it_was() {
    let project = Project::new(800);
    let before = files(&project.directory.path().join("index"));
    for line in ["build --proxy e.fbin --out index", "attach index --vectors p.fbin"] {
        for (call, error, message) in
            [(libc::SYS_pwrite64, libc::ENOSPC, "make room"), (libc::SYS_fsync, libc::EIO, "cannot sync")]
        {
            assert_mentions(run(&mut refusing(project.command(line), call, Vec::new(), error), 1).1, &[message]);
            assert!(files(&project.directory.path().join("index")) == before);
        }
    }
}

#[test]
fn a_build_that_is_killed_again_and_again_ends_with_the_same_index() {
    let project = Project::new(12_000);
    project.output("build --proxy p.fbin --memory 26M --out whole");
    let mut kills = 0;
    for wait in (0..).map(|round| 1.4f64.powi(round) / 200.0) {
        let mut child = project.command("build --proxy p.fbin --memory 26M --quiet --out index").spawn().unwrap();
        std::thread::sleep(Duration::from_secs_f64(wait));
        child.kill().unwrap();
        if let Some(status) = child.wait().unwrap().code() {
            assert_eq!(status, 0);
            break;
        }
        kills += 1;
        assert_eq!(project.jsonl("search index --queries qp.fbin").len(), 6);
    }
    project.output("detach index --name default");
    assert!(
        kills > 0 && files(&project.directory.path().join("index")) == files(&project.directory.path().join("whole"))
    );
}

#[test]
fn with_no_locks_a_build_goes_on_and_says_so_and_a_writer_does_not() {
    let project = Project::new(300);
    project.output("plan --proxy p.fbin --out planned");
    for error in [libc::ENOLCK, libc::ENOSYS, libc::EINVAL] {
        let lockless = |line: &str, status| {
            run(&mut refusing(project.command(line), libc::SYS_flock, Vec::new(), error), status).1
        };
        for line in ["build --proxy p.fbin --out other -q", "attach other --vectors e.fbin -q"] {
            assert_mentions(lockless(line, 0), &["other: its file system has no locks"]);
        }
        for line in ["insert other --proxy qp.fbin --model default=qe.fbin", "assign planned --proxy p.fbin"] {
            assert_mentions(lockless(line, 1), &["no locks", "`copy`"]);
        }
        assert!(files(&project.directory.path().join("other")) == files(&project.directory.path().join("index")));
    }
}

#[test]
fn with_no_directory_sync_a_build_goes_on_and_says_so() {
    // A filter cannot tell a directory from a file, so a library in front of the C one does.
    const SHIM: &str = "#include <errno.h>\n#include <sys/stat.h>\n\
        int fsync(int file) { struct stat s; fstat(file, &s); errno = EINVAL; return -S_ISDIR(s.st_mode); }";
    let project = Project::new(300);
    project.write("shim.c", SHIM);
    run(Command::new("cc").args(["-shared", "-fPIC", "shim.c", "-o", "shim.so"]).current_dir(&project.directory), 0);
    for line in ["build --proxy p.fbin --out other -q", "attach other --vectors e.fbin -q"] {
        let said = run(project.command(line).env("LD_PRELOAD", "./shim.so"), 0).1;
        assert_mentions(said, &["other: its file system cannot sync a directory"]);
    }
    assert!(files(&project.directory.path().join("other")) == files(&project.directory.path().join("index")));
}
