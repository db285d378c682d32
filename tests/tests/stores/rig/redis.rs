//! `redis-server`, alone and as a cluster. Each test has a private network, and so any port.

use std::process::Command;

use far_tests::{Running, eventually, run};
use tempfile::TempDir;

pub struct Redis {
    pub process: Running,
    pub port: u16,
    pub url: String,
    _directory: TempDir,
}

impl Redis {
    /// The flags are split at spaces.
    pub fn start(port: u16, flags: &str) -> Self {
        let (directory, mut command) = (tempfile::tempdir().unwrap(), Command::new("redis-server"));
        command.args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""]);
        let process =
            Running::start(command.args(flags.split_whitespace()).current_dir(&directory));
        process.await_output("Ready to accept");
        Self { process, port, url: format!("redis://127.0.0.1:{port}"), _directory: directory }
    }

    /// Runs a command that is split at spaces.
    pub fn say(&self, words: &str) -> String {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &self.port.to_string()]).args(words.split_whitespace());
        run(&mut command).succeeded().stdout.trim().into()
    }

    pub fn keys(&self) -> Vec<String> {
        self.say("KEYS *").lines().map(String::from).collect()
    }

    /// How many fields all the hashes have between them.
    pub fn fields(&self) -> u64 {
        let script = "local n = 0
                      for _, key in ipairs(redis.call('KEYS', '*')) do n = n + redis.call('HLEN', key) end
                      return n";
        let mut command = Command::new("redis-cli");
        command.args(["-p", &self.port.to_string(), "EVAL", script, "0"]);
        run(&mut command).stdout.trim().parse().unwrap()
    }
}

pub struct Cluster(pub [Redis; 3]);

impl Cluster {
    pub fn start() -> Self {
        let masters = [7001, 7002, 7003].map(|port| Redis::start(port, "--cluster-enabled yes"));
        for (master, slots) in masters.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            master.say(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            master.say(&format!("CLUSTER SET-CONFIG-EPOCH {}", master.port));
        }
        masters[1..].iter().for_each(|master| drop(master.say("CLUSTER MEET 127.0.0.1 7001")));
        let is_up = |master: &Redis| master.say("CLUSTER INFO").contains("cluster_state:ok");
        eventually("the cluster", || masters.iter().all(is_up).then_some(()));
        Self(masters)
    }

    /// Moves the hash slot of a key to another master, and calls `halfway` once the keys have
    /// moved but the slot has not.
    pub fn migrate(&self, key: &str, from: usize, to: usize, halfway: impl FnOnce()) {
        let (source, target) = (&self.0[from], &self.0[to]);
        let slot = source.say(&format!("CLUSTER KEYSLOT {key}"));
        let [source_id, target_id] = [source, target].map(|master| master.say("CLUSTER MYID"));
        assert_eq!(target.say(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}")), "OK");
        assert_eq!(source.say(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}")), "OK");
        for key in source.say(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).lines() {
            source.say(&format!("MIGRATE 127.0.0.1 {} {key} 0 10000", target.port));
        }
        halfway();
        for master in [target, source] {
            assert_eq!(master.say(&format!("CLUSTER SETSLOT {slot} NODE {target_id}")), "OK");
        }
    }
}
