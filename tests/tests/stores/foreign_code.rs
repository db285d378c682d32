//! A store must need nothing of libc that the program can hold or lack.

use far_tests::Cases;

use crate::rig::*;

#[test]
fn a_store_with_a_host_name_needs_neither_stdio_nor_malloc_nor_files() {
    let _redis = redis_server("");
    let _node = Node::at("127.0.0.1:7400", "--size 256M");
    let _names = serve_name("store.far.test", "127.0.0.1");
    for url in ["redis://localhost", "redis://store", "tcp://store.far.test:7400"] {
        for program in ["confined.c", "own_malloc.c"] {
            Cases::of(program).pass_under(|| job(&format!("--store {url}")));
        }
    }
}

#[test]
fn a_python_script_forks_on_a_redis_that_has_a_name() {
    let _redis = redis_server("");
    let script = "import os
data = [bytes([n]) * 3_000_000 for n in range(5)]
for _ in range(5):
    if not os.fork(): os._exit(any(it.count(n) != len(it) for n, it in enumerate(data)))
    assert os.wait()[1] == 0";
    for _ in 0..3 {
        job("--store redis://localhost").run("/usr/bin/python3", &["-c", script]).paged();
    }
}
