use std::fs;

use far_tests::{Job, eventually, far, program, run};
use serde_json::Value;

use crate::{MIB, assert_one_line, top_of};

#[test]
fn the_curve_falls_to_nothing_at_the_footprint() {
    let directory = tempfile::tempdir().unwrap();
    let [trace, svg] =
        ["trace", "a <b>.svg"].map(|it| directory.path().join(it).display().to_string());
    Job::new(&format!("--local 8M --trace {trace}"))
        .run(program("load.c"), &["gups", "20"])
        .paged();
    let replay = |flags: &[&str]| run(far().args(["replay", &trace]).args(flags));
    let json = |flags| serde_json::from_str::<Value>(&replay(flags).succeeded().stdout).unwrap();

    let curve = json(&["--json", "--curve"])["curve"].as_array().unwrap().clone();
    let faults =
        |name| Vec::from_iter(curve.iter().map(|it| it["remote_faults"][name].as_u64().unwrap()));
    assert!(faults("belady").is_sorted_by(|a, b| a > b), "{curve:?}");
    assert_eq!((curve.len(), faults("marb")[9]), (10, 0));
    let half = curve[4]["local_bytes"].to_string();
    assert_eq!(
        json(&["--json", "--local", &half])["policies"]["marb"]["remote_faults"],
        faults("marb")[4]
    );

    let table = replay(&["--svg", &svg]).succeeded().stdout;
    let row = table.lines().find(|line| line.contains(" 50%")).unwrap();
    assert!(row.ends_with(&faults("belady")[4].to_string()), "{table}");
    let picture = fs::read_to_string(&svg).unwrap();
    assert_eq!(picture.matches("<circle").count(), 4 * 10);
    assert_one_line(replay(&["--svg", "/no/such/curve.svg"]), &["/no/such/curve.svg"]);
}

#[test]
fn a_job_that_thrashes_is_told_once_of_a_budget_that_serves() {
    let script = "import random, time
pages = bytearray(b'x') * (128 << 20)
while True:
    for _ in range(1000): pages[random.getrandbits(12) << 12] ^= 1";
    let outcome =
        Job::new("--local 4M").run_while("/usr/bin/python3", &["-c", script], |running| {
            let notice = running.await_output("is thrashing");
            let advice =
                Vec::from_iter(notice.rsplit("far limit ").next().unwrap().split_whitespace());
            // A second notice would come within a second.
            std::thread::sleep(std::time::Duration::from_secs(2));
            assert_eq!(running.await_output("").matches("is thrashing").count(), 1);
            run(far().arg("limit").args(&advice)).succeeded();
            let is_calm = || top_of(advice[0])["remote_faults_per_second"].as_f64() < Some(50.0);
            eventually("the faults to stop", || is_calm().then_some(()));
            running.signal(nix::sys::signal::SIGTERM);
        });
    // It uses 16 MiB of its 128.
    assert!((16 * MIB..32 * MIB).contains(&outcome.stat("suggested_budget_bytes")), "{outcome:?}");
}

#[test]
fn a_job_that_merely_pages_gets_no_advice() {
    // It fetches the same pages for longer than a notice takes, but spends little time on that.
    let script = "import random, time
pages, end = bytearray(b'x') * (2 << 20), time.monotonic() + 14
while time.monotonic() < end:
    pages[random.getrandbits(9) << 12] ^= 1
    time.sleep(0.003)";
    let outcome = Job::new("--local 1M").run("/usr/bin/python3", &["-c", script]).paged();
    assert_eq!(outcome.stat("suggested_budget_bytes"), 0);
}
