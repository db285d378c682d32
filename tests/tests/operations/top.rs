use std::process::Command;

use far_tests::{Job, Running, artifact, eventually, far, program, run};

use crate::{MIB, keep, top_of};

#[test]
fn the_figures_add_up() {
    keep(Job::new("--local 16M"), ["160", "busy"], |_, pid| {
        let is_paging =
            |it: &serde_json::Value| it["remote_faults_per_second"].as_f64() > Some(0.0);
        let process = eventually("faults", || Some(top_of(pid)).filter(is_paging));
        let figure = |key: &str| process[key].as_u64().unwrap();
        assert_eq!(figure("budget_bytes"), 16 * MIB);
        assert!((8 * MIB..=17 * MIB).contains(&figure("local_bytes")), "{process}");
        let total = figure("local_bytes") + figure("far_bytes");
        assert!(total.abs_diff(160 * MIB) < 8 * MIB, "{process}");
        assert!((1..=figure("fault_p99_ns")).contains(&figure("fault_p50_ns")), "{process}");
        assert_eq!(process["command"], "keeper 160 busy");
    });
}

#[test]
fn a_command_line_cannot_steer_the_terminal() {
    let mut command = far();
    command.args(["run", "--"]).arg(program("keeper.c")).args(["4\x1b[2J\n\"é", "idle"]);
    let job = Running::start(&mut command);
    job.await_output("filled");
    let table = run(far().arg("top")).succeeded().stdout;
    assert!(table.contains("keeper 4\\u{1b}[2J\\n\"é idle"), "{table}");
}

#[test]
fn it_fits_a_terminal_of_any_size_and_gives_it_back() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("tmux");
    let tmux = |words: &[&str]| {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(&socket).args(words);
        command
    };
    let _server = Running::start(&mut tmux(&["-D"]));
    eventually("tmux", || socket.exists().then_some(()));
    let send = |words: &[&str]| run(&mut tmux(words)).succeeded().stdout;
    let await_screen = |texts: &[&str]| {
        let shows_all = |screen: &String| texts.iter().all(|text| screen.contains(text));
        eventually(&texts.join(", "), || Some(send(&["capture-pane", "-p"])).filter(shows_all))
    };
    keep(Job::new("--local 8M"), ["32", "busy"], |_, _| {
        let line =
            format!("'{}' top --interval 0.2; echo status $?; cat", artifact("far").display());
        send(&["new-session", "-d", "-x", "80", "-y", "24", &line]);
        let everything = ["COMMAND", "Remote faults", "Fault latency", "Prefetch", "░░", "q quit"];
        await_screen(&everything);
        for (width, height) in [("1", "1"), ("9", "5"), ("250", "70")] {
            send(&["resize-window", "-x", width, "-y", height]);
            send(&["send-keys", "Down", "Up"]);
            std::thread::sleep(std::time::Duration::from_millis(300));
        }
        await_screen(&everything);
        send(&["send-keys", "q"]);
        assert!(!await_screen(&["status 0"]).contains("COMMAND"));
    });
}
