//! ODRP's comparison of allocation grains. Real programs page to a node while we sample which of
//! their slots are mapped. Utilisation is the memory used over the memory set aside, across a run.

use std::io::{BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use far_config::NodeUrl;
use far_remote::odrp::{ClientId, Pool};
use far_remote::wire::{Answer, Identity, Intent, Mode, handshake};
use far_store::connection::{Connection, Limit};
use far_store::snapshot::TableEntry;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::node::{Node, far};

const SLAB_PAGES: usize = 256;
/// The node gives out the lowest ids, and each program is one process.
const CLIENTS: u16 = 4;

const PYTHON: &str = "
import random
cache = {}
for step in range(600):
    cache[random.randrange(40 if step < 400 else 4000)] = b'x' * random.randrange(1 << 22)
    if step >= 400 and len(cache) > 8:
        for key in random.sample(list(cache), 2): del cache[key]
";
const SQL: &str = "
create table t as with recursive n(i) as (select 1 union all select i + 1 from n limit 1000000)
    select i, hex(randomblob(40)) as text from n;
create index by_text on t(text);
select count(*) from t where text > '8';
";

/// Joins the node as a trusted client, which can read all its tables.
fn map_pool(node: &Node) -> Result<(Pool, Connection)> {
    let NodeUrl::Shm(path) = &node.shm else { bail!("not a shm: URL") };
    let connection = Connection::new(UnixStream::connect(path)?.into(), Limit::None)?;
    let identity =
        Identity { program: "benchmark".into(), pid: std::process::id(), mode: Mode::Shm };
    let Answer::Client(terms) = handshake::introduce(&connection, None, &Intent::Open(identity))?
    else {
        bail!("the node did not take us")
    };
    Ok((Pool::map(connection.receive_descriptor()?.as_fd(), terms.geometry)?, connection))
}

/// In pages: what is mapped, what the node has given out, and what slabs would take.
fn sample(pool: &Pool) -> [usize; 3] {
    let pages = pool.geometry().pages;
    let slabs =
        (0..CLIENTS).flat_map(|id| pool.tables(ClientId(id)).live[..pages].chunks(SLAB_PAGES));
    let mapped =
        Vec::from_iter(slabs.map(|slab| slab.iter().filter(|entry| entry.page() != 0).count()));
    let in_use = mapped.iter().filter(|&&count| count > 0).count();
    [mapped.iter().sum(), pages - pool.free().pages().count(), in_use * SLAB_PAGES]
}

fn trace(command: &[&str]) -> Result<Vec<[usize; 3]>> {
    let node = Node::start("512M")?;
    let ((pool, _membership), mut samples) = (map_pool(&node)?, Vec::new());
    let mut job = far()?;
    job.args(["run", "--local", "64M", "--store", &node.shm.to_string(), "--"]).args(command);
    let mut job = job.env("LC_ALL", "C").stdout(Stdio::null()).process_group(0).spawn()?;
    loop {
        std::thread::sleep(Duration::from_millis(10));
        // It stands still, so that the tables and the free queue are of one moment.
        let group = Pid::from_raw(job.id() as i32);
        let taken = killpg(group, Signal::SIGSTOP)
            .map(|()| std::thread::sleep(Duration::from_millis(1)))
            .map(|()| sample(&pool));
        killpg(group, Signal::SIGCONT)?;
        if let Some(status) = job.try_wait()? {
            ensure!(status.success(), "{} failed; is it installed?", command[0]);
            return Ok(samples);
        }
        samples.extend(taken.ok().filter(|[mapped, ..]| *mapped > 0));
    }
}

pub fn main() -> Result<()> {
    let lines = tempfile::NamedTempFile::new()?;
    let (mut text, mut rng) = (BufWriter::new(lines.as_file()), fastrand::Rng::with_seed(0));
    (0..1_500_000).try_for_each(|_| writeln!(text, "{:032x}", rng.u128(..)))?;
    text.flush()?;
    let path = lines.path().to_string_lossy();
    println!(
        "\nUtilisation with 64 MiB local. A slab is freed as soon as it is empty, and the static"
    );
    println!("allocation is exactly the run's peak: both are as well off as they can be.\n");
    println!("program   peak MiB   4 KiB   1 MiB slabs   static");
    for command in [
        &["sort", "-S", "1G", "--parallel=1", &path][..],
        &["python3", "-c", PYTHON],
        &["sqlite3", ":memory:", SQL],
    ] {
        let samples = trace(command)?;
        let [mapped, given, slabs] =
            [0, 1, 2].map(|at| samples.iter().map(|it| it[at]).sum::<usize>());
        let Some(peak) = samples.iter().map(|it| it[0]).max() else {
            bail!("{} did not page", command[0])
        };
        let [pages, slabs, fixed] =
            [given, slabs, peak * samples.len()].map(|it| 100.0 * mapped as f64 / it as f64);
        println!(
            "{:9} {:8} {pages:6.1}% {slabs:12.1}% {fixed:7.1}%",
            command[0],
            peak / SLAB_PAGES
        );
    }
    Ok(())
}
