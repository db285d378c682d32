//! Programs that are lists of cases, written with `tests/programs/cases.h`.

use std::path::PathBuf;
use std::process::Command;

use crate::{Job, Outcome, program, repository, run};

/// One such program.
pub struct Cases {
    /// The compiled program. Its one argument is the case to run.
    pub program: PathBuf,
    /// Its cases.
    pub names: Vec<String>,
    /// What it loads from its own directory.
    pub libraries: Vec<PathBuf>,
}

impl Cases {
    /// Compiles a file of `tests/programs`, and each that a line `// loads: FILE` in it names.
    pub fn of(file: &str) -> Self {
        let text = std::fs::read_to_string(repository().join("tests/programs").join(file)).unwrap();
        let loaded = text.lines().filter_map(|line| line.strip_prefix("// loads: "));
        let (libraries, program) = (loaded.map(program).collect(), program(file));
        let listing = run(&mut Command::new(&program)).succeeded().stdout;
        assert!(!listing.is_empty(), "{file} has no cases");
        Self { libraries, program, names: listing.lines().map(str::to_owned).collect() }
    }

    /// Keeps the cases that start with one of `prefixes`, or all with `GUEST_CASES=all`. The guest
    /// is too slow to run every case in CI.
    pub fn sample(mut self, prefixes: &[&str]) -> Self {
        if std::env::var("GUEST_CASES").as_deref() != Ok("all") {
            self.names.retain(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)));
            assert_eq!(self.names.len(), prefixes.len(), "{prefixes:?} chose {:?}", self.names);
        }
        self
    }

    fn check(&self, attempt: impl Fn(&str) -> Outcome, passed: impl Fn(&Outcome) -> bool) {
        let failed = self.names.iter().map(|name| attempt(name)).filter(|outcome| !passed(outcome));
        let failures: Vec<_> = failed.map(|outcome| format!("{outcome:?}")).collect();
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    }

    /// Each case passes without far, which shows that it expects the right thing.
    pub fn pass_on_plain_linux(&self) {
        self.check(
            |name| run(Command::new(&self.program).arg(name)),
            |outcome| outcome.status.success(),
        );
    }

    /// Runs one case.
    pub fn run(&self, job: Job, name: &str) -> Outcome {
        self.libraries.iter().for_each(|library| _ = job.provide(library));
        let program = job.provide(&self.program);
        job.run(program, &[name])
    }

    /// Each case passes in a job of its own, with pages leaving RAM and coming back.
    pub fn pass_under(&self, job: impl Fn() -> Job) {
        let attempt = |name: &str| self.run(job(), name);
        self.check(attempt, |outcome| outcome.status.success() && outcome.stat("pages_in") > 0);
    }

    /// A line of shell that runs each case under `launcher` and exits if one fails.
    pub fn script(&self, launcher: &str) -> String {
        let (names, program) = (self.names.join(" "), self.program.display());
        format!(
            "for name in {names}; do EXPECT_PAGED=1 timeout 300 {launcher} {program} $name \
             || {{ echo \"$name failed: $?\"; exit 1; }}; done\n"
        )
    }
}
