//! Programs that link libfar. The cases are in `tests/programs`.

use std::path::PathBuf;
use std::process::Command;

use far_tests::{Cases, Job, Outcome, Running, artifact, far, guest, repository, run};
use tempfile::TempDir;

const SHARED: &str = "-lfar";
const STATIC: &str = "-l:libfar.a -lm";

/// A program that has been built against the library.
struct Linked {
    program: PathBuf,
    _directory: TempDir,
}

impl Linked {
    fn build(compiler: &str, source: &str, library: &str) -> Self {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (program, libraries) = (directory.path().join("program"), artifact(""));
        let mut words = compiler.split(' ');
        let mut cc = Command::new(words.next().unwrap());
        cc.args(words).args([
            "-O2",
            "-Wall",
            "-Werror",
            "-pthread",
            "-I",
            "libfar/include",
            source,
        ]);
        cc.arg("-L").arg(&libraries).arg(format!("-Wl,-rpath,{}", libraries.display()));
        cc.args(library.split(' ')).arg("-o").arg(&program);
        run(cc.current_dir(repository())).succeeded();
        Self { program, _directory: directory }
    }

    fn of(file: &str, library: &str) -> Self {
        Self::build("cc -g -D_GNU_SOURCE", &format!("tests/programs/{file}"), library)
    }

    fn cases(&self) -> Cases {
        let listing = run(&mut Command::new(&self.program)).succeeded().stdout;
        assert!(!listing.is_empty());
        Cases {
            program: self.program.clone(),
            libraries: Vec::new(),
            names: listing.lines().map(str::to_owned).collect(),
        }
    }

    /// The program on its own, with no preload library.
    fn alone(&self, store: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.envs([("FAR_LOCAL", "4M"), ("FAR_STORE", store), ("EXPECT_PAGED", "1")]);
        command
    }

    fn passes_alone(&self, store: &str, variables: &[(&str, &str)]) {
        for name in self.cases().names {
            let outcome = run(self.alone(store).envs(variables.iter().copied()).arg(name));
            assert_eq!(outcome.succeeded().stderr, "");
        }
    }
}

/// A memory node, and its URL.
fn node(listen: &str) -> (Running, String) {
    let node = Running::start(far().args(["serve", "--size", "256M", "--listen", listen]));
    let log = node.await_output("lending");
    let url = log.split("listening on ").nth(1).unwrap().split_whitespace().next().unwrap();
    (node, url.to_owned())
}

#[test]
fn the_c_api_works_alone_and_under_far_run() {
    Linked::of("api.c", STATIC).passes_alone("file:", &[]);
    let api = Linked::of("api.c", SHARED);
    api.passes_alone("mem:", &[]);
    for name in api.cases().names {
        Job::new("--local 4M --store mem:").run(&api.program, &[&name]).succeeded();
    }
}

#[test]
fn a_linked_program_under_far_run_has_one_runtime() {
    for library in [SHARED, STATIC] {
        let linked = Linked::of("one_budget.c", library);
        linked.cases().pass_under(|| Job::new("--local 4M --store mem:"));
    }
}

#[test]
fn accessors_on_mem() {
    let accessors = Linked::of("accessors.c", SHARED);
    accessors.passes_alone("mem:", &[]);
    accessors.cases().pass_under(|| Job::new("--local 4M --store mem: --policy readahead"));
    for seed in ["1", "2", "4", "5"] {
        run(accessors.alone("mem:").env("SEED", seed).arg("no_update_is_lost")).succeeded();
    }
}

#[test]
fn accessors_with_fences_and_without_restartable_sequences() {
    let fenced =
        Linked::build("cc -D_GNU_SOURCE -DFAR_TL_LF", "tests/programs/accessors.c", STATIC);
    fenced.passes_alone("mem:", &[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")]);
}

#[test]
fn accessors_on_shm_and_tcp() {
    let (accessors, directory) = (Linked::of("accessors.c", SHARED), tempfile::tempdir().unwrap());
    for listen in [&format!("shm:{}/node", directory.path().display()), "tcp://127.0.0.1:0"] {
        let (_node, url) = node(listen);
        accessors.passes_alone(&url, &[]);
    }
}

#[test]
fn accessors_on_rdma_and_on_linux_6_1() {
    let accessors = Linked::of("accessors.c", SHARED);
    let each = accessors
        .cases()
        .sample(&["absent_pages", "no_update_is_lost"])
        .script("env FAR_LOCAL=4M FAR_STORE=$store ROUNDS=80");
    guest(&format!(
        "export FAR_KEY=a-key-for-this-test-only; node=rdma://192.0.2.1:7471
        $FAR serve --size 128M --grace 100ms --allow-one-sided --listen $node --log warn &
        until $FAR status $node > /dev/null 2>&1; do sleep 0.2; done
        for store in mem: $node $node?mode=one-sided; do {each} done"
    ))
    .succeeded();
}

#[test]
fn a_line_on_a_lost_node_ends_in_sigbus() {
    use std::os::unix::process::ExitStatusExt;
    let (accessors, (node, url)) = (Linked::of("accessors.c", SHARED), node("tcp://127.0.0.1:0"));
    let mut command = accessors.alone(&url);
    command.envs([("FAR_TIMEOUT", "500ms"), ("ROUNDS", "100000000")]).arg("no_update_is_lost");
    let running = Running::start(&mut command);
    running.await_output("adding");
    drop(node);
    let Outcome { status, stderr, .. } = running.finish();
    assert!(status.signal() == Some(libc::SIGBUS) && stderr.contains(&url), "{status}: {stderr}");
}

/// Returns the updates by line, and the pages that they brought in.
fn check_histogram(outcome: Outcome) -> [u64; 2] {
    let stdout = outcome.succeeded().stdout;
    let figures = Vec::from_iter(stdout.split_whitespace().filter_map(|word| word.parse().ok()));
    assert_eq!(figures[2], 1_024_000, "{stdout}");
    [figures[0], figures[1]]
}

fn went_by_lines(outcome: Outcome) {
    let [lines, pages] = check_histogram(outcome);
    assert!(lines > 800_000 && pages < 2_000, "{lines} lines, {pages} pages");
}

#[test]
fn the_c_example_runs_as_c_and_as_cpp() {
    let example = |compiler| Linked::build(compiler, "libfar/examples/histogram.c", SHARED);
    went_by_lines(run(&mut example("c++ -xc++ -Wextra -pedantic").alone("mem:")));
    let (example, stats) = (example("cc -std=c99 -Wextra -pedantic"), tempfile::tempdir().unwrap());
    let stats = stats.path().join("stats.json");
    went_by_lines(run(example.alone("mem:").env("FAR_STATS_JSON", &stats)));
    assert!(std::fs::read_to_string(stats).unwrap().contains("\"budget_bytes\": 4194304"));

    // A file has no line access, so the same accessors page.
    assert_eq!(check_histogram(run(example.alone("file:").env("FAR_LOCAL", "60M")))[0], 0);

    let refused = run(example.alone("mem:").env("FAR_LOCAL", "1K"));
    assert!(refused.stderr.starts_with("histogram: FAR_LOCAL \"1K\": "), "{refused:?}");
}

#[test]
fn the_rust_example_runs_alone_and_under_far_run() {
    let example = far_tests::example("histogram");
    went_by_lines(run(&mut Command::new(&example)));
    let outcome = Job::new("--local 4M --store mem:").run(&example, &[]).paged();
    assert_eq!([outcome.stat("budget_bytes"), outcome.stat("processes")], [4 << 20, 1]);
    went_by_lines(outcome);
}
