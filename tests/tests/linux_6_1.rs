//! Unmodified programs on a kernel where every page is discarded in place. These tests have a file
//! of their own because the guest crawls beside any other work.

use far_tests::{Cases, guest, program};

#[test]
fn programs_pass_their_cases() {
    // The last three take too long for CI, and run only with `GUEST_CASES=all`.
    let samples: [(&str, &[&str]); 6] = [
        ("mappings.c", &["mappings_split"]),
        ("bypassing.c", &["a_stop_completes"]),
        ("threads.c", &["no_write_is_lost"]),
        ("processes.c", &[]),
        ("privileged.c", &[]),
        ("pinned.c", &[]),
    ];
    let launcher = "$FAR run --local 4M --";
    guest(&samples.map(|(file, names)| Cases::of(file).sample(names).script(launcher)).concat())
        .succeeded();
}

#[test]
#[ignore = "takes too long in the guest for CI"]
fn random_calls_agree_with_a_model() {
    let model = program("model.c");
    let script = format!("$FAR run --local 2M -- {} 20 100", model.display());
    guest(&script).succeeded();
}
